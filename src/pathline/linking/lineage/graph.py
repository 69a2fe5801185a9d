"""Holds objects, and the graph of links, divisions and merges among them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

LINK, DIVISION, MERGE = range(3)  # the kinds of edge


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


def distinct_pairs(parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Turn arrays of `keys` back into their pairs, in order and each once."""
    ordered = np.sort(np.concatenate(parts))  # `np.unique` hashes, which takes several times as long
    ordered = ordered[np.diff(ordered, prepend=-1) != 0]
    return ordered >> 32, ordered & (2**32 - 1)


def places(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Find where each wanted key is in an array of distinct keys, or -1."""
    if not len(among):
        return np.full(wanted.shape, -1)
    order = np.argsort(among, kind="stable")
    found = order[np.minimum(np.searchsorted(among, wanted, sorter=order), len(among) - 1)]
    return np.where(among[found] == wanted, found, -1)
