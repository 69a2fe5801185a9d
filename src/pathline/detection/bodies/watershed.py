"""The basins of a filtered frame's peaks, merged where no valley parts them.

scikit-image's watershed, which is the tests' oracle, takes ten times as long and does not merge.
"""

from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_inner, lean_kernel


class Basins(NamedTuple):
    """The pixels above a floor, each with its basin; and each basin's height."""

    at: np.ndarray  # flat indices
    basin: np.ndarray  # from 0
    response: np.ndarray  # of each of those pixels
    peak: np.ndarray

    def only(self, kept: np.ndarray) -> "Basins":
        """Select the basins of this mask, and number them afresh."""
        rows, number = np.flatnonzero(kept[self.basin]), np.cumsum(kept, dtype=np.int32) - 1
        return Basins(self.at[rows], number[self.basin[rows]], self.response[rows], self.peak[kept])


class _Passes(NamedTuple):
    """Places where two basins touch, each by its peak's index, and the response there."""

    one: np.ndarray
    other: np.ndarray
    height: np.ndarray


class _Merging(NamedTuple):
    """Two peaks are one body if the pass between them reaches `share` of the lower, or is within `slack`."""

    share: float
    slack: float


@lean_inner
def _root(parent: np.ndarray, k: int) -> int:
    while parent[k] != k:
        parent[k] = parent[parent[k]]
        k = parent[k]
    return k


@lean_inner
def _joins(height: float, one: float, other: float, merging: _Merging) -> bool:
    lower = min(one, other)
    return height >= min(merging.share * lower, lower - merging.slack)


@lean_kernel
def _climb(
    values: np.ndarray,
    at: np.ndarray,
    steps: np.ndarray,
    parent: np.ndarray,
    merging: _Merging,
    passes: _Passes,
) -> int:
    """Point each pixel at its highest neighbour, and list the passes that could join two basins."""
    for k in at:
        best = k
        for step in steps:
            if values[k + step] > values[best]:
                best = k + step
        parent[k] = best
    for k in at:
        parent[k] = _root(parent, k)
    count = 0
    for k in at:
        one, best, height = parent[k], -1, -np.inf
        for step in steps:
            other = parent[k + step]
            if other >= 0 and other != one and values[k + step] >= values[k] and values[other] > height:
                best, height = other, values[other]
        if best >= 0 and _joins(values[k], values[one], values[best], merging):
            passes.one[count], passes.other[count], passes.height[count] = one, best, values[k]
            count += 1
    return count


@lean_kernel
def _merge(
    values: np.ndarray,
    at: np.ndarray,
    parent: np.ndarray,
    merging: _Merging,
    passes: _Passes,
    roots: np.ndarray,
) -> None:
    """Passes come highest first, so a lesser peak joins the neighbour that it is best connected to."""
    for k in range(len(passes.one)):
        one, other = _root(parent, passes.one[k]), _root(parent, passes.other[k])
        if one != other and _joins(passes.height[k], values[one], values[other], merging):
            if values[one] < values[other]:
                parent[one] = other
            else:
                parent[other] = one
    for k in range(len(at)):
        roots[k] = _root(parent, at[k])


def basins_of(response: np.ndarray, floor: float, share: float, slack: float) -> Basins:
    """Flood a volume (z, y, x) above `floor`, and merge the basins as `_Merging` describes."""
    margin = int(len(response) > 1)
    padded = np.pad(response, ((margin, margin), (1, 1), (1, 1)), constant_values=-np.inf)
    _, height, width = padded.shape
    offsets = np.mgrid[-margin : margin + 1, -1:2, -1:2].reshape(3, -1).T @ (height * width, width, 1)
    values, merging = padded.ravel(), _Merging(float(share), float(slack))
    at, parent = np.flatnonzero(values > floor), np.full(padded.size, -1, np.int64)
    passes = _Passes(np.empty_like(at), np.empty_like(at), np.empty(len(at), np.float32))
    count = _climb(values, at, offsets[offsets != 0], parent, merging, passes)
    order, roots = np.argsort(-passes.height[:count]), np.empty_like(at)
    _merge(values, at, parent, merging, _Passes._make(column[order] for column in passes), roots)
    peaks = at[roots == at]
    parent[peaks] = np.arange(len(peaks))
    return Basins(np.flatnonzero(response > floor), parent[roots].astype(np.int32), values[at], values[peaks])
