"""Outputs that appear whole or not at all."""

import os
import secrets
import shutil
import socket
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from zlib import crc32

from pathline.errors import PathlineError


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
    """A hidden name beside the path. What killed runs on this machine left under such names is removed."""
    prefix = f".partial-{crc32(socket.gethostname().encode()):08x}-"
    for leftover in path.parent.glob(prefix + "*") if os.name == "posix" else ():
        try:
            os.kill(int(leftover.name.split("-")[2]), 0)  # signal 0 only asks whether the process lives
        except ProcessLookupError:
            shutil.rmtree(leftover, ignore_errors=True)
            with suppress(OSError):
                leftover.unlink()
        except (OSError, ValueError, OverflowError):
            pass
    return path.with_name(f"{prefix}{os.getpid()}-{secrets.token_hex(3)}-{path.name[-100:]}")


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """A temporary name, with the same suffix, that becomes `path` if the block succeeds."""
    path = Path(path)
    check_output(path)
    temporary = partial_name(path)
    try:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())  # or a power cut could leave the new name on no data
        temporary.replace(path)
    except OSError as error:
        raise PathlineError(f"{path} could not be written: {error.strerror or error}.") from error
    finally:
        temporary.unlink(missing_ok=True)


def check_distinct(*outputs: Path | None) -> None:
    """Refuse outputs that would replace each other."""
    named = [path.resolve() for path in outputs if path]
    for path in filter(None, outputs):
        if named.count(path.resolve()) > 1:
            raise PathlineError(f"{path}: two outputs have the same name; give each its own.")
