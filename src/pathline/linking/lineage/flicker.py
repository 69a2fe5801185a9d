"""Recognises a segmenter's lapses, which would pass for divisions, by how masks cover each other.

It may cut one object in two for a frame or a few, or join two neighbours and then part them again.
"""

import numpy as np
from scipy import sparse

LONGEST_LAPSE = 3  # frames
COVERED = 0.5  # share of a mask's area that another must cover, to be taken for the same matter
LEAST_PART = 0.25  # share of a joined mask that each of the two objects in it makes up


def are_lapses(overlap: sparse.sparray, area: np.ndarray, whole: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Tell which divisions, of `whole` into two `parts`, are soon undone or only undo a recent joining.

    `overlap` has what each mask shares with those of the next frame. Transpose it to ask about merges.
    """
    after, before = _covering(overlap, area), _covering(overlap.T, area)
    large = np.flatnonzero((after[:-1] >= 0) & (area >= LEAST_PART * area[after[:-1]]))
    large = large[np.argsort(after[large], kind="stable")]
    pairs = np.column_stack([large[:-1], large[1:]])[np.diff(after[large]) == 0]
    is_joined = np.zeros(len(after), bool)
    is_joined[after[pairs[~_meet(pairs, before), 0]]] = True
    lapses = _meet(parts, after)
    for _ in range(LONGEST_LAPSE):
        lapses |= is_joined[whole]
        whole = before[whole]
    return lapses


def _covering(overlap: sparse.sparray, area: np.ndarray) -> np.ndarray:
    """Return for each mask the one that covers most of it, or -1. A last entry keeps -1 at -1."""
    shared, found = overlap.tocoo(), np.full(len(area) + 1, -1)
    most = shared.data > COVERED * area[shared.row]
    found[shared.row[most]] = shared.col[most]
    return found


def _meet(pairs: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Tell which pairs of masks lead to the same mask within the longest lapse."""
    met = np.zeros(len(pairs), bool)
    for _ in range(LONGEST_LAPSE):
        pairs = step[pairs]
        met |= (pairs[:, 0] == pairs[:, 1]) & (pairs[:, 0] >= 0)
    return met
