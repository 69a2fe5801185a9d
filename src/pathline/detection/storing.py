"""Stores a learned detector as plain values, restores it, and applies it to another movie."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from pathline.detection.chosen import Chosen
from pathline.detection.hints import Hints
from pathline.detection.protocol import Detector
from pathline.detection.sample import Sample
from pathline.errors import PathlineError

# Each kind's module has a function `restored`. It is imported only when a file holds that kind.
KINDS = {kind: f"pathline.detection.{kind}.storing" for kind in ("spots", "network", "bodies")}


def stored(chosen: Chosen) -> dict[str, Any] | None:
    """Return a detector as JSON values and arrays, or None if it is of a kind that cannot be stored."""
    store: Callable[[], dict[str, Any]] | None = getattr(chosen.inner, "stored", None)
    return store() if store else None


def restore(fields: dict[str, Any]) -> Detector:
    """Make again the detector that was `stored`."""
    if (kind := fields.get("kind")) not in list(KINDS):
        raise PathlineError(f"The model holds a detector of the unknown kind {kind!r}; update pathline.")
    try:
        return import_module(KINDS[kind]).restored(fields)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        cause = " ".join(str(error).splitlines()[:3])
        raise PathlineError(f"The model's detector is damaged ({cause}); save the model again.") from error


def applied(detector: Detector, sample: Sample, hints: Hints) -> Chosen:
    """Prepare a detector that was learned elsewhere for the movie of this sample."""
    warnings: list[str] = []
    if hasattr(detector, "fitted_to"):
        detector, warnings = detector.fitted_to(sample)
    return Chosen(detector, hints.mask, doubts=tuple(warnings))
