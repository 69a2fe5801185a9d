"""The Kalman filter's two steps on dense matrices. Leading axes are batches and broadcast."""

from typing import NamedTuple

import numpy as np


class Gaussian(NamedTuple):
    """A belief about a state: mean (..., n) and covariance (..., n, n)."""

    mean: np.ndarray
    covariance: np.ndarray


class Update(NamedTuple):
    """A belief after a measurement, with the measurement's chi-squared and log-likelihood."""

    belief: Gaussian
    chi_squared: np.ndarray
    log_likelihood: np.ndarray


def _t(matrices: np.ndarray) -> np.ndarray:
    return np.swapaxes(matrices, -1, -2)


def predict(belief: Gaussian, F: np.ndarray, Q: np.ndarray | float) -> Gaussian:
    """Return the belief about F x + w, where w has covariance Q."""
    return Gaussian((F @ belief.mean[..., None])[..., 0], F @ belief.covariance @ _t(F) + Q)


def update(belief: Gaussian, residual: np.ndarray, H: np.ndarray, R: np.ndarray) -> Update:
    """Take in a measurement of H x with noise R, given as its residual from the prediction.

    Taking the residual lets the caller wrap angles, or linearise. The covariance is in Joseph's
    form, which stays positive however precise the measurement is.
    """
    P = belief.covariance
    S = H @ P @ _t(H) + R
    K = _t(np.linalg.solve(S, H @ P))
    keep = np.eye(P.shape[-1]) - K @ H
    after = Gaussian(belief.mean + (K @ residual[..., None])[..., 0], keep @ P @ _t(keep) + K @ R @ _t(K))
    chi_squared = (residual * np.linalg.solve(S, residual[..., None])[..., 0]).sum(axis=-1)
    return Update(after, chi_squared, -0.5 * (chi_squared + np.linalg.slogdet(2 * np.pi * S)[1]))
