"""The decorators that compile hot loops with Numba.

    shortcuts   quicker compiling, through Numba's private parts
    cache       the compiled code on disk, likewise
    crew        processes that compile side by side
    signatures  the kernels that each job calls, and the types of their arguments

A probe tries the private parts once for each version of Numba. If it fails, or PATHLINE_PLAIN is set, the
decorators use only what Numba documents. That plain twin computes the same, but more slowly.
"""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast
from zlib import crc32

import numba
import numpy as np
from numba.extending import is_jitted

from pathline.compiled import cache, crew
from pathline.compiled.signatures import name_of
from pathline.feedback import log

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered and fused, which lets loops vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}
_VERSION = sys.modules["pathline"].__version__  # an import would tie every module to every other for mypy
_OWN_FILES = {__file__, str(Path(__file__).with_name("shortcuts.py"))}

# Numba's annotations leave out some of the options.
_njit: Any = numba.njit
# In a kernel, these keep a constant or a narrow integer from compiling the function it is passed to again.
as_int = cast(Callable[[Any], int], np.int64)
as_bool = cast(Callable[[Any], bool], np.bool_)


def kernel(function: F) -> F:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    return _kernel(function, _nrt=True)


def inner(function: F) -> F:
    """Compile a function that only kernels call. It gets no machine code of its own."""
    return _inner(function, forceinline=False)


def lean_kernel(function: F) -> F:
    """Compile a `kernel` that creates and returns no array, so it need not count references to any.

    Counting them is most of the cost, to compile and to run, of passing named tuples of arrays.
    """
    return _kernel(function, _nrt=False)


def lean_inner(function: F) -> F:
    """Compile an `inner` function for lean kernels. It is merged into its callers."""
    return _inner(function, _nrt=False, forceinline=True)


def _kernel(function: F, **private: bool) -> F:
    if IS_PLAIN:
        return _plain_kernel(function)
    compiled = _with_shortcuts(function, forceinline=False, **private)
    with suppress(OSError):  # a frozen program has no source files
        compiled._cache = cache.KernelCache(name_of(function), _stamp(function), crew.before_compiling)
    return cast(F, compiled)


def _inner(function: F, **private: bool) -> F:
    if IS_PLAIN:
        return cast(F, _njit(**_OPTIONS)(function))
    return cast(F, _with_shortcuts(function, no_cpython_wrapper=True, **private))


def _with_shortcuts(function: Callable[..., Any], **private: bool) -> Any:
    from pathline.compiled.shortcuts import WholeKernels

    return _njit(**_OPTIONS, **private, no_cfunc_wrapper=True, pipeline_class=WholeKernels)(function)


def _plain_kernel(function: F) -> F:
    """Use Numba's own cache. It sees only the kernel's own file, so the stamp goes into the kernel's name."""
    with suppress(RuntimeError, OSError):  # no folder can be written, or there are no source files
        function.__qualname__ += f"_{_stamp(function):08x}"
        return cast(F, _njit(cache=True, **_OPTIONS)(function))
    return cast(F, _njit(**_OPTIONS)(function))


def _stamp(function: Any) -> int:
    """Return a checksum of all the source that the function's machine code depends on."""
    return _checksum(_OWN_FILES | _sources(function))


def _checksum(files: set[str]) -> int:
    return crc32(b"".join([_VERSION.encode(), *(Path(file).read_bytes() for file in sorted(files))]))


def _sources(function: Any) -> set[str]:
    """Find the function's file, and those of the compiled functions and `lanes` that its module can reach."""
    called = [value.py_func for value in function.__globals__.values() if is_jitted(value)]
    others = {f.__code__.co_filename: f for f in called if f.__globals__ is not function.__globals__}
    lanes = [function.__globals__["lanes"].__file__] if "lanes" in function.__globals__ else []
    return {function.__code__.co_filename}.union(lanes, *map(_sources, others.values()))


def _probe() -> None:
    """Compile a small kernel with every shortcut, take it through the cache's format, and run it."""
    last = _with_shortcuts(lambda values: values[-1], no_cpython_wrapper=True, _nrt=False, forceinline=True)
    first, second = (_with_shortcuts(lambda values: last(values) + 1, _nrt=False) for _ in range(2))
    values = np.arange(3.0)
    assert first(values) == 3
    (result,) = first.overloads.values()
    second._cache = cache.KernelCache("probe", 0, print)
    second._cache.load_overload = lambda _, context: cache.unpacked(cache.packed(result), context)
    assert second(values) == 3
    assert second.stats.cache_hits


def _has_shortcuts() -> bool:
    """Say whether the probe passes. A pass is remembered in the cache."""
    try:
        name = f"probe-{cache.digest(_checksum(_OWN_FILES))}"
        if cache.read(name) is None:
            _probe()
            cache.write(name, b"")
    except Exception as error:  # a private part may change in any way
        log.debug(f"Numba {numba.__version__} is used without shortcuts, which is slower: {error!r}.")
        return False
    return True


_IS_OFF = numba.config.DISABLE_JIT  # type: ignore[attr-defined]
IS_PLAIN = bool(_IS_OFF or os.environ.get("PATHLINE_PLAIN")) or not _has_shortcuts()
