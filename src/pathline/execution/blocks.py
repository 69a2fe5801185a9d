"""Where a verb's blocks of work are done: here or on a cluster, afresh or recalled from a journal."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

from pathline.execution.journal import Journal
from pathline.execution.kept import Place
from pathline.execution.spool import Columns, Spool

T = TypeVar("T")
R = TypeVar("R")
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


class Workers(Protocol):
    """A cluster. Blocks may hold the `Place` of rows that it keeps."""

    def mapped(self, work: Callable[[T], R], blocks: Iterable[T]) -> Iterator[R]:
        """Like `map`."""

    def kept(self, work: Callable[[T], R], blocks: Iterable[T], whole: bool) -> Iterator[tuple[R, Place]]:
        """Likewise, but each result's `rows` stay on its worker, and come here only if wanted `whole`."""


remote: ContextVar[Workers | None] = ContextVar("remote", default=None)
_journal: ContextVar[tuple[Journal, Counter] | None] = ContextVar("journal", default=None)


@contextmanager
def journaled(journal: Journal) -> Iterator[None]:
    """Keep the blocks that are finished inside, until the end is reached with no error."""
    token = _journal.set((journal, Counter()))
    try:
        yield
    finally:
        _journal.reset(token)
    journal.discard()


def map_blocks(work: Callable[[T], R], blocks: Iterable[T], local: Mapper = map) -> Iterator[R]:
    """`work` on each block, in order, a few at a time. Both must pickle. `local` maps if no cluster does."""
    workers = remote.get()
    return workers.mapped(work, blocks) if workers else local(work, blocks)


def run_blocks(
    stage: str, work: Callable[[T], R], blocks: Iterable[T], result: type[R], local: Mapper = map
) -> Iterator[R]:
    """`map_blocks` for work that is worth keeping in the journal.

    It returns a `result`: a named tuple of arrays, numbers, None, dicts of arrays or other such named tuples.
    """

    def done(blocks: Iterable[T]) -> Iterator[tuple[R, None]]:
        return ((one, None) for one in map_blocks(work, blocks, local))

    return (one for one, _ in _with_journal(stage, done, blocks, result))


def keep_blocks(
    stage: str, work: Callable[[T], R], blocks: Iterable[T], result: type[R], local: Mapper = map
) -> Iterator[tuple[R, Place]]:
    """`run_blocks` for results whose field `rows`, a dict of columns, is to be read later from its place.

    That is the worker that made it, or else a spool. A journal needs a copy here, so it gets one.
    """
    workers, spool = remote.get(), Spool()

    def done(blocks: Iterable[T]) -> Iterator[tuple[R, Place | None]]:
        if workers:
            return workers.kept(work, blocks, whole=_journal.get() is not None)
        return ((one, None) for one in local(work, blocks))

    one: Any
    for one, place in _with_journal(stage, done, blocks, result):
        yield one, place or spooled(spool, one.rows)


def spooled(spool: Spool, rows: Columns) -> Place:
    """Append the rows, and say where they are."""
    start = len(spool)
    spool.append(rows)
    return Place(spool, start, len(spool))


def _with_journal(
    stage: str,
    done: Callable[[Iterable[T]], Iterator[tuple[R, Place | None]]],
    blocks: Iterable[T],
    result: type[R],
) -> Iterator[tuple[R, Place | None]]:
    """Each block's result, recalled or `done`; and the place of its rows, if a worker has them."""
    if (kept := _journal.get()) is None:
        yield from done(blocks)
        return
    journal, passes = kept
    passes[stage] += 1
    name, keys, fresh = f"{stage}-{passes[stage]}", deque[str](), set[str]()

    def unfinished() -> Iterator[T]:
        for number, block in enumerate(blocks):
            keys.append(key := f"{name}-{number}")
            if not journal.holds(key):
                fresh.add(key)
                yield block

    def recalled() -> Iterator[tuple[R, None]]:
        while keys and keys[0] not in fresh:
            yield journal.recall(keys.popleft(), result), None

    for one, place in done(unfinished()):
        yield from recalled()
        journal.keep(keys.popleft(), one)
        yield one, place
    yield from recalled()


def frame_blocks(frames: int, length: int) -> list[range]:
    """Frames 0 to `frames`, in blocks of that length."""
    return [range(start, min(start + length, frames)) for start in range(0, frames, length)]
