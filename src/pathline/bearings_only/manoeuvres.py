"""Two tests on a filter's innovations that say when the source has left its course."""

import numpy as np
from scipy import special

# The chi-squared statistic sums this many innovations.
MEMORY = 8
# It raises the alarm above the first of these quantiles, and ends it below the second (Klein, 10.5).
RAISE, LOWER = 0.999, 0.9
# Page's cumulative sums are tuned to a bias of half a standard error, which the chi-squared test cannot
# see. At this limit noise alone trips one of them about every 3,000 bearings.
DRIFT_ALLOWANCE, DRIFT_LIMIT = 0.25, 12.0


class ManoeuvreDetector:
    """`sudden` is the chi-squared test with two thresholds; `drifting` is the cumulative-sum test."""

    def __init__(self, angles: int) -> None:
        self.upper, self.lower = special.chdtri(MEMORY * angles, [1 - RAISE, 1 - LOWER])
        self.recent = np.full(MEMORY, float(angles))
        self.sums = np.zeros((2, angles))
        self.sudden = False

    @property
    def chi_squared(self) -> float:
        return float(self.recent.sum())

    @property
    def drift(self) -> float:
        return float(self.sums.max())

    @property
    def drifting(self) -> bool:
        return self.drift > DRIFT_LIMIT

    def update(self, innovation: np.ndarray) -> None:
        """Take in an innovation, in standard errors."""
        self.recent = np.append(self.recent[1:], innovation @ innovation)
        self.sudden = self.chi_squared > (self.lower if self.sudden else self.upper)
        self.sums = np.maximum(self.sums + np.array([innovation, -innovation]) - DRIFT_ALLOWANCE, 0)

    def forget_drift(self) -> None:
        self.sums = np.zeros_like(self.sums)
