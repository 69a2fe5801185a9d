"""How the library speaks: summaries go to the `pathline` logger, progress to whoever watches."""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
Watcher = Callable[[Iterable[Any], str, int | None], Iterator[Any]]

log = logging.getLogger("pathline")
watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def progress(items: Iterable[T], label: str, total: int | None = None) -> Iterator[T]:
    """Yield the items; under the command line, a bar shows how many have passed."""
    watch = watcher.get()
    return watch(items, label, total) if watch else iter(items)


def counted(count: int, one: str, several: str = "") -> str:
    """Word a count, such as "1 track" or "1,200 tracks". `several` is for a plural that has no s."""
    return f"{count:,} {one if count == 1 else several or one + 's'}"


@contextmanager
def overheard() -> Iterator[list[str]]:
    """Silence the log within the block, in this thread only, and gather the warnings in the yielded list."""
    warnings: list[str] = []
    thread = threading.get_ident()

    def lets_through(record: logging.LogRecord) -> bool:
        if record.thread == thread and record.levelno >= logging.WARNING:
            warnings.append(record.getMessage())
        return record.thread != thread

    log.addFilter(lets_through)
    try:
        yield warnings
    finally:
        log.removeFilter(lets_through)
