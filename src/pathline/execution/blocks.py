"""Where a verb's blocks of work are done: here or on a cluster, afresh or recalled from a journal."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from itertools import chain
from typing import Any, Protocol, TypeVar

from pathline.execution.journal import Entry, Journal
from pathline.execution.kept import Place
from pathline.execution.spool import Columns, Spool

T = TypeVar("T")
R = TypeVar("R")
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


class Workers(Protocol):
    """A cluster. Blocks may hold the `Place` of rows that it keeps."""

    def mapped(self, work: Callable[[T], R], blocks: Iterable[T]) -> Iterator[R]:
        """Yield each block's result, in order."""

    def kept(
        self, work: Callable[[T], tuple[R, Columns]], blocks: Iterable[T]
    ) -> Iterator[list[tuple[R, Place]]]:
        """Map in batches that one worker does. The rows that come with each result stay there."""

    def started(self, work: Callable[[T], R], block: T) -> Callable[[], R]:
        """Begin one block before any others. What is returned waits for its result."""

    def prepare(self, work: Callable[[T], R]) -> None:
        """Have every worker load what that work needs."""


remote: ContextVar[Workers | None] = ContextVar("remote", default=None)
_journal: ContextVar[tuple[Journal, Counter] | None] = ContextVar("journal", default=None)


@contextmanager
def journaled(journal: Journal) -> Iterator[None]:
    """Keep the blocks that are finished inside, until the end is reached with no error."""
    token = _journal.set((journal, Counter()))
    try:
        yield
    except BaseException:
        if not journal.is_worth_keeping():
            journal.discard()
        raise
    finally:
        _journal.reset(token)
    journal.discard()


def start_block(work: Callable[[T], R], block: T) -> Callable[[], R]:
    """Start one block beside whatever follows. With no cluster it is done when its result is asked for."""
    workers = remote.get()
    return cache(workers.started(work, block) if workers else partial(work, block))


def first_block(work: Callable[[T], R], block: T) -> R:
    """Do a block that all others must wait for. A cluster's other workers get ready in that time."""
    result = start_block(work, block)
    if workers := remote.get():
        workers.prepare(work)
    return result()


def map_blocks(work: Callable[[T], R], blocks: Iterable[T], local: Mapper = map) -> Iterator[R]:
    """Do `work` on each block, in order. Both must pickle. `local` maps if no cluster does."""
    workers = remote.get()
    return workers.mapped(work, blocks) if workers else local(work, blocks)


def run_blocks(
    stage: str, work: Callable[[T], R], blocks: Iterable[T], result: type[R], local: Mapper = map
) -> Iterator[R]:
    """Map work that is worth keeping in the journal.

    It returns a `result`: a named tuple of arrays, numbers, None, dicts of arrays or other such named tuples.
    """

    def done(entries: Iterable[tuple[T, Entry | None]]) -> Iterator[tuple[tuple[R, bool], None]]:
        return ((one, None) for one in map_blocks(partial(_entered, work), entries, local))

    return (one for one, _ in _with_journal(stage, done, blocks, result))


def keep_blocks(
    stage: str, work: Callable[[T], R], blocks: Iterable[T], result: type[R], local: Mapper = map
) -> Iterator[tuple[R, Place]]:
    """Run blocks whose results' field `rows`, a dict of columns, is to be read later from its place.

    That is the worker that made it, or else a spool. The results themselves come without their rows.
    """
    workers, spool = remote.get(), Spool()

    def done(entries: Iterable[tuple[T, Entry | None]]) -> Iterator[tuple[tuple[R, bool], Place | None]]:
        if workers:
            return chain.from_iterable(workers.kept(partial(_parted, work), entries))
        return ((one, None) for one in local(partial(_entered, work), entries))

    one: Any
    for one, place in _with_journal(stage, done, blocks, result):
        yield one._replace(rows={}), place or spooled(spool, one.rows)


def _entered(work: Callable[[T], R], job: tuple[T, Entry | None]) -> tuple[R, bool]:
    """Return the result, and whether it is left to the calling process to put it in the journal."""
    block, entry = job
    result = work(block)
    return result, entry is not None and not entry.saved(result)


def _parted(work: Callable[[T], Any], job: tuple[T, Entry | None]) -> tuple[tuple[Any, bool], Columns]:
    """Return what `_entered` does, and the rows apart. They go to the caller only for its journal."""
    result, unsaved = _entered(work, job)
    return (result if unsaved else result._replace(rows={}), unsaved), result.rows


def spooled(spool: Spool, rows: Columns) -> Place:
    """Append the rows, and say where they are."""
    start = len(spool)
    spool.append(rows)
    return Place(spool, start, len(spool))


def _with_journal(
    stage: str,
    done: Callable[[Iterable[tuple[T, Entry | None]]], Iterator[tuple[tuple[R, bool], Place | None]]],
    blocks: Iterable[T],
    result: type[R],
) -> Iterator[tuple[R, Place | None]]:
    """Yield each block's result, recalled or `done`; and the place of its rows, if a worker has them."""
    if (kept := _journal.get()) is None:
        yield from ((one, place) for (one, _), place in done((block, None) for block in blocks))
        return
    journal, passes = kept
    passes[stage] += 1
    if remote.get():
        journal.open()  # or the first blocks would all have to come here to be saved
    name, keys, fresh = f"{stage}-{passes[stage]}", deque[str](), set[str]()

    def unfinished() -> Iterator[tuple[T, Entry]]:
        for number, block in enumerate(blocks):
            keys.append(key := f"{name}-{number}")
            if not journal.holds(key):
                fresh.add(key)
                yield block, journal.entry(key)

    def recalled() -> Iterator[tuple[R, None]]:
        while keys and keys[0] not in fresh:
            yield journal.recall(keys.popleft(), result), None

    for (one, unsaved), place in done(unfinished()):
        yield from recalled()
        key = keys.popleft()
        if unsaved:
            journal.keep(key, one)
        yield one, place
    yield from recalled()


def frame_blocks(frames: int, length: int) -> list[range]:
    """Cut frames 0 to `frames` into blocks of that length."""
    return [range(start, min(start + length, frames)) for start in range(0, frames, length)]
