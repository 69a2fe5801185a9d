"""Work spread over the cores, with results in a fixed order."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from pathline.errors import PathlineError

T = TypeVar("T")
R = TypeVar("R")

_lock = threading.Lock()
_limit = ExitStack()
_users = 0
_controller = cache(ThreadpoolController)


def thread_count() -> int:
    """The cores this process may use, or PATHLINE_THREADS if that is set."""
    wanted = os.environ.get("PATHLINE_THREADS")
    if not wanted:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not wanted.isdecimal() or int(wanted) < 1:
        raise PathlineError(f"PATHLINE_THREADS is {wanted!r}; set it to a whole number from 1 up.")
    return int(wanted)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep BLAS to one thread, because its idle threads spin on the cores that ours need.

    The limit is the whole process's, so the first caller in sets it and the last one out lifts it.
    """
    global _users
    with _lock:
        if _users == 0:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()


def thread_map(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Like `map`, on threads. It reads only a little ahead, so an endless input takes bounded memory."""
    threads = thread_count()
    if threads == 1:
        yield from map(function, items)
        return
    with single_threaded(), ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[R]] = deque()
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()
