"""One observer's bearings: their noise, their wild values, and a shorter list that says the same."""

from typing import NamedTuple

import numpy as np

from pathline.bearings_only.polar import angle_between
from pathline.kalman.robust import MAD_TO_SIGMA

# A parabola follows this many bearings closely, and leaves five of them to show the noise.
RUN = 8
# Runs that scatter this many times the median variance hold a turn, and are left out.
ROUGH_RUN = 4.0
# Exact bearings are given this much noise, in radians, to keep the filter's matrices regular.
LEAST_NOISE = 1e-6
OUTLIER_ERRORS = 5.0
# An observer within this share of its path's length from a steady course has not manoeuvred.
STRAIGHT = 1e-3


class Bearings(NamedTuple):
    """Rising times (n), the observer's places (n, d), and unwrapped angles (n, d - 1) in radians."""

    times: np.ndarray
    places: np.ndarray
    angles: np.ndarray

    def rows(self, which: slice | np.ndarray) -> "Bearings":
        return Bearings(self.times[which], self.places[which], self.angles[which])

    def is_straight(self) -> bool:
        """Tell whether the observer keeps its course and speed."""
        moved = self.places - self.places[0]
        share = (self.times - self.times[0]) / (self.times[-1] - self.times[0])
        return bool(np.abs(moved - share[:, None] * moved[-1]).max() <= STRAIGHT * np.abs(moved).max())

    def condensed(self, most: int) -> tuple["Bearings", np.ndarray]:
        """Return at most `most` means of neighbouring rows, and how many rows each stands for."""
        firsts = np.arange(0, len(self.times), -(-len(self.times) // most))
        counts = np.diff(firsts, append=len(self.times))
        return Bearings(*((np.add.reduceat(values, firsts).T / counts).T for values in self)), counts


def noise_of(bearings: Bearings) -> np.ndarray:
    """Estimate the standard deviation of each angle, from its scatter about parabolas through short runs."""
    runs = np.arange(len(bearings.times) // RUN * RUN).reshape(-1, RUN)
    times = bearings.times[runs] - bearings.times[runs[:, :1]]
    basis = np.linalg.qr((times / times[:, -1:])[..., None] ** np.arange(3))[0]
    angles = np.unwrap(bearings.angles[runs], axis=1)
    variances = ((angles - basis @ (basis.transpose(0, 2, 1) @ angles)) ** 2).sum(axis=1) / (RUN - 3)
    smooth = variances <= ROUGH_RUN * np.median(variances, axis=0)
    return np.maximum(np.sqrt((variances * smooth).sum(axis=0) / smooth.sum(axis=0)), LEAST_NOISE)


def outliers_of(bearings: Bearings) -> np.ndarray:
    """Tell which rows stand alone, far from the bearings on both sides. A corner in the bearings does not."""
    times, angles = bearings.times, bearings.angles
    rows = np.arange(len(times))

    def miss(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Measure each row's miss from the line through two other rows, in units of one bearing's noise."""
        share = ((times - times[one]) / (times[other] - times[one]))[:, None]
        line = angles[one] + share * angle_between(angles[other], angles[one])
        return angle_between(angles, line) / np.sqrt(1 + share**2 + (1 - share) ** 2)

    early, late = rows < 2, rows >= len(rows) - 2
    before, after = np.where(early, rows + 2, rows - 2), np.where(late, rows - 3, rows + 1)
    ends = early | late
    between = miss(
        np.where(ends, np.where(early, before, after), rows - 1),
        np.where(early, rows + 3, np.where(late, rows - 1, after)),
    )
    sides = miss(before, before + 1), miss(after, after + 1)
    noise = np.maximum(MAD_TO_SIGMA * np.median(np.abs(between), axis=0), LEAST_NOISE)
    wild = np.abs(between) > OUTLIER_ERRORS * noise
    for side in sides:
        wild &= side / np.where(wild, between, 1) > 0.25
    return wild.any(axis=1)
