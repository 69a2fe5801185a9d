"""How points, or false sightings, are spread. The estimate is even where data are few.

It is the product of a fine histogram along each axis and a coarse one of the ranks (their copula), so that
a thin light sheet or a narrow sector of bearings is resolved as well as a full box.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

STEPS = 1024  # along each axis of the box, at which the estimate is tabled
BINS = 2 ** np.arange(6)  # that are tried for the histogram along an axis; they hold equal weights
PER_BIN = 10.0  # the least weight in a bin
BIN_COST = 2.0  # in log-likelihood: twice Akaike's, as the weights come from the last estimate
FAINT = 0.01  # of the even density, for the odd point beyond the bins
PER_CELL = 8.0  # the mean weight in a cell of the histogram of ranks
MOST_CELLS_A_SIDE = 24  # which bounds its size
EVEN_SHARE = 0.1  # of the whole, spread evenly so that no place is ruled out
EVEN_COUNT = 30.0  # and this many more, which decide when there are few


class Density(NamedTuple):
    """A probability density in a box; outside, that at the nearest place within."""

    box: np.ndarray
    along: np.ndarray  # (axes, STEPS) each axis's own density, in units of the even one
    cell: np.ndarray  # (axes, STEPS) each axis's part of the index into `ranks`
    ranks: np.ndarray
    even: float  # the share that is spread evenly

    def at(self, places: np.ndarray) -> np.ndarray:
        """Evaluate the log-density at each place."""
        steps = _steps(self.box, places)
        density = self.ranks[sum(map(np.take, self.cell, steps))]
        for along, step in zip(self.along, steps, strict=True):
            density *= along[step]
        return np.log(self.even + (1 - self.even) * density) - np.log(np.ptp(self.box, axis=1)).sum()


def _steps(box: np.ndarray, places: np.ndarray) -> list[np.ndarray]:
    return [
        np.fmin(np.fmax((places[:, axis] - low) * (STEPS / (high - low)), 0), STEPS - 1).astype(np.int64)
        for axis, (low, high) in enumerate(box)
    ]


def density_of(box: np.ndarray, places: np.ndarray, weights: np.ndarray) -> Density:
    """Estimate the density of weighted places in the box."""
    axes, total, steps = len(box), float(weights.sum()), _steps(box, places)
    if not total >= 1:
        return Density(box, np.ones((axes, STEPS)), np.zeros((axes, STEPS), np.int64), np.ones(1), 1.0)
    shares = np.array([_evened(np.bincount(step, weights, STEPS)) for step in steps])
    side = int(np.clip((total / PER_CELL) ** (1 / axes), 1, MOST_CELLS_A_SIDE)) if axes > 1 else 1
    rank = np.cumsum(shares, axis=1) - shares / 2
    cell = np.minimum(rank * side, side - 1).astype(np.int64) * side ** np.arange(axes)[:, None]
    counts = np.bincount(sum(map(np.take, cell, steps)), weights, side**axes).reshape((side,) * axes)
    ranks = ndimage.gaussian_filter(counts, 0.7).ravel()
    even = 1 - total / ((1 + EVEN_SHARE) * total + EVEN_COUNT)
    return Density(box, STEPS * shares, cell, ranks / ranks.mean(), even)


def _evened(counts: np.ndarray) -> np.ndarray:
    """Return each step's share: by the best histogram, where each bin is charged for, or else evenly."""
    below, total = np.concatenate([[0], np.cumsum(counts)]), counts.sum()
    best, best_score = np.full(STEPS, 1 / STEPS), -total * np.log(STEPS)
    for bins in BINS[: 1 + np.count_nonzero(total / BINS[1:] >= PER_BIN)]:
        levels = np.linspace(0, total, 1 + bins)
        edges = np.searchsorted(below, levels.clip(0.5, total - 0.5)) - 0.5
        margin = 0.5 + 2 * (edges[-1] - edges[0]) / total  # the next point may lie a little past these
        edges[0], edges[-1] = max(edges[0] - margin, 0), min(edges[-1] + margin, STEPS)
        shares = np.diff(np.interp(np.arange(STEPS + 1), edges, levels / total))
        if (own := counts @ np.log(shares + FAINT / STEPS) - BIN_COST * (bins + 1)) > best_score:
            best, best_score = shares, own
    return best
