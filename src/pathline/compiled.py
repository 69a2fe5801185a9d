"""The decorators that compile hot loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from pathline.feedback import log

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered and fused, which lets loops vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}


def _cached(function: F, **options: bool) -> F:
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(F, numba.njit(**_OPTIONS, **options)(function))


def kernel(function: F) -> F:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    return _cached(function)


def inner(function: F) -> F:
    """Compile a function that only kernels call. With no Python wrapper it compiles much sooner."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def lean_kernel(function: F) -> F:
    """A `kernel` that creates and returns no array, so it need not count references to any.

    Counting them is most of the cost, to compile and to run, of passing named tuples of arrays.
    """
    return _cached(function, _nrt=False)


def lean_inner(function: F) -> F:
    """An `inner` function for lean kernels. It is merged into its callers."""
    return cast(F, numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)(function))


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
