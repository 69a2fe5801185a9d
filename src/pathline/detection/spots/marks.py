"""Finding a few pixels among many: a vectorised loop marks a row, and the marks are read eight at a time."""

from typing import NamedTuple

import numpy as np

from pathline.compiled import inner


class Marks(NamedTuple):
    """A flag for each pixel of a row, and the same memory as words."""

    flags: np.ndarray
    words: np.ndarray


def row_marks(width: int) -> Marks:
    """Marks whose first and last are set for good, since the marking loops leave the two ends out."""
    words = np.zeros(width // 8 + 1, np.int64)
    flags = words.view(bool)[:width]
    flags[0] = flags[-1] = True
    return Marks(flags, words)


@inner
def next_mark(marks: Marks, x: int) -> int:
    """The first marked pixel after x, or the row's width."""
    x += 1
    while x < len(marks.flags) and not marks.flags[x]:
        x += 1
        while x & 7 == 0 and marks.words[x >> 3] == 0:
            x += 8
    return x
