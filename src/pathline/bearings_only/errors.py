"""Bearing errors that last: white noise, a Gauss-Markov wander, and a bias.

    cov(e_i, e_j) = noise² [(1 - share) δ_ij + share exp(-|t_i - t_j| / time)] + bias²

The three are learned from a fit's residuals by restricted maximum likelihood (REML), which allows for
the part of the errors that the fitted course has absorbed.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

# The shares of the variance that are tried as wander: from as much as the white noise, to 30 times its size.
SHARES = (0.5, 0.8, 0.95, 0.99, 0.999)
LONGEST_TIME = 0.5  # of the bearings' span: the longest correlation time that is tried
TIME_FACTOR = 2.5  # between the correlation times that are tried
# The biases that are tried, in radians.
BIASES = np.radians([0.3, 1.0, 3.0, 10.0])
# A wander, or a bias, is believed if it lowers the deviance by this: white noise seldom does.
PENALTY = 6.0
# The course absorbs most of a slow wander. Of those within this of the least deviance, the largest is taken.
AS_LIKELY = 0.5
# Fewer residuals to spare than this tell nothing of their correlation.
FEWEST_SPARE = 8


class BearingErrors(NamedTuple):
    """A model of bearing errors: their size, the share that lasts, for how long, and the size of the bias."""

    noise: np.ndarray
    share: float = 0.0
    time: float = 1.0
    bias: float = 0.0

    @property
    def white(self) -> np.ndarray:
        """Return the variance of each angle's white noise."""
        return (1 - self.share) * self.noise**2

    @property
    def lasting(self) -> np.ndarray:
        """Return the variances of each angle's wander, and then of each angle's bias."""
        return np.append(self.share * self.noise**2, np.full(len(self.noise), self.bias**2))

    def persistence(self, elapsed: float | np.ndarray) -> np.ndarray:
        """Return the share of the wanders and of the biases that is left after some time: (..., 2 angles)."""
        left = np.exp(-np.asarray(elapsed) / self.time)
        return np.stack([left, np.ones_like(left)], axis=-1).repeat(len(self.noise), axis=-1)


class Whitener:
    """A filter that makes errors (..., rows, angles) independent and of unit variance, in linear time.

    A row is the mean of `counts` bearings. With φ the wander's correlation between neighbours,
    e_i - φ_i e_(i-1) has a tridiagonal covariance. The bias adds one rank.
    """

    def __init__(self, errors: BearingErrors, times: np.ndarray, counts: np.ndarray) -> None:
        self.noise, white = errors.noise, (1 - errors.share) / counts
        self.kept = np.exp(-np.diff(times) / errors.time) * bool(errors.share)
        bands = np.array([white + errors.share, np.append(-self.kept * white[:-1], 0)])
        bands[0, 1:] += self.kept**2 * (white[:-1] - errors.share)
        self.root = lapack.dpbtrf(bands, lower=1)[0]
        self.bias = self._unbiased(np.full((len(times), len(self.noise)), errors.bias))
        gain = np.sqrt(1 + (self.bias**2).sum(axis=0))
        self.shrinkage = 1 / (gain * (1 + gain))
        self.log_determinant = 2 * float(
            np.log(self.root[0, :, None] * self.noise).sum() + np.log(gain).sum()
        )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        values = self._unbiased(values)
        if not self.bias.any():
            return values
        return values - self.shrinkage * self.bias * (self.bias * values).sum(axis=-2, keepdims=True)

    def _unbiased(self, values: np.ndarray) -> np.ndarray:
        if not self.kept.any():
            return values / (self.root[0, :, None] * self.noise)
        series = np.swapaxes(values / self.noise, -1, -2).copy()
        series[..., 1:] -= self.kept * series[..., :-1]
        solved = lapack.dtbtrs(self.root, series.reshape(-1, series.shape[-1]).T, uplo="L")[0]
        return np.swapaxes(solved.T.reshape(series.shape), -1, -2)


class Residuals(NamedTuple):
    """A linearised fit. Its misses and its priors each have a slope for every unknown, and then a value.

    `misses` is (unknowns + 1, rows, angles) in radians; `priors` is (unknowns + 1, priors), whitened.
    """

    times: np.ndarray
    counts: np.ndarray
    misses: np.ndarray
    priors: np.ndarray


class ErrorFit(NamedTuple):
    """A model of the errors, and minus twice its log-likelihood with the penalty for its kind.

    `profile_deviance` is that of the best course; `deviance` averages over all courses, by their priors.
    """

    errors: BearingErrors
    profile_deviance: float
    deviance: float
    penalty: float


def learn_errors(residuals: Residuals, least: BearingErrors) -> ErrorFit:
    """Learn the likeliest errors that are no smaller than `least`, which is white noise and a stated bias.

    Bearings that wander are taken to have a bias as large as the wander, which no fit could show.
    """
    best = _judged(residuals, least, 0)._replace(errors=least)
    if residuals.misses[0].size - len(residuals.misses) < FEWEST_SPARE:
        return best
    step, span = np.median(np.diff(residuals.times)), np.ptp(residuals.times)
    times = np.exp(np.arange(np.log(step), np.log(LONGEST_TIME * span), np.log(TIME_FACTOR)))
    wanders = [
        _judged(residuals, least._replace(share=share, time=float(time)), PENALTY)
        for share, time in product(SHARES, times)
    ]
    if wanders and (lowest := min(wander.deviance for wander in wanders)) < best.deviance:
        plausible = [wander for wander in wanders if wander.deviance <= lowest + AS_LIKELY]
        best = max(plausible, key=lambda wander: wander.errors.share * wander.errors.noise[0] ** 2)
    penalty = PENALTY * (1 + bool(best.errors.share))
    biased = [_judged(residuals, best.errors._replace(bias=b), penalty) for b in BIASES[least.bias < BIASES]]
    best = min([best, *biased], key=lambda learned: learned.deviance)
    if not best.errors.share:
        return best
    unseen = float(np.sqrt(best.errors.share) * best.errors.noise.min())
    return best._replace(errors=best.errors._replace(bias=max(best.errors.bias, unseen)))


def judge_errors(residuals: Residuals, learned: ErrorFit) -> ErrorFit:
    """Compute the deviances of learned errors for another fit."""
    return _judged(residuals, learned.errors, learned.penalty)._replace(errors=learned.errors)


def _judged(residuals: Residuals, errors: BearingErrors, penalty: float) -> ErrorFit:
    """Scale the errors up if the misfit asks for it, and judge them by D = log|C| + log|JᵀC⁻¹J| + χ²."""
    whiten = Whitener(errors, residuals.times, residuals.counts)
    misses = whiten(residuals.misses).reshape(len(residuals.misses), -1)
    count, unknowns = misses.shape[1], len(misses) - 1

    def solved(scale: float) -> np.ndarray:
        return np.abs(np.diag(lapack.dgeqrf(np.hstack([misses / scale, residuals.priors]).T)[0]))

    diagonal = solved(1.0)
    scale = max(1.0, diagonal[-1] / np.sqrt(max(count - unknowns, 1)))
    if scale > 1:
        diagonal = solved(scale)
    profile = whiten.log_determinant + 2 * count * np.log(scale) + diagonal[-1] ** 2 + penalty
    precisions = np.diag(residuals.priors)
    occam = 2 * (np.log(diagonal[:-1]).sum() - np.log(precisions[precisions > 0]).sum())
    return ErrorFit(
        errors._replace(noise=errors.noise * scale), float(profile), float(profile + occam), penalty
    )
