"""How the library speaks: summaries go to the `pathline` logger, progress to whoever watches."""

import logging
from collections.abc import Callable, Iterable, Iterator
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
    """Such as "1 track" or "1,200 tracks". `several` is for a plural that is not made with an s."""
    return f"{count:,} {one if count == 1 else several or one + 's'}"
