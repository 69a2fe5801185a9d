"""How each camera's spots depart from the rig and from their usual shape, across the volume.

Two things are smooth functions of a particle's place: the disparity, by which its spot lies off the rig's
projection, and the logarithm of the spot's width along x and y, which grows out of focus. Each is a
polynomial, of the degree that the Bayesian information criterion chooses, or else nothing.

Disparities are fitted to what is left once the particles have been placed, so they never move the scene.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pathline.kalman.robust import robust_spread

DEGREE = 3
# Each term as the axes that it multiplies, lower degrees first; and the count of terms up to each degree.
TERMS = [term for n in range(DEGREE + 1) for term in combinations_with_replacement(range(3), n)]
COUNTS = (0, 1, 4, 10, 20)
DISPARITY = slice(0, 2)  # of a camera's four functions, the shifts along x and y
LOG_WIDTH = slice(2, 4)  # the log widths along x and y
WIDEST = np.log(2.5)  # a spot is never wider or narrower than the usual by more
HUBER = 2.0  # standard deviations beyond which a spot counts less
OVERLAP = 3.0  # neighbours share their errors, so a term must earn this many times the criterion's price


class Aberrations(NamedTuple):
    """The cameras' polynomials. Beyond the box that the particles filled, they keep their nearest values."""

    box: np.ndarray
    coefficients: np.ndarray  # (cameras, terms, 4): disparity in x and y, in pixels; log widths

    def at(self, points: np.ndarray) -> np.ndarray:
        """Evaluate the disparities and log widths (n, cameras, 4) at the points."""
        values = np.tensordot(_terms(self.box, points), self.coefficients, (1, 1))
        values[..., LOG_WIDTH] = values[..., LOG_WIDTH].clip(-WIDEST, WIDEST)
        return values


def no_aberrations(volume: np.ndarray, cameras: int) -> Aberrations:
    """Return the aberrations of perfect cameras, which are all zero."""
    return Aberrations(volume, np.zeros((cameras, len(TERMS), 4)))


def fitted(points: np.ndarray, values: np.ndarray, precision: np.ndarray) -> Aberrations:
    """Fit the polynomials to the particles' estimates (n, cameras, 4). A missing one has precision 0."""
    box = np.quantile(points, [0.005, 0.995], axis=0).T
    design, coefficients = _terms(box, points), np.zeros((values.shape[1], len(TERMS), 4))
    for camera, part in np.ndindex(values.shape[1], 4):
        seen = precision[:, camera, part] > 0
        if seen.sum() > 2 * len(TERMS):
            own = values[seen, camera, part], precision[seen, camera, part]
            coefficients[camera, :, part] = _polynomial(design[seen], *own)
    return Aberrations(box, coefficients)


def _terms(box: np.ndarray, points: np.ndarray) -> np.ndarray:
    within = ((points - box.mean(axis=1)) / (np.ptp(box, axis=1) / 2 + 1e-300)).clip(-1, 1)
    return np.column_stack([within[:, term].prod(axis=1) for term in TERMS])


def _polynomial(design: np.ndarray, values: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Fit by Huber's regression, with as many of the leading terms as pay for themselves."""
    root = np.sqrt(np.minimum(precision, np.median(precision)))  # the brightest have other errors too
    design, values = design * root[:, None], values * root
    misses = values
    for _ in range(3):
        spread = robust_spread(misses) + 1e-12
        weight = np.sqrt(HUBER / np.maximum(np.abs(misses) / spread, HUBER))
        weighted, wanted = design * weight[:, None], values * weight
        misses = values - design @ np.linalg.lstsq(weighted, wanted, rcond=1e-4)[0]
    fits = [np.linalg.lstsq(weighted[:, :n], wanted, rcond=1e-4)[0] if n else np.zeros(0) for n in COUNTS]
    squares = np.array([np.square(wanted - weighted[:, : len(fit)] @ fit).sum() for fit in fits]) + 1e-300
    best = fits[np.argmin(len(values) * np.log(squares) + OVERLAP * np.log(len(values)) * np.array(COUNTS))]
    return np.pad(best, (0, len(TERMS) - len(best)))
