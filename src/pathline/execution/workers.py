"""Blocks of work on Dask's workers, which keep rows for later blocks and hand them to each other."""

import io
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from pathline.errors import PathlineError
from pathline.execution.kept import Place
from pathline.execution.spool import Columns

# Blocks sent ahead for each worker thread: enough that none waits, few enough to bound the memory.
AHEAD = 3


class Kept(NamedTuple):
    """A block's result, as a worker holds it."""

    result: Any
    rows: int
    checksum: int


@dataclass(frozen=True)
class DaskWorkers:
    """See `Workers`. What a dead worker kept, Dask has made again by the tasks that made it."""

    client: Any

    def mapped(self, work: Callable[[Any], Any], blocks: Iterable[Any]) -> Iterator[Any]:
        """Like `map`."""
        return map(_result, self._ahead(self._submitted(work, blocks)))

    def kept(
        self, work: Callable[[Any], Any], blocks: Iterable[Any], whole: bool
    ) -> Iterator[tuple[Any, Place]]:
        """Likewise, but each result's `rows` stay on its worker, and come here only if wanted `whole`."""
        pairs = (
            (future, future if whole else self.client.submit(_without_rows, future, pure=False))
            for future in self._submitted(partial(_keeping, work), blocks)
        )
        for future, fetched in self._ahead(pairs):
            result, rows, checksum = _result(fetched)
            yield result, Place(OnWorker(self.client, future, checksum), 0, rows)

    def _submitted(self, work: Callable[[Any], Any], blocks: Iterable[Any]) -> Iterator[Any]:
        # As a task's result, not as scattered data, the function survives the worker that holds it.
        # Each argument is wrapped so that Dask does not search it for tasks.
        shared = self.client.submit(partial(_itself, work), pure=False)
        for block in blocks:
            packer = _Packer(packed := io.BytesIO())
            packer.dump(block)
            yield self.client.submit(partial(_applied, packed.getvalue()), shared, *packer.needs, pure=False)

    def _ahead(self, tasks: Iterable[Any]) -> Iterator[Any]:
        pending, most = deque[Any](), AHEAD * sum(self.client.nthreads().values())
        for task in tasks:
            pending.append(task)
            if len(pending) > most:
                yield pending.popleft()
        while pending:
            yield pending.popleft()


@dataclass(frozen=True)
class OnWorker:
    """A block's rows, on whichever worker has them."""

    client: Any
    future: Any
    checksum: int

    def read(self, start: int, stop: int, names: Iterable[str] = ()) -> Columns:
        """Fetch these rows, in the named columns or in all."""
        task = partial(_fetched, self.checksum, start, stop, tuple(names))
        return _result(self.client.submit(task, self.future, pure=False))


@dataclass(frozen=True)
class _AtHand:
    columns: Columns

    def read(self, start: int, stop: int, names: Iterable[str] = ()) -> Columns:
        return {name: self.columns[name][start:stop].copy() for name in names or self.columns}


class _Packer(pickle.Pickler):
    """Rows on a worker become something that the task `needs`. Rows that are here travel with it."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.needs: list[Any] = []

    def persistent_id(self, place: Any) -> Any:
        if not isinstance(place, Place):
            return None
        if not isinstance(place.store, OnWorker):
            return place.store.read(place.start, place.stop), None, 0, place.stop - place.start
        self.needs.append(place.store.future)
        return len(self.needs) - 1, place.store.checksum, place.start, place.stop


class _Unpacker(pickle.Unpickler):
    def __init__(self, packed: bytes, needed: tuple[Kept, ...]) -> None:
        super().__init__(io.BytesIO(packed))
        self._needed = needed

    def persistent_load(self, packed: Any) -> Place:
        rows, checksum, start, stop = packed
        return Place(
            _AtHand(rows) if checksum is None else _checked(self._needed[rows], checksum), start, stop
        )


def _result(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker as error:
        raise PathlineError("One block has killed several workers, perhaps for lack of memory.") from error


def _itself(value: Any) -> Any:
    return value


def _applied(packed: bytes, work: Callable[[Any], Any], *needed: Kept) -> Any:
    return work(_Unpacker(packed, needed).load())


def _keeping(work: Callable[[Any], Any], block: Any) -> Kept:
    """The checksum is of the whole numbers, which say what frame or track each row belongs to."""
    result, checksum = work(block), 0
    for column in result.rows.values():
        if column.dtype.kind == "i":
            checksum = crc32(np.ascontiguousarray(column).data, checksum)
    return Kept(result, len(next(iter(result.rows.values()))), checksum)


def _without_rows(kept: Kept) -> Kept:
    return kept._replace(result=kept.result._replace(rows={}))


def _checked(kept: Kept, checksum: int) -> _AtHand:
    if kept.checksum != checksum:
        raise PathlineError(
            "A worker was lost, and its block came out differently when it was done again. Check that the "
            "input has not changed and that all workers have the same pathline and processor; then run again."
        )
    return _AtHand(kept.result.rows)


def _fetched(checksum: int, start: int, stop: int, names: tuple[str, ...], kept: Kept) -> Columns:
    return _checked(kept, checksum).read(start, stop, names)
