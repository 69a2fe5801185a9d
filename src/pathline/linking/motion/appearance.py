"""How well a particle keeps its brightness, size and other features from frame to frame."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import ndtri

from pathline.linking.neighbourhood import Neighbourhood, evenly

# A feature is used if it is correlated at least this well along tracks, and beyond chance.
USEFUL = 0.3
# Features that never change still get this scale, in standard deviations of all spots.
LEAST_SCALE = 0.03
# The median size of Student's t with three degrees of freedom.
STUDENT_MEDIAN = 0.765
# Only this many features are blended, the most lasting ones: more would fit chance.
MOST_FEATURES = 8
# A feature belongs to the place or the time, and not to the particle, if it correlates this well with the
# nearest neighbour's, or with a linear function of time and position.
SHARED = 0.8
# This many spots test that.
PROBES = 400


class Appearance(NamedTuple):
    """Projections s of the features. Along a track, s' = correlation s + scale t, t Student's."""

    projection: np.ndarray  # (features, k) from normal scores to projections of unit variance
    correlation: np.ndarray  # (k,)
    scale: np.ndarray  # (k,)

    @property
    def used(self) -> np.ndarray:
        """Tell whether each feature is used."""
        return np.count_nonzero(self.projection, axis=1) > 0


def normal_scores(features: np.ndarray) -> np.ndarray:
    """Turn each column's ranks into normal quantiles, so units do not matter. NaN counts as typical."""
    scores = np.zeros(features.shape)
    for column, values in enumerate(features.T):
        known = np.isfinite(values)
        _, which, counts = np.unique(values[known], return_inverse=True, return_counts=True)
        scores[known, column] = ndtri((np.cumsum(counts) - counts / 2) / known.sum())[which]
    return scores.clip(-3, 3)


def of_the_particle(
    scores: np.ndarray, frame: np.ndarray, position: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """Tell which features are a particle's own. A running number, or a copy of x, lasts along tracks too."""
    probes = evenly(np.arange(len(frame)), PROBES)
    own, place = scores[probes], normal_scores(np.column_stack([frame[probes], position[probes]]))
    explained = place @ np.linalg.lstsq(place, own)[0]
    some = np.searchsorted(frame, frame[probes[: PROBES // 8]][-1], "right")  # the first frames will do
    probes = evenly(np.arange(some), PROBES)
    near = Neighbourhood(frame[:some], position[:some], unit)
    nearest = near.nearest(frame[probes], position[probes], 2)[1][:, 1]
    paired, others = scores[probes[nearest >= 0]], scores[nearest[nearest >= 0]]
    by_place = (explained**2).sum(axis=0) > SHARED**2 * (own**2).sum(axis=0)
    return ~(by_place | ((paired * others).sum(axis=0) > SHARED * (paired**2).sum(axis=0)))


def learn_appearance(earlier: np.ndarray, later: np.ndarray) -> Appearance | None:
    """Learn from the normal scores at the two ends of some links. Returns None if they tell nothing."""
    count, columns = earlier.shape
    lasting = (earlier * later).sum(axis=0) / ((earlier**2 + later**2).sum(axis=0) / 2 + 1e-9)
    chosen = np.sort(np.argsort(-lasting, kind="stable")[: min(MOST_FEATURES, count // 10)])
    chosen = chosen[lasting[chosen] > min(2 / np.sqrt(max(count, 1)), USEFUL)]
    if not (features := len(chosen)):
        return None
    earlier, later = earlier[:, chosen], later[:, chosen]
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
    spread = np.zeros((columns, len(scale)))
    spread[chosen] = projection
    return Appearance(spread, correlation, np.maximum(scale, LEAST_SCALE))
