"""The switching Kalman filter that follows one particle.

Along each axis the state is the position x, the last step v, and the step's last change a. In each mode

    v' = drift + p (v - drift) + c a + f u + g w + e,   x' = x + v',   a' = v' - v,   z = x' + n

with persistence p, acceleration gain c, flow gain f and flow change gain g. u is the neighbours' step, less
the drift, and w its change; e is process noise and n measurement noise. p = 0 is Brownian motion, p = 1
constant velocity, and with c = 1 too, constant acceleration. The modes follow a Markov chain; after each
spot their estimates are collapsed into one Gaussian (generalised pseudo-Bayes of first order).

Time counts in typical steps of the movie. A step of another length h has p^h for p, h c for c, x' = x + h v',
and its process variance times h^(2p - 1), which is exact for Brownian motion and for constant velocity.

The steps of `kalman.gaussian` are written out here for this one model, for speed; a test compares the two.

A state is a row of numbers: for each axis the three means and six covariances, then each mode's
probability, then 1 for a newborn, whose step's variance depends on the mode. Its position is counted from
the spot it last took in.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pathline.compiled import as_bool, lean_inner, lean_kernel
from pathline.linking.motion.paths import Covariates, Paths
from pathline.threads import thread_count, thread_map

X, V, A, XX, XV, XA, VV, VA, AA = range(9)
PER_AXIS = 9
TINY = 1e-300
# A mode this much less likely than another adds nothing to their collapsed state.
NEGLIGIBLE = 1e-6
# Beyond this chi-squared a mode explains nothing.
FAR = 60.0
# The tail is Student's t with 4 - axes degrees of freedom. Its peak over the normal law's, by axes:
TAIL_PEAK = (0.0, 0.9213, 1.0, 1.5958)


class Motion(NamedTuple):
    """The filter's settings. Lengths are in the spots' units and time is in frames."""

    persistence: np.ndarray  # (modes,)
    acceleration_gain: np.ndarray  # (modes,)
    flow_gain: np.ndarray  # (modes,)
    flow_change_gain: np.ndarray  # (modes,)
    process: np.ndarray  # (modes, axes) variance of the process noise
    noise: np.ndarray  # (modes, axes) variance of a measured position
    transition: np.ndarray  # (modes, modes) from row to column
    share: np.ndarray  # (modes,) of all steps
    drift: np.ndarray  # (axes,) the mean step
    initial_velocity: np.ndarray  # (modes, axes) variance of a newborn's v
    initial_acceleration: np.ndarray  # (axes,) variance of a newborn's a
    initial_flow_gain: float  # how much of u a newborn is expected to share
    error_weight: float  # from 0 to 1: how far the noise goes with each spot's stated error
    tail: float = 0.0  # share of the last mode's innovations that follow Student's t, not the normal law

    def step_spread(self) -> np.ndarray:
        """The standard deviation of an unknown particle's step, along each axis."""
        return np.sqrt(self.share @ self.initial_velocity)


class Prediction(NamedTuple):
    """Room for one state's prediction in every mode, and its comparison with one spot."""

    state: np.ndarray  # (modes, axes, PER_AXIS)
    prior: np.ndarray  # (modes,) each mode's probability
    move: np.ndarray  # (axes,) from the last spot to the one compared
    spread: np.ndarray  # (modes, axes) variance of the move
    joint: np.ndarray  # (modes,) prior times the density of the move


def state_size(motion: Motion) -> int:
    """The length of a state's row."""
    return PER_AXIS * len(motion.drift) + len(motion.share) + 1


def blank_prediction(motion: Motion) -> Prediction:
    """Scratch space for `predict`, `likelihood` and `update`."""
    modes, axes = motion.process.shape
    shapes = (modes, axes, PER_AXIS), modes, axes, (modes, axes), modes
    return Prediction(*(np.zeros(shape) for shape in shapes))


@lean_inner
def axis_count(vector: np.ndarray) -> int:
    """Its length. Knowing the bound, the compiler unrolls the loops over the axes."""
    return min(len(vector), 3)


@lean_inner
def clear(state: np.ndarray) -> None:
    """Make the row ready for `update`."""
    for k in range(len(state)):
        state[k] = 0.0


@lean_inner
def begin(state: np.ndarray, motion: Motion, covariates: Covariates, spot: int) -> None:
    """The state of a particle first seen at the spot."""
    modes, axes = len(motion.share), axis_count(motion.drift)
    clear(state)
    for axis in range(axes):
        at = PER_AXIS * axis
        state[at + V] = motion.drift[axis] + motion.initial_flow_gain * covariates.flow[spot, 0, axis]
        state[at + XX] = motion.noise[0, axis] * (1 + motion.error_weight * covariates.excess[spot, axis])
        state[at + AA] = motion.initial_acceleration[axis]
    for mode in range(modes):
        state[PER_AXIS * axes + mode] = motion.share[mode]
    state[-1] = 1.0


@lean_inner
def predict(
    state: np.ndarray, motion: Motion, flow: np.ndarray, steps: float, ahead: Prediction, whole: bool
) -> None:
    """Carry the state on by `steps` of time in each mode. Within a gap the mode does not change.

    Unless `whole`, only the position is kept, which is all that `likelihood` needs.
    """
    modes, axes = len(motion.share), axis_count(motion.drift)
    count = max(int(steps + 0.5), 1) if steps > 0 else 0
    h = steps / count if count else 1.0
    for mode in range(modes):
        prior = 0.0
        for last in range(modes):
            prior += state[PER_AXIS * axes + last] * motion.transition[last, mode]
        ahead.prior[mode] = prior
        p, c = motion.persistence[mode], motion.acceleration_gain[mode]
        stretch = 1.0
        if h != 1:
            p, c = p**h, c * h
            stretch = h ** (2 * p - 1)
        for axis in range(axes):
            at = PER_AXIS * axis
            x, v, a = state[at + X], state[at + V], state[at + A]
            xx, xv, xa = state[at + XX], state[at + XV], state[at + XA]
            vv, va, aa = state[at + VV], state[at + VA], state[at + AA]
            vv += state[-1] * motion.initial_velocity[mode, axis]
            push = (1 - p) * motion.drift[axis]
            push += motion.flow_gain[mode] * flow[0, axis] + motion.flow_change_gain[mode] * flow[1, axis]
            for _ in range(count):
                step = push + p * v + c * a
                with_x, with_v = p * xv + c * xa, p * vv + c * va
                own = p * with_v + c * (p * va + c * aa) + stretch * motion.process[mode, axis]
                x, v, a = x + h * step, step, step - v
                xx, xa = xx + h * (2 * with_x + h * own), with_x + h * (own - with_v) - xv
                xv = with_x + h * own
                vv, va, aa = own, own - with_v, own - 2 * with_v + vv
            out = ahead.state[mode, axis]
            out[X], out[XX] = x, xx
            if whole:
                out[V], out[A], out[XV], out[XA], out[VV], out[VA], out[AA] = v, a, xv, xa, vv, va, aa


@lean_inner
def likelihood(ahead: Prediction, motion: Motion, excess: np.ndarray) -> float:
    """The probability density of `ahead.move`, to a spot with this excess of error."""
    modes, axes = len(motion.share), axis_count(motion.drift)
    density = 0.0
    for mode in range(modes):
        chi_squared, volume = 0.0, 1.0
        for axis in range(axes):
            spread = ahead.state[mode, axis, XX] + motion.noise[mode, axis] * (
                1 + motion.error_weight * excess[axis]
            )
            miss = ahead.move[axis] - ahead.state[mode, axis, X]
            ahead.spread[mode, axis] = spread
            chi_squared += miss * miss / spread
            volume *= 2 * math.pi * spread
        ahead.joint[mode] = 0.0
        # The last mode is the widest. The cap on it keeps a wild move from having no likelihood at all.
        if chi_squared < FAR or mode == modes - 1:
            ahead.joint[mode] = ahead.prior[mode] * math.exp(-0.5 * min(chi_squared, 200)) / math.sqrt(volume)
        if mode == modes - 1 and motion.tail > 0:
            student = TAIL_PEAK[axes] / (1 + min(chi_squared, 1e30) / (4 - axes)) ** 2 / math.sqrt(volume)
            ahead.joint[mode] += motion.tail * (ahead.prior[mode] * student - ahead.joint[mode])
        density += ahead.joint[mode]
    return density


@lean_inner
def update(sums: np.ndarray, ahead: Prediction, weight: float) -> None:
    """Update each mode with the compared spot, and add its weighted moments to the sums."""
    modes, axes = len(ahead.prior), axis_count(ahead.move)
    likeliest = 0.0
    for mode in range(modes):
        likeliest = max(likeliest, ahead.joint[mode])
    for mode in range(modes):
        w = weight * ahead.joint[mode]
        if w < NEGLIGIBLE * weight * likeliest:
            continue
        sums[PER_AXIS * axes + mode] += w
        for axis in range(axes):
            s, at = ahead.state[mode, axis], PER_AXIS * axis
            miss, precision = ahead.move[axis] - s[X], 1 / ahead.spread[mode, axis]
            xx, xv, xa = s[XX], s[XV], s[XA]
            kx, kv, ka = xx * precision, xv * precision, xa * precision
            x, v, a = (kx - 1) * miss, s[V] + kv * miss, s[A] + ka * miss
            sums[at + X] += w * x
            sums[at + V] += w * v
            sums[at + A] += w * a
            sums[at + XX] += w * (xx - kx * xx + x * x)
            sums[at + XV] += w * (xv - kx * xv + x * v)
            sums[at + XA] += w * (xa - kx * xa + x * a)
            sums[at + VV] += w * (s[VV] - kv * xv + v * v)
            sums[at + VA] += w * (s[VA] - kv * xa + v * a)
            sums[at + AA] += w * (s[AA] - ka * xa + a * a)


@lean_inner
def collapse(sums: np.ndarray, axes: int) -> None:
    """Turn the sums of `update` into a state."""
    total = TINY
    for k in range(PER_AXIS * axes, len(sums)):
        total += sums[k]
    scale = 1 / total
    for k in range(len(sums)):
        sums[k] *= scale
    for at in range(0, PER_AXIS * axes, PER_AXIS):
        x, v, a = sums[at + X], sums[at + V], sums[at + A]
        sums[at + XX] -= x * x
        sums[at + XV] -= x * v
        sums[at + XA] -= x * a
        sums[at + VV] -= v * v
        sums[at + VA] -= v * a
        sums[at + AA] -= a * a


class Variants(NamedTuple):
    """The settings that learning searches over, as in `Motion`, for several motions along a first axis."""

    persistence: np.ndarray
    acceleration_gain: np.ndarray
    flow_gain: np.ndarray
    flow_change_gain: np.ndarray
    process: np.ndarray
    noise: np.ndarray
    transition: np.ndarray
    error_weight: np.ndarray

    def first(self, base: Motion) -> Motion:
        """The base with the first variant's settings."""
        settings: dict[str, Any] = {name: values[0] for name, values in self._asdict().items()}
        settings["error_weight"] = float(self.error_weight[0])
        return base._replace(**settings)


def filter_paths(paths: Paths, motion: Motion) -> tuple[np.ndarray, np.ndarray]:
    """Each move's log-likelihood given the moves before it, and the probabilities of its modes."""
    only = Variants._make(np.array([getattr(motion, name)], float) for name in Variants._fields)
    each, modes = filter_variants(paths, motion, only)
    return each[0], modes


def filter_variants(paths: Paths, base: Motion, variants: Variants) -> tuple[np.ndarray, np.ndarray]:
    """The same with a row of log-likelihoods for each variant. The modes are the last one's."""
    count, first = len(variants.error_weight), variants.first(base)
    density, parts = np.ones((count, len(paths.steps))), min(thread_count(), count)

    def filtered(part: int) -> np.ndarray:
        modes = np.empty((len(paths.steps), len(base.share)))
        ahead, state = blank_prediction(first), np.zeros(state_size(first))
        _filter(
            paths.steps,
            paths.move,
            paths.covariates,
            first,
            variants,
            part,
            parts,
            ahead,
            state,
            density,
            modes,
        )
        return modes

    modes = list(thread_map(filtered, range(parts)))[(count - 1) % parts] if parts > 1 else filtered(0)
    return np.log(density), modes


@lean_kernel
def _filter(
    steps: np.ndarray, move: np.ndarray, covariates: Covariates, base: Motion, v: Variants,
    first: int, stride: int, ahead: Prediction, state: np.ndarray, density: np.ndarray, modes: np.ndarray
) -> None:  # fmt: skip
    axes = axis_count(base.drift)
    for k in range(first, len(density), stride):
        motion = Motion(
            persistence=v.persistence[k],
            acceleration_gain=v.acceleration_gain[k],
            flow_gain=v.flow_gain[k],
            flow_change_gain=v.flow_change_gain[k],
            process=v.process[k],
            noise=v.noise[k],
            transition=v.transition[k],
            share=base.share,
            drift=base.drift,
            initial_velocity=base.initial_velocity,
            initial_acceleration=base.initial_acceleration,
            initial_flow_gain=base.initial_flow_gain,
            error_weight=v.error_weight[k],
            tail=base.tail,
        )
        for row in range(len(steps)):
            if steps[row] == 0:
                begin(state, motion, covariates, row)
            else:
                predict(state, motion, covariates.flow[row - 1], steps[row], ahead, as_bool(True))
                for axis in range(axes):
                    ahead.move[axis] = move[row, axis]
                density[k, row] = likelihood(ahead, motion, covariates.excess[row])
                clear(state)
                update(state, ahead, 1 / density[k, row])
                collapse(state, axes)
            for mode in range(modes.shape[1]):
                modes[row, mode] = state[PER_AXIS * axes + mode]
