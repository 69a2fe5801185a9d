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
