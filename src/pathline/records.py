"""Record types for kernels.

A kernel is handed a record as one pointer and finds each field at a fixed offset. That compiles and runs
much faster than a named tuple of many small arrays.
"""

from typing import Any, TypeAlias

import numpy as np

# One element of an array of records. Its fields are attributes, and setting one changes the array.
Record: TypeAlias = Any


def record_type(*floats: str, **others: Any) -> np.dtype:
    """Make a type with these fields of floats, and with others that are a type or a (type, shape).

    Give each kernel one set of record types only. Numba's cache can mistake two versions of a function for
    each other if they differ in nothing but those.
    """
    fields = dict.fromkeys(floats, float) | others
    return np.dtype((np.record, list(fields.items())))
