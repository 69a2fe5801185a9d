"""Summaries and progress bars on stderr."""

import logging
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pathline.feedback import log, watcher


class _Lines(logging.Handler):
    """Looks stderr up for each line, because a live bar swaps it to keep lines above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def _bar(items: Iterable[Any], label: str, total: int | None) -> Iterator[Any]:
    from rich.console import Console
    from rich.progress import track

    yield from track(items, label, total=total, console=Console(stderr=True), transient=True)


@contextmanager
def speaking() -> Iterator[None]:
    """Show the library's summaries, and its progress too where stderr is a terminal."""
    handler, level = _Lines(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    token = watcher.set(_bar if sys.stderr.isatty() else None)
    try:
        yield
    finally:
        watcher.reset(token)
        log.setLevel(level)
        log.removeHandler(handler)
