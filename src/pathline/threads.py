"""Work spread over the cores, with results in a fixed order."""

import operator
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from pathline.errors import PathlineError

T = TypeVar("T")
R = TypeVar("R")

_lock = threading.Lock()
_limit = ExitStack()
_users = 0
_pools: dict[int, ThreadPoolExecutor] = {}
_controller = cache(ThreadpoolController)


def thread_count() -> int:
    """Count the cores that this process may use, or return PATHLINE_THREADS if that is set."""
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
    Until then `thread_map` keeps its threads, since starting one costs as much as a short job.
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


def _pool(threads: int) -> ThreadPoolExecutor:
    """Return the pool that callers within `single_threaded` share. Each works too, so none waits for ever."""
    with _lock:
        if threads not in _pools:
            _pools[threads] = ThreadPoolExecutor(threads - 1)
            _limit.callback(lambda: _pools.pop(threads).shutdown(wait=False))
        return _pools[threads]


def thread_map(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Map on threads. It reads only a little ahead, so an endless input takes bounded memory."""
    threads = thread_count()
    if threads == 1:
        yield from map(function, items)
        return
    pending: deque[tuple[T, Future[R]]] = deque()
    with single_threaded():
        pool = _pool(threads)
        try:
            for item in items:
                pending.append((item, pool.submit(function, item)))
                if len(pending) > 2 * threads:
                    yield _oldest(function, pending)
            while pending:
                yield _oldest(function, pending)
        finally:
            if running := [future for _, future in pending if not future.cancel()]:
                wait(running)


def _oldest(function: Callable[[T], R], pending: deque[tuple[T, Future[R]]]) -> R:
    """Return the first result. Until it is ready, the caller takes over jobs that no thread has begun.

    If the caller slept instead, short jobs would all be woken on its one core.
    """
    for place, (item, future) in enumerate(list(pending)):
        if pending[0][1].done():
            break
        if future.cancel():
            pending[place] = item, (own := Future[R]())
            try:
                own.set_result(function(item))
            except Exception as error:  # it is raised in its turn
                own.set_exception(error)
    return pending.popleft()[1].result()


def together(*jobs: Callable[[], Any]) -> list[Any]:
    """Do unlike jobs on threads, and return their results."""
    return list(thread_map(operator.call, jobs))
