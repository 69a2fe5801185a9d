"""Reuses the memory of frames. Fresh memory must be faulted in, which takes half as long as finding spots."""

import weakref
from collections import deque
from contextlib import suppress

import numpy as np

LEAST_KEPT = 2**16  # values; the allocator itself reuses smaller blocks
MOST_KEPT = 2**23  # values; a larger frame's memory is given back
SPARE_BUFFERS = 16  # about what two threads hold

_spare: deque[np.ndarray] = deque(maxlen=SPARE_BUFFERS)


def floats(size: int) -> np.ndarray:
    """Return so many float32 values that are not set. Their memory is reused once no view of it is left."""
    if not LEAST_KEPT <= size <= MOST_KEPT:
        return np.empty(size, np.float32)
    memory = _taken(size)
    lent = np.frombuffer(memory.data, np.float32)  # its views refer to it, and not to `memory`
    weakref.finalize(lent, _spare.append, memory).atexit = False
    return lent


def _taken(size: int) -> np.ndarray:
    with suppress(IndexError):  # another thread took the last one
        for _ in range(len(_spare)):
            if len(memory := _spare.pop()) == size:
                return memory
            _spare.appendleft(memory)
    return np.empty(size, np.float32)
