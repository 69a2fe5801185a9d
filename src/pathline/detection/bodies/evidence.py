"""How well a reading explains a movie.

A body of contrast c and area A takes c^2 A from the sum of squares of the picture. That counts so far as the
body is an island, is solid, suits the filter, is the same at the neighbouring scales, and moves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pathline.detection.bodies.reading import Reading, radii_between
from pathline.detection.bodies.segmentation import Candidates

OPEN, CLOSED = 0.15, 0.5  # closures between which a ledge becomes an island
SOLID = 0.9  # the share of its ellipse that a solid body fills
CUT = 0.03  # what a candidate counts for if it runs into the border, as walls do
LARGE = 0.1  # the share of the frame from which more area is no more evidence
LARGEST = 0.25  # and from which a candidate is rather the arena than a body in it
WIDEST = {"local": 4.5, "scenery": 4.5, "level": np.inf}  # widths, in scales, that a filter sees whole
UNCONFIRMED = 0.2  # what a body counts for if no other scale shows it
STILL = 0.15  # of the movers' usual shift, below which a body is still;
STILL_WIDTHS = 0.012  # and likewise of its own width
MOVED_WIDTHS = 0.12  # by so much of its own width it has moved, however far larger ones go
TREMOR = 0.5  # pixels that are no motion either, where the movers go further than their own size
SHIMMER = 0.06  # and widths likewise, by which a glint seems to move
MINOR, WITHIN = 0.001, 1.3  # of the most evidence, for a candidate to count; radii that are inside it
NEARLY_STILL = 0.12  # where the movers' shift is below this share of their size, motion tells nothing
SHAPE_SPREAD = 0.4  # in the logarithms of elongation and of size, for which the evidence falls by e
PRIOR_SPREAD = 0.3
COUNT_POWER = 0.1  # of two readings that explain as much, the one with more bodies has parted neighbours
# Against the surroundings, nothing is assumed and nothing that rests is lost: the others must do better.
PRIOR = {"local": 1.0, "scenery": 0.95, "level": 0.35}


class Proposal(NamedTuple):
    """A reading's candidates in the probed frames."""

    reading: Reading
    bodies: Candidates
    frame: np.ndarray  # each one's place in the sample
    depth: np.ndarray  # the planes that each spans


class Motion(NamedTuple):
    """What counts as moving in this movie."""

    shift: float = 0.0  # in pixels
    floor: float = 1.0  # the weight of a body that stays put
    widths: float = STILL_WIDTHS  # the same shift, as a share of a body's own width

    def weight(self, bodies: Candidates) -> np.ndarray:
        """From `floor` for a body that is still, to 1 for a mover."""
        width = bodies.moments.axes()[1]
        still = np.clip(self.shift, self.widths * width, np.maximum(MOVED_WIDTHS * width, TREMOR))
        return self.floor + (1 - self.floor) / (1 + (still / np.maximum(bodies.shift, 1e-9)) ** 4)


def weighted_quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def energy(proposal: Proposal, frame_area: int) -> np.ndarray:
    """Each candidate's c^2 A, discounted for all but its motion and the other scales."""
    bodies, reading = proposal.bodies, proposal.reading
    length, width, _ = bodies.moments.axes()
    area = bodies.moments.area / proposal.depth
    closed = np.clip((bodies.closure - OPEN) / (CLOSED - OPEN), 0, 1) ** 2
    solid = np.minimum(area / (np.pi / 4 * length * width) / SOLID, 1) ** 3
    seen = 1 if reading.circles else np.minimum(WIDEST[reading.background] * reading.scale / width, 1) ** 1.5
    whole = (
        np.where(bodies.cut, CUT, 1)
        / (1 + area / (LARGE * frame_area))
        / (1 + (area / (LARGEST * frame_area)) ** 4)
    )
    return bodies.contrast**2 * bodies.moments.area * closed * solid * seen * whole


class Movers(NamedTuple):
    """The reading that explains most of the changes between frames, and how much each candidate explains."""

    proposal: Proposal
    changes: np.ndarray
    motion: Motion

    def share_within(self, other: Proposal, evidence: np.ndarray) -> float:
        """The share of those changes that lies in another reading's bodies."""
        rows, ours = np.flatnonzero(evidence > MINOR * evidence.max()), self.proposal.bodies.moments
        theirs = other.bodies.moments
        apart = 4 * max(ours.x.max(), ours.y.max(), theirs.x.max(), theirs.y.max(), 1)
        tree = KDTree(np.column_stack([theirs.x, theirs.y, apart * other.frame])[rows])
        near = rows[tree.query(np.column_stack([ours.x, ours.y, apart * self.proposal.frame]))[1]]
        inside = radii_between(other.bodies, near, ours.x, ours.y) < WITHIN
        return float(np.average(inside, weights=self.changes))


def movers_in(proposals: Sequence[Proposal], frame_area: int) -> Movers | None:
    """None if nothing changes."""
    most, movers = 0.0, None
    for proposal in proposals:
        size = proposal.bodies.moments.axes()[1] / 4
        moved = np.minimum(proposal.bodies.shift / size, 1)
        changes = energy(proposal, frame_area) * moved**2
        if changes.sum() > most:
            most, usual = changes.sum(), weighted_quantile(moved, changes, 0.5)
            shift = max(STILL * weighted_quantile(moved * size, changes, 0.5), TREMOR * usual**2)
            motion = Motion(
                shift, 1 / (1 + (usual / NEARLY_STILL) ** 4), max(STILL_WIDTHS, SHIMMER * usual**2)
            )
            movers = Movers(proposal, changes, motion)
    return movers


def agreement(proposal: Proposal, other: Proposal) -> np.ndarray:
    """For each candidate, from 0 to 1: whether another reading has one of its size in its place."""
    if not len(other.frame) or not len(proposal.frame):
        return np.zeros(len(proposal.frame))
    ours, theirs = proposal.bodies.moments, other.bodies.moments
    apart = 4 * max(ours.x.max(), ours.y.max(), 1)
    tree = KDTree(np.column_stack([theirs.x, theirs.y, apart * other.frame]))
    distance, near = tree.query(np.column_stack([ours.x, ours.y, apart * proposal.frame]))
    area = ours.area / proposal.depth
    growth = np.log((theirs.area / other.depth)[near] / area)
    return np.exp(
        -8 * distance**2 / area - growth**2 / 0.72
    )  # within a quarter of its side, and e^0.6 in area


def support(proposal: Proposal, others: Sequence[Proposal], frame_area: int) -> np.ndarray:
    """Each candidate's evidence if it moved, given the same reading at the neighbouring scales."""
    confirmed = np.mean([agreement(proposal, other) for other in others], axis=0) if others else 1.0
    return energy(proposal, frame_area) * (UNCONFIRMED + (1 - UNCONFIRMED) * confirmed)


def likeness(bodies: Candidates, evidence: np.ndarray, in_each_frame: float) -> float:
    """From 0 to 1. Things of one kind are alike in shape and size; their pieces, clumps and gaps are not.

    That a lone thing is like itself shows nothing, so the first in each frame counts with a prior spread.
    """
    length, width, _ = bodies.moments.axes()
    shapes, prior = np.log([length / width, np.sqrt(length * width)]), min(1 / in_each_frame, 1)
    variance = np.trace(np.cov(shapes, aweights=evidence, ddof=0))
    return float(np.exp(-np.sqrt((1 - prior) * variance + prior * PRIOR_SPREAD**2) / SHAPE_SPREAD))


def score(proposal: Proposal, evidence: np.ndarray) -> float:
    """A reading's evidence, from its candidates'."""
    total = float(evidence.sum())
    if total <= 0:
        return 0.0
    count = 1 / np.sum((evidence / total) ** 2)
    alike = likeness(proposal.bodies, evidence, count / len(np.unique(proposal.frame)))
    return PRIOR[proposal.reading.background] * alike * total * float(count**COUNT_POWER)
