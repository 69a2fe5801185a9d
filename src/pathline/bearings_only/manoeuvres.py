"""Two tests on a filter's innovations that say when the source has left its course."""

import numpy as np
from scipy import special

# The chi-squared statistic sums this many innovations.
MEMORY = 8
RAISE = 0.999  # the quantile of chi-squared above which the alarm is raised (Klein, 10.5)
LOWER = 0.9  # the quantile below which it ends
DRIFT_ALLOWANCE = 0.25  # tunes Page's sums to a bias of half a standard error, which chi-squared misses
DRIFT_LIMIT = 12.0  # noise alone passes it about every 3,000 bearings


class ManoeuvreDetector:
    """Two tests for a manoeuvre: `sudden` is chi-squared with two thresholds, `drifting` a cumulative sum."""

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
