"""Switching Kalman filters for a sequence whose modes of change the user knows.

After Karimi, Butala, Zhao and Kamalabadi, "Spatial-temporal switching estimators for imaging locally
concentrated dynamics". Each window runs every mode, weighs them by likelihood and collapses them to one
Gaussian, as in Murphy's "Switching Kalman filters". Overlapping windows are fused by their precision.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pathline.errors import PathlineError
from pathline.kalman.gaussian import Gaussian, predict, update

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

    x lists the window's n pixels row by row. A and Q are n x n, or numbers that multiply the identity.
    To couple a window to its neighbours, give A one column for each pixel of the window widened by
    r pixels on every side; those outside it enter as inputs, from the last fused estimate.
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
    """Filters pictures of one `shape`, a frame at a time, in constant memory and with no lag.

    Without `window` this is the full filter, with one mode for the whole picture. With it, square
    windows of that side choose their own modes; they lie `step` pixels apart, which is side by side
    unless a smaller step is given to make them slide. `noise` is the measurements' standard deviation.
    `H` (measurements x pixels, dense or sparse) is the measurement operator. A mode persists from one
    frame to the next with probability `stay`. `start` is the mean picture, and the covariance of a
    window or one variance, before the first frame; by default nothing is known.

    Each frame costs time in proportion to windows x modes x the cube of a window's pixels.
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
    ) -> None:
        _require(len(shape) == 2 and min(shape) > 0, f"The shape is {shape}; give (rows, columns).")
        _require(len(modes) > 0, "There are no modes; give at least one Mode(A, Q).")
        _require(0 < noise < np.inf, f"The noise is {noise}; give a standard deviation above 0.")
        _require(0 < stay < 1, f"The chance to stay is {stay}; give one between 0 and 1.")
        size = (shape[0], shape[1]) if window is None else (window, window)
        step = max(size) if step is None else step
        _require(0 < min(size) <= min(shape), f"The window is {window}; give one from 1 to {min(shape)}.")
        _require(0 < step <= max(size), f"The step is {step}; give one from 1 to the window's side.")
        self._starts = [
            np.unique(np.r_[0 : n - side : step, n - side]) for n, side in zip(shape, size, strict=True)
        ]
        count, pixels = len(self._starts[0]) * len(self._starts[1]), size[0] * size[1]
        _require(
            max(count * pixels**2, 0 if H is None else (shape[0] * shape[1]) ** 2) <= MOST_ENTRIES,
            f"The covariances would have over {MOST_ENTRIES:,} entries; use smaller windows or pictures.",
        )
        self._shape, self._size, self._variance = (shape[0], shape[1]), size, float(noise) ** 2
        self._pixels = self._indices(0)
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
        """Flat indices (window, pixel) of the windows widened by `reach`; past the edge, the edge's."""
        rows, columns = (
            np.clip(starts[:, None] + np.arange(-reach, side + reach), 0, length - 1)
            for starts, side, length in zip(self._starts, self._size, self._shape, strict=True)
        )
        flat = rows[:, None, :, None] * self._shape[1] + columns[None, :, None, :]
        return flat.reshape(len(rows) * len(columns), -1)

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
        """Take in one frame, or with `H` one vector of measurements. NaN and infinities are missing."""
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
        """The least-squares picture, and the covariance of its noise, from which windows can be cut."""
        assert self._H is not None
        H = self._H[known]
        if self._inverse is None or self._inverse[0] != known.tobytes():
            floor = np.mean(self._H**2) * len(self._H) / UNSEEN
            self._inverse = known.tobytes(), np.linalg.inv(H.T @ H + floor * np.eye(H.shape[1]))
        inverse = self._inverse[1]
        return Gaussian(self._mean + inverse @ (H.T @ (y[known] - H @ self._mean)), self._variance * inverse)

    def _measurements(
        self, windows: np.ndarray, y: np.ndarray, known: np.ndarray, local: Gaussian | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """y, H and R for some windows. A missing measurement has zeros in y and in its row of H."""
        pixels = self._pixels[windows]
        identity = np.eye(pixels.shape[1])
        if local is not None:
            return local.mean[pixels], identity, local.covariance[pixels[:, :, None], pixels[:, None, :]]
        if self._H is not None:
            return y, self._H * known[:, None], self._variance * np.eye(len(y))
        return y[pixels], identity * known[pixels][:, :, None], self._variance * identity

    def _advance(self, windows: np.ndarray, y: np.ndarray, H: np.ndarray, R: np.ndarray) -> None:
        """Run each mode on some windows, weigh them, and collapse them."""
        before = Gaussian(self._beliefs.mean[windows], self._beliefs.covariance[windows])
        updates = []
        for own, coupling, neighbours, Q in self._modes:
            around = neighbours[windows]
            mean, P = predict(
                before, own, Q + (coupling * self._fused_variance[around][:, None, :]) @ coupling.T
            )
            mean = mean + self._mean[around] @ coupling.T
            updates.append(update(Gaussian(mean, P), y - (H @ mean[..., None])[..., 0], H, R))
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
        """The precision-weighted mean over windows. They share their data, so the variance is their mean."""
        variances = np.einsum("wii->wi", self._beliefs.covariance)
        precision = 1 / np.maximum(variances, self._variance / UNSEEN**2).ravel()
        pixels = self._pixels.ravel()
        total = np.bincount(pixels, precision)
        self._mean = np.bincount(pixels, precision * self._beliefs.mean.ravel()) / total
        self._fused_variance = np.bincount(pixels) / total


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
