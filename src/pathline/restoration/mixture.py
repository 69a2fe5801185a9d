"""Gaussian modes of a picture's windows, learned from the noisy picture itself.

A mode is a zero-mean Gaussian over windows whose own mean has been taken out. It is held as a few
principal directions with their variances; the noise, which is white, fills the other directions.
"""

from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_kernel
from pathline.threads import thread_map

LEAST_BATCH = 512  # windows that are scored at once
PROJECTIONS = 2**17  # of a batch, which stay in the cache
# Noise variances are rounded to this many steps an octave, to tabulate the determinants.
STEPS_PER_OCTAVE = 4


class Modes(NamedTuple):
    """Mode k owns the rows `bounds[k]:bounds[k + 1]` of `directions` and `variances`."""

    directions: np.ndarray
    variances: np.ndarray
    bounds: np.ndarray
    shares: np.ndarray

    def covariance(self, mode: int) -> np.ndarray:
        """Compute the covariance of a mode's windows without their noise."""
        own = slice(self.bounds[mode], self.bounds[mode + 1])
        directions = self.directions[own].astype(float)
        return directions.T * self.variances[own] @ directions

    def strongest(self, least: float, most: int) -> "Modes":
        """Keep each mode's first `most` directions, as far as their variances exceed `least`."""
        ranks = np.arange(len(self.variances)) - np.repeat(self.bounds[:-1], np.diff(self.bounds))
        kept = (self.variances > least) & (ranks < most)
        bounds = np.r_[0, np.cumsum(kept)][self.bounds]
        return Modes(self.directions[kept], self.variances[kept], bounds, self.shares)


def centre(windows: np.ndarray) -> np.ndarray:
    """Take each window's mean out, in place, and return the means."""
    means = windows @ np.full(windows.shape[1], 1 / windows.shape[1], np.float32)
    windows -= means[:, None]
    return means


def principal_components(
    moments: np.ndarray, count: float, noise: float, rank: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find the signal's directions (rows) and variances, from the moments of `count` noisy windows.

    Noise alone spreads a sample's eigenvalues up to the Marchenko-Pastur edge, and lifts those above
    it by a known amount (the spiked covariance model). Both biases are taken out.
    """
    values, vectors = np.linalg.eigh(moments)
    values, vectors = values[::-1][:rank] / noise, vectors.T[::-1][:rank]
    ratio = len(moments) / count
    kept = values > (1 + np.sqrt(ratio)) ** 2
    excess = values[kept] - 1 - ratio
    return vectors[kept], noise * (excess + np.sqrt(np.maximum(excess**2 - 4 * ratio, 0))) / 2


def assemble(parts: list[tuple[np.ndarray, np.ndarray]], shares: np.ndarray) -> Modes:
    """Build modes from the directions and variances of each."""
    directions, variances = (np.concatenate(part).astype(np.float32) for part in zip(*parts, strict=True))
    bounds = np.cumsum([0, *(len(part[1]) for part in parts)])
    return Modes(np.ascontiguousarray(directions), variances, bounds, shares / shares.sum())


def fit(windows: np.ndarray, noise: np.ndarray, labels: np.ndarray, rank: int, fewest: int) -> Modes:
    """Fit one mode for each label that has at least `fewest` windows, or one for all if none has."""
    common = np.flatnonzero(np.bincount(labels) >= fewest)
    groups = [np.flatnonzero(labels == label) for label in common] or [np.arange(len(labels))]

    def fitted(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = windows.take(rows, axis=0)
        return principal_components(own.T @ own / len(own), len(own), float(noise[rows].mean()), rank)

    return assemble(list(thread_map(fitted, groups)), np.array([len(rows) for rows in groups], float))


def negative_log_likelihoods(modes: Modes, windows: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Compute minus the log-likelihood (modes, windows) of centred windows, but for each one's constant."""
    even = noise.min() == noise.max()
    steps = np.rint(STEPS_PER_OCTAVE * np.log2(noise[:1] if even else noise)).astype(np.int64)
    levels = 2.0 ** (np.arange(steps.min(), steps.max() + 1) / STEPS_PER_OCTAVE)
    running = np.zeros((len(modes.variances) + 1, len(levels)))
    np.cumsum(np.log1p(modes.variances[:, None] / levels), axis=0, out=running[1:])
    half_log_determinants = (0.5 * np.diff(running[modes.bounds], axis=0)).astype(np.float32)
    result = np.empty((len(modes.shares), len(windows)), np.float32)
    result[:] = half_log_determinants.take(steps - steps.min(), axis=1)
    batch = max(LEAST_BATCH, PROJECTIONS // (1 + len(modes.directions)))
    for first in range(0, len(windows), batch):
        projections = modes.directions @ windows[first : first + batch].T
        _explain(projections, modes.variances, modes.bounds, noise, first, result)
    return result


@lean_kernel
def _explain(
    projections: np.ndarray,
    variances: np.ndarray,
    bounds: np.ndarray,
    noise: np.ndarray,
    first: int,
    result: np.ndarray,
) -> None:
    """Subtract the half chi-squared that each mode's directions account for."""
    for mode in range(len(bounds) - 1):
        for j in range(bounds[mode], bounds[mode + 1]):
            variance = variances[j]
            half = np.float32(0.5) * variance
            for n in range(projections.shape[1]):
                at = np.uint64(first + n)
                c, r = projections[j, n], noise[at]
                result[mode, at] -= c * c * (half / (r * (variance + r)))


def most_probable(modes: Modes, windows: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the most probable mode of each centred window."""
    costs = negative_log_likelihoods(modes, windows, noise)
    costs -= np.log(modes.shares, dtype=np.float32)[:, None]
    return costs.argmin(axis=0)


def wiener(
    modes: Modes, labels: np.ndarray, windows: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the Kalman update of each centred window from its mode, and the sum of its gains."""
    estimates, gains = np.zeros_like(windows), np.zeros(len(windows), np.float32)
    _wiener(modes.directions, modes.variances, modes.bounds, labels, windows, noise, estimates, gains)
    return estimates, gains


@lean_kernel
def _wiener(
    directions: np.ndarray,
    variances: np.ndarray,
    bounds: np.ndarray,
    labels: np.ndarray,
    windows: np.ndarray,
    noise: np.ndarray,
    estimates: np.ndarray,
    gains: np.ndarray,
) -> None:
    for n in range(len(windows)):
        for row in range(bounds[labels[n]], bounds[labels[n] + 1]):
            j = np.uint64(row)
            projection = np.float32(0)
            for i in range(windows.shape[1]):
                projection += directions[j, i] * windows[n, i]
            gain = variances[j] / (variances[j] + noise[n])
            gains[n] += gain
            projection *= gain
            for i in range(windows.shape[1]):
                estimates[n, i] += projection * directions[j, i]
