"""Holds objects, and the graph of links, divisions and merges among them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

LINK, DIVISION, MERGE = 0, 1, 2  # the kinds of edge


class Branching(NamedTuple):
    """Which events may happen, besides plain links."""

    divisions: bool = False
    merges: bool = False


class Objects(NamedTuple):
    """Detections in order of time. Only `time` and `position` are always known."""

    time: np.ndarray  # in steps of the movie
    position: np.ndarray  # (n, axes)
    appearance: np.ndarray  # (n, features), perhaps no features; NaN where unknown
    mass: np.ndarray | None = None  # what a division shares out, such as area
    orientation: np.ndarray | None = None  # of the long axis in the x-y plane, in radians
    overlap: sparse.csr_array | None = None  # (n, n): what two masks share, in the unit of `mass`
    clipped: np.ndarray | None = None  # whether the edge of the field cuts it, so that only a part is seen


class Graph(NamedTuple):
    """Edges from an earlier object to a later one. A division is two edges, and so is a merge."""

    source: np.ndarray
    target: np.ndarray
    kind: np.ndarray
    probability: np.ndarray

    @classmethod
    def of(cls, pairs: np.ndarray, kind: int = LINK, probability: np.ndarray | float = 1.0) -> "Graph":
        """Make edges of one kind, from an array of shape (k, 2)."""
        source, target = np.asarray(pairs, np.int64).reshape(-1, 2).T
        return cls(source, target, np.full(len(source), kind), np.ones(len(source)) * probability)

    def take(self, edges: np.ndarray) -> "Graph":
        """Keep these edges alone."""
        return Graph._make(column[edges] for column in self)

    def reversed(self) -> "Graph":
        """Let time run backwards, so that a merge is a division."""
        return Graph(self.target, self.source, np.array([LINK, MERGE, DIVISION])[self.kind], self.probability)


def keys(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Make one integer for each pair of numbers below 2^31, in the order of the pairs."""
    return first.astype(np.int64) << 32 | second


def places(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Find where each wanted key is in an array of distinct keys, or -1."""
    if not len(among):
        return np.full(wanted.shape, -1)
    order = np.argsort(among, kind="stable")
    found = order[np.minimum(np.searchsorted(among, wanted, sorter=order), len(among) - 1)]
    return np.where(among[found] == wanted, found, -1)


class Frames:
    """Nearest neighbours within a frame, from one tree in which the frames lie far apart."""

    def __init__(self, time: np.ndarray, position: np.ndarray) -> None:
        self.time, self.apart = time, 4 * (np.ptp(position, axis=0).sum() or 1.0)
        self.tree = KDTree(np.column_stack([position, time * self.apart]), balanced_tree=False)

    def nearest(self, time: np.ndarray, position: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Find distances and numbers, (n, count), nearest first; infinity and -1 if a frame has too few."""
        places = np.column_stack([position, time * self.apart])
        distance, found = self.tree.query(places, range(1, count + 1), distance_upper_bound=self.apart / 2)
        return distance, np.where(found < len(self.time), found, -1)
