"""Holds the small distributions that the lineage model is built from.

Each has `log_density`, and `fitted`: one M-step on weighted values, under a weak conjugate prior, so that
a movie with three divisions is handled as well as one with thousands.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

DEGREES = 4.0  # of freedom of Student's t: the usual choice for robust fits
PRIOR_COUNT = 3.0  # observations that a prior is worth
SCALES = 2.0 ** np.arange(-5, 5.1, 0.5)  # of a scale mixture's components, in typical steps
LOG_RADII = np.linspace(-7, 7, 281)  # where a scale mixture is tabulated
MIXTURE_STEPS = 20  # of EM on the table, which costs next to nothing


def log_sphere(dimensions: int) -> float:
    """Return the log of the unit sphere's surface."""
    return float(np.log(2) + dimensions / 2 * np.log(np.pi) - gammaln(dimensions / 2))


class ScaleMixture(NamedTuple):
    """p(r) = sum_k w_k N(r; 0, s_k^2 I): any isotropic law that falls with distance, heavy tails included."""

    weights: np.ndarray
    components: np.ndarray  # densities over the greatest at each radius, (radii, scales)
    greatest: np.ndarray  # the log of that, (radii,)
    prior: np.ndarray

    @classmethod
    def around(cls, scale: float, dimensions: int, least_variance: float) -> "ScaleMixture":
        """Make a broad first guess. `least_variance` keeps rounded coordinates from making a spike at 0."""
        variance = SCALES**2 + least_variance
        squares = np.exp(2 * LOG_RADII)[:, None]
        components = -squares / (2 * variance) - dimensions / 2 * np.log(2 * np.pi * variance)
        prior = np.exp(-2 * np.abs(np.log(SCALES / scale)))
        greatest = components.max(axis=1)
        return cls(prior / prior.sum(), np.exp(components - greatest[:, None]), greatest, prior / prior.sum())

    def log_density(self, radius: np.ndarray) -> np.ndarray:
        """Return the log density of vectors of these lengths."""
        table, place = self.greatest + np.log(self.components @ self.weights), _place_in_table(radius)
        below = np.fmin(place, len(table) - 2).astype(int)
        return table[below] + (place - below) * np.diff(table)[below]

    def fitted(self, radius: np.ndarray, weight: np.ndarray) -> "ScaleMixture":
        """Fit the weights that make these lengths most likely."""
        nearest = (_place_in_table(radius) + 0.5).astype(int)
        counts, weights = np.bincount(nearest, weight, len(LOG_RADII)), self.weights
        counts, likelihood, prior = counts[counts > 0], self.components[counts > 0], PRIOR_COUNT * self.prior
        for _ in range(MIXTURE_STEPS):
            shares = weights * ((counts / (likelihood @ weights)) @ likelihood) + prior
            weights = shares / shares.sum()
        return self._replace(weights=weights)


class Student(NamedTuple):
    """A multivariate Student's t. A row with a missing value has a density of NaN, and is not fitted."""

    mean: np.ndarray
    scatter: np.ndarray
    prior_mean: np.ndarray
    prior_scatter: np.ndarray

    @classmethod
    def around(cls, mean: np.ndarray | float, scatter: np.ndarray | float) -> "Student":
        """Make a first guess, which is also the prior."""
        scatter = np.atleast_2d(scatter)
        mean = np.zeros(len(scatter)) + mean
        return cls(mean, scatter, mean, scatter)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Return the log density of each row."""
        if not (size := len(self.mean)):
            return np.zeros(len(values))
        constant = gammaln((DEGREES + size) / 2) - gammaln(DEGREES / 2) - size / 2 * np.log(DEGREES * np.pi)
        constant -= np.linalg.slogdet(self.scatter)[1] / 2
        return constant - (DEGREES + size) / 2 * np.log1p(self._squares(values) / DEGREES)

    def fitted(self, values: np.ndarray, weight: np.ndarray, centred: bool = False) -> "Student":
        """Take one step of EM. If `centred`, the mean stays where it is."""
        if not len(self.mean):
            return self
        known = np.flatnonzero(np.isfinite(values @ np.ones(len(self.mean))) & (weight > 0))
        values, weight = values.take(known, axis=0), weight[known]
        pull = weight * (DEGREES + len(self.mean)) / (DEGREES + self._squares(values))
        mean = self.mean if centred else (pull @ values + self.prior_mean) / (pull.sum() + 1)
        scatter = (pull * (values - mean).T) @ (values - mean) + PRIOR_COUNT * self.prior_scatter
        return self._replace(mean=mean, scatter=scatter / (weight.sum() + PRIOR_COUNT))

    def _squares(self, values: np.ndarray) -> np.ndarray:
        offsets = values - self.mean
        return np.einsum("ij,ij->i", offsets @ np.linalg.inv(self.scatter), offsets)


class Hazard(NamedTuple):
    """An event's chance for each object, as a base rate times a factor for each of its classes (Cox).

    `classes` has a row for each covariate, of small whole numbers.
    """

    rate: float
    factors: np.ndarray  # (covariates, classes)

    @classmethod
    def even(cls, rate: float, covariates: int, classes: int) -> "Hazard":
        """Make a hazard that is the same for every object."""
        return cls(rate, np.ones((covariates, classes)))

    def chance(self, classes: np.ndarray) -> np.ndarray:
        """Return the chance for each column of `classes`."""
        return self.rate * reduce(np.multiply, map(np.take, self.factors, classes))

    def fitted(self, classes: np.ndarray, events: np.ndarray) -> "Hazard":
        """Fit proportionally: each factor is the events seen in its class over those expected."""
        fit = Hazard.even((events.sum() + 0.5) / (len(events) + 1), *self.factors.shape)
        chance = np.full(len(events), fit.rate)
        for factor, of in zip(fit.factors, classes, strict=True):
            seen, expected = (np.bincount(of, x, len(factor)) for x in (events, chance))
            factor[:] = (seen + 1) / (expected + 1)
            chance *= factor[of]
        return fit


def log_ratios(classes: np.ndarray, weight: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Return for each class the log of its weighted share over its share under the null."""
    seen = np.bincount(classes, weight, len(null)) + PRIOR_COUNT * null
    return np.log(seen / seen.sum() / null)


def _place_in_table(radius: np.ndarray) -> np.ndarray:
    """Return where each radius falls among LOG_RADII. They are evenly spaced, so this needs no search."""
    low, high = LOG_RADII[0], LOG_RADII[-1]
    return (np.log(radius.clip(np.exp(low), np.exp(high))) - low) * ((len(LOG_RADII) - 1) / (high - low))
