"""Switching Kalman filters for a sequence whose modes of change the user knows.

After Karimi, Butala, Zhao and Kamalabadi, "Spatial-temporal switching estimators for imaging locally
concentrated dynamics". Each window runs every mode, weighs them by likelihood and collapses them to one
Gaussian, as in Murphy's "Switching Kalman filters". Overlapping windows are fused by their precision,
or, as in the paper, each pixel is taken from the window that is centred on it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pathline.errors import PathlineError
from pathline.kalman.gaussian import Gaussian, Update, predict, update

# Each window keeps a full covariance. All of them together may have this many entries (512 MB).
MOST_ENTRIES = 2**26
# Entries of covariance that are updated at once.
BATCH_ENTRIES = 2**17
# With no prior given, its variance is this multiple of the first measurements' greatest square.
DIFFUSE = 1e4
# What H does not see is given this multiple of the variance of what it does.
UNSEEN = 1e8


class Mode(NamedTuple):
    """One way for a window to change: x(t) = A x(t - 1) + w, where w has covariance Q.

    x lists the window's n pixels row by row.

    Parameters
    ----------
    A : float or array
        The n x n transition matrix, or a number that multiplies the identity. To couple a window to its
        neighbours, give one column for each pixel of the window widened by r pixels on every side; those
        outside it enter as inputs, from the last fused estimate.
    Q : float or array
        The n x n covariance of the process noise, or one variance, in the square of the data's units.

    Examples
    --------
    >>> at_rest, changing = Mode(A=1, Q=0.01), Mode(A=1, Q=25)
    """

    A: np.ndarray | float
    Q: np.ndarray | float


class Filtered(NamedTuple):
    """An estimate, its standard errors, and each mode's probability (window row, window column, mode)."""

    picture: np.ndarray
    errors: np.ndarray
    probabilities: np.ndarray


class _Dynamics(NamedTuple):
    """A mode with A split into the window's own pixels and those around it, whose flat indices are given."""

    own: np.ndarray
    coupling: np.ndarray
    neighbours: np.ndarray
    Q: np.ndarray


class SwitchingFilter:
    """A filter for pictures of one `shape`, a frame at a time, in constant memory and with no lag.

    Each frame costs time in proportion to windows x modes x the cube of a window's pixels.

    Parameters
    ----------
    shape : (int, int)
        Rows and columns of a frame.
    modes : sequence of Mode
        The ways in which a window can change.
    noise : float
        The measurements' standard deviation, in the data's units.
    window : int, optional
        The side of square windows that choose their own modes, in pixels. Without it this is the full
        filter, with one mode for the whole picture.
    step : int, optional
        Pixels from one window to the next. They lie side by side unless a smaller step makes them slide.
    H : array or sparse array, optional
        The measurement operator, measurements x pixels.
    stay : float
        The probability that a mode lasts from one frame to the next.
    start : (mean, covariance), optional
        The mean picture, and the covariance of a window or one variance, before the first frame. By default
        nothing is known.
    centred : bool
        Take each pixel from the sliding window whose centre is nearest, as the paper does, and not from all
        that cover it.

    Examples
    --------
    >>> running = SwitchingFilter((8, 8), [Mode(1, 0.01), Mode(1, 25)], noise=2, window=4, step=2)
    >>> for frame in np.random.default_rng(0).normal(50, 2, (9, 8, 8)):
    ...     picture, errors, probabilities = running.step(frame)
    >>> bool(picture.std() < 1 and probabilities[..., 0].min() > 0.9)
    True
    """

    def __init__(
        self,
        shape: tuple[int, int],
        modes: Sequence[Mode],
        noise: float,
        *,
        window: int | None = None,
        step: int | None = None,
        H: np.ndarray | sparse.sparray | None = None,
        stay: float = 0.9,
        start: tuple[np.ndarray | float, np.ndarray | float] | None = None,
        centred: bool = False,
    ) -> None:
        _require(len(shape) == 2 and min(shape) > 0, f"The shape is {shape}; give (rows, columns).")
        _require(len(modes) > 0, "There are no modes; give at least one Mode(A, Q).")
        _require(0 < noise < np.inf, f"The noise is {noise}; give a standard deviation above 0.")
        _require(0 < stay < 1, f"The chance to stay is {stay}; give one between 0 and 1.")
        size = (shape[0], shape[1]) if window is None else (window, window)
        step = max(size) if step is None else step
        _require(0 < min(size) <= min(shape), f"The window is {window}; give one from 1 to {min(shape)}.")
        _require(0 < step <= max(size), f"The step is {step}; give one from 1 to the window's side.")
        self._starts = [window_starts(n, side, step) for n, side in zip(shape, size, strict=True)]
        count, pixels = len(self._starts[0]) * len(self._starts[1]), size[0] * size[1]
        _require(
            max(count * pixels**2, 0 if H is None else (shape[0] * shape[1]) ** 2) <= MOST_ENTRIES,
            f"The covariances would have over {MOST_ENTRIES:,} entries; use smaller windows or pictures.",
        )
        self._shape, self._size, self._variance = (shape[0], shape[1]), size, float(noise) ** 2
        self._pixels = self._indices(0)
        self._used = self._centres() if centred else np.ones(self._pixels.shape, bool)
        self._modes = [self._dynamics(*mode) for mode in modes]
        self._H = None if H is None else _operator(H, shape[0] * shape[1])
        self._inverse: tuple[bytes, np.ndarray] | None = None
        leave = (1 - stay) / max(len(modes) - 1, 1)
        self._transitions = leave + (stay - leave) * np.eye(len(modes))
        self._probabilities = np.full((count, len(modes)), 1 / len(modes))
        self._begun = False
        if start is not None:
            self._begin(*start)

    def _indices(self, reach: int) -> np.ndarray:
        """Return the flat indices (window, pixel) of the windows widened by `reach`, up to the edge."""
        rows, columns = (
            np.clip(starts[:, None] + np.arange(-reach, side + reach), 0, length - 1)
            for starts, side, length in zip(self._starts, self._size, self._shape, strict=True)
        )
        flat = rows[:, None, :, None] * self._shape[1] + columns[None, :, None, :]
        return flat.reshape(len(rows) * len(columns), -1)

    def _centres(self) -> np.ndarray:
        """Tell which pixels (window, pixel) are nearer to their window's centre than to any other's."""
        rows, columns = (
            np.searchsorted((starts[:-1] + starts[1:] + side - 1) / 2, starts[:, None] + np.arange(side))
            == np.arange(len(starts))[:, None]
            for starts, side in zip(self._starts, self._size, strict=True)
        )
        return (rows[:, None, :, None] & columns[None, :, None, :]).reshape(self._pixels.shape)

    def _dynamics(self, A: np.ndarray | float, Q: np.ndarray | float) -> _Dynamics:
        (height, width), pixels = self._size, self._pixels.shape[1]
        A = _matrix("A", A, pixels)
        reaches = [r for r in range(A.shape[1]) if (height + 2 * r) * (width + 2 * r) == A.shape[1]]
        _require(
            bool(reaches),
            f"A has {A.shape[1]} columns; give {pixels}, or one for each pixel of a wider window.",
        )
        inside = np.pad(np.ones(self._size, bool), reaches[0]).ravel()
        neighbours = self._indices(reaches[0])[:, ~inside]
        return _Dynamics(A[:, inside], A[:, ~inside], neighbours, _covariance("Q", Q, pixels))

    def _begin(self, mean: np.ndarray | float, covariance: np.ndarray | float) -> None:
        fits = np.shape(mean) in ((), self._shape) and np.isfinite(mean).all()
        _require(bool(fits), f"The start's mean is not a finite picture of shape {self._shape}; give one.")
        P = _covariance("The start's covariance", covariance, self._pixels.shape[1])
        means = np.broadcast_to(mean, self._shape).astype(float).ravel()[self._pixels]
        self._beliefs = Gaussian(means, np.tile(P, (len(means), 1, 1)))
        self._fuse()
        self._begun = True

    def step(self, measurement: np.ndarray) -> Filtered:
        """Take in one frame.

        Parameters
        ----------
        measurement : array
            A picture, or with `H` a vector. NaN and infinities are missing.

        Returns
        -------
        picture, errors, probabilities : array
            The estimate, its standard errors, and each mode's probability (window row, window column, mode).
        """
        expected = self._shape if self._H is None else self._H.shape[:1]
        y = np.asarray(measurement, float)
        fits = y.shape == expected or (self._H is not None and y.size == expected[0])
        _require(fits, f"The measurement has shape {y.shape}; give {expected}.")
        known = np.isfinite(y).ravel()
        y = np.where(known, y.ravel(), 0)
        if not self._begun:
            self._begin(0.0, DIFFUSE * (self._variance + np.abs(y).max() ** 2))
        count, pixels = self._pixels.shape
        local = self._localised(y, known) if self._H is not None and count > 1 else None
        for windows in np.array_split(np.arange(count), min(count, count * pixels**2 // BATCH_ENTRIES + 1)):
            self._advance(windows, *self._measurements(windows, y, known, local))
        self._fuse()
        probabilities = self._probabilities.reshape(*map(len, self._starts), -1).copy()
        return Filtered(
            self._mean.reshape(self._shape).copy(),
            np.sqrt(self._fused_variance).reshape(self._shape),
            probabilities,
        )

    def _localised(self, y: np.ndarray, known: np.ndarray) -> Gaussian:
        """Return the least-squares picture and its noise's covariance, from which windows can be cut."""
        assert self._H is not None
        H = self._H[known]
        if self._inverse is None or self._inverse[0] != known.tobytes():
            floor = np.mean(self._H**2) * len(self._H) / UNSEEN
            self._inverse = known.tobytes(), np.linalg.inv(H.T @ H + floor * np.eye(H.shape[1]))
        inverse = self._inverse[1]
        return Gaussian(self._mean + inverse @ (H.T @ (y[known] - H @ self._mean)), self._variance * inverse)

    def _measurements(
        self, windows: np.ndarray, y: np.ndarray, known: np.ndarray, local: Gaussian | None
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """Return y, H and R for some windows. A missing measurement has zeros in y and its row of H.

        H is None where it would be the identity.
        """
        pixels = self._pixels[windows]
        identity = np.eye(pixels.shape[1])
        if local is not None:
            return local.mean[pixels], identity, local.covariance[pixels[:, :, None], pixels[:, None, :]]
        if self._H is not None:
            return y, self._H * known[:, None], self._variance * np.eye(len(y))
        H = None if known[pixels].all() else identity * known[pixels][:, :, None]
        return y[pixels], H, self._variance * identity

    def _advance(self, windows: np.ndarray, y: np.ndarray, H: np.ndarray | None, R: np.ndarray) -> None:
        """Run each mode on some windows, weigh them, and collapse them."""
        before = Gaussian(self._beliefs.mean[windows], self._beliefs.covariance[windows])
        updates = []
        for own, coupling, neighbours, Q in self._modes:
            around = neighbours[windows]
            if coupling.size:
                Q = Q + (coupling * self._fused_variance[around][:, None, :]) @ coupling.T
            walks = np.array_equal(own, np.eye(len(own)))
            mean, P = (before.mean, before.covariance + Q) if walks else predict(before, own, Q)
            prior = Gaussian(mean + self._mean[around] @ coupling.T, P)
            if H is None:
                updates.append(direct_update(prior, y - prior.mean, self._variance))
            else:
                updates.append(update(prior, y - (H @ prior.mean[..., None])[..., 0], H, R))
        evidence = np.array([each.log_likelihood for each in updates]).T
        weights = special.softmax(np.log(self._probabilities[windows] @ self._transitions) + evidence, axis=1)
        means = np.array([each.belief.mean for each in updates])
        mean = np.einsum("wk,kwi->wi", weights, means)
        self._beliefs.covariance[windows] = sum(
            weight[:, None, None] * (each.belief.covariance + gap[:, :, None] * gap[:, None, :])
            for weight, each, gap in zip(weights.T, updates, means - mean, strict=True)
        )
        self._beliefs.mean[windows], self._probabilities[windows] = mean, weights

    def _fuse(self) -> None:
        """Take the precision-weighted mean over windows.

        They share their data, so the variance is their mean.
        """
        variances, pixels = (
            np.einsum("wii->wi", self._beliefs.covariance)[self._used],
            self._pixels[self._used],
        )
        precision = 1 / np.maximum(variances, self._variance / UNSEEN**2)
        total = np.bincount(pixels, precision)
        self._mean = np.bincount(pixels, precision * self._beliefs.mean[self._used]) / total
        self._fused_variance = np.bincount(pixels) / total


def window_starts(length: int, side: int, step: int) -> np.ndarray:
    """Tell where windows begin along one axis. The last one ends with it."""
    return np.unique(np.r_[0 : length - side : step, length - side])


def direct_update(belief: Gaussian, innovation: np.ndarray, variance: float) -> Update:
    """Update as `kalman.gaussian.update` does for H = I and R = `variance` I, in under half its time."""
    identity = np.eye(innovation.shape[-1])
    S = belief.covariance + variance * identity
    inverse = np.linalg.inv(S)
    weighted = (inverse @ innovation[..., None])[..., 0]
    after = Gaussian(
        belief.mean + innovation - variance * weighted, variance * (identity - variance * inverse)
    )
    chi_squared = (innovation * weighted).sum(axis=-1)
    return Update(after, chi_squared, -0.5 * (chi_squared + np.linalg.slogdet(2 * np.pi * S)[1]))


def _require(holds: bool, message: str) -> None:
    if not holds:
        raise PathlineError(message)


def _matrix(name: str, given: np.ndarray | float, rows: int) -> np.ndarray:
    matrix = np.array(given, float)
    _require(bool(np.isfinite(matrix).all()), f"{name} holds NaN or an infinity; give finite numbers.")
    matrix = matrix * np.eye(rows) if matrix.ndim == 0 else matrix
    _require(
        matrix.ndim == 2 and len(matrix) == rows, f"{name} has shape {matrix.shape}; give it {rows} rows."
    )
    return matrix


def _covariance(name: str, given: np.ndarray | float, rows: int) -> np.ndarray:
    matrix = _matrix(name, given, rows)
    slack = np.abs(matrix).max() / UNSEEN
    symmetric = matrix.shape[1] == rows and np.allclose(matrix, matrix.T, atol=slack)
    _require(
        symmetric and np.linalg.eigvalsh(matrix)[0] >= -rows * slack,
        f"{name} is no covariance; give a symmetric {rows} x {rows} matrix with no negative eigenvalue.",
    )
    return matrix


def _operator(H: np.ndarray | sparse.sparray, pixels: int) -> np.ndarray:
    dense = np.array(H.toarray() if hasattr(H, "toarray") else H, float)
    fits = dense.ndim == 2 and dense.shape[1] == pixels and np.isfinite(dense).all() and dense.any()
    _require(
        bool(fits), f"H has shape {dense.shape}; give a finite matrix, not all zero, with {pixels} columns."
    )
    return dense
