"""Rows of numbers set aside for a later pass: in memory while they are few, then in a nameless file."""

import pickle
import tempfile
import threading
import weakref
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.tables import Columns

IN_MEMORY = 16 * 2**20  # bytes


class Spool:
    """Append columns, then read any range of rows. The file goes with the object, or with the process."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115
        self._lock, self._rows, self._record = threading.Lock(), 0, np.dtype([])
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._rows

    def append(self, columns: Mapping[str, np.ndarray]) -> None:
        """Add rows. The first call settles the columns and their types."""
        if not self._record.names:
            self._record = np.dtype([(name, column.dtype) for name, column in columns.items()])
        rows = np.rec.fromarrays([columns[name] for name in self._record.names or ()], self._record)
        try:
            with self._lock:
                self._file.seek(self._rows * self._record.itemsize)
                self._file.write(rows.tobytes())
                self._file.flush()
        except OSError as error:
            raise PathlineError(
                f"Work cannot be set aside in {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a folder with more room."
            ) from error
        self._rows += len(rows)

    def read(self, start: int, stop: int, names: Iterable[str] = ()) -> Columns:
        """Return these rows, in the named columns or in all."""
        with self._lock:
            self._file.seek(start * self._record.itemsize)
            rows = np.frombuffer(self._file.read((stop - start) * self._record.itemsize), self._record)
        return {name: rows[name].copy() for name in names or self._record.names or ()}


class Shelf:
    """Tables with any columns are set aside here, to be gone through several times."""

    def __init__(self, tables: Iterable[pd.DataFrame]) -> None:
        self._spool, self._bounds, self._rows = Spool(), [0], [0]
        for table in tables:  # the file has no name, so only this process reads what it pickled
            self._spool.append({"bytes": np.frombuffer(pickle.dumps(table), np.uint8)})
            self._bounds.append(len(self._spool))
            self._rows.append(self._rows[-1] + len(table))

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return map(self._table, range(len(self._rows) - 1))

    def _table(self, number: int) -> pd.DataFrame:
        return pickle.loads(self._spool.read(self._bounds[number], self._bounds[number + 1])["bytes"].data)

    def rows(self, start: int, stop: int) -> pd.DataFrame:
        """Return these rows, counted through all the tables. There is at least one table."""
        first = bisect_right(self._rows, start, hi=len(self._rows) - 1) - 1
        numbers = range(first, max(bisect_left(self._rows, stop), first + 1))
        return pd.concat(
            self._table(k).iloc[max(start - self._rows[k], 0) : stop - self._rows[k]] for k in numbers
        )


class Buckets:
    """Rows sorted by a key, of which only one key's are in memory at a time."""

    def __init__(self) -> None:
        self._spool, self._runs = Spool(), [np.empty((0, 3), np.int64)]

    def add(self, columns: Columns, keys: np.ndarray) -> None:
        """Add rows, each with a whole number as its key."""
        order = np.argsort(keys, kind="stable")
        distinct, first, counts = np.unique(keys[order], return_index=True, return_counts=True)
        first += len(self._spool)
        self._runs.append(np.column_stack([distinct, first, first + counts]))
        self._spool.append({name: column[order] for name, column in columns.items()})

    def __iter__(self) -> Iterator[Columns]:
        """Yield the rows of each key that has any, from the lowest key up, in the order that they came."""
        runs = np.concatenate(self._runs)
        runs = runs[np.argsort(runs[:, 0], kind="stable")]
        for own in np.split(runs[:, 1:], np.flatnonzero(np.diff(runs[:, 0])) + 1) if len(runs) else ():
            yield joined([self._spool.read(start, stop) for start, stop in own.tolist()])


def joined(parts: Sequence[Columns]) -> Columns:
    """Put the parts one after another. There is at least one."""
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
