"""How well a particle keeps its brightness, size and other looks from frame to frame."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import ndtri

# A look is used if it is correlated at least this well along tracks, and beyond chance.
USEFUL = 0.3
# Looks that never change still get this much scatter, in standard deviations of all spots.
LEAST_SCATTER = 0.03
# The median size of Student's t with three degrees of freedom.
STUDENT_MEDIAN = 0.765


class Appearance(NamedTuple):
    """Independent blends of the looks, each with its steadiness."""

    blend: np.ndarray  # (looks, k) from normal scores to blends of unit variance
    likeness: np.ndarray  # (k,)
    scatter: np.ndarray  # (k,)


def normal_scores(looks: np.ndarray) -> np.ndarray:
    """The normal quantile of each rank in its column, so units do not matter. NaN counts as typical."""
    scores = np.zeros(looks.shape)
    for column, values in enumerate(looks.T):
        known = np.isfinite(values)
        _, which, counts = np.unique(values[known], return_inverse=True, return_counts=True)
        scores[known, column] = ndtri((np.cumsum(counts) - counts / 2) / known.sum())[which]
    return scores.clip(-3, 3)


def learn_appearance(earlier: np.ndarray, later: np.ndarray) -> Appearance | None:
    """From the normal scores at the two ends of some links. None if the looks tell nothing."""
    count, looks = earlier.shape
    if count < 10 * looks:
        return None
    both, lagged = np.vstack([earlier, later]), earlier.T @ later / count
    likeness, blend = eigh((lagged + lagged.T) / 2, both.T @ both / len(both) + 1e-3 * np.eye(looks))
    useful = likeness > max(USEFUL, 4 / np.sqrt(count))
    if not useful.any():
        return None
    likeness, blend = likeness[useful], blend[:, useful]
    scatter = np.median(np.abs(later @ blend - likeness * (earlier @ blend)), axis=0) / STUDENT_MEDIAN
    return Appearance(blend, likeness, np.maximum(scatter, LEAST_SCATTER))
