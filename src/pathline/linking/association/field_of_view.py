"""What the kernels know of a block of spots, and the factors of a link's weight besides its motion."""

import math
from typing import Any, NamedTuple

import numpy as np

from pathline.compiled import lean_inner
from pathline.linking.association.frame_index import Index
from pathline.linking.motion.filter import Motion, axis_count
from pathline.linking.motion.paths import MOST_AXES, SIGHTING, Covariates
from pathline.records import Record, record_type

# Entries and exits are looked for over this many frames; longer gaps are too rare to matter.
BORDER_FRAMES = 2
# The chance that a spot looks nothing like its particle's last, as when two touch or an angle wraps round.
CHANGED_APPEARANCE = 0.01

# One direction of time, as seen from a frame.
DIRECTION = record_type(
    "pace",  # the time of one tick, which is negative going backward
    reachable=int,  # how many ticks a link may reach
)
# A frame that has spots. See `Timeline`.
FRAME = record_type(
    "clock",  # the time that has passed, in steps
    tick=int,  # counts the frames that were filmed, empty ones too
    step=int,  # counts the steps of the movie, filmed or not
    start=int,  # the frame's first spot
    stop=int,  # the next frame's first spot
    forward=DIRECTION,
    backward=DIRECTION,
    shift=(float, MOST_AXES),  # with `strain`, the summed affine displacements of the whole picture
    strain=(float, (MOST_AXES, MOST_AXES)),
    restart=int,  # 1 if all velocities change after this frame
)
# Element g of an array of these is about a particle's next sighting.
GAP = record_type(
    "exactly",  # the chance that it comes g ticks later, which is 0 for g = 0
    "later",  # the chance that it comes after that
)
# A spot, with the forward pass's running totals for it.
SPOT = record_type(
    "particles",  # the local density of real particles
    "clutter",  # the local density of clutter, weighed by the spot's own evidence
    "birth",  # the density of births
    "closed",  # the weight of its being clutter, or already continued
    "idle",  # the weight of its not being continued in the new frame
    "giving",  # the weight of its being continued there
    "taking",  # the weight of its continuing some track
    pair=np.int32,  # its latest pair as a target
    frame=np.int32,
    sighting=SIGHTING,
)
# How tracks begin and end, and a particle's step as `out_of_view` takes it.
BORDER = record_type(
    "birth",  # the share of a frame's particles that appear away from the border
    "death",
    "persistence",  # the mean over the modes
    axis=(
        record_type(
            "low",  # the field of view's edges
            "high",
            "first_spread",  # the standard deviation of an unknown particle's step
            "next_spread",  # that of a step, given the one beside it
            "step",  # scratch: the mean of the step in question
            "spread",  # scratch: its standard deviation
        ),
        MOST_AXES,
    ),
)


class Observations(NamedTuple):
    """The spots, in the index's order."""

    tree: Index
    frames: np.ndarray  # of FRAME
    frame: np.ndarray  # (n,) counts the frames that have spots
    position: np.ndarray  # (n, axes)
    covariates: Covariates
    particles: np.ndarray  # (n,) local density of real particles
    clutter: np.ndarray  # (n,) local density of clutter, weighed by the spot's own evidence
    features: np.ndarray  # (n, k) as standard normal scores


class StepMixture(NamedTuple):
    """A mixture of Gaussians for a newborn's first step. What the shares leave goes to the filter's law."""

    share: np.ndarray  # (k,)
    mean: np.ndarray  # (k, axes)
    variance: np.ndarray  # (k, axes)


class TrackPriors(NamedTuple):
    """How tracks begin, skip frames and end, and how well they keep their appearance."""

    border: Record  # a BORDER
    gaps: np.ndarray  # of GAP
    longest: int  # how many steps of the movie a link may span
    unlikely: float  # hypotheses less probable than this, given the frames so far, are dropped
    max_step: float  # per step of the movie
    first_steps: StepMixture
    correlation: np.ndarray  # (k,) correlation of each feature from spot to spot
    scale: np.ndarray  # (k,) scale of what that leaves unexplained


def border_of(field: np.ndarray, motion: Motion, birth: float, death: float) -> Record:
    """Make a BORDER from the field's two corners, the motion and the rates."""
    border = np.zeros(1, BORDER)
    border["birth"], border["death"], border["persistence"] = birth, death, motion.share @ motion.persistence
    along = border["axis"][0, : field.shape[1]]
    along["low"], along["high"], along["first_spread"] = *field, motion.step_spread()
    unforeseen = (1 - motion.persistence**2)[:, None] * motion.initial_velocity + motion.noise
    along["next_spread"] = np.sqrt(motion.share @ unforeseen)
    return border[0]


def gaps_of(chances: np.ndarray) -> np.ndarray:
    """Make an array of GAP from the chances that a link skips 0, 1, 2, ... frames."""
    gaps = np.zeros(len(chances) + 1, GAP)
    gaps["exactly"][1:] = chances
    gaps["later"] = np.maximum(1 - np.cumsum(gaps["exactly"]), 0)
    return gaps


def appearance_ratio(
    earlier: np.ndarray, later: np.ndarray, correlation: np.ndarray, scale: np.ndarray
) -> Any:
    """Return how much likelier the later features are for the earlier ones' particle than for any other.

    The change follows Student's t with three degrees of freedom, so a sudden one vetoes nothing. Outside
    kernels, the features may have a second axis that runs over many links.
    """
    ratio = 1.0
    for k in range(len(correlation)):
        score = later[k]
        change = (score - correlation[k] * earlier[k]) / scale[k]
        base = 1 + change * change / 3
        ratio = ratio * math.sqrt(8 / (3 * math.pi)) * np.exp(0.5 * score * score) / (scale[k] * base * base)
    return ratio + CHANGED_APPEARANCE * (1 - ratio)


compiled_appearance_ratio = lean_inner(appearance_ratio)


@lean_inner
def first_step_density(mixture: StepMixture, kalman: Record, sighting: Record, usual: float) -> float:
    """Return the mixture's density at the move from a sighting, where the filter's law has `usual`."""
    density = usual
    for k in range(len(mixture.share)):
        chi_squared, volume = 0.0, 1.0
        for axis in range(axis_count(kalman)):
            step = kalman.axis[axis].move - kalman.initial_flow_gain * sighting.axis[axis].flow
            miss, variance = step - mixture.mean[k, axis], mixture.variance[k, axis]
            chi_squared += miss * miss / variance
            volume *= 2 * math.pi * variance
        density += mixture.share[k] * (math.exp(-0.5 * chi_squared) / math.sqrt(volume) - usual)
    return density


@lean_inner
def out_of_view(border: Record, gaps: np.ndarray, kalman: Record, spot: Record, direction: Record) -> float:
    """Return the chance that the particle is not seen again in that direction of time while in view."""
    never = gaps[direction.reachable].later
    chance, outside, rest = never, 0.0, never
    for ticks in range(1, min(direction.reachable, BORDER_FRAMES) + 1):
        odds, elapsed, gap = 1.0, ticks * direction.pace, gaps[ticks]
        for axis in range(axis_count(kalman)):
            along = border.axis[axis]
            at, spread = spot.sighting.axis[axis].position + elapsed * along.step, abs(elapsed) * along.spread
            room = min(at - along.low, along.high - at)
            if room < 3 * spread:
                odds *= 1 + math.exp(-1.7 * room / spread)  # within 1 % of the normal law, and quicker
        outside, rest = 1 - 1 / odds, gap.later
        chance += gap.exactly * outside
    return chance + outside * (rest - never)


@lean_inner
def birth_density(border: Record, gaps: np.ndarray, kalman: Record, spot: Record, frame: Record) -> float:
    """Return the density of births, which are common where a particle could have come from outside."""
    entering = out_of_view(border, gaps, kalman, spot, frame.backward)
    return spot.particles * (border.birth + (1 - border.birth) * entering)
