"""What the kernels know of a block of spots, and the factors of a link's weight besides its motion."""

import math
from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_inner, lean_kernel
from pathline.linking.association.frame_index import Index
from pathline.linking.motion.filter import axis_count
from pathline.linking.motion.paths import Covariates

# Entries and exits are looked for over this many frames; longer gaps are too rare to matter.
BORDER_FRAMES = 2
FORWARD, BACKWARD = 0, 1
# The chance that a spot looks nothing like its particle's last, as when two touch or an angle wraps round.
CHANGED_APPEARANCE = 0.01


class Frames(NamedTuple):
    """The frames that have spots. See `Timeline`."""

    tick: np.ndarray  # (frames,) counts the frames that were filmed, empty ones too
    step: np.ndarray  # (frames,) counts the steps of the movie, filmed or not
    clock: np.ndarray  # (frames,) the time that has passed, in steps
    pace: np.ndarray  # (2, frames) the time of one tick, forward and backward
    warp: np.ndarray  # (frames, axes, axes + 1) the summed affine displacements of the whole picture
    restart: np.ndarray  # (frames,) whether all velocities change after this frame


class Observations(NamedTuple):
    """The spots, in the index's order."""

    tree: Index
    frames: Frames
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

    birth: float  # share of a frame's particles that appear away from the border
    death: float
    gap: np.ndarray  # gap[g]: chance that the next sighting comes g ticks later; gap[0] is 0
    later: np.ndarray  # later[g]: chance that it comes after that
    reachable: np.ndarray  # (2, frames) how many ticks a link may reach, forward and backward
    longest: int  # and how many steps of the movie
    max_step: float  # per step of the movie
    first_steps: StepMixture
    correlation: np.ndarray  # (k,) correlation of each feature from spot to spot
    scale: np.ndarray  # (k,) scale of what that leaves unexplained


@lean_inner
def appearance_ratio(
    features: np.ndarray, correlation: np.ndarray, scale: np.ndarray, source: int, target: int
) -> float:
    """How much likelier the target's features are for the source's particle than for any other.

    The change follows Student's t with three degrees of freedom, so a sudden one vetoes nothing.
    """
    ratio = 1.0
    for k in range(len(correlation)):
        score = features[target, k]
        change = (score - correlation[k] * features[source, k]) / scale[k]
        student = 2 / (math.pi * math.sqrt(3) * scale[k] * (1 + change * change / 3) ** 2)
        ratio *= student * math.sqrt(2 * math.pi) * math.exp(0.5 * score * score)
    return ratio + CHANGED_APPEARANCE * (1 - ratio)


@lean_kernel
def appearance_ratios(
    features: np.ndarray,
    correlation: np.ndarray,
    scale: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    out: np.ndarray,
) -> None:
    """`appearance_ratio` for many links."""
    for link in range(len(out)):
        out[link] = appearance_ratio(features, correlation, scale, source[link], target[link])


@lean_inner
def first_step_density(mixture: StepMixture, step: np.ndarray, usual: float) -> float:
    """The mixture's density at a step, where the filter's law has the density `usual`."""
    density = usual
    for k in range(len(mixture.share)):
        chi_squared, volume = 0.0, 1.0
        for axis in range(axis_count(step)):
            chi_squared += (step[axis] - mixture.mean[k, axis]) ** 2 / mixture.variance[k, axis]
            volume *= 2 * math.pi * mixture.variance[k, axis]
        density += mixture.share[k] * (math.exp(-0.5 * chi_squared) / math.sqrt(volume) - usual)
    return density


@lean_inner
def out_of_view(
    observed: Observations, priors: TrackPriors, spot: int, step: np.ndarray, direction: int
) -> float:
    """The chance that the particle is not seen again (or, backward, was not seen before) while in view.

    `step` holds the mean and the standard deviation of its step along each axis.
    """
    field, frame = observed.tree.field, observed.frame[spot]
    reachable = priors.reachable[direction, frame]
    chance, outside = priors.later[reachable], 0.0
    for gap in range(1, min(reachable, BORDER_FRAMES) + 1):
        inside, elapsed = 1.0, gap * observed.frames.pace[direction, frame]
        for axis in range(axis_count(field[0])):
            at, spread = observed.position[spot, axis] + elapsed * step[0, axis], abs(elapsed) * step[1, axis]
            room = min(at - field[0, axis], field[1, axis] - at)
            if room < 3 * spread:
                inside /= 1 + math.exp(-1.7 * room / spread)  # within 1 % of the normal law, and quicker
        outside = 1 - inside
        chance += priors.gap[gap] * outside
    return chance + outside * (priors.later[min(reachable, BORDER_FRAMES)] - priors.later[reachable])
