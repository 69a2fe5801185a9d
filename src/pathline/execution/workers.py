"""Blocks of work on Dask's workers, which keep rows for later blocks and hand them to each other."""

import io
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from pathline.compiled import kernel
from pathline.errors import PathlineError
from pathline.execution.kept import Place
from pathline.tables import Columns

# Tasks sent ahead for each worker thread: enough that none waits, few enough to bound the memory.
AHEAD = 2
# Blocks in a task. Each task costs the calling process and the scheduler some 10 ms, whatever it holds.
MOST_IN_BATCH = 4
# Bytes of a function that each task carries. A larger one is sent once, and its tasks first gather round it.
CARRIED = 2**17
# The priority of tasks that the calling process waits for, so that they do not queue behind those blocks.
URGENT = 1


class Kept(NamedTuple):
    """A block's result, as a worker holds it."""

    result: Any
    rows: Columns
    checksum: int


@dataclass(frozen=True)
class DaskWorkers:
    """See `Workers`. What a dead worker kept, Dask has made again by the tasks that made it."""

    client: Any

    def mapped(self, work: Callable[[Any], Any], blocks: Iterable[Any]) -> Iterator[Any]:
        """Yield each block's result, in order."""
        return map(_result, self._ahead(self._submitted(work, blocks)))

    def kept(self, work: Callable[[Any], Any], blocks: Iterable[Any]) -> Iterator[list[tuple[Any, Place]]]:
        """Map in batches that one worker does. The rows that come with each result stay there."""
        pairs = (
            (future, self.client.submit(_without_rows, future, pure=False, priority=URGENT))
            for future in self._submitted(partial(_keeping, work), batches(blocks, self._threads()))
        )
        for future, fetched in self._ahead(pairs):
            yield [
                (result, Place(OnWorker(self.client, future, number, checksum), 0, rows))
                for number, (result, rows, checksum) in enumerate(pickle.loads(_result(fetched)))
            ]

    def started(self, work: Callable[[Any], Any], block: Any) -> Callable[[], Any]:
        """Begin one block before any others. What is returned waits for its result."""
        return partial(_result, self._task(partial(_applied_to, work), block, priority=URGENT))

    def prepare(self, work: Callable[[Any], Any]) -> None:
        """Have every worker import what that work needs, and start Numba, before it is given a block."""
        from distributed import fire_and_forget

        for worker in self.client.nthreads():
            where = {"workers": [worker], "allow_other_workers": True}
            fire_and_forget(self.client.submit(partial(_prepared, work), pure=False, **where))

    def _submitted(self, work: Callable[[Any], Any], blocks: Iterable[Any]) -> Iterator[Any]:
        if _pickled_size(work) <= CARRIED:  # the scheduler then spreads the tasks at once
            return (self._task(partial(_applied_to, work), block) for block in blocks)
        # As a task's result, not as scattered data, the function survives the worker that holds it.
        shared = self.client.submit(partial(_itself, work), pure=False)
        return (self._task(_applied, block, shared) for block in blocks)

    def _task(self, function: Callable[..., Any], block: Any, *futures: Any, priority: int = 0) -> Any:
        # Each argument is wrapped so that Dask does not search it for tasks.
        packer = _Packer(packed := io.BytesIO())
        packer.dump(block)
        task = partial(function, packed.getvalue())
        return self.client.submit(task, *futures, *packer.needs, pure=False, priority=priority)

    def _ahead(self, tasks: Iterable[Any]) -> Iterator[Any]:
        pending, most = deque[Any](), AHEAD * self._threads()
        for task in tasks:
            pending.append(task)
            if len(pending) > most:
                yield pending.popleft()
        while pending:
            yield pending.popleft()

    def _threads(self) -> int:
        return max(sum(self.client.nthreads().values()), 1)


def batches(blocks: Iterable[Any], threads: int) -> Iterator[list[Any]]:
    """Runs of blocks, which grow shorter towards the end so that the threads finish together.

    This is guided self-scheduling: each batch is half of one thread's share of what is left.
    """
    blocks, waiting = iter(blocks), list[Any]()
    while waiting := [*waiting, *islice(blocks, 2 * threads * MOST_IN_BATCH - len(waiting))]:
        size = -(-len(waiting) // (2 * threads))
        yield waiting[:size]
        del waiting[:size]


@dataclass(frozen=True)
class OnWorker:
    """A block's rows, on whichever worker has them."""

    client: Any
    future: Any  # of its batch
    number: int  # in that batch
    checksum: int

    def read(self, start: int, stop: int, names: Iterable[str] = ()) -> Columns:
        """Fetch these rows, in the named columns or in all."""
        task = partial(_fetched, self.number, self.checksum, start, stop, tuple(names))
        return _result(self.client.submit(task, self.future, pure=False, priority=URGENT))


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
            return place.store.read(place.start, place.stop), 0, None, 0, place.stop - place.start
        self.needs.append(place.store.future)
        return len(self.needs) - 1, place.store.number, place.store.checksum, place.start, place.stop


class _Unpacker(pickle.Unpickler):
    def __init__(self, packed: bytes, needed: tuple[list[Kept], ...]) -> None:
        super().__init__(io.BytesIO(packed))
        self._needed = needed

    def persistent_load(self, packed: Any) -> Place:
        rows, number, checksum, start, stop = packed
        return Place(
            _AtHand(rows) if checksum is None else _checked(self._needed[rows][number], checksum), start, stop
        )


def _pickled_size(value: Any) -> int:
    """Measure a pickle without copying its arrays."""
    from distributed.protocol.pickle import dumps

    arrays: list[pickle.PickleBuffer] = []
    return len(dumps(value, buffer_callback=arrays.append)) + sum(memoryview(one).nbytes for one in arrays)


def _result(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker as error:
        raise PathlineError("One block has killed several workers, perhaps for lack of memory.") from error


@kernel
def _nothing() -> None:
    """Do nothing. A process's first kernel is slow to load, whatever it does."""


def _prepared(_: Callable[[Any], Any]) -> None:
    _nothing()


def _itself(value: Any) -> Any:
    return value


def _applied(packed: bytes, work: Callable[[Any], Any], *needed: list[Kept]) -> Any:
    return work(_Unpacker(packed, needed).load())


def _applied_to(work: Callable[[Any], Any], packed: bytes, *needed: list[Kept]) -> Any:
    return _applied(packed, work, *needed)


def _keeping(work: Callable[[Any], tuple[Any, Columns]], batch: list[Any]) -> list[Kept]:
    return [Kept(result, rows, _checksum(rows)) for result, rows in map(work, batch)]


def _checksum(rows: Columns) -> int:
    """Sum up the whole numbers: each row's frame or track, or the bytes of a part of a file."""
    checksum = 0
    for column in rows.values():
        if column.dtype.kind in "iu":
            checksum = crc32(np.ascontiguousarray(column).data, checksum)
    return checksum


def _without_rows(batch: list[Kept]) -> bytes:
    """Pack all but the rows in one piece, since Dask would send each small array as a frame of its own."""
    return pickle.dumps([(one.result, len(next(iter(one.rows.values()))), one.checksum) for one in batch])


def _checked(kept: Kept, checksum: int) -> _AtHand:
    if kept.checksum != checksum:
        raise PathlineError(
            "A worker was lost, and its block came out differently when it was done again. Check that the "
            "input has not changed and that all workers have the same pathline and processor; then run again."
        )
    return _AtHand(kept.rows)


def _fetched(
    number: int, checksum: int, start: int, stop: int, names: tuple[str, ...], kept: list[Kept]
) -> Columns:
    return _checked(kept[number], checksum).read(start, stop, names)
