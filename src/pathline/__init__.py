"""Noisy frames in, trajectories out, with nothing to tune."""

from importlib import import_module
from typing import Any

from pathline.errors import PathlineError

# Names load on first use, so that importing the package, and `pathline --help`, stay quick.
_HOMES = {
    "correlate": "pipeline.correlate",
    "denoise": "pipeline.denoise",
    "detect": "pipeline.detect",
    "fuse": "pipeline.fuse",
    "learn": "pipeline.learn",
    "link": "pipeline.link",
    "ranging": "pipeline.ranging",
    "score": "pipeline.score",
    "track": "pipeline.track",
}

__all__ = ["PathlineError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pathline' has no attribute {name!r}")
    return getattr(import_module(f"pathline.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
