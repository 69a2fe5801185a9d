"""What the kernels know of a block of spots, and the chances of entering and leaving its field."""

import math
from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_inner
from pathline.linking.association.frame_index import Index
from pathline.linking.motion.filter import Cues

# Entries and exits are looked for over this many frames; longer gaps are too rare to matter.
BORDER_FRAMES = 2
FORWARD, BACKWARD = 0, 1


class Scene(NamedTuple):
    """The spots, in the index's order."""

    tree: Index
    frame: np.ndarray  # (n,) counts the frames that have spots
    position: np.ndarray  # (n, axes)
    shift: np.ndarray  # (frames, axes) how far the whole picture has been moved
    cues: Cues
    particles: np.ndarray  # (n,) local density of real particles
    clutter: np.ndarray  # (n,) local density of clutter, weighed by the spot's own evidence
    looks: np.ndarray  # (n, k) as standard normal scores


class Rules(NamedTuple):
    """How tracks begin, skip frames and end, and how well they keep their looks."""

    birth: float  # share of a frame's particles that appear away from the border
    death: float
    gap: np.ndarray  # gap[g]: chance that the next sighting comes g frames later; gap[0] is 0
    later: np.ndarray  # later[g]: chance that it comes after that
    reachable: np.ndarray  # (2, frames) how many frames a link may reach, forward and backward
    max_step: float  # per unit of time
    likeness: np.ndarray  # (k,) correlation of each look from spot to spot
    scatter: np.ndarray  # (k,) scale of what that leaves unexplained


class Orders(NamedTuple):
    """An operator's corrections. All are empty when there are none."""

    after: np.ndarray  # (n,) the spot that must follow, or -1
    before: np.ndarray  # (n,) the spot that must precede, or -1
    first_cut: np.ndarray  # (n + 1,) into `cut`
    cut: np.ndarray  # spots that may not follow


@lean_inner
def allowed(orders: Orders, source: int, target: int) -> bool:
    """Whether the corrections leave this link open."""
    if len(orders.after) == 0:
        return True
    free = (orders.after[source] < 0 and orders.before[target] < 0) or orders.after[source] == target
    for k in range(orders.first_cut[source], orders.first_cut[source + 1]):
        free &= orders.cut[k] != target
    return free


@lean_inner
def alike(looks: np.ndarray, rules: Rules, source: int, target: int) -> float:
    """How much likelier the target's looks are for the source's particle than for any other.

    The change follows Student's t with three degrees of freedom, so a sudden one vetoes nothing.
    """
    ratio = 1.0
    for k in range(len(rules.likeness)):
        look = looks[target, k]
        change = (look - rules.likeness[k] * looks[source, k]) / rules.scatter[k]
        student = 2 / (math.pi * math.sqrt(3) * rules.scatter[k] * (1 + change * change / 3) ** 2)
        ratio *= student * math.sqrt(2 * math.pi) * math.exp(0.5 * look * look)
    return ratio


@lean_inner
def out_of_view(scene: Scene, rules: Rules, spot: int, step: np.ndarray, direction: int) -> float:
    """The chance that the particle is not seen again (or, backward, was not seen before) while in view.

    `step` holds the mean and the standard deviation of its step along each axis.
    """
    time, field, frame = scene.tree.time, scene.tree.field, scene.frame[spot]
    reachable = rules.reachable[direction, frame]
    chance, outside = rules.later[reachable], 0.0
    for gap in range(1, min(reachable, BORDER_FRAMES) + 1):
        inside, elapsed = 1.0, time[frame + gap if direction == FORWARD else frame - gap] - time[frame]
        for axis in range(field.shape[1]):
            at, spread = scene.position[spot, axis] + elapsed * step[0, axis], abs(elapsed) * step[1, axis]
            room = min(at - field[0, axis], field[1, axis] - at)
            if room < 3 * spread:
                inside /= 1 + math.exp(-1.7 * room / spread)  # within 1 % of the normal law, and quicker
        outside = 1 - inside
        chance += rules.gap[gap] * outside
    return chance + outside * (rules.later[min(reachable, BORDER_FRAMES)] - rules.later[reachable])
