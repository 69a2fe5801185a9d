"""A CSV or Parquet file put together from parts that any process may encode and write.

A part of a CSV is its lines, or one gzip member. A part of a Parquet file is its row groups.
"""

import gzip
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from pathline.formats.output import replacing
from pathline.formats.tables import destinations, parquet_parts
from pathline.formats.tables.delimited_output import header_of, is_compressed, lines_of

GZIP_LEVEL = 6  # gzip's own default
# Closing a file drops all of the process's locks on it, so its threads take turns.
_turn = threading.Lock()


class Encoded(NamedTuple):
    """Some rows, as the file holds them."""

    data: np.ndarray  # bytes, in a form that travels between processes without a copy
    footer: bytes = b""  # what the end of the file must say of them


Encoder = Callable[[pd.DataFrame], Encoded]


class Slot(NamedTuple):
    """A part's place. The file's name is a random one, so a process that finds it has found the same file."""

    path: Path
    offset: int

    def write(self, data: np.ndarray) -> None:
        """From the process that made the file."""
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
    """Without a lock on their own bytes, NFS's clients may write whole pages over each other's."""
    import fcntl  # Windows has none

    if length:
        fcntl.lockf(file, fcntl.LOCK_EX, length, offset)


class Assembly:
    """Hands out the parts' places, in order."""

    def __init__(self, path: Path) -> None:
        self._path, self._length, self._footers = path.absolute(), 0, list[tuple[bytes, int]]()
        self._is_parquet = destinations.output_format(path, None) == "parquet"

    def begin(self, head: pd.DataFrame) -> Encoder:
        """`head` has no rows, but the columns, types and `attrs` of all parts. Returns what encodes these."""
        self._path.touch()
        if self._is_parquet:
            self.append(_encoded(parquet_parts.MAGIC))
            self._footers.append((parquet_parts.row_groups_of(head)[1], self._length))
            return _as_row_groups
        self.append(_as_member(header_of(head, self._path), self._path))
        return partial(_as_lines, self._path)

    def reserve(self, length: int, footer: bytes) -> Slot:
        """The place of the next part."""
        slot = Slot(self._path, self._length)
        self._length += length
        if footer:
            self._footers.append((footer, slot.offset))
        return slot

    def append(self, part: Encoded) -> None:
        """Write the next part from here."""
        self.reserve(len(part.data), part.footer).write(part.data)

    def finish(self) -> None:
        """Once every part is written."""
        if self._is_parquet:
            self.append(_encoded(parquet_parts.joined_footer(self._footers)))


def has_parts(path: Path) -> bool:
    """Whether a file of this name can be `assembled`."""
    return destinations.output_format(path, None) in ("csv", "parquet")


@contextmanager
def assembled(path: Path) -> Iterator[Assembly]:
    """The file appears, whole, if the block succeeds."""
    with replacing(path) as temporary:
        yield (file := Assembly(temporary))
        file.finish()


def _encoded(data: bytes, footer: bytes = b"") -> Encoded:
    return Encoded(np.frombuffer(data, np.uint8), footer)


def _as_row_groups(table: pd.DataFrame) -> Encoded:
    return _encoded(*parquet_parts.row_groups_of(table))


def _as_lines(path: Path, table: pd.DataFrame) -> Encoded:
    return _as_member(lines_of(table, path), path)


def _as_member(text: bytes, path: Path) -> Encoded:
    return _encoded(gzip.compress(text, GZIP_LEVEL, mtime=0) if is_compressed(path) else text)
