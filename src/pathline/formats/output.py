"""Writes outputs so that they appear whole and together, or not at all."""

import os
import secrets
import shutil
import socket
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from zlib import crc32

from pathline.errors import PathlineError

# Within `together`: for each output that is finished, its temporary name.
_waiting: ContextVar[dict[Path, Path] | None] = ContextVar("waiting", default=None)


def check_output(path: str | Path, inputs: Iterable[object] = ()) -> None:
    """Refuse, before any work is done, an output that cannot be written or would replace an input file."""
    path = Path(path)
    if path.is_dir():
        raise PathlineError(f"{path} is a folder; give a file name for the output.")
    if not path.parent.is_dir():
        raise PathlineError(f"{path}: the folder {path.parent} does not exist; create it first.")
    if not os.access(path.parent, os.W_OK):
        raise PathlineError(f"{path}: the folder {path.parent} cannot be written; choose another.")
    for source in inputs:
        if (
            isinstance(source, str | os.PathLike)
            and path.exists()
            and Path(source).exists()
            and path.samefile(source)
        ):
            raise PathlineError(f"{path} is also an input; choose another name for the output.")


def partial_name(path: Path) -> Path:
    """Make a hidden name beside the path.

    What killed runs on this machine left under such names is removed.
    """
    prefix = f".partial-{crc32(socket.gethostname().encode()):08x}-"
    for leftover in path.parent.glob(prefix + "*") if os.name == "posix" else ():
        try:
            os.kill(int(leftover.name.split("-")[2]), 0)  # signal 0 only asks whether the process lives
        except ProcessLookupError:
            _remove(leftover)
        except (OSError, ValueError, OverflowError):
            pass
    return path.with_name(f"{prefix}{os.getpid()}-{secrets.token_hex(3)}-{path.name[-100:]}")


@contextmanager
def together() -> Iterator[None]:
    """Hold back the outputs that the block writes, and put them all in place if it succeeds."""
    waiting: dict[Path, Path] = {}
    token = _waiting.set(waiting)
    try:
        yield
        _put_in_place(waiting)
    finally:
        _waiting.reset(token)
        for temporary in waiting.values():
            _remove(temporary)


def readable_name(path: Path) -> Path:
    """Return where an output that was just written can be read, as it may be waiting for the others."""
    return (_waiting.get() or {}).get(path.absolute(), path)


@contextmanager
def replacing(path: str | Path, *, at_once: bool = False) -> Iterator[Path]:
    """Yield a temporary name, with the same suffix, that becomes `path` if the block succeeds.

    Within `together` that waits for the other outputs, unless it is wanted `at_once`.
    """
    check_output(path)
    with _staged(Path(path), at_once) as temporary:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())  # or a power cut could leave the new name on no data


@contextmanager
def replacing_folder(path: Path) -> Iterator[Path]:
    """Yield an empty temporary folder that becomes `path` if the block succeeds."""
    with _staged(path.resolve(), at_once=False) as temporary:
        temporary.mkdir()
        yield temporary


@contextmanager
def _staged(path: Path, at_once: bool) -> Iterator[Path]:
    temporary, waiting = partial_name(path), _waiting.get()
    try:
        with _writing(path):
            yield temporary
        if waiting is None or at_once:
            _put_in_place({path: temporary})
        else:
            if earlier := waiting.get(path.absolute()):
                _remove(earlier)
            waiting[path.absolute()] = temporary.absolute()
    except BaseException:
        _remove(temporary)
        raise


def _put_in_place(outputs: dict[Path, Path]) -> None:
    """Rename each temporary file or folder to its output's name. If one fails, the earlier outputs return."""
    moves, earlier = [], []
    try:
        for number, (path, temporary) in enumerate(outputs.items(), 1):
            with _writing(path):
                # The last file needs no way back, and replacing it directly leaves no moment without one.
                if path.exists() and (number < len(outputs) or temporary.is_dir()):
                    aside = path.with_name(f".old-{secrets.token_hex(4)}-{path.name[-100:]}")
                    moves.append((path, path.replace(aside)))
                    earlier.append(aside)
                moves.append((temporary, temporary.replace(path)))
    except BaseException:
        for source, target in reversed(moves):
            with suppress(OSError):
                target.replace(source)
        raise
    for path in earlier:
        _remove(path)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise PathlineError(f"{path} could not be written: {error.strerror or error}.") from error


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()


def check_distinct(*outputs: Path | None) -> None:
    """Refuse outputs that would replace each other."""
    named = [path.resolve() for path in outputs if path]
    for path in filter(None, outputs):
        if named.count(path.resolve()) > 1:
            raise PathlineError(f"{path}: two outputs have the same name; give each its own.")
