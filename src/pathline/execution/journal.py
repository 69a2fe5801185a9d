"""The finished blocks of a long run, kept beside its output so that `--resume` need not do them again."""

import json
import secrets
import shutil
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, get_origin, get_type_hints
from zipfile import BadZipFile, ZipFile

import numpy as np

from pathline.errors import PathlineError
from pathline.formats.output import replacing

# A run shorter than this many seconds is quicker to repeat than to keep.
WORTH_KEEPING = 5.0
MANIFEST = "run.json"

R = TypeVar("R")


class Entry(NamedTuple):
    """Where a block's result belongs, for whichever process makes it."""

    path: Path
    mark: Path  # a file that only this run's open journal has, so a worker that sees it sees the folder

    def saved(self, result: object) -> bool:
        """Save the result if that can be done from here."""
        try:
            if found := self.mark.exists():
                _save(self.path, result)
        except (OSError, PathlineError):  # the calling process tries next, and says what is wrong
            return False
        return found


class Journal:
    """The folder OUTPUT.resume. It holds a description of the run, and one .npz file for each block."""

    def __init__(
        self, output: Path, inputs: Iterable[Path], options: Mapping[str, Any], resume: bool
    ) -> None:
        self.folder = output.with_name(output.name + ".resume")
        self._started, self._is_open = time.monotonic(), False
        self._mark = self.folder.absolute() / f".run-{secrets.token_hex(8)}"
        self._run = {
            "format": "pathline-journal",
            "version": 3,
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
        """Say whether the earlier run finished this block, and its file is whole."""
        if not self.resumed:
            return False
        try:
            with ZipFile(self.folder / f"{key}.npz") as archive:
                return archive.testzip() is None
        except (OSError, ValueError, EOFError, BadZipFile, RuntimeError):
            return False

    def recall(self, key: str, kind: type[R]) -> R:
        """Return the result of a block that it holds."""
        with np.load(self.folder / f"{key}.npz") as saved:
            return _rebuilt(kind, dict(saved), "result")

    def entry(self, key: str) -> Entry:
        """Return a block's entry before it is done. It saves nothing until the journal is open."""
        return Entry(self._mark.with_name(f"{key}.npz"), self._mark)

    def keep(self, key: str, result: object) -> None:
        """Save a block's result, if the journal is open or the run has gone on for long enough."""
        if self._is_open or time.monotonic() - self._started >= WORTH_KEEPING:
            self.open()
            _save(self.folder / f"{key}.npz", result)

    def open(self) -> None:
        """Make the folder, if that has not been done."""
        if self._is_open:
            return
        try:
            self.folder.mkdir(exist_ok=True)
            if not self.has_work():
                with replacing(self.folder / MANIFEST, at_once=True) as temporary:
                    temporary.write_text(json.dumps(self._run, indent=1), encoding="utf-8")
            self._mark.touch()
        except OSError as error:
            raise PathlineError(f"{self.folder} could not be made: {error.strerror}.") from error
        self._is_open = True

    def is_worth_keeping(self) -> bool:
        """Say whether a run that stops now has anything to resume."""
        long = time.monotonic() - self._started >= WORTH_KEEPING
        return self.resumed or (long and any(self.folder.glob("[!.]*.npz")))

    def has_work(self) -> bool:
        """Say whether anything is kept."""
        return (self.folder / MANIFEST).exists()

    def discard(self) -> None:
        """Remove the folder."""
        if self.has_work():
            with suppress(OSError):
                self._mark.unlink()  # first, so that no worker adds to the folder
            shutil.rmtree(self.folder, ignore_errors=True)


def _save(path: Path, result: object) -> None:
    with replacing(path, at_once=True) as temporary:
        np.savez(temporary, **_flattened(result, "result"))


def _flattened(value: Any, name: str) -> dict[str, Any]:
    """Return the arrays and numbers inside named tuples and dicts, under dotted names."""
    fields = value._asdict() if hasattr(value, "_asdict") else value
    if not isinstance(fields, dict):
        return {} if value is None else {name: value}
    return {k: v for field, part in fields.items() for k, v in _flattened(part, f"{name}.{field}").items()}


def _rebuilt(kind: Any, saved: dict[str, np.ndarray], name: str) -> Any:
    """Undo `_flattened`, led by the annotations."""
    if hasattr(kind, "_fields"):
        hints = get_type_hints(kind)
        return kind(**{field: _rebuilt(hints[field], saved, f"{name}.{field}") for field in kind._fields})
    if get_origin(kind) is dict:
        return {k.removeprefix(f"{name}."): v for k, v in saved.items() if k.startswith(f"{name}.")}
    value = saved.get(name)
    return value.item() if value is not None and value.ndim == 0 else value


def _fingerprint(inputs: Iterable[Path]) -> str:
    """Sum up the files by their names, sizes and times of change. Hashing a movie would take too long."""
    states = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in inputs if path.exists()]
    return sha256(repr(states).encode()).hexdigest()
