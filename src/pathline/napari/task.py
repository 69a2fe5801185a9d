"""A verb on a thread of its own. The viewer's thread only looks at it, so nothing here touches Qt."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

from pathline.feedback import log, watcher


class Cancelled(BaseException):
    """The signal that unwinds a verb. Like Ctrl-C it is no `Exception`, so no reader takes it for damage."""


class Progress(NamedTuple):
    """The progress of the current step. `total` is 0 where it is not known."""

    label: str
    done: int = 0
    total: int = 0


class Task(logging.Handler):
    """A verb that starts at once. `lines` gathers its log, and `outcome` holds its result or its error."""

    def __init__(self, work: Callable[[], Any], label: str) -> None:
        super().__init__()
        self.progress = Progress(label)
        self.lines: deque[logging.LogRecord] = deque()
        self.outcome: Future[Any] = Future()
        self.cancelled = False
        self._viewer_thread = threading.get_ident()
        threading.Thread(target=self._run, args=[work], name="pathline", daemon=True).start()

    def cancel(self) -> None:
        """Ask the verb to stop when it next reports progress."""
        self.cancelled = True

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread != self._viewer_thread:  # those are of calls in napari's console
            self.lines.append(record)

    def _run(self, work: Callable[[], Any]) -> None:
        watcher.set(self._watch)
        level = log.level
        log.setLevel(logging.INFO)
        log.addHandler(self)
        try:
            try:
                result = work()
                self._stop_if_cancelled()
            finally:
                log.removeHandler(self)
                log.setLevel(level)
        except BaseException as error:  # the panel raises it again, in the viewer's thread
            self.outcome.set_exception(error)
        else:
            self.outcome.set_result(result)

    def _watch(self, items: Iterable[Any], label: str, total: int | None) -> Iterator[Any]:
        self._stop_if_cancelled()
        self.progress = Progress(label, 0, total or 0)
        for done, item in enumerate(items, 1):
            self._stop_if_cancelled()
            self.progress = Progress(label, done, max(total, done) if total else 0)
            yield item
        self.progress = Progress("Working")

    def _stop_if_cancelled(self) -> None:
        if self.cancelled:
            raise Cancelled
