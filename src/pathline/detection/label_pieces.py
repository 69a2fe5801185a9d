"""Decides which connected pieces of a label image are one object.

Segmenters leave stray pixels, cut a cell in two, and use a number again: in another tile, or because 8 bits
wrapped. So pieces of one number are joined if they are near each other, and are objects of their own if not.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

STRAY = 0.1  # of the usual area: a smaller piece, beside a much larger one of its number, is no object
MUCH_LARGER = 4.0  # times a stray piece's area
MOST_SPECK_PIXELS = 4  # where numbers are reused, only pieces this small are taken for strays
SPECK = 0.05  # of the usual area, which such a piece must also stay under
REUSED = 0.1  # share of a frame's numbers that lie in several places, from which that is no accident
LARGEST_WHOLE = 1.5  # usual areas, of two pieces that are joined although numbers are reused
WHOLE = 0.8  # of a number's usual area: two pieces this large are neighbours, unless only a cut parts them
WIDEST_CUT = 3  # pixels
MOST_PARTS = 12  # of one object; a number with more is a class, or 8 bits that were clipped at 255


class Pieces(NamedTuple):
    """The connected pieces of one frame."""

    value: np.ndarray
    area: np.ndarray
    low: np.ndarray  # (pieces, axes): the corners of the bounding boxes
    high: np.ndarray

    @classmethod
    def of(cls, numbered: np.ndarray, values: np.ndarray) -> "Pieces":
        """Measure the pieces of a frame of `values`, which `numbered` counts from 1."""
        at = np.flatnonzero(numbered)
        piece = numbered.ravel()[at] - 1
        area = np.bincount(piece)
        value = np.zeros(len(area), np.int64)
        value[piece] = values.ravel()[at]
        boxes = [[(side.start, side.stop) for side in box] for box in ndimage.find_objects(numbered)]
        corners = np.array(boxes, np.int64).reshape(-1, numbered.ndim, 2)
        return cls(value, area, corners[..., 0], corners[..., 1])

    def largest(self) -> pd.Series:
        """Return the area of each value's largest piece."""
        return pd.Series(self.area).groupby(self.value).max()


def speck_area(usual: float) -> int:
    """Return the most pixels of a piece that is only a speck, among objects of this usual area."""
    return int(min(MOST_SPECK_PIXELS, SPECK * usual))


def objects_of(pieces: Pieces) -> np.ndarray:
    """Number each piece's object, in order of value but with holes. A stray far from its object gets -1."""
    value, area, low, high = pieces
    if len(largest := pieces.largest()) == len(value):
        return np.argsort(np.argsort(value))
    usual, own_largest = float(largest.median()), largest[value].to_numpy()
    is_stray = (area < STRAY * usual) & (MUCH_LARGER * area < own_largest)
    parts = pd.Series(~is_stray).groupby(value).transform("sum").to_numpy()
    joinable = pd.DataFrame({"value": value, "piece": np.arange(len(value))})[parts <= MOST_PARTS]
    pairs = joinable[~is_stray[joinable.index]].merge(joinable, on="value")
    first, second = pairs["piece_x"].to_numpy(), pairs["piece_y"].to_numpy()
    gap = np.linalg.norm(np.maximum(low[first] - high[second], low[second] - high[first]).clip(0), axis=1)
    near = gap <= np.maximum(area[first], usual) ** (1 / low.shape[1])  # about the object's width
    whole = WHOLE * pd.Series(area).groupby(value).sum().median()
    near &= (gap <= WIDEST_CUT) | (np.minimum(area[first], area[second]) < whole)
    groups = _groups(first, second, near & ~is_stray[second], len(value))
    places = pd.Series(groups[~is_stray]).groupby(value[~is_stray]).nunique()
    if (places > 1).mean() > REUSED or parts.max() > MOST_PARTS:  # then a twin may be a neighbour by chance
        near &= is_stray[second] | (area[first] + area[second] <= LARGEST_WHOLE * usual)
        groups = _groups(first, second, near & ~is_stray[second], len(value))
        is_lost = is_stray & (area <= speck_area(usual))  # a larger one may be a cell that the edge cuts
    else:
        is_lost = is_stray.copy()
    strays = np.flatnonzero(near & is_stray[second])
    strays = strays[np.argsort(-gap[strays], kind="stable")]  # the nearest object is assigned last
    groups[second[strays]], is_lost[second[strays]] = groups[first[strays]], False
    in_order = np.unique(np.column_stack([value, groups]), axis=0, return_inverse=True)[1].ravel()
    return np.where(is_lost, -1, in_order)


def _groups(first: np.ndarray, second: np.ndarray, joined: np.ndarray, count: int) -> np.ndarray:
    graph = sparse.csr_array((np.ones(joined.sum()), (first[joined], second[joined])), shape=(count, count))
    return connected_components(graph, directed=False)[1]
