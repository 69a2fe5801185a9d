"""The finished blocks of a long run, kept beside its output so that `--resume` need not do them again."""

import json
import shutil
import time
from collections.abc import Iterable, Mapping
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar, get_origin, get_type_hints
from zipfile import BadZipFile, ZipFile

import numpy as np

from pathline.errors import PathlineError
from pathline.formats.output import replacing

# A run shorter than this many seconds is quicker to repeat than to keep.
WORTH_KEEPING = 5.0
MANIFEST = "run.json"

R = TypeVar("R")


class Journal:
    """The folder OUTPUT.resume. It holds a description of the run, and one .npz file for each block."""

    def __init__(
        self, output: Path, inputs: Iterable[Path], options: Mapping[str, Any], resume: bool
    ) -> None:
        self.folder = output.with_name(output.name + ".resume")
        self._started = time.monotonic()
        self._run = {
            "format": "pathline-journal",
            "version": 2,
            "release": version("pathline"),
            "input": _fingerprint(inputs),
            "options": {name: str(value) for name, value in options.items()},
        }
        earlier = self._earlier_run()
        self.resumed = resume and earlier is not None
        if earlier is not None and resume:
            self._check(earlier)
        elif earlier is not None:
            raise PathlineError(
                f"{self.folder} holds the work of an unfinished run; add --resume to go on with it, "
                "or delete that folder to start again."
            )

    def _earlier_run(self) -> dict[str, Any] | None:
        if not self.folder.exists() or (self.folder.is_dir() and not any(self.folder.glob("[!.]*"))):
            return None
        try:
            earlier = json.loads((self.folder / MANIFEST).read_bytes())
            if earlier["format"] == self._run["format"] and isinstance(earlier["options"], dict):
                return earlier
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            pass
        raise PathlineError(f"{self.folder} is in the way, and is not a run's journal; move it or delete it.")

    def _check(self, earlier: dict[str, Any]) -> None:
        options: Any = self._run["options"]
        changes = [
            f"the {part}" for part in ("version", "release", "input") if earlier.get(part) != self._run[part]
        ]
        changes += [
            f"--{name.replace('_', '-')}" for name in options if earlier["options"].get(name) != options[name]
        ]
        if changes:
            raise PathlineError(
                f"Cannot resume from {self.folder}: {' and '.join(changes)} changed since. "
                "Run it as before, or delete that folder to start again."
            )

    def holds(self, key: str) -> bool:
        """Whether the earlier run finished this block, and its file is whole."""
        try:
            with ZipFile(self.folder / f"{key}.npz") as archive:
                return self.resumed and archive.testzip() is None
        except (OSError, ValueError, EOFError, BadZipFile, RuntimeError):
            return False

    def recall(self, key: str, kind: type[R]) -> R:
        """The result of a block that it holds."""
        with np.load(self.folder / f"{key}.npz") as saved:
            return _rebuilt(kind, dict(saved), "result")

    def keep(self, key: str, result: object) -> None:
        """Save a block's result, once the run has gone on for long enough."""
        if time.monotonic() - self._started < WORTH_KEEPING:
            return
        if not (self.folder / MANIFEST).exists():
            try:
                self.folder.mkdir(exist_ok=True)
            except OSError as error:
                raise PathlineError(f"{self.folder} could not be made: {error.strerror}.") from error
            with replacing(self.folder / MANIFEST) as temporary:
                temporary.write_text(json.dumps(self._run, indent=1), encoding="utf-8")
        with replacing(self.folder / f"{key}.npz") as temporary:
            np.savez(temporary, **_flattened(result, "result"))

    def has_work(self) -> bool:
        """Whether anything is kept."""
        return (self.folder / MANIFEST).exists()

    def discard(self) -> None:
        """Remove the folder: the output is complete."""
        if self.has_work():
            shutil.rmtree(self.folder, ignore_errors=True)


def _flattened(value: Any, name: str) -> dict[str, Any]:
    """The arrays and numbers inside named tuples and dicts, under dotted names."""
    fields = value._asdict() if hasattr(value, "_asdict") else value
    if not isinstance(fields, dict):
        return {} if value is None else {name: value}
    return {k: v for field, part in fields.items() for k, v in _flattened(part, f"{name}.{field}").items()}


def _rebuilt(kind: Any, saved: dict[str, np.ndarray], name: str) -> Any:
    """The inverse of `_flattened`, led by the annotations."""
    if hasattr(kind, "_fields"):
        hints = get_type_hints(kind)
        return kind(**{field: _rebuilt(hints[field], saved, f"{name}.{field}") for field in kind._fields})
    if get_origin(kind) is dict:
        return {k.removeprefix(f"{name}."): v for k, v in saved.items() if k.startswith(f"{name}.")}
    value = saved.get(name)
    return value.item() if value is not None and value.ndim == 0 else value


def _fingerprint(inputs: Iterable[Path]) -> str:
    """From the files' names, sizes and times of change: hashing a movie would take too long."""
    states = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in inputs if path.exists()]
    return sha256(repr(states).encode()).hexdigest()
