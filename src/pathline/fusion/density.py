"""How points, or false sightings, are spread: a smoothed histogram that is even where data are few."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

PER_CELL = 8.0
MOST_CELLS_A_SIDE = 24
EVEN_SHARE = 0.1  # of the whole, spread evenly so that no place is ruled out
EVEN_COUNT = 30.0  # and this many more, which decide when there are few


class Density(NamedTuple):
    """The logarithm of a probability density in the cells of a box; outside, the nearest cell's."""

    box: np.ndarray
    log: np.ndarray

    def at(self, places: np.ndarray) -> np.ndarray:
        """The log-density at each place."""
        return self.log.ravel()[_cells(self.box, self.log.shape[0], places)]


def _cells(box: np.ndarray, side: int, places: np.ndarray) -> np.ndarray:
    cell = np.zeros(len(places), np.int64)
    for axis, (low, high) in enumerate(box):
        place = np.fmin(np.fmax((places[:, axis] - low) * (side / (high - low)), 0), side - 1)
        cell = cell * side + place.astype(np.int64)
    return cell


def density_of(box: np.ndarray, places: np.ndarray, weights: np.ndarray) -> Density:
    """The density of weighted places in the box."""
    axes, total = len(box), weights.sum()
    side = int(np.clip((total / PER_CELL) ** (1 / axes), 1, MOST_CELLS_A_SIDE))
    counts = np.bincount(_cells(box, side, places), weights, side**axes).reshape((side,) * axes)
    counts = (
        ndimage.gaussian_filter(counts.astype(float), 0.7) + (EVEN_SHARE * total + EVEN_COUNT) / side**axes
    )
    return Density(box, np.log(counts / counts.mean() / np.ptp(box, axis=1).prod()))
