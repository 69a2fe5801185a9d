"""Each tracer's velocity and acceleration in one frame, from its track in the frames around.

Along an axis, a track is a straight line, plus a smooth curve (a Matérn process of order 7/2), plus Brownian
motion, plus the noise of the positions. The estimates are those of a Kalman smoother for that model. They
are found by one small solve for each pattern of gaps and errors, which most tracks share.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

MOST_TRACKS = 400  # from which the model is learned
TIME_SCALES = 0.3, 30.0  # frames; a longer one cannot be told from it, and spoils the solve
LEAST_NOISE = 1e-4  # of a usual step, for tracks that have none
TAIL = 4.0  # degrees of freedom of Student's t, by which a wrong link widens its own errors only
LINE_PRIOR = 100.0  # a line's variance, in squared steps: wide enough to pull on nothing
ERROR_LEVELS = 2  # to a doubling of a position's variance; tracks with like errors share a solve
JITTER = 1e-13  # of the curve's variance, against rounding


class TrackWindow(NamedTuple):
    """The tracks that pass through one frame. Times count from that frame, in usual frame steps."""

    time: float
    offsets: np.ndarray  # (frames,)
    particle: np.ndarray  # (tracks,), rising
    position: np.ndarray  # (tracks, frames, axes); NaN where a track was not seen
    relative_error: np.ndarray  # likewise: each stated error over the usual one of its axis
    trust: np.ndarray  # (tracks,): the stated probability that the track is right here


class PathModel(NamedTuple):
    """A model of how tracks bend and how well they are measured, in their own lengths and in frames."""

    step: float  # a usual one
    acceleration: float  # its standard deviation along an axis
    time_scale: float
    wander: float  # the standard deviation of a Brownian step
    noise: np.ndarray  # the standard deviation of a usual position, for each axis


class Tracers(NamedTuple):
    """One frame's tracers. All but the first fields have the shape (tracers, axes)."""

    particle: np.ndarray
    seen: np.ndarray  # in how many frames of the window
    trust: np.ndarray
    misfit: np.ndarray  # the squared miss of its neighbours' prediction, over the expected one
    measured: np.ndarray  # the position as it was given
    measured_variance: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    velocity_variance: np.ndarray
    velocity_noise: np.ndarray  # what noise adds to the velocities' variance, less what smoothing takes
    acceleration: np.ndarray  # not shrunk towards 0; NaN where the track does not show it
    acceleration_variance: np.ndarray

    def take(self, rows: np.ndarray) -> "Tracers":
        """Select some of the tracers."""
        return Tracers(*(column[rows] for column in self))


class _Patterns(NamedTuple):
    """Tracks less their chords, with each axis of each track assigned to a pattern of errors."""

    offsets: np.ndarray
    bend: np.ndarray  # (tracks, axes, frames); 0 where not seen
    chord: np.ndarray  # (tracks, axes, 2): its place at the window's own frame, and its slope
    pattern: np.ndarray  # (tracks, axes)
    axis: np.ndarray  # (patterns,)
    variance: np.ndarray  # (patterns, frames), relative; 0 where not seen


def _patterns(window: TrackWindow) -> _Patterns:
    position, offsets = window.position.swapaxes(1, 2), window.offsets
    tracks, axes, frames = position.shape
    seen, rows = np.isfinite(position[:, 0]), np.arange(tracks)
    first, last = seen.argmax(axis=1), frames - 1 - seen[:, ::-1].argmax(axis=1)
    slope = (position[rows, :, last] - position[rows, :, first]) / (offsets[last] - offsets[first])[:, None]
    place = position[rows, :, first] - slope * offsets[first, None]
    bend = np.nan_to_num(position - place[..., None] - slope[..., None] * offsets)
    unseen = np.iinfo(np.int8).min
    level = np.rint(2 * ERROR_LEVELS * np.log2(window.relative_error.swapaxes(1, 2)))
    keys = np.empty((tracks, axes, 1 + frames), np.int8)
    keys[..., 0], keys[..., 1:] = np.arange(axes), np.where(seen[:, None], level, unseen)
    distinct, pattern = np.unique(keys.reshape(-1, 1 + frames).view(f"V{1 + frames}"), return_inverse=True)
    keys = distinct.view(np.int8).reshape(-1, 1 + frames)
    variance = np.where(keys[:, 1:] == unseen, 0, 2.0 ** (keys[:, 1:] / ERROR_LEVELS))
    chord = np.stack([place, slope], axis=2)
    return _Patterns(offsets, bend, chord, pattern.reshape(tracks, axes), keys[:, 0], variance)


def _prior(model: PathModel, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the covariances of the smooth path, of the Brownian one, and of the state with the smooth path.

    The state is the position, velocity and acceleration at the offset 0. Its variances come last.
    """
    T, line = model.time_scale, LINE_PRIOR * model.step**2
    curve = 5 * model.acceleration**2 * T**4

    def matern(z: np.ndarray) -> np.ndarray:
        return curve * (1 + z + 2 * z**2 / 5 + z**3 / 15) * np.exp(-z)

    products, z = np.outer(offsets, offsets), np.abs(offsets) / T
    smooth = matern(np.abs(offsets[:, None] - offsets) / T) + line * (1 + products)
    smooth += JITTER * (curve + line) * np.eye(len(offsets))
    brownian = model.wander**2 * np.minimum.outer(np.abs(offsets), np.abs(offsets)) * (products > 0)
    fading = curve * np.exp(-z) / (15 * T**2)
    state = [matern(z) + line, offsets * (fading * (3 + 3 * z + z**2) + line), fading * (z**3 - 3 * z - 3)]
    variances = [curve + line, curve / (5 * T**2) + line, model.acceleration**2]
    return smooth, brownian, np.array(state), np.array(variances)


def _whiteners(model: PathModel, patterns: _Patterns) -> tuple[np.ndarray, np.ndarray]:
    """Return each pattern's inverse Cholesky factor, which is 0 for unseen frames, and log-determinant."""
    smooth, brownian, *_ = _prior(model, patterns.offsets)
    seen, identity = patterns.variance > 0, np.eye(len(smooth))
    noise = np.where(seen, patterns.variance * model.noise[patterns.axis, None] ** 2, 1)
    both = seen[:, :, None] & seen[:, None]
    factor = np.linalg.cholesky((smooth + brownian) * both + noise[..., None] * identity)
    return np.linalg.inv(factor) * both, 2 * np.log(factor.diagonal(axis1=1, axis2=2)).sum(axis=1)


def _whitened(whiteners: np.ndarray, patterns: _Patterns) -> np.ndarray:
    white = np.empty_like(patterns.bend)
    for axis in range(white.shape[1]):
        white[:, axis] = np.einsum("nij,nj->ni", whiteners[patterns.pattern[:, axis]], patterns.bend[:, axis])
    return white


def tracers_of(window: TrackWindow, model: PathModel) -> Tracers:
    """Smooth each track of the window. Each must have been seen in two frames or more."""
    patterns = _patterns(window)
    (whiteners, _), (smooth, brownian, state, prior) = (
        _whiteners(model, patterns),
        _prior(model, window.offsets),
    )
    gains, white = whiteners @ state.T, _whitened(whiteners, patterns)
    estimate = np.einsum("nafs,naf->sna", gains[patterns.pattern], white)
    variance = np.maximum(prior - np.square(gains).sum(axis=1), JITTER * prior)[patterns.pattern]
    weights = np.einsum("pij,pi->pj", whiteners, gains[..., 1])
    noise = (weights**2 * patterns.variance).sum(axis=1) * model.noise[patterns.axis] ** 2
    line = LINE_PRIOR * model.step**2
    bent = smooth + brownian - line * (1 + np.outer(window.offsets, window.offsets))
    noise += ((weights @ bent) * weights).sum(axis=1) - (prior[1] - line)
    seen = np.isfinite(window.position[..., 0]).sum(axis=1)
    freedom = (seen - 2) * white.shape[1]
    widening = np.maximum((TAIL + np.square(white).sum(axis=(1, 2))) / (TAIL + freedom), 1)[:, None]
    shown = 1 - variance[..., 2] / prior[2]
    shown = np.where((seen[:, None] > 2) & (shown > 1e-6), shown, np.nan)
    now = np.abs(window.offsets).argmin()
    return Tracers(
        window.particle,
        seen,
        window.trust,
        np.ones(len(seen)),
        window.position[:, now],
        np.square(window.relative_error[:, now] * model.noise),
        patterns.chord[..., 0] + estimate[0],
        patterns.chord[..., 1] + estimate[1],
        variance[..., 1] * widening,
        noise[patterns.pattern],
        estimate[2] / shown,
        variance[..., 2] * widening / shown,
    )


def usual_errors(model: PathModel, reach: int) -> np.ndarray:
    """Return the errors of the state of a usual track that is seen so many frames to each side."""
    offsets = np.arange(-reach, reach + 1.0)
    smooth, brownian, state, prior = _prior(model, offsets)
    covariance = smooth + brownian + np.mean(model.noise**2) * np.eye(len(offsets))
    explained = (state * np.linalg.solve(covariance, state.T).T).sum(axis=1)
    return np.sqrt(np.maximum(prior - explained, JITTER * prior))


def learn_paths(windows: Sequence[TrackWindow]) -> PathModel:
    """Fit the model by maximum likelihood to the longer tracks of some windows."""
    sample = [_patterns(_longer(window, MOST_TRACKS // len(windows))) for window in windows]
    slopes = np.concatenate([np.linalg.norm(each.chord[..., 1], axis=1) for each in sample])
    bends = np.concatenate([np.abs(each.bend[each.bend != 0]) for each in sample])
    step = float(max(np.quantile(slopes, 0.75), np.median(bends) if len(bends) else 0)) or 1.0
    axes, least = sample[0].bend.shape[1], np.log(LEAST_NOISE)
    bend = np.log(max(np.median(bends) / step if len(bends) else 0, 2 * LEAST_NOISE))

    def model_of(logs: np.ndarray) -> PathModel:
        acceleration, time_scale, wander, *noise = np.exp(logs)
        return PathModel(step, step * acceleration, time_scale, step * wander, step * np.array(noise))

    freedoms = [((each.variance > 0).sum(axis=1)[each.pattern] - 2).sum(axis=1) for each in sample]
    if not any(freedom.any() for freedom in freedoms):  # pairs of frames show neither bends nor noise
        return model_of(np.array([least, 0, least, *[least] * axes]))

    def cost(logs: np.ndarray) -> float:
        total = 0.0
        for each, freedom in zip(sample, freedoms, strict=True):
            whiteners, log_determinant = _whiteners(model_of(logs), each)
            squares = np.square(_whitened(whiteners, each)).sum(axis=(1, 2))
            total += log_determinant[each.pattern].sum() + (TAIL + freedom) @ np.log1p(squares / TAIL)
        return total / sum(map(np.sum, freedoms))

    start = np.array([bend - 2, np.log(3), bend - 3, *[bend - 1] * axes])
    bounds = [(least, 1), tuple(np.log(TIME_SCALES)), *[(least, 1)] * (1 + axes)]
    options = {"eps": 1e-3, "ftol": 1e-5, "maxiter": 40}
    model = model_of(optimize.minimize(cost, start, method="L-BFGS-B", bounds=bounds, options=options).x)
    # Student's t finds the scale of the quieter tracks. The noise of a usual one is wanted.
    squares = [np.square(_whitened(_whiteners(model, each)[0], each)).sum(axis=(1, 2)) for each in sample]
    freedom = np.concatenate(freedoms)
    ratios = np.concatenate(squares)[freedom > 0] / (freedom[freedom > 0] - 2 / 3)  # by chi-squared's median
    scale = float(np.sqrt(np.clip(np.median(ratios), 0.5, 2)))
    return PathModel(
        step, scale * model.acceleration, model.time_scale, scale * model.wander, scale * model.noise
    )


def _longer(window: TrackWindow, count: int) -> TrackWindow:
    """Keep some of the tracks that are at least as long as the median one. Ghosts are short."""
    seen = np.isfinite(window.position[..., 0]).sum(axis=1)
    rows = np.flatnonzero(seen >= np.median(seen))
    rows = rows[:: -(-len(rows) // count)]
    return TrackWindow(window.time, window.offsets, *(column[rows] for column in window[2:]))
