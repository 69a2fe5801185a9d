"""Rows of numbers set aside for a later pass: in memory while they are few, then in a nameless file."""

import tempfile
import threading
import weakref
from collections.abc import Iterable, Mapping

import numpy as np

from pathline.errors import PathlineError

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

    def read(self, start: int, stop: int, names: Iterable[str] = ()) -> dict[str, np.ndarray]:
        """These rows, in the named columns or in all."""
        with self._lock:
            self._file.seek(start * self._record.itemsize)
            rows = np.frombuffer(self._file.read((stop - start) * self._record.itemsize), self._record)
        return {name: rows[name].copy() for name in names or self._record.names or ()}
