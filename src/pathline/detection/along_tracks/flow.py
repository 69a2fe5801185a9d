"""The motion that neighbours share: from their steps, or from the picture where all are lost at once."""

import numpy as np
from scipy.spatial import KDTree

from pathline.detection.along_tracks.paths import Paths, rows_by_time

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

    def __init__(self, paths: Paths, frames: int, width: float) -> None:
        later = np.flatnonzero(paths.gaps() == 1)
        self._start, self._end = paths.position[later - 1], paths.position[later]
        self._variance = (paths.variance[later - 1] + paths.variance[later]).mean(axis=1)
        self._variance += np.median(self._variance) if len(later) else 0
        self._rows, self._width = rows_by_time(paths.time[later], frames), width
        self.drift = (self._end - self._start).sum(axis=0) / max(len(later), 1)

    def into(self, time: int, places: np.ndarray, backwards: bool = False) -> np.ndarray:
        """The step from `time - 1` to `time`, less the drift, of particles at these places before it.

        With `backwards` the places are those after it. It is a local linear regression on the nearest steps.
        A particle's own is left out, so that a wrong path cannot vouch for itself.
        """
        rows = self._rows[time]
        if not (len(rows) and len(places)):
            return np.zeros(places.shape)
        anchors, steps = (self._end if backwards else self._start)[rows], self._end[rows] - self._start[rows]
        count = min(NEIGHBOURS + 1, len(rows))
        distance, near = KDTree(anchors).query(places, range(1, count + 1))
        scale = distance[:, count // 3, None] + self._width
        weight = (distance > ITSELF * self._width) / (1 + (distance / scale) ** 2) ** 2
        weight *= self._variance[rows].mean() / self._variance[rows][near]
        design = np.ones((*near.shape, 1 + places.shape[1]))
        design[..., 1:] = (anchors[near] - places[:, None]) / scale[..., None]
        weighted = (design * weight[..., None]).transpose(0, 2, 1)
        normal = weighted @ design + np.diag([1e-6, *[RIDGE] * places.shape[1]])
        return np.linalg.solve(normal, weighted @ (steps - self.drift)[near])[:, 0]


def sudden_shifts(
    response: np.ndarray, places: np.ndarray, expected: np.ndarray, known: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """How far each particle's neighbourhood has jumped from its predicted places; mostly 0.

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


def pixel_of(places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The flat index of the pixel nearest to each place (x, y, [z])."""
    index = np.moveaxis(np.rint(places).astype(np.int64), -1, 0)[::-1]
    return np.ravel_multi_index(tuple(index), shape[-len(index) :], mode="clip")
