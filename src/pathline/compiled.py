"""The decorators that compile hot loops."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar, cast
from zlib import crc32

import numba
import numpy as np
from numba.core import event
from numba.extending import is_jitted

from pathline.feedback import log

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered and fused, which lets loops vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}


# Numba's annotations leave out some of the options.
_njit: Any = numba.njit
# In a kernel, these keep a constant or a narrow integer from compiling the function it is passed to again.
as_int = cast(Callable[[Any], int], np.int64)
as_bool = cast(Callable[[Any], bool], np.bool_)


def _cached(function: F, **options: bool) -> F:
    try:
        compiled = _njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(F, _njit(**_OPTIONS, **options)(function))
    # Numba drops a cached kernel only when its own file changes. Add the files of what it calls.
    with suppress(AttributeError, OSError):
        index = compiled._cache._cache_file
        if others := sorted(_sources(function)):
            index._source_stamp = index._source_stamp, [crc32(Path(file).read_bytes()) for file in others]
    with suppress(AttributeError):
        _make_optional(compiled._cache)
    return cast(F, compiled)


def _make_optional(cache: Any) -> None:
    """Let a run go on without its cache if that is full, unreadable or damaged."""
    index = Path(cache._cache_file._index_path)

    def attempt(step: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return step(*arguments)
        except (OSError, EOFError, UnpicklingError):
            with suppress(OSError):
                index.unlink()  # it is written first, so it may now point at the code of an older source
            return None

    cache.load_overload = partial(attempt, cache.load_overload)
    cache.save_overload = partial(attempt, cache.save_overload)


def _sources(function: Any) -> set[str]:
    """The other files that hold compiled functions, or `lanes`, which the function's module can reach."""
    called = [value.py_func for value in function.__globals__.values() if is_jitted(value)]
    others = {f.__code__.co_filename: f for f in called if f.__globals__ is not function.__globals__}
    lanes = [function.__globals__["lanes"].__file__] if "lanes" in function.__globals__ else []
    return set(others).union(lanes, *map(_sources, others.values()))


def kernel(function: F) -> F:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    return _cached(function)


def inner(function: F) -> F:
    """Compile a function that only kernels call. With no Python wrapper it compiles much sooner."""
    return cast(F, _njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def lean_kernel(function: F) -> F:
    """A `kernel` that creates and returns no array, so it need not count references to any.

    Counting them is most of the cost, to compile and to run, of passing named tuples of arrays.
    """
    return _cached(function, _nrt=False)


def lean_inner(function: F) -> F:
    """An `inner` function for lean kernels. It is merged into its callers."""
    return cast(F, _njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)(function))


class _Notice(event.Listener):
    """Explains the pause the first time anything has to be compiled."""

    given = False

    def on_start(self, _: event.Event) -> None:
        if not self.given:
            self.given = True
            log.info("Compiling for this machine. This takes up to a minute, on the first run only.")

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


class _Starter(event.Listener):
    """Starts a process the first time anything has to be compiled."""

    def __init__(self, script: str) -> None:
        self.script, self.processes = script, list[subprocess.Popen]()

    def on_start(self, _: event.Event) -> None:
        if script := self.script:
            self.script = ""
            with suppress(OSError):
                quiet = subprocess.DEVNULL
                command = [sys.executable, "-P", "-c", script]
                self.processes.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))

    def on_end(self, _: event.Event) -> None:
        pass


@contextmanager
def compiling_beside(script: str) -> Iterator[None]:
    """If the block has to compile, so will what follows it: let a script fill that cache on another core."""
    starter = _Starter(script if sys.executable and not hasattr(sys, "frozen") else "")
    try:
        with event.install_listener("numba:compile", starter):
            yield
        for process in starter.processes:
            process.wait()
    finally:
        for process in starter.processes:
            process.kill()
            process.wait()
