"""The vector of parameters that learning searches over, and the filter's settings that it stands for.

Mode 0 is the main one, mode 1 a second kind of motion, and mode 2 a rare, abrupt manoeuvre.
"""

from dataclasses import dataclass
from functools import cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from pathline.linking.motion.filter import Motion, Variants

MAIN, SECOND, MANOEUVRE = range(3)


class Parameters(NamedTuple):
    """Named views into a vector, or into several along a first axis. Variances are in units of `Fit.unit`."""

    persistence: np.ndarray  # (3,) of each mode
    acceleration_gain: np.ndarray  # (1,) each of these three gains is shared by the modes
    flow_gain: np.ndarray  # (1,)
    flow_change_gain: np.ndarray  # (1,)
    error_weight: np.ndarray  # (1,)
    second_process: np.ndarray  # (1,) log variance
    manoeuvre_process: np.ndarray  # (1,) log variance
    second_noise: np.ndarray  # (1,) log of the measurement variance over the main mode's
    manoeuvre_noise: np.ndarray  # (1,) the same
    to_second: np.ndarray  # (3,) from each mode, the log odds of going to this one against the main one
    to_manoeuvre: np.ndarray  # (3,) the same
    process: np.ndarray  # (axes,) log variance in the main mode
    noise: np.ndarray  # (axes,) log variance in the main mode


class Range(NamedTuple):
    """A parameter's bounds, and the precision of its prior round the start, which keeps small fits sane."""

    low: float | tuple[float, ...]
    high: float | tuple[float, ...]
    prior_precision: float = 0.2
    size: int | None = 1  # None for one on each axis


RANGES = {
    "persistence": Range(0, 1, prior_precision=4, size=3),
    "acceleration_gain": Range(0, 1, prior_precision=4),
    "flow_gain": Range(0, 1.2, prior_precision=4),
    "flow_change_gain": Range(0, 1.2, prior_precision=4),
    "error_weight": Range(0, 1, prior_precision=4),
    "second_process": Range(-16, 7),
    "manoeuvre_process": Range(0, 12),  # above `Fit.least_manoeuvre`
    "second_noise": Range(-3, 4),
    "manoeuvre_noise": Range(0, 4),
    "to_second": Range(-7, (3, 7, 5), size=3),
    "to_manoeuvre": Range((-6.5, -7, -7), (0, 7, 2), size=3),
    "process": Range(-12, 6, size=None),
    "noise": Range(-16, 6, size=None),
}
SHARED = sum(limits.size or 0 for limits in RANGES.values())


def blank_vector(axes: int) -> np.ndarray:
    """Make a vector with a zero for every parameter."""
    return np.zeros(SHARED + 2 * axes)


def named(vector: np.ndarray) -> Parameters:
    """Return the vector's parts. Writing to them changes it."""
    return Parameters._make([vector[..., part] for part in _parts(vector.shape[-1])])


@cache
def _parts(length: int) -> list[slice]:
    sizes = [RANGES[name].size or (length - SHARED) // 2 for name in Parameters._fields]
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


@cache
def _ranges(length: int) -> np.ndarray:
    table = np.empty((3, length))
    for name, (low, high, precision) in named(table)._asdict().items():
        low[:], high[:], precision[:] = RANGES[name].low, RANGES[name].high, RANGES[name].prior_precision
    return table


@dataclass(frozen=True)
class Fit:
    """A point in the search."""

    values: np.ndarray
    free: np.ndarray  # whether each value is searched over
    mixed: bool  # whether the second mode is in use
    unit: np.ndarray  # (axes,) variance
    least_manoeuvre: float  # log variance
    base: Motion  # holds what is measured directly, not searched for
    prior: np.ndarray
    rounding: np.ndarray  # (axes,) the variance that rounding adds to each coordinate
    likelihood: float = -np.inf
    climbed: float = np.inf  # the log-likelihood that the last search gained for each row of its paths

    def ranges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each value's lower bound, upper bound and prior precision."""
        table = _ranges(len(self.values)).copy()
        named(table).manoeuvre_process[:2] += self.least_manoeuvre
        return table[0], table[1], table[2]

    def variants(self, points: np.ndarray) -> Variants:
        """Return the filter's settings at some points, one in each row."""
        modes = [MAIN, SECOND, MANOEUVRE] if self.mixed else [MAIN, MANOEUVRE]
        plain, scale = named(points), named(np.exp(points))
        persistence = plain.persistence.take(modes if self.mixed else [MAIN, MAIN], 1)
        process, noise = np.empty((2, len(points), 3, len(self.unit)))
        process[:, MAIN], noise[:, MAIN] = scale.process, scale.noise
        process[:, SECOND], noise[:, SECOND] = scale.second_process, scale.second_noise * scale.noise
        process[:, MANOEUVRE] = scale.manoeuvre_process
        noise[:, MANOEUVRE] = scale.manoeuvre_noise * scale.noise
        odds = np.ones((len(points), 3, 3))
        odds[..., SECOND], odds[..., MANOEUVRE] = scale.to_second, scale.to_manoeuvre
        odds = odds.take(modes, 1).take(modes, 2)
        return Variants(
            persistence=persistence,
            acceleration_gain=plain.acceleration_gain * persistence,
            flow_gain=plain.flow_gain * (1 - persistence),
            flow_change_gain=plain.flow_change_gain * persistence,
            process=process.take(modes, 1) * self.unit,
            noise=noise.take(modes, 1) * self.unit + self.rounding,
            transition=odds / odds.sum(axis=2, keepdims=True),
            error_weight=plain.error_weight[:, 0].copy(),
        )

    def motion(self) -> Motion:
        """Return the filter's settings."""
        return self.variants(self.values[None]).first(self.base)

    def bic(self, moves: int | np.integer) -> float:
        """Return the Bayesian information criterion, k log n - 2 log L. Lower is better."""
        return self.free.sum() * np.log(max(moves, 2)) - 2 * self.likelihood

    @property
    def kind(self) -> str:
        """Return the motion's name."""
        persistence, share = self.motion().persistence[:-1], self.base.share[:-1]
        if np.ptp(persistence) > 0.5 and share.min() > 0.02:
            return "switching"
        if persistence[share.argmax()] < 0.3:
            return "brownian"
        return "accelerating" if named(self.values).acceleration_gain > 0.3 else "steady"
