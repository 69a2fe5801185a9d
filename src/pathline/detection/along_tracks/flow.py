"""The motion that neighbours share: from their steps, or from the picture where all are lost at once."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pathline.compiled import as_int, lean_inner, lean_kernel
from pathline.detection.along_tracks.inversion import invert
from pathline.detection.along_tracks.paths import Paths, rows_by_time
from pathline.detection.along_tracks.scene import pixel_of
from pathline.detection.along_tracks.texture import Texture

NEIGHBOURS = 12
ITSELF = 1.5  # usual widths within which a step may be the particle's own
RIDGE = 0.3  # holds the flow's gradient to 0 about as firmly as this share of one near neighbour would
LOST = 0.45  # the share of the expected light below which a neighbourhood is not where it was predicted
FOUND = 0.65  # and the share that a shift must bring back,
SURE_SHIFT = 6.0  # with a gain of so many standard deviations
SHIFT_STRIDES = 16  # a shift is sought within so many widths; a third as many in 3-D
LEAST_FOR_SHIFT = 4  # particles


class Flow:
    """The steps of known tracks from each frame to the next, forwards or backwards."""

    def __init__(self, paths: Paths, frames: int, width: float, texture: Texture | None = None) -> None:
        later = np.flatnonzero(paths.gaps() == 1)
        self._start, self._end = paths.position[later - 1], paths.position[later]
        self._variance = (paths.variance[later - 1] + paths.variance[later]).mean(axis=1)
        self._variance += np.median(self._variance) if len(later) else 0
        self._rows, self._width, self._texture = rows_by_time(paths.time[later], frames), width, texture
        self._steps = self._end - self._start
        if texture is not None:
            self._steps -= texture.carried(paths.time[later] - 1, paths.time[later], self._start)
        self._drift = self._steps.sum(axis=0) / max(len(later), 1)

    def common(self, start: np.ndarray | int, stop: np.ndarray | int, places: np.ndarray) -> np.ndarray:
        """Say how far the drift and the background take these places, from one frame to another."""
        drift = np.multiply.outer(np.subtract(stop, start), self._drift)
        return drift if self._texture is None else drift + self._texture.carried(start, stop, places)

    def into(self, time: int, places: np.ndarray, backwards: bool = False) -> np.ndarray:
        """Predict the step into frame `time`, less the common one, from these places in the frame before.

        With `backwards` the places are those after it. It is a local linear regression on the nearest steps.
        A particle's own is left out, so that a wrong path cannot vouch for itself.
        """
        rows = self._rows[time]
        if not (len(rows) and len(places)):
            return np.zeros(places.shape)
        anchors = (self._end if backwards else self._start)[rows]
        distance, near = KDTree(anchors).query(places, range(1, min(NEIGHBOURS + 1, len(rows)) + 1))
        weight = self._variance[rows].mean() / self._variance[rows]
        flow, room = np.zeros(places.shape), np.empty((2, places.shape[1] + 1, places.shape[1] + 1))
        neighbours = Neighbours(anchors, self._steps[rows] - self._drift, weight, distance, near)
        _regress(neighbours, np.ascontiguousarray(places), self._width, room, flow)
        return flow


class Neighbours(NamedTuple):
    """Steps with their places and weights; and for each place asked about, the nearest of them."""

    anchors: np.ndarray
    steps: np.ndarray
    weight: np.ndarray
    distance: np.ndarray
    near: np.ndarray


@lean_kernel
def _regress(known: Neighbours, places: np.ndarray, width: float, room: np.ndarray, flow: np.ndarray) -> None:
    """Write the intercept of a weighted ridge regression of the steps on the offsets from each place."""
    normal, inverse, (_, count), axes = room[0], room[1], known.near.shape, places.shape[1]
    for k in range(len(places)):
        scale = known.distance[k, count // 3] + width
        for i in range(axes + 1):
            for j in range(axes + 1):
                normal[i, j] = (i == j) * (RIDGE if i < axes else 1e-6)
        for rank in range(count):
            weight, x, y, z = _term(known, places, k, rank, scale, width)
            design = x, y, z if axes == 3 else 1.0, 1.0
            for i in range(axes + 1):
                for j in range(axes + 1):
                    normal[i, j] += weight * design[i] * design[j]
        invert(normal, as_int(0), as_int(0), inverse)
        for rank in range(count):
            weight, x, y, z = _term(known, places, k, rank, scale, width)
            weight *= inverse[axes, 0] * x + inverse[axes, 1] * y + inverse[axes, 2] * z + inverse[axes, axes]
            for axis in range(axes):
                flow[k, axis] += weight * known.steps[known.near[k, rank], axis]


@lean_inner
def _term(
    known: Neighbours, places: np.ndarray, k: int, rank: int, scale: float, width: float
) -> tuple[float, float, float, float]:
    """Return a neighbour's weight, and its offset from place k over the scale."""
    row, distance = known.near[k, rank], known.distance[k, rank]
    weight = (distance > ITSELF * width) * known.weight[row] / (1 + (distance / scale) ** 2) ** 2
    x, y = known.anchors[row, 0] - places[k, 0], known.anchors[row, 1] - places[k, 1]
    z = known.anchors[row, 2] - places[k, 2] if places.shape[1] == 3 else 0.0
    return weight, x / scale, y / scale, z / scale


def sudden_shifts(
    response: np.ndarray, places: np.ndarray, expected: np.ndarray, known: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Say how far each particle's neighbourhood has jumped from its predicted places; mostly 0.

    `response` is the matched filter's, and `expected` its height at each particle. Where the `known` ones are
    dark together, their pattern is correlated with the picture.
    """
    shifts = np.zeros(places.shape)
    if len(known) < LEAST_FOR_SHIFT:
        return shifts
    anchors, heights = places[known], expected[known]
    seen = np.minimum(_sample(response, anchors) / heights, 1.5)
    if np.count_nonzero(seen < LOST) < max(LEAST_FOR_SHIFT, 0.1 * len(known)):
        return shifts
    near = KDTree(anchors).query(places, range(1, min(NEIGHBOURS, len(known)) + 1))[1]
    before = seen[near].mean(axis=1)
    lost = np.flatnonzero(before < LOST)
    if not len(lost):
        return shifts
    axes, reach = places.shape[1], SHIFT_STRIDES // (1 if places.shape[1] == 2 else 3)
    tried = (np.indices([2 * reach + 1] * axes).reshape(axes, -1).T - reach) * np.maximum(widths, 1)
    used, where = np.unique(near[lost], return_inverse=True)
    maps = np.minimum(_sample(response, anchors[used, None] + tried) / heights[used, None], 1.0)
    pooled = sum(maps[column] for column in where.reshape(len(lost), -1).T) / near.shape[1]
    after, noise = pooled.max(axis=1), np.linalg.norm(1 / heights[near[lost]], axis=1) / near.shape[1]
    sure = (after > FOUND) & (after > SURE_SHIFT * noise)
    shifts[lost[sure]] = tried[pooled.argmax(axis=1)[sure]]
    return shifts


def _sample(volume: np.ndarray, places: np.ndarray) -> np.ndarray:
    return volume.take(pixel_of(places, volume.shape))
