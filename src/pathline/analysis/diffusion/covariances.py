"""Sums the products of steps that lie k apart, and gives the errors of what is made from those.

With C(k) their mean, the mean squared displacement at lag n is n C(0) + 2 sum of (n - k) C(k) over k < n.
For diffusion, C(k) is 0 from k = 2 on in every track, whatever its D, noise and blur. So nothing bends when
the fast tracks end sooner than the slow ones, as it does in the mean squared displacement itself.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.diffusion.walks import Walks, selected
from pathline.analysis.quality import confidence_of

LAGS = 20  # that are fitted; later ones add little, as few tracks reach them
USUAL_LINKS = 0.75  # links that last longer than this share of all bridge a gap, and are wrong more often
DOUBTFUL = 0.7  # a link with less confidence is left out if it is also wild
TAIL = (0.9, 0.97)  # quantiles of the squared steps
WILD = 1.7  # times the distance between those, beyond the second; 0.4 % of right links are so long
LEAST_FOR_TAIL = 200  # links
GROUPS = 200  # of tracks, whose scatter gives the ensemble's errors
LEAST_GROUPS = 5  # the scatter of fewer says too little
MOST_BLUR = 0.3  # C(1) over C(0); an open shutter gives 0.25, and more is not this model's to explain


class Covariances(NamedTuple):
    """Sums for each track, or for each group of tracks. They add up."""

    products: np.ndarray  # (tracks, lags), summed over the axes
    pairs: np.ndarray  # (tracks, lags)
    duration: np.ndarray  # of the links, in steps of the movie
    drift_share: np.ndarray  # summed over the links

    def plus(self, other: "Covariances") -> "Covariances":
        """Add the sums of other tracks to those of the same groups."""
        return Covariances(*(a + b for a, b in zip(self, other, strict=True)))

    def grouped(self, count: int = GROUPS, first: int = 0) -> "Covariances":
        """Deal the tracks out to so many groups, starting at the `first`."""
        group, sums = (first + np.arange(len(self.duration))) % count, []
        for part in self:
            sums.append(np.zeros((count, *part.shape[1:])))
            np.add.at(sums[-1], group, part)
        return Covariances(*sums)

    def means(self) -> np.ndarray:
        """Give C(k) for each track; it is 0 at a lag with no pair."""
        return self.products / np.maximum(self.pairs, 1)


def longest_usual(spans: pd.Series, step: float) -> float:
    """Give the most frame numbers that a link may span, from the count of links by their span."""
    counts = spans.sort_index().cumsum()
    return float(counts.index[counts >= USUAL_LINKS * counts.iloc[-1]][0]) + step / 2 if len(counts) else step


def trusted(walks: Walks, tracks: pd.DataFrame, longest: float) -> tuple[Walks, np.ndarray]:
    """Keep the sound links that span at most `longest` frame numbers, and count the steps up to each."""
    frames = tracks["frame"].to_numpy()
    spans = np.diff(frames[walks.rows], axis=1)[:, 0]
    kept = spans <= longest
    if (confidence := confidence_of(tracks)) is not None and np.count_nonzero(kept) >= LEAST_FOR_TAIL:
        # Squared steps have an exponential tail. A few wrong links far out in it would raise D by a tenth.
        squares = np.sum(walks.moves**2, axis=1) / walks.duration
        near, far = np.quantile(squares[kept], TAIL)
        kept &= ~((confidence[walks.rows[:, 1]] < DOUBTFUL) & (squares > far + WILD * (far - near)))
    usual = spans[kept].mean() if kept.any() else 1.0
    wiped = np.append(0, frames[walks.rows[1:, 0]] - frames[walks.rows[:-1, 1]])[: len(spans)].clip(0)
    ticks = np.where(kept, 1, np.rint(spans / usual)) + np.ceil(wiped / usual)
    return selected(walks, kept), np.cumsum(ticks.clip(1, 2**20).astype(np.int64))[kept]


def covariances_of(walks: Walks, clock: np.ndarray, lags: int = LAGS) -> Covariances:
    """Sum over each track that has a link. See `trusted` for `clock`."""
    tracks, owner = np.unique(walks.track, return_inverse=True)
    products, pairs = np.zeros((2, len(tracks) * lags))
    first = np.arange(len(owner))
    for ahead in range(lags):
        first = first[first + ahead < len(owner)]
        first = first[(owner[first + ahead] == owner[first]) & (clock[first + ahead] - clock[first] < lags)]
        if not len(first):
            break
        cell = owner[first] * lags + clock[first + ahead] - clock[first]
        np.add.at(products, cell, np.einsum("ij,ij->i", walks.moves[first], walks.moves[first + ahead]))
        np.add.at(pairs, cell, 1.0)
    sums = (np.bincount(owner, part, len(tracks)) for part in (walks.duration, walks.drift_share))
    return Covariances(products.reshape(-1, lags), pairs.reshape(-1, lags), *sums)


def bands(sums: Covariances, dimensions: int) -> list[np.ndarray]:
    """Give the covariance of each C(k) with C(k), C(k + 1) and C(k + 2), for noisy diffusion.

    This is Bartlett's formula with the exact numbers of pairs. C(k) further apart are uncorrelated.
    """
    means, lags = sums.means(), sums.pairs.shape[1]
    c0 = means[:, :1]
    c1 = np.clip(means[:, 1:2], -c0 / 2, MOST_BLUR * c0)
    now, next_, after = (np.pad(sums.pairs, ((0, 0), (0, 2)), "edge")[:, k : k + lags] for k in range(3))
    own = c0**2 * now + 2 * c1**2 * next_
    own[:, 1] += (c1**2 * now)[:, 1]
    shared = 1 - (sums.drift_share / np.maximum(sums.pairs[:, 0], 1))[:, None].clip(0)
    twice = np.where(np.arange(lags) == 0, 2, 1) / (dimensions * shared * np.maximum(now, 1))
    parts = (own, now), (2 * c0 * c1 * next_, next_), (c1**2 * after, after)
    return [twice * part / np.maximum(count, 1) for part, count in parts]


def modelled_variance(weights: np.ndarray, sums: Covariances, dimensions: int) -> np.ndarray:
    """Give the variance of each track's weighted sum of C(k), were it to diffuse."""
    own, next_, after = bands(sums, dimensions)
    beside = next_[:, :-1] @ (weights[:-1] * weights[1:]) + after[:, :-2] @ (weights[:-2] * weights[2:])
    return np.maximum(own @ weights**2 + 2 * beside, 0)


class Ensemble:
    """The mean C(k) of all tracks, as far as there are pairs, with the errors of its weighted sums."""

    def __init__(self, groups: Covariances, dimensions: int) -> None:
        self.dimensions, self.total = dimensions, groups.grouped(1)
        self.means, self.pairs = self.total.means()[0], self.total.pairs[0]
        self.lags = int(np.argmin(np.append(self.pairs, 0) > 0))
        self.duration = float(self.total.duration[0] / max(self.pairs[0], 1))
        used = groups.pairs[:, 0] > 0
        self._scatter = ((groups.products - groups.pairs * self.means) / np.maximum(self.pairs, 1))[used]

    def error(self, weights: np.ndarray) -> float:
        """Give the larger of what the model and the scatter between tracks say; few tracks show little."""
        variance, count = modelled_variance(weights, self.total, self.dimensions)[0], len(self._scatter)
        if count >= LEAST_GROUPS:
            variance = max(variance, np.sum((self._scatter @ weights) ** 2) * count / (count - 1))
        return float(np.sqrt(variance))

    def covariance(self, lags: int) -> np.ndarray:
        """Give the modelled covariance of the first so many C(k), over C(0) squared."""
        own, *others = (band[0, :lags] / self.means[0] ** 2 for band in bands(self.total, self.dimensions))
        upper = sum(np.eye(lags, k=k) * band[:, None] for k, band in enumerate(others, 1))
        return np.diag(own * (1 + 1e-9)) + upper + np.transpose(upper)
