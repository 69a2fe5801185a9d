"""Statistics along the tracks, gathered frame by frame, with the noise of the positions taken out.

A velocity here is the step between two frames, so no smoothing biases it. The noise then has a known effect:
with the variance R at each position, a step has 2 R more, and two steps in a row have the covariance -R.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import ndtr

from pathline.analysis.flow.kinematics import Tracers

MOST_PAIRS = 2000  # that start in one frame
PAIRED = 1, 2, 4, 8, 16  # the ranks of the neighbours with which a tracer is paired
MOST_ACCELERATIONS = 50_000  # to which the distribution is fitted
WIDTHS = 2.0 ** np.arange(-3, 4.1, 0.5)  # of the centred Gaussians in that fit, in standard deviations
SHIFTS = np.arange(-3, 3.1, 0.5)  # of the narrow ones, which let it be skewed or flat
NARROW = 0.4  # their width
EM_STEPS = 300
EDGES = np.arange(-20.125, 20.2, 0.25)  # of the histogram, in standard deviations


class _Steps(NamedTuple):
    """The steps that end in one frame."""

    frame: int
    particle: np.ndarray
    velocity: np.ndarray
    before: np.ndarray  # the variance that the earlier position's noise adds to the velocity
    after: np.ndarray
    duration: float


class _Cohort(NamedTuple):
    """The pairs that were neighbours in one frame."""

    frame: int
    particles: np.ndarray  # (pairs, 2)
    separation: np.ndarray
    noise: np.ndarray
    octave: np.ndarray  # of the distance


def _rows_of(particles: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row of each wanted particle among rising ones, and whether it is there."""
    rows = particles.searchsorted(wanted).clip(max=len(particles) - 1)
    return rows, particles[rows] == wanted


class LagrangianSums:
    """The running sums along the tracks. It takes each frame's tracers in order, and then gives tables."""

    def __init__(self, max_lag: int, axes: str, spacing: float) -> None:
        self.max_lag, self.axes, self.spacing = max_lag, axes, spacing
        self._steps, self._cohorts = deque[_Steps](maxlen=max_lag + 1), deque[_Cohort](maxlen=max_lag)
        self._last: tuple[int, float, Tracers] | None = None
        self._sums = np.zeros((max_lag + 1, 7, len(axes)))
        self._pairs = np.zeros(max_lag + 1, int)
        self._dispersion: dict[int, np.ndarray] = {}
        self._accelerations, self._rng = np.zeros((0, 1 + 2 * len(axes))), np.random.default_rng(0)

    def add(self, frame: int, time: float, tracers: Tracers) -> None:
        """Count one more frame. `frame` is its number in even steps."""
        if not len(tracers.particle):
            return
        if self._last is not None and self._last[0] == frame - 1:
            (_, then, last), (rows, there) = self._last, _rows_of(self._last[2].particle, tracers.particle)
            rows, lapse = rows[there], time - then
            noises = last.measured_variance[rows] / lapse**2, tracers.measured_variance[there] / lapse**2
            velocity = (tracers.measured[there] - last.measured[rows]) / lapse
            if there.any():
                self._add_steps(_Steps(frame, tracers.particle[there], velocity, *noises, lapse))
        self._last = frame, time, tracers
        self._add_pairs(frame, tracers)
        # The accelerations with the lowest random keys are an even sample of all so far.
        keyed = np.column_stack(
            [self._rng.random(len(tracers.seen)), tracers.acceleration, tracers.acceleration_variance]
        )
        self._accelerations = np.vstack([self._accelerations, keyed[np.isfinite(keyed).all(axis=1)]])
        if len(self._accelerations) > 2 * MOST_ACCELERATIONS:
            self._accelerations = self._sampled_accelerations()

    def _sampled_accelerations(self) -> np.ndarray:
        return self._accelerations[self._accelerations[:, 0].argsort()[:MOST_ACCELERATIONS]]

    def _add_steps(self, now: _Steps) -> None:
        self._steps.append(now)
        for then in self._steps:
            if (lag := now.frame - then.frame) > self.max_lag:
                continue
            rows, there = _rows_of(then.particle, now.particle)
            u, v = then.velocity[rows[there]], now.velocity[there]
            own, other = (then.before + then.after)[rows[there]], (now.before + now.after)[there]
            common = own if lag == 0 else -now.before[there] * now.duration / then.duration * (lag == 1)
            noise, squared = own + other - 2 * common, (v - u) ** 2
            fourth = squared**2 - 6 * noise * squared + 3 * noise**2
            terms = u, v, u * u - own, v * v - other, u * v - common, squared - noise, fourth
            self._sums[lag] += [term.sum(axis=0) for term in terms]
            self._pairs[lag] += len(u)

    def _add_pairs(self, frame: int, tracers: Tracers) -> None:
        at, noise = tracers.measured, tracers.measured_variance.sum(axis=1)
        for cohort in self._cohorts:
            if (lag := frame - cohort.frame) > self.max_lag:
                continue
            rows, there = _rows_of(tracers.particle, cohort.particles)
            rows = rows[both := there.all(axis=1)]
            change = at[rows[:, 1]] - at[rows[:, 0]] - cohort.separation[both]
            squares = np.square(change).sum(axis=1) - cohort.noise[both] - noise[rows].sum(axis=1)
            start = np.linalg.norm(cohort.separation[both], axis=1)
            for octave in np.unique(octaves := cohort.octave[both]):
                own, sums = (
                    octaves == octave,
                    self._dispersion.setdefault(octave, np.zeros((self.max_lag + 1, 3))),
                )
                sums[lag] += own.sum(), start[own].sum(), squares[own].sum()
        if ranks := [rank + 1 for rank in PAIRED if rank < len(at)]:
            first = np.arange(0, len(at), -(-len(at) * len(ranks) // MOST_PAIRS))
            pairs = np.column_stack([first.repeat(len(ranks)), KDTree(at).query(at[first], ranks)[1].ravel()])
            pairs = np.unique(np.sort(pairs, axis=1), axis=0)
            separation = at[pairs[:, 1]] - at[pairs[:, 0]]
            octave = np.rint(np.log2(np.maximum(np.linalg.norm(separation, axis=1) / self.spacing, 1 / 8)))
            self._cohorts.append(
                _Cohort(frame, tracers.particle[pairs], separation, noise[pairs].sum(axis=1), octave)
            )

    def _by_lag(self) -> tuple[pd.DataFrame, np.ndarray]:
        lags = np.flatnonzero(self._pairs)
        means = self._sums[lags] / self._pairs[lags, None, None]
        return pd.DataFrame({"lag": lags, "pairs": self._pairs[lags]}), means.swapaxes(0, 1)

    def autocorrelation(self) -> pd.DataFrame:
        """Return each component's covariance and correlation, about the means of the pairs at each lag."""
        table, (u, v, uu, vv, uv, _, _) = self._by_lag()
        variances = np.maximum(uu - u * u, 0) * np.maximum(vv - v * v, 0)
        table[[f"covariance_{axis}" for axis in self.axes]] = uv - u * v
        table[[f"correlation_{axis}" for axis in self.axes]] = (uv - u * v) / np.sqrt(
            np.where(variances > 0, variances, np.nan)
        )
        return table

    def structure(self) -> pd.DataFrame:
        """Return the mean second and fourth powers of each component's change."""
        table, means = self._by_lag()
        table[[f"s{order}_{axis}" for order in (2, 4) for axis in self.axes]] = np.hstack(list(means[-2:]))
        return table[table["lag"] > 0].reset_index(drop=True)

    def dispersion(self) -> pd.DataFrame:
        """Return the mean squared change of a pair's separation, by the distance at which it started."""
        rows = [
            (sums[:, 1].sum() / sums[:, 0].sum(), lag, int(count), squares / count)
            for _, sums in sorted(self._dispersion.items())
            for lag, (count, _, squares) in enumerate(sums)
            if count
        ]
        return pd.DataFrame(rows, columns=["separation", "lag", "pairs", "dispersion"])

    def acceleration(self) -> pd.DataFrame:
        """Return each component's density with the noise taken out. It has no rows where noise is all."""
        values, variances = np.hsplit(self._sampled_accelerations()[:, 1:], 2)
        tables = [
            table.assign(axis=axis)
            for axis, value, variance in zip(self.axes, values.T, variances.T, strict=True)
            if len(value) and (table := deconvolved(value, variance)) is not None
        ]
        columns = ["axis", "acceleration", "density", "measured_density", "std", "flatness"]
        return pd.concat(tables, ignore_index=True)[columns] if tables else pd.DataFrame(columns=columns)


def deconvolved(values: np.ndarray, variances: np.ndarray) -> pd.DataFrame | None:
    """Fit a mixture of Gaussians that, widened by each value's own noise, explains the values best.

    The weights are found by expectation-maximisation (Bovy, Hogg and Roweis, 2011). Return None if the
    noise explains all of the spread.
    """
    clear = variances <= 4 * np.quantile(variances, 0.25)  # a track's ends would only add noise
    values, variances = values[clear], variances[clear]
    mean, excess = values.mean(), values.var() - variances.mean()
    if excess <= max(3 * np.sqrt(2 / len(values)), 0.1) * variances.mean():
        return None
    scale = np.sqrt(excess)
    scaled, noise = (values - mean) / scale, variances / excess
    centres, widths = np.append(0 * WIDTHS, SHIFTS), np.append(WIDTHS, np.full(len(SHIFTS), NARROW))
    wide = widths**2 + noise[:, None]
    likelihood = np.exp(-np.square(scaled[:, None] - centres) / (2 * wide)) / np.sqrt(wide) + 1e-300
    weights = np.exp(-np.abs(np.log2(widths)) - centres**2 / 2)
    for _ in range(EM_STEPS):
        weights *= (1 / (likelihood @ weights)) @ likelihood / len(values)
    centred = centres - weights @ centres
    second = weights @ (centred**2 + widths**2)
    fourth = weights @ (centred**4 + 6 * centred**2 * widths**2 + 3 * widths**4)
    counts, width = np.histogram(scaled, EDGES)[0], scale * (EDGES[1] - EDGES[0])
    table = pd.DataFrame(
        {
            "acceleration": mean + scale * (EDGES[1:] + EDGES[:-1]) / 2,
            "density": np.diff(ndtr((EDGES[:, None] - centres) / widths) @ weights) / width,
            "measured_density": counts / (len(values) * width),
            "std": scale * np.sqrt(second),
            "flatness": fourth / second**2,
        }
    )
    return table.iloc[np.flatnonzero(counts)[0] : np.flatnonzero(counts)[-1] + 1]
