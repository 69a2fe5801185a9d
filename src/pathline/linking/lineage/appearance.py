"""Weighs what size, brightness, shape and overlap say about an event, as likelihood ratios against chance."""

from typing import NamedTuple

import numpy as np
from scipy.special import entr, softmax

from pathline.linking.lineage.densities import PRIOR_COUNT, Student, log_ratios
from pathline.linking.lineage.graph import Graph, Objects

LEAST_VARIANCE = 1e-3  # of a principal component of the standardised features; below it they are redundant
FIT_STEPS = 5  # of EM for a Student's t
OVERLAPS = np.array([1e-9, 0.1, 0.25, 0.4, 0.55, 0.7, 0.85])  # limits of classes of intersection over union
ANGLES = np.radians([5, 10, 20, 35, 60])  # limits of classes of the angle between a split and the long axis
STEPS = 2.0 ** np.arange(0, 4)  # limits of classes of a step's length, in typical steps
BRISK = 9.0  # the variance of a brisk change, in that of a steady one
# Of steady, swelling and shrinking links: in mid-life, just after a branch, and just before one.
FIRST_WEIGHTS = np.array([[0.9, 0.05, 0.05], [0.4, 0.4, 0.2], [0.4, 0.2, 0.4]])
ANGLE_SHARES = np.diff([0, *ANGLES, np.pi / 2]) / (np.pi / 2)


class Appearance(NamedTuple):
    """The objects' features, whitened."""

    objects: Objects
    features: np.ndarray
    log_density: np.ndarray  # of each object's features among all objects'
    per_mass: np.ndarray  # the features' slopes against log mass
    change: Student  # along the links that were given


def appearance_of(objects: Objects, linked: Graph) -> Appearance:
    """Prepare the features.

    Redundant ones, such as an area and a radius, count once. Those of clipped objects are unknown.
    """
    features = objects.appearance
    if objects.clipped is not None:
        features = np.where(objects.clipped[:, None], np.nan, features)
    known = np.isfinite(features).all(axis=1)
    if features.shape[1] and known.sum() > features.shape[1] + 1:
        features = (features - features[known].mean(axis=0)) / (features[known].std(axis=0) + 1e-300)
        variance, axes = np.linalg.eigh(features[known].T @ features[known] / known.sum())
        features = features @ (axes / np.sqrt(np.abs(variance) + 1e-300))[:, variance > LEAST_VARIANCE]
    else:
        features = features[:, :0]
    size, changes = features.shape[1], features[linked.target] - features[linked.source]
    among, change = Student.around(0, np.eye(size)), Student.around(0, np.eye(size) / 4)
    for _ in range(FIT_STEPS):
        among, change = (
            among.fitted(features, np.ones(len(known))),
            change.fitted(changes, linked.probability),
        )
    per_mass = np.zeros(size)
    if objects.mass is not None and size:
        log_mass = np.log(objects.mass[known]) - np.log(objects.mass[known]).mean()
        per_mass = log_mass @ features[known] / (log_mass @ log_mass + 1e-300)
    return Appearance(objects, features, among.log_density(features), per_mass, change)


class LinkValues(NamedTuple):
    """The appearance of candidate links."""

    change: np.ndarray
    by_chance: np.ndarray  # the log density of the later object's features
    overlap: np.ndarray  # its class
    phase: np.ndarray  # a row of FIRST_WEIGHTS
    step: np.ndarray  # the class of its innovation


class SplitValues(NamedTuple):
    """The appearance of candidate splits."""

    change: np.ndarray  # from the whole to its parts put together
    difference: np.ndarray  # between the parts
    by_chance: np.ndarray
    overlap: np.ndarray  # the class of the whole's overlap with both parts
    angle: np.ndarray  # its class


def link_values(
    seen: Appearance, source: np.ndarray, target: np.ndarray, phase: np.ndarray, innovation: np.ndarray
) -> LinkValues:
    """Measure what `LinkAppearance` weighs."""
    change = seen.features[target] - seen.features[source]
    return LinkValues(
        change,
        seen.log_density[target],
        _overlap(seen.objects, source, target[:, None]),
        phase,
        np.searchsorted(STEPS, innovation),
    )


def split_values(
    seen: Appearance, whole: np.ndarray, parts: np.ndarray, share: np.ndarray, apart: np.ndarray
) -> SplitValues:
    """Measure what `SplitAppearance` weighs.

    `share` is the second part's share q of the mass, and `apart` the vector from the first to it.

    log(m1 + m2) = (1 - q) log m1 + q log m2 + H(q), with H the entropy; so the change is 0 if mass is kept.
    A part whose features are unknown is taken to be like the other.
    """
    first, second = seen.features[parts.T]
    difference = second - first
    mean = np.where(np.isnan(difference), np.fmax(first, second), first + share[:, None] * difference)
    together = mean + np.outer(entr(share) + entr(1 - share), seen.per_mass)
    angle = np.zeros(len(whole), int)
    if seen.objects.orientation is not None and apart.shape[1] > 1:
        turn = np.arctan2(apart[:, 1], apart[:, 0]) - seen.objects.orientation[whole]
        angle = np.searchsorted(ANGLES, np.abs((turn + np.pi / 2) % np.pi - np.pi / 2))
    by_chance, overlap = np.nansum(seen.log_density[parts], axis=1), _overlap(seen.objects, whole, parts)
    return SplitValues(together - seen.features[whole], difference, by_chance, overlap, angle)


class LinkAppearance(NamedTuple):
    """How an object changes from one frame to the next: a mixture of Student's t laws.

    Most changes are slight. But a cell condenses before it divides and swells afterwards, and moves
    farther at both times. Were that left to the tails of one law, two newborn sisters would be better
    explained by one of them dividing again.
    """

    changes: tuple[Student, ...]  # steady, swelling, shrinking
    weights: np.ndarray  # (phases, changes)
    overlap: np.ndarray  # log ratios, (phases, classes)
    step: np.ndarray  # log ratios against all links, (changes, classes)

    @classmethod
    def first(cls, seen: Appearance) -> "LinkAppearance":
        """Make the first guess, in which overlap counts for nothing."""
        scatter = BRISK * seen.change.scatter
        brisk = (Student.around(sign * np.log(2) / 2 * seen.per_mass, scatter) for sign in (1, -1))
        return cls(
            (seen.change, *brisk),
            FIRST_WEIGHTS,
            np.zeros((len(FIRST_WEIGHTS), len(OVERLAPS) + 1)),
            np.zeros((3, len(STEPS) + 1)),
        )

    def log_ratio(self, values: LinkValues) -> np.ndarray:
        """Return each candidate's log-likelihood ratio, which is 0 where nothing is known."""
        terms = self._terms(values)
        greatest = terms.max(axis=0)  # SciPy's `logsumexp` takes longer than all the rest
        return (
            greatest
            + np.log(np.exp(terms - greatest).sum(axis=0))
            + self.overlap[values.phase, values.overlap]
        )

    def fitted(self, values: LinkValues, chance: np.ndarray, nearness: np.ndarray) -> "LinkAppearance":
        """Do the M-step. `nearness` is each candidate's log density by position alone."""
        if not values.change.shape[1] and not values.overlap.any():
            return self
        shares = softmax(self._terms(values), axis=0) * chance
        phases = values.phase == np.arange(len(FIRST_WEIGHTS))[:, None]
        counts = phases @ shares.T + PRIOR_COUNT * FIRST_WEIGHTS
        steps = np.bincount(values.step, chance, len(STEPS) + 1) + 1
        return LinkAppearance(
            tuple(law.fitted(values.change, share) for law, share in zip(self.changes, shares, strict=True)),
            counts / counts.sum(axis=1, keepdims=True),
            np.array([_overlap_ratios(values.overlap[of], chance[of], nearness[of]) for of in phases]),
            np.array([log_ratios(values.step, share, steps / steps.sum()) for share in shares]),
        )

    def _terms(self, values: LinkValues) -> np.ndarray:
        features = np.nan_to_num([law.log_density(values.change) - values.by_chance for law in self.changes])
        return (
            np.log(self.weights.T).take(values.phase, axis=1) + features + self.step.take(values.step, axis=1)
        )


class SplitAppearance(NamedTuple):
    """How the parts of a split resemble the whole, and each other."""

    change: Student
    difference: Student
    overlap: np.ndarray
    angle: np.ndarray | None  # None if objects have no orientation

    @classmethod
    def first(cls, seen: Appearance) -> "SplitAppearance":
        """Guess that mass is kept to about a quarter, and that parts are a little alike."""
        scatter = seen.change.scatter + np.eye(len(seen.per_mass)) / 2
        change = Student.around(0, scatter + np.outer(seen.per_mass, seen.per_mass) / 16)
        angle = None if seen.objects.orientation is None else np.zeros(len(ANGLE_SHARES))
        return cls(change, Student.around(0, 2 * scatter), np.zeros(len(OVERLAPS) + 1), angle)

    def log_ratio(self, values: SplitValues) -> np.ndarray:
        """Return each candidate's log-likelihood ratio, which is 0 where nothing is known."""
        features = self.change.log_density(values.change)
        features += np.nan_to_num(self.difference.log_density(values.difference))
        angle = 0 if self.angle is None else self.angle[values.angle]
        return np.nan_to_num(features - values.by_chance) + self.overlap[values.overlap] + angle

    def fitted(self, values: SplitValues, chance: np.ndarray, nearness: np.ndarray) -> "SplitAppearance":
        """Do the M-step, as for links."""
        return SplitAppearance(
            self.change.fitted(values.change, chance),
            self.difference.fitted(values.difference, chance, centred=True),
            _overlap_ratios(values.overlap, chance, nearness),
            None if self.angle is None else log_ratios(values.angle, chance, ANGLE_SHARES),
        )


def _overlap(objects: Objects, one: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the class of each object's intersection over union with a row of others."""
    if objects.overlap is None or objects.mass is None or not len(one):
        return np.zeros(len(one), int)
    shared = sum(objects.overlap[np.minimum(one, other), np.maximum(one, other)] for other in others.T)
    return np.searchsorted(OVERLAPS, shared / (objects.mass[one] + objects.mass[others].sum(axis=1) - shared))


def _overlap_ratios(classes: np.ndarray, chance: np.ndarray, nearness: np.ndarray) -> np.ndarray:
    """Weigh overlap against false candidates that are as near, so that distance does not count twice."""
    count = len(OVERLAPS) + 1
    if not classes.any():
        return np.zeros(count)
    false = np.maximum(1 - chance, 0) * np.exp(nearness - nearness.max())
    null = np.bincount(classes, false / (false.sum() + 1e-300) * chance.sum(), count) + PRIOR_COUNT / count
    return log_ratios(classes, chance, null / null.sum())
