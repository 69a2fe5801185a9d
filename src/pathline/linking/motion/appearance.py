"""How well a particle keeps its brightness, size and other features from frame to frame."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import ndtri

# A feature is used if it is correlated at least this well along tracks, and beyond chance.
USEFUL = 0.3
# Features that never change still get this scale, in standard deviations of all spots.
LEAST_SCALE = 0.03
# The median size of Student's t with three degrees of freedom.
STUDENT_MEDIAN = 0.765


class Appearance(NamedTuple):
    """Projections s of the features. Along a track, s' = correlation s + scale t, t Student's."""

    projection: np.ndarray  # (features, k) from normal scores to projections of unit variance
    correlation: np.ndarray  # (k,)
    scale: np.ndarray  # (k,)


def normal_scores(features: np.ndarray) -> np.ndarray:
    """The normal quantile of each rank in its column, so units do not matter. NaN counts as typical."""
    scores = np.zeros(features.shape)
    for column, values in enumerate(features.T):
        known = np.isfinite(values)
        _, which, counts = np.unique(values[known], return_inverse=True, return_counts=True)
        scores[known, column] = ndtri((np.cumsum(counts) - counts / 2) / known.sum())[which]
    return scores.clip(-3, 3)


def learn_appearance(earlier: np.ndarray, later: np.ndarray) -> Appearance | None:
    """From the normal scores at the two ends of some links. None if the features tell nothing."""
    count, features = earlier.shape
    if count < 10 * features:
        return None
    both, lagged = np.vstack([earlier, later]), earlier.T @ later / count
    correlation, projection = eigh(
        (lagged + lagged.T) / 2, both.T @ both / len(both) + 1e-3 * np.eye(features)
    )
    useful = correlation > max(USEFUL, 4 / np.sqrt(count))
    if not useful.any():
        return None
    correlation, projection = correlation[useful], projection[:, useful]
    scale = (
        np.median(np.abs(later @ projection - correlation * (earlier @ projection)), axis=0) / STUDENT_MEDIAN
    )
    return Appearance(projection, correlation, np.maximum(scale, LEAST_SCALE))
