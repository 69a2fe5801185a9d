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
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pathline.compiled import as_int, lean_inner, lean_kernel
from pathline.linking.motion.paths import MOST_AXES, Paths
from pathline.records import Record, record_type
from pathline.threads import thread_count, thread_map

# The main mode, a second one and the manoeuvre.
MOST_MODES = 3
# This keeps a sum of weights from being zero.
TINY = 1e-300
# A mode this much less likely than another adds nothing to their collapsed state.
NEGLIGIBLE = 1e-6
# Beyond this chi-squared a mode explains nothing.
FAR = 60.0
# No move is less likely than this, beside the likeliest in the widest mode.
FLOOR = 1e-60
# The tail is Student's t with 4 - axes degrees of freedom. Its peak over the normal law's, by axes:
TAIL_PEAK = (0.0, 0.9213, 1.0, 1.5958)
# A thread is worth waking for this many steps of the filter.
STEPS_PER_THREAD = 4000

# The three means and six covariances along one axis. The position counts from the last spot taken in.
MOMENTS = ("x", "v", "a", "xx", "xv", "xa", "vv", "va", "aa")
STATE = record_type(
    "newborn",  # 1 for a newborn, whose step's variance depends on the mode
    mode=(float, MOST_MODES),  # the probability of each
    axis=(record_type(*MOMENTS), MOST_AXES),
)
# A `Motion`, with room for one state's prediction in every mode and for its comparison with one spot.
FILTER = record_type(
    "initial_flow_gain",
    "error_weight",
    "tail",
    "tail_peak",
    modes=int,
    axes=int,
    axis=(record_type("drift", "initial_acceleration", "move"), MOST_AXES),
    mode=(
        record_type(
            *("persistence", "acceleration_gain", "flow_gain", "flow_change_gain", "share"),
            "prior",  # the mode's predicted probability
            "peak",  # that, times the greatest density of its normal law
            "joint",  # that, times the density of the move
            entered=(float, MOST_MODES),  # the chance of coming from each mode to this one
            axis=(record_type("process", "noise", "initial_velocity", *MOMENTS, "precision"), MOST_AXES),
        ),
        MOST_MODES,
    ),
)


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
        """Return the standard deviation of an unknown particle's step, along each axis."""
        return np.sqrt(self.share @ self.initial_velocity)


def filters_of(motion: Motion) -> np.ndarray:
    """Pack the motion for the kernels: one FILTER, or one for each of its `Variants`."""
    modes, axes = motion.process.shape[-2:]
    filters = np.zeros(np.size(motion.error_weight), FILTER)
    filters["modes"], filters["axes"], filters["tail_peak"] = modes, axes, motion.tail * TAIL_PEAK[axes]
    by_mode = filters["mode"][:, :modes]
    by_mode["entered"][..., :modes] = np.swapaxes(motion.transition, -1, -2)
    for part, names in (
        (filters, ("initial_flow_gain", "error_weight", "tail")),
        (filters["axis"][:, :axes], ("drift", "initial_acceleration")),
        (by_mode, ("persistence", "acceleration_gain", "flow_gain", "flow_change_gain", "share")),
        (by_mode["axis"][..., :axes], ("process", "noise", "initial_velocity")),
    ):
        for name in names:
            part[name] = getattr(motion, name)
    return filters


@lean_inner
def axis_count(kalman: Record) -> int:
    """Return the number of axes. Knowing its bounds, the compiler unrolls the loops over them."""
    return MOST_AXES if kalman.axes > 2 else 2 if kalman.axes == 2 else 1


@lean_inner
def clear(state: Record) -> None:
    """Make the state ready for `update`."""
    state.newborn = 0.0
    for mode in range(MOST_MODES):
        state.mode[mode] = 0.0
    for axis in range(MOST_AXES):
        s = state.axis[axis]
        s.x = s.v = s.a = s.xx = s.xv = s.xa = s.vv = s.va = s.aa = 0.0


@lean_inner
def begin(state: Record, kalman: Record, sighting: Record) -> None:
    """Set the state of a particle that is seen for the first time."""
    clear(state)
    for axis in range(axis_count(kalman)):
        s, along, seen = state.axis[axis], kalman.axis[axis], sighting.axis[axis]
        s.v = along.drift + kalman.initial_flow_gain * seen.flow
        s.xx = kalman.mode[0].axis[axis].noise * (1 + kalman.error_weight * seen.excess)
        s.aa = along.initial_acceleration
    for mode in range(MOST_MODES):
        state.mode[mode] = kalman.mode[mode].share
    state.newborn = 1.0


@lean_inner
def predict(state: Record, kalman: Record, sighting: Record, steps: float) -> None:
    """Carry the state on from a sighting by `steps` of time. Within a gap the mode does not change."""
    count = as_int(steps + 0.5) if steps > 1 else as_int(steps > 0)
    h = steps / count if count else 1.0
    for number in range(kalman.modes):
        mode, prior = kalman.mode[number], 0.0
        for last in range(MOST_MODES):
            prior += state.mode[last] * mode.entered[last]
        mode.prior, p, c, stretch = prior, mode.persistence, mode.acceleration_gain, 1.0
        if h != 1:
            p, c = p**h, c * h
            stretch = h ** (2 * p - 1)
        for axis in range(axis_count(kalman)):
            s, out, seen = state.axis[axis], mode.axis[axis], sighting.axis[axis]
            x, v, a, xx, xv, xa, va, aa = s.x, s.v, s.a, s.xx, s.xv, s.xa, s.va, s.aa
            vv = s.vv + state.newborn * out.initial_velocity
            push = (1 - p) * kalman.axis[axis].drift
            push += mode.flow_gain * seen.flow + mode.flow_change_gain * seen.flow_change
            for _ in range(count):
                step = push + p * v + c * a
                with_x, with_v = p * xv + c * xa, p * vv + c * va
                own = p * with_v + c * (p * va + c * aa) + stretch * out.process
                x, v, a = x + h * step, step, step - v
                xx, xa = xx + h * (2 * with_x + h * own), with_x + h * (own - with_v) - xv
                xv = with_x + h * own
                vv, va, aa = own, own - with_v, own - 2 * with_v + vv
            out.x, out.v, out.a, out.xx, out.xv, out.xa = x, v, a, xx, xv, xa
            out.vv, out.va, out.aa = vv, va, aa
        _set_precision(kalman, mode, sighting, 0.0)


@lean_inner
def _set_precision(kalman: Record, mode: Record, sighting: Record, error_weight: float) -> None:
    """Work out how sharply the mode predicts the move to a spot with the sighting's stated error."""
    sharpness = 1.0
    for axis in range(axis_count(kalman)):
        s = mode.axis[axis]
        s.precision = 1 / (s.xx + s.noise * (1 + error_weight * sighting.axis[axis].excess))
        sharpness *= s.precision / (2 * math.pi)
    mode.peak = mode.prior * math.sqrt(sharpness)


@lean_inner
def likelihood(kalman: Record, sighting: Record) -> float:
    """Return the probability density of the filter's `move`, which ends at the sighting."""
    density = 0.0
    for number in range(kalman.modes):
        mode, chi_squared, joint = kalman.mode[number], 0.0, 0.0
        if kalman.error_weight > 0:
            _set_precision(kalman, mode, sighting, kalman.error_weight)
        for axis in range(axis_count(kalman)):
            s = mode.axis[axis]
            miss = kalman.axis[axis].move - s.x
            chi_squared += miss * miss * s.precision
        if chi_squared < FAR:
            joint = math.exp(-0.5 * chi_squared)
        # The last mode is the widest. Its floor keeps a wild move from having no likelihood at all.
        if number == kalman.modes - 1:
            base = 1 + chi_squared / (4 - kalman.axes)
            joint = (1 - kalman.tail) * joint + kalman.tail_peak / (base * base) + FLOOR
        mode.joint = mode.peak * joint
        density += mode.joint
    return density


@lean_inner
def update(sums: Record, kalman: Record, weight: float, density: float) -> None:
    """Update each mode with the move of that `likelihood`, and add its weighted moments to the sums."""
    for number in range(kalman.modes):
        mode = kalman.mode[number]
        if mode.joint < NEGLIGIBLE * density:
            continue
        w = weight * mode.joint / density
        sums.mode[number] += w
        for axis in range(axis_count(kalman)):
            s, out = mode.axis[axis], sums.axis[axis]
            miss, xx, xv, xa = kalman.axis[axis].move - s.x, s.xx, s.xv, s.xa
            kx, kv, ka = xx * s.precision, xv * s.precision, xa * s.precision
            x, v, a = (kx - 1) * miss, s.v + kv * miss, s.a + ka * miss
            out.x += w * x
            out.v += w * v
            out.a += w * a
            out.xx += w * (xx - kx * xx + x * x)
            out.xv += w * (xv - kx * xv + x * v)
            out.xa += w * (xa - kx * xa + x * a)
            out.vv += w * (s.vv - kv * xv + v * v)
            out.va += w * (s.va - kv * xa + v * a)
            out.aa += w * (s.aa - ka * xa + a * a)


@lean_inner
def collapse(sums: Record, kalman: Record) -> None:
    """Turn the sums of `update` into a state."""
    total = TINY
    for mode in range(MOST_MODES):
        total += sums.mode[mode]
    scale = 1 / total
    for mode in range(MOST_MODES):
        sums.mode[mode] *= scale
    for axis in range(axis_count(kalman)):
        s = sums.axis[axis]
        x, v, a = s.x * scale, s.v * scale, s.a * scale
        s.x, s.v, s.a = x, v, a
        s.xx, s.xv, s.xa = s.xx * scale - x * x, s.xv * scale - x * v, s.xa * scale - x * a
        s.vv, s.va, s.aa = s.vv * scale - v * v, s.va * scale - v * a, s.aa * scale - a * a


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

    def over(self, base: Motion) -> Motion:
        """Return the base with all these settings, for `filter_variants`."""
        return base._replace(**self._asdict())

    def first(self, base: Motion) -> Motion:
        """Return the base with the first variant's settings."""
        settings: dict[str, Any] = {name: values[0] for name, values in self._asdict().items()}
        settings["error_weight"] = float(self.error_weight[0])
        return base._replace(**settings)


def filter_paths(paths: Paths, motion: Motion) -> tuple[np.ndarray, np.ndarray]:
    """Return each move's log-likelihood given the moves before it, and the probabilities of its modes."""
    each, modes = filter_variants(paths, motion)
    return each[0], modes


def filter_variants(paths: Paths, motion: Motion) -> tuple[np.ndarray, np.ndarray]:
    """Return a row of log-likelihoods for each of a motion's `Variants`, and the last one's modes."""
    filters, sightings = filters_of(motion), paths.sightings
    density = np.ones((len(filters), len(sightings)))
    parts = min(thread_count(), len(filters), 1 + density.size // STEPS_PER_THREAD)

    def filtered(bounds: tuple[int, int]) -> np.ndarray:
        part, modes = slice(*bounds), np.empty((len(sightings), len(motion.share)))
        _filter(paths.steps, sightings, filters[part], np.zeros(1, STATE)[0], density[part], modes)
        return modes

    bounds = pairwise(len(filters) * part // parts for part in range(parts + 1))
    *_, modes = (thread_map if parts > 1 else map)(filtered, bounds)
    return np.log(density), modes


@lean_kernel
def _filter(
    steps: np.ndarray,
    sightings: np.ndarray,
    filters: np.ndarray,
    state: Record,
    density: np.ndarray,
    modes: np.ndarray,
) -> None:
    for k in range(len(filters)):
        kalman = filters[k]
        for row in range(len(steps)):
            sighting = sightings[row]
            if steps[row] == 0:
                begin(state, kalman, sighting)
            else:
                predict(state, kalman, sightings[row - 1], steps[row])
                for axis in range(axis_count(kalman)):
                    kalman.axis[axis].move = sighting.axis[axis].position
                density[k, row] = found = likelihood(kalman, sighting)
                clear(state)
                update(state, kalman, 1.0, found)
                collapse(state, kalman)
            for mode in range(kalman.modes):
                modes[row, mode] = state.mode[mode]
