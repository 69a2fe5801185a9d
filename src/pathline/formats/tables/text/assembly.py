"""Puts a CSV file together from parts that any process may encode and write.

A part is some lines, or one gzip member.
"""

import gzip
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pathline.formats.output import replacing
from pathline.formats.tables import destinations
from pathline.formats.tables.text.delimited_output import header_of, is_compressed, lines_of

GZIP_LEVEL = 6  # gzip's own default
# Closing a file drops all of the process's locks on it, so its threads take turns.
_turn = threading.Lock()


Encoded: TypeAlias = np.ndarray  # a part's bytes, in a form that travels between processes without a copy
Encoder = Callable[[pd.DataFrame], Encoded]


class Slot(NamedTuple):
    """A part's place. The file's name is a random one, so a process that finds it has found the same file."""

    path: Path
    offset: int

    def write(self, data: np.ndarray) -> None:
        """Write from the process that made the file."""
        with self._opened() as file:
            with suppress(OSError, ImportError):
                _lock(file, self.offset, len(data))
            file.write(data.data)

    def written_from_afar(self, data: np.ndarray) -> bool:
        """Write from another process, if it sees the file and can lock and write it."""
        try:
            with self._opened() as file:
                _lock(file, self.offset, len(data))
                file.write(data.data)
                file.flush()
                os.fsync(file.fileno())
        except (OSError, ImportError):
            return False
        return True

    @contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        with _turn, self.path.open("r+b") as file:
            file.seek(self.offset)
            yield file


def _lock(file: BinaryIO, offset: int, length: int) -> None:
    """Lock a range of bytes, or NFS's clients may write whole pages over each other's."""
    import fcntl  # Windows has none

    if length:
        fcntl.lockf(file, fcntl.LOCK_EX, length, offset)


class Assembly:
    """A file that is written in parts. It hands out their places, in order."""

    def __init__(self, path: Path) -> None:
        self._path, self._length = path.absolute(), 0

    def begin(self, head: pd.DataFrame) -> Encoder:
        """Write the header of `head`, which has the columns of all parts. Returns what encodes the parts."""
        self._path.touch()
        self.append(_as_member(header_of(head, self._path), self._path))
        return partial(_as_lines, self._path)

    def reserve(self, length: int) -> Slot:
        """Return the place of the next part."""
        slot = Slot(self._path, self._length)
        self._length += length
        return slot

    def append(self, part: Encoded) -> None:
        """Write the next part from here."""
        self.reserve(len(part)).write(part)


def has_parts(path: Path) -> bool:
    """Tell whether a file of this name can be `assembled`."""
    return destinations.output_format(path, None) == "csv"


@contextmanager
def assembled(path: Path) -> Iterator[Assembly]:
    """Yield an empty file, which appears under its name, whole, if the block succeeds."""
    with replacing(path) as temporary:
        yield Assembly(temporary)


def _as_lines(path: Path, table: pd.DataFrame) -> Encoded:
    return _as_member(lines_of(table, path), path)


def _as_member(text: bytes, path: Path) -> Encoded:
    return np.frombuffer(gzip.compress(text, GZIP_LEVEL, mtime=0) if is_compressed(path) else text, np.uint8)
