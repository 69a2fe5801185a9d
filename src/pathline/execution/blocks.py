"""Where a verb's blocks of work are done: here or on a cluster, afresh or recalled from a journal."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from pathline.execution.journal import Journal

T = TypeVar("T")
R = TypeVar("R")
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]

remote: ContextVar[Mapper | None] = ContextVar("remote", default=None)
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


def run_blocks(
    stage: str, work: Callable[[T], R], blocks: Iterable[T], result: type[R], local: Mapper = map
) -> Iterator[R]:
    """`work` on each block, in order, a few at a time.

    `work` must pickle. It returns a `result`: a named tuple of arrays, numbers, None, dicts of arrays or
    other such named tuples. `local` maps it when there is no cluster.
    """
    mapper, kept = remote.get() or local, _journal.get()
    if kept is None:
        return mapper(work, blocks)
    journal, passes = kept
    passes[stage] += 1
    return _with_journal(journal, f"{stage}-{passes[stage]}", mapper, work, blocks, result)


def _with_journal(
    journal: Journal,
    name: str,
    mapper: Mapper,
    work: Callable[[T], R],
    blocks: Iterable[T],
    result: type[R],
) -> Iterator[R]:
    keys: deque[str] = deque()

    def unfinished() -> Iterator[T]:
        for number, block in enumerate(blocks):
            keys.append(key := f"{name}-{number}")
            if not journal.holds(key):
                fresh.add(key)
                yield block

    def recalled() -> Iterator[R]:
        while keys and keys[0] not in fresh:
            yield journal.recall(keys.popleft(), result)

    fresh: set[str] = set()
    for done in mapper(work, unfinished()):
        yield from recalled()
        journal.keep(keys.popleft(), done)
        yield done
    yield from recalled()


def frame_blocks(frames: int, length: int) -> list[range]:
    """Frames 0 to `frames`, in blocks of that length."""
    return [range(start, min(start + length, frames)) for start in range(0, frames, length)]
