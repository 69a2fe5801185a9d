"""The covariance of a random vector field in space and time, and kriging with it.

With r and t in units of the length and time scales, s = (r^2 + t^2) / 2, c = (1 + s / shape)^-shape and
g = -dc/ds, a field that is the gradient of a potential has the covariance  c I - g r r',  and one that is
free of divergence in d dimensions has  c I + g (r r' - r^2 I) / (d - 1).  The model is a mixture of the two.
A small `shape` mixes many scales, as turbulence does; a large one gives a Gaussian.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

JITTER = 1e-9  # of the field's variance, so that samples at one place can be solved for


class Covariance(NamedTuple):
    """The statistics of a field. Times are in frames."""

    amplitude: float  # the standard deviation of a component
    lengths: np.ndarray  # for each axis
    shape: float
    divergent: float  # the share of the variance that has a potential
    unresolved: float  # the standard deviation of what neighbours do not share
    time_scale: float = np.inf
    memory: float = 0.0  # the correlation of a track's unresolved part from one frame to the next
    noise_time: float = 1e-3  # over which the errors of a smoothed track are alike
    carried: float = 1.0  # the share of the whole frame's mean velocity with which the pattern moves
    swept: float = 0.0  # the same for the rest of a patch's mean velocity

    @property
    def components(self) -> np.ndarray:
        """Each component's amplitude. It follows the lengths, so that the field keeps its kind."""
        stretch = self.lengths / np.exp(np.log(self.lengths).mean())
        return self.amplitude * (1 / stretch if self.divergent == 1 else stretch)

    @property
    def mixture(self) -> tuple[float, float]:
        """A and B of the covariance (c - A g r^2) I + B g r r'."""
        across = (1 - self.divergent) / (len(self.lengths) - 1)
        return across, across - self.divergent


class Samples(NamedTuple):
    """Measurements of a vector field near one place. Times count from the frame that is wanted."""

    position: np.ndarray
    time: np.ndarray
    particle: np.ndarray
    value: np.ndarray
    variance: np.ndarray
    stream: np.ndarray  # the whole frame's mean value

    def take(self, rows: np.ndarray) -> "Samples":
        """Select some of the samples."""
        position, time, particle, value, variance = (column[rows] for column in self[:-1])
        return Samples(position, time, particle, value, variance, self.stream)


class _Pairs(NamedTuple):
    """The terms of the covariance for each pair of places."""

    r: np.ndarray  # (axes, first, second)
    squared: np.ndarray
    base: np.ndarray  # 1 + s / shape
    c: np.ndarray
    g: np.ndarray


def _pairs(model: Covariance, first: np.ndarray, second: np.ndarray, lag: np.ndarray) -> _Pairs:
    r = (first / model.lengths).T.copy()[:, :, None] - (second / model.lengths).T.copy()[:, None]
    squared = np.einsum("aij,aij->ij", r, r)
    base = 1 + (squared + np.square(lag / model.time_scale)) * (0.5 / model.shape)
    c = np.exp(-model.shape * np.log(base))
    return _Pairs(r, squared, base, c, c / base)


def _matrix(model: Covariance, pairs: _Pairs) -> np.ndarray:
    """Lay the covariance out with one component after another. The constant is for a patch's own mean."""
    (axes, rows, columns), (A, B) = pairs.r.shape, model.mixture
    matrix, along = np.empty((axes, rows, axes, columns)), pairs.r * (B * pairs.g)
    diagonal = pairs.c - A * pairs.g * pairs.squared + 1
    for i in range(axes):
        for j in range(axes):
            np.multiply(along[i], pairs.r[j], out=matrix[i, :, j])
        matrix[i, :, i] += diagonal
    return matrix.reshape(axes * rows, axes * columns)


class Kriging:
    """The field that some samples imply."""

    def __init__(self, model: Covariance, samples: Samples) -> None:
        self.model, self.time, self.mean = model, samples.time, samples.value.mean(axis=0)
        drift = model.carried * samples.stream + model.swept * (self.mean - samples.stream)
        self.places = samples.position - samples.time[:, None] * drift
        self.components, lag = model.components, samples.time[:, None] - samples.time
        self.values = ((samples.value - self.mean) / self.components).T.ravel()
        matrix = _matrix(model, _pairs(model, self.places, self.places, lag))
        first, second = np.nonzero(samples.particle[:, None] == samples.particle)
        apart, error = np.abs(lag[first, second])[:, None], np.sqrt(samples.variance) / self.components
        own = (model.unresolved / model.amplitude) ** 2 * model.memory**apart + JITTER * (apart == 0)
        own = own + error[first] * error[second] * np.exp(-np.square(apart / model.noise_time) / 2)
        starts = len(lag) * np.arange(len(self.mean))
        matrix[first[:, None] + starts, second[:, None] + starts] += own
        self.factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The covariance of the samples is not positive definite.")

    def precision(self) -> np.ndarray:
        """Return the inverse of the samples' covariance, in units of the components' amplitudes."""
        lower = lapack.dpotri(self.factor, lower=True)[0]
        whole = lower + lower.T
        whole.flat[:: len(whole) + 1] /= 2
        return whole

    def _weights(self) -> np.ndarray:
        return lapack.dpotrs(self.factor, self.values, lower=True)[0].reshape(len(self.mean), -1)

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the field, its variance, and its gradient as [point, component, axis]."""
        model, axes, weights = self.model, len(self.mean), self._weights()
        pairs = _pairs(model, points, self.places, self.time)
        cross = _matrix(model, pairs)
        value = (cross @ weights.ravel()).reshape(axes, -1).T
        white = solve_triangular(self.factor, cross.T, lower=True, overwrite_b=True, check_finite=False)
        variance = np.maximum(2 - np.einsum("ij,ij->j", white, white), JITTER).reshape(axes, -1).T
        variance += (model.unresolved / model.amplitude) ** 2
        gradient = self._gradient(pairs, weights) * self.components[:, None] / model.lengths
        return self.mean + value * self.components, variance * self.components**2, gradient

    def _gradient(self, pairs: _Pairs, weights: np.ndarray) -> np.ndarray:
        (A, B), r, g = self.model.mixture, pairs.r, pairs.g
        h = (1 + 1 / self.model.shape) * g / pairs.base  # -dg/ds
        along = np.einsum("aij,aj->ij", r, weights)
        gradient = ((r * (A * h * pairs.squared - (1 + 2 * A) * g)) @ weights.T).transpose(1, 2, 0)
        gradient += B * ((r * g) @ weights.T).transpose(1, 0, 2)
        gradient -= B * (r * (h * along)).transpose(1, 0, 2) @ r.transpose(1, 2, 0)
        return gradient + B * (g * along).sum(axis=1)[:, None, None] * np.eye(len(r))

    def potential(self, points: np.ndarray) -> np.ndarray:
        """Return the function whose gradient is the field, which must be wholly `divergent`."""
        model, weights = self.model, self._weights()
        pairs = _pairs(model, points, self.places, self.time)
        curved = np.einsum("aij,aj->i", pairs.r * pairs.c, weights) * self.components[0] * model.lengths[0]
        return curved + (points - self.places[0]) @ (self.mean + self.components * weights.sum(axis=1))
