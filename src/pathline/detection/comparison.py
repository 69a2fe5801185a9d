"""Proposals of one movie, compared by a learned chooser.

A proposal is a detector's objects in a few frames. It is described by what its objects are like, by which of
them last, move and move as one, by what they leave unexplained, and by how they lie among the others'.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from pathline.detection.network.instances import as_rows
from pathline.detection.network.level import Traits
from pathline.detection.network.runtime import run
from pathline.detection.network.survey import Detections, Survey

APART = 1e6  # pixels between the probed frames, so that one tree holds them all
SAME_PLACE = 0.4  # in sizes, within which two proposals have the same object
STILL = 0.12  # in sizes, within which an object has not moved
TOUCHING = 1.6  # in sizes, between the centres of what may be pieces of one thing
SPOT_FEATURES = 11
GAUSSIAN_FEATURE = 9  # the place among them of the probability that the spots are Gaussian
COLOURS = [Traits._fields.index(name) for name in ("red", "yellow")]


class ExpectedScore(NamedTuple):
    """What the chooser expects of a proposal."""

    quality: float  # its F1 against the wanted objects
    right: float  # the probability that this is about 0.9 or more


class Proposal:
    """A survey with each object's probability. `of_spots` is given for the Gaussian fit's alone."""

    def __init__(self, survey: Survey, chance: np.ndarray, of_spots: np.ndarray | None = None) -> None:
        self.survey, self.chance, self.of_spots = survey, chance, of_spots
        self.sure = survey.detections.take(np.flatnonzero(chance > 0.5))

    @property
    def gaussian(self) -> float:
        """The network's mean probability that the fitted spots are Gaussian."""
        return 0.0 if self.of_spots is None else float(self.of_spots[GAUSSIAN_FEATURE])

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(_rows(self.sure))

    def among(self, other: "Proposal") -> tuple[float, float]:
        """Give the share of its objects that the other has too, and the share that lie inside the other's."""
        ours, theirs = self.sure, other.sure
        if not len(ours.size) or not len(theirs.size):
            return 0.0, 0.0
        distance, near = other.tree.query(_rows(ours))
        way = (ours.place - theirs.place[near]) * np.exp(-1j * theirs.angle[near])
        inside = np.hypot(way.real / (theirs.length[near] + 2), way.imag / (theirs.width[near] + 2)) < 0.55
        same = distance < SAME_PLACE * np.minimum(ours.size, theirs.size[near]) + 1
        same &= abs(np.log(ours.size / theirs.size[near])) < np.log(2)
        return len(np.unique(near[same])) / len(same), float(np.mean(inside & (distance < APART / 2)))

    def agreement(self, other: "Proposal") -> float:
        """Give the F1 of one's objects against the other's."""
        count = len(self.sure.size)
        return 2 * self.among(other)[0] * count / max(count + len(other.sure.size), 1)


def _rows(detections: Detections) -> np.ndarray:
    return as_rows(detections.place + APART * detections.probe)


def _motion(sure: Detections, earlier: int, later: int) -> list[float]:
    """Describe how the objects of one probed frame go on in another."""
    one, other = (sure.take(np.flatnonzero(sure.probe == probe)) for probe in (earlier, later))
    if not len(one.size) or not len(other.size):
        return [0.0] * 8
    here, there = as_rows(one.place), as_rows(other.place)
    tree = KDTree(here)
    ahead, back = KDTree(there).query(here)[1], tree.query(there)[1]
    lasts, step = back[ahead] == np.arange(len(ahead)), (other.place[ahead] - one.place) / one.size
    unlike = abs(other.traits[ahead] - one.traits).mean(axis=1) + abs(np.log(other.size[ahead] / one.size))
    distance, near = (each[:, 0] for each in tree.query(here, [2]))
    pieces = np.flatnonzero(distance < TOUCHING * one.size)
    slip = abs(step[pieces] - step[near[pieces]]) / (abs(step[pieces]) + abs(step[near[pieces]]) + STILL)
    return [
        2 * lasts.sum() / (len(here) + len(there)),
        np.log(np.median(abs(step)) + 0.01) / 3,
        np.mean(abs(step) < STILL),
        3 * np.median(unlike),
        len(pieces) / len(here),
        np.mean(near[near[pieces]] == pieces) if len(pieces) else 0.0,
        np.median(slip) if len(pieces) else 0.5,
        1.0,
    ]


def _features(proposal: Proposal) -> np.ndarray:
    survey, chance, sure = proposal.survey, proposal.chance, proposal.sure
    detections, counts, weights = survey.detections, np.bincount(sure.probe, minlength=4), chance**2 + 1e-6
    traits = detections.traits if len(chance) else np.zeros((1, len(Traits._fields)))
    weights = weights if len(chance) else np.ones(1)
    mean = np.average(traits, axis=0, weights=weights)
    spread = np.sqrt(np.average((traits - mean) ** 2, axis=0, weights=weights))
    mean[COLOURS] = abs(mean[COLOURS])
    held = chance[chance > 0.5].sum()
    return np.concatenate(
        [
            [
                proposal.of_spots is not None,
                np.log(survey.scale) / 2,
                counts.min() / max(counts.max(), 1),
                counts.any(),
            ],
            np.log1p(np.array([counts.sum(), chance.sum(), len(chance)]) / len(counts)) / 3,
            [
                held / max(counts.sum(), 1),
                2 * held / (counts.sum() + chance.sum() + 0.1),
                chance.max(initial=0),
            ],
            mean,
            2 * spread,
            *(shares.sum(axis=0) for shares in (sure.explains, detections.explains)),
            _motion(sure, 1, 2),
            _motion(sure, 0, 3),
            survey.overall,
            np.zeros(SPOT_FEATURES) if proposal.of_spots is None else proposal.of_spots,
        ]
    )


def described(proposals: Sequence[Proposal]) -> tuple[np.ndarray, np.ndarray]:
    """Give the chooser's inputs: a row for each proposal, and one for each pair."""
    among = np.array([[one.among(other) for other in proposals] for one in proposals])
    own = np.array(
        [
            [
                np.log(r.survey.scale),
                np.log(np.median(r.sure.size) if len(r.sure.size) else 10 * r.survey.scale),
                np.log1p(len(r.sure.size)) / 2,
            ]
            for r in proposals
        ]
    )
    pairs = np.concatenate([among, among.swapaxes(0, 1), np.clip(own[:, None] - own, -3, 3) / 1.5], axis=2)
    return np.array([_features(proposal) for proposal in proposals], np.float32), pairs.astype(np.float32)


def verdicts_on(proposals: Sequence[Proposal]) -> list[ExpectedScore]:
    """Ask the chooser about each proposal of a movie."""
    each, pairs = described(proposals)
    return [ExpectedScore(*row) for row in expit(run("chooser", each=each, pairs=pairs)[0]).tolist()]
