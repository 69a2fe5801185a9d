"""Compiles on every core at once. Numba's compiler holds the GIL, so the helpers are processes.

When a kernel is not in the cache, neither are those that are always called with it. Helpers compile these
into the cache, the slowest first. The calling process goes on with its job, and compiles what it meets that
no helper has begun. If it meets a kernel that one has, it takes the next in line instead of waiting.
"""

import atexit
import gc
import os
import subprocess
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pathline.compiled import cache
from pathline.compiled.signatures import compile_kernel, recorded
from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.threads import thread_count

MOST_HELPERS = 7  # each takes about 300 MB, and one kernel is a quarter of a job's time
_SERVE = "from pathline.compiled.crew import serve; serve()"


class _Crew:
    """The kernels that are waiting to be compiled, and the helpers that are at work on others."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.expected: set[str] = set()
        self.waiting: list[str] = []
        self.taken: dict[str, threading.Event] = {}  # each is set when its helper is done with it
        self.helpers: list[subprocess.Popen] = []
        self.is_helper = False

    def add(self, names: Iterable[str]) -> None:
        """Put kernels in line, and start helpers for them."""
        with self.lock:
            wanted = {*self.waiting, *names} - set(self.taken)
            self.waiting = [name for name in recorded().kernels if name in wanted]
            can_start = sys.executable and not hasattr(sys, "frozen")
            count = min(thread_count() - 1, MOST_HELPERS, len(self.waiting)) if can_start else 0
            with suppress(OSError):
                while len(self.helpers) < count:
                    self.helpers.append(helper := _started())
                    threading.Thread(target=self.feed, args=[helper], daemon=True).start()

    def take(self, by_helper: bool) -> str | None:
        """Return the next kernel in line."""
        with self.lock:
            if not self.waiting:
                return None
            name = self.waiting.pop(0)
            self.taken[name] = threading.Event()
            if not by_helper:
                self.taken[name].set()
            return name

    def feed(self, helper: subprocess.Popen) -> None:
        """Hand kernels to a helper until none is left, or it has died."""
        assert helper.stdin and helper.stdout
        with suppress(OSError, ValueError), helper:
            try:
                while helper.stdout.readline() and (name := self.take(by_helper=True)):
                    try:
                        print(name, file=helper.stdin, flush=True)
                        helper.stdout.readline()
                    finally:
                        self.taken[name].set()
            finally:
                with self.lock:
                    self.helpers.remove(helper)

    def wait_for(self, name: str) -> None:
        """Return once no helper is, or will be, at work on this kernel."""
        with self.lock:
            self.waiting = [other for other in self.waiting if other != name]
            if (done := self.taken.get(name)) is None:
                self.taken[name] = done = threading.Event()
                done.set()
        while not done.is_set() and not _is_compiling() and (other := self.take(by_helper=False)):
            with suppress(Exception):  # its recorded signature is out of date
                compile_kernel(other)
        done.wait()

    def dismiss(self) -> None:
        self.waiting = []
        for helper in list(self.helpers):
            helper.kill()


_crew = _Crew()
atexit.register(lambda: _crew.dismiss())
if hasattr(os, "register_at_fork"):  # a forked child has none of the threads that feed the helpers
    os.register_at_fork(after_in_child=lambda: _crew.__init__())  # type: ignore[misc]


def _is_compiling() -> bool:
    """Say whether a kernel's caller is half compiled. Any other kernel would then inherit its settings."""
    from numba.core.targetconfig import ConfigStack

    return ConfigStack.top_or_none() is not None


def _started() -> subprocess.Popen:
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
        "OPENBLAS_NUM_THREADS": "1",
    }
    pipe, command = subprocess.PIPE, [sys.executable, "-P", "-c", _SERVE]
    return subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment, text=True
    )


def serve() -> None:
    """Be a helper: write a line when ready, read a kernel's name, and write a line when that is compiled."""
    _crew.is_helper = True
    gc.disable()  # nearly all that the compiler makes lasts
    print("ready", flush=True)
    for line in sys.stdin:
        with suppress(Exception):  # if the job does call the kernel, the calling process meets that error
            compile_kernel(line.strip())
        print("done\nready", flush=True)
    os._exit(0)  # taking all that apart would keep a core busy


def expect(job: str) -> None:
    """Say that a job will follow. If anything has to be compiled before then, so will its kernels."""
    _crew.expected.add(job)


def before_compiling(name: str) -> None:
    """Start on the kernels that go with one that is not in the cache, and wait if a helper has that one."""
    if _crew.is_helper:
        return
    if not _crew.taken:
        log.info("Compiling for this machine. This takes some seconds, on the first run only.")
    jobs = recorded().jobs
    if with_it := [set(kernels) for kernels in jobs.values() if name in kernels]:
        expected, _crew.expected = _crew.expected, set()
        _crew.add(set.intersection(*with_it).union(*(jobs[job] for job in expected)) - {name})
    _crew.wait_for(name)


def compile_all() -> Path:
    """Put every recorded kernel in the cache, and return the folder that is written."""
    if (folder := cache.write("writable", b"")) is None:
        raise PathlineError(
            f"{cache.folders()[0]} cannot be written; set NUMBA_CACHE_DIR to a folder that can."
        )
    _crew.add(names := recorded().kernels)
    while name := _crew.take(by_helper=False):
        compile_kernel(name)
    for name in names:  # this waits for the helpers, and raises any error that they met
        compile_kernel(name)
    return folder
