"""Fits the exponent a of msd = K lag^a, as a camera sees it.

The motion is taken for fractional Brownian motion, averaged over each exposure, plus white noise. Noise and
blur mostly shift the curve, so a slope on logarithmic axes would take them for anomalous motion.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pathline.analysis.diffusion.covariances import LAGS, Ensemble
from pathline.analysis.diffusion.walks import Walks

EXPONENTS = np.arange(20, 2001) / 1000  # that the ensemble is tried with
SURE_MOTION = 2.0  # standard errors by which K must exceed 0 for the exponent to mean anything
SHARP = 2.0  # the chi-squared by which a short exposure must fit better; most cameras expose the whole frame
TRACK_EXPONENTS = np.arange(0.025, 2, 0.05)
NOISE_RATIOS = np.geomspace(0.01, 30, 12)  # the noise's variance over K, for a single track
PIECE = 64  # steps; longer tracks are cut up, which loses little
LEAST_STEPS = 4  # of a single track


class PowerLaw(NamedTuple):
    """The ensemble's exponent and its standard error, and the chi-squared that the fit leaves."""

    exponent: float
    error: float
    misfit: float


def step_covariance(exponents: np.ndarray, lags: int, blurred: bool) -> np.ndarray:
    """Give C(k) for K = 1 and each exponent, with the shutter open all the time or only for an instant."""
    a, n = exponents[:, None], np.arange(-1.0, lags + 1)
    msd = np.abs(n) ** a
    if blurred:
        msd = (
            (np.abs(n + 1) ** (a + 2) - 2 * np.abs(n) ** (a + 2) + np.abs(n - 1) ** (a + 2))
            / (a + 1)
            / (a + 2)
        )
    return np.diff(msd, 2) / 2


def _noise_covariance(lags: int) -> np.ndarray:
    return np.append([2.0, -1.0], np.zeros(lags))[:lags]


def power_law(ensemble: Ensemble, memory: int = 1) -> PowerLaw:
    """Fit by generalised least squares. Errors of position may be correlated over `memory` steps."""
    lags = min(ensemble.lags, LAGS)
    if lags < memory + 2 or not ensemble.means[0] > 0:
        return PowerLaw(np.nan, np.nan, np.inf)
    values, vectors = np.linalg.eigh(ensemble.covariance(lags))
    whiten = (vectors / np.sqrt(np.maximum(values, 1e-9 * values[-1]))).T
    noises = np.eye(lags)[:, 1 : memory + 1] - 2 * np.eye(lags)[:, :1]  # none adds to the final slope
    basis = np.linalg.qr(whiten @ noises)[0]
    project = whiten - basis @ (basis.T @ whiten)
    seen, fits = project @ ensemble.means[:lags] / ensemble.means[0], []
    for blurred in (True, False):
        shapes = step_covariance(EXPONENTS, lags, blurred)
        shapes[:, 0] += (ensemble.duration**EXPONENTS - 1) * (abs(ensemble.duration - 1) > 1e-9)
        shapes = shapes @ project.T
        sizes = (shapes @ seen).clip(0) / np.sum(shapes**2, axis=1)
        misfits = np.sum((seen - sizes[:, None] * shapes) ** 2, axis=1)
        best = int(np.argmin(misfits))
        slope = sizes[best] * np.gradient(shapes, EXPONENTS, axis=0)[best]
        fits.append((misfits[best] + (0 if blurred else SHARP), best, np.array([shapes[best], slope])))
    misfit, best, jacobian = min(fits, key=lambda fit: fit[0])
    weights = np.zeros((2, len(ensemble.means)))
    weights[:, :lags] = [jacobian[0], np.linalg.pinv(jacobian.T)[1]] @ project / ensemble.means[0]
    moves = weights[0] @ ensemble.means > SURE_MOTION * ensemble.error(weights[0])
    return (
        PowerLaw(EXPONENTS[best], ensemble.error(weights[1]), misfit)
        if moves
        else PowerLaw(np.nan, np.nan, misfit)
    )


def track_exponents(walks: Walks, clock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean and the standard deviation of each track's exponent, from its exact likelihood.

    The prior is even from 0 to 2, and in the logarithms of K and of the noise. Gaps cut a track into pieces.
    """
    tracks, owner = np.unique(walks.track, return_inverse=True)
    fresh = (np.diff(owner, prepend=-1) != 0) | (np.diff(clock, prepend=0) != 1)
    age = np.arange(len(owner)) - np.flatnonzero(fresh)[np.cumsum(fresh) - 1]
    starts = np.flatnonzero(age % PIECE == 0)
    lengths, steps = np.diff(starts, append=len(owner)), np.bincount(owner, minlength=len(tracks))
    moves = walks.moves[:, walks.moves.any(axis=0)]
    pieces = [
        (owner[first], moves.T[:, first[:, None] + np.arange(n)])
        for n in np.unique(lengths)
        if len(first := starts[lengths == n])
    ]
    known = (steps >= LEAST_STEPS) & (np.bincount(owner, np.abs(moves).sum(axis=1), len(tracks)) > 0)
    evidence = np.empty((len(TRACK_EXPONENTS), np.count_nonzero(known)))
    for row, shape in zip(evidence, step_covariance(TRACK_EXPONENTS, PIECE, blurred=True), strict=True):
        squares, volumes = np.zeros((2, len(tracks), len(NOISE_RATIOS)))
        for owners, values in pieces:
            n = values.shape[2]
            signal, rotation = linalg.eigh(linalg.toeplitz(shape[:n]), linalg.toeplitz(_noise_covariance(n)))
            variances = signal[:, None] + NOISE_RATIOS
            np.add.at(squares, owners, np.sum((values @ rotation) ** 2, axis=0) @ (1 / variances))
            volumes += np.bincount(owners, minlength=len(tracks))[:, None] * np.log(variances).sum(axis=0)
        logs = -moves.shape[1] / 2 * (volumes[known] + steps[known, None] * np.log(squares[known]))
        row[:] = np.logaddexp.reduce(logs, axis=1)
    chances = np.exp(evidence - np.logaddexp.reduce(evidence, axis=0))
    mean, error = np.full((2, len(tracks)), np.nan)
    mean[known] = TRACK_EXPONENTS @ chances
    error[known] = np.sqrt(
        np.sum((TRACK_EXPONENTS[:, None] - mean[known]) ** 2 * chances, axis=0) + 0.05**2 / 12
    )
    return mean, error
