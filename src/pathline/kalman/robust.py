"""Estimates of scale that outliers do not move."""

import numpy as np

# One over the upper quartile of the standard normal distribution: sigma = MAD_TO_SIGMA * median |x - m|.
MAD_TO_SIGMA = 1.4826


def robust_spread(values: np.ndarray) -> float:
    """Estimate the standard deviation that the median absolute deviation implies."""
    middle = len(values) // 2
    deviations = abs(values - np.partition(values, middle)[middle])
    return MAD_TO_SIGMA * float(np.partition(deviations, middle)[middle])
