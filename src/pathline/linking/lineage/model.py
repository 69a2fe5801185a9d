"""Gives the likelihood of links, divisions and merges, and its M-step.

Each event is weighed against its earlier objects ending and its later ones appearing from nowhere:

    link i -> j         s p(gap) p(d | u) p(d | w) / p(d) * A / (e_i b_j rho_j)
    division i -> j, k  h_i g_j g_k p(centre) 2 p(separation) * A / (e_i b_j rho_j b_k rho_k)

d is the step; u and w are the steps before and after it; s, e, b and h are the chances of going on, ending,
appearing and dividing; g says how like a newborn an object behaves; rho is the density of objects; and A
is the likelihood ratio of appearance and overlap. A merge is a division with time reversed.
"""

from typing import NamedTuple

import numpy as np

from pathline.linking.lineage.appearance import (
    Appearance,
    LinkAppearance,
    LinkValues,
    SplitAppearance,
    SplitValues,
    link_values,
    split_values,
)
from pathline.linking.lineage.candidates import Candidates
from pathline.linking.lineage.context import CLASSES, Side, Surroundings
from pathline.linking.lineage.densities import Hazard, ScaleMixture, Student, log_sphere
from pathline.linking.lineage.graph import Objects
from pathline.linking.lineage.propagation import Events

GAP_CLASSES = 8  # spans of 1, 2, 3-4, 5-8... steps
LEAST_SEPARATION = 0.1  # typical steps; it keeps the density of two objects at one place finite
FIRST_SEPARATION_SPREAD = 0.5  # of its log


class Evidence(NamedTuple):
    """All that the likelihood is given."""

    objects: Objects
    around: Surroundings
    appearance: Appearance
    sides: tuple[Side, Side]  # forwards, and backwards
    rounding: float  # the variance that rounded coordinates add to a step, along each axis


class Steps(NamedTuple):
    """The lengths of candidate links' innovations, and their changes in appearance."""

    span: np.ndarray
    plain: tuple[np.ndarray, np.ndarray]  # given the flow alone, forwards and backwards
    given: tuple[np.ndarray, np.ndarray]  # given also the step before, or the step after; NaN if none
    appearance: LinkValues


class Splits(NamedTuple):
    """The measures of candidate divisions, or of merges seen backwards."""

    whole: np.ndarray
    parts: np.ndarray  # (k, 2)
    span: np.ndarray
    centre: np.ndarray  # the distance of the parts' centre of mass from where the whole was expected
    log_separation: np.ndarray
    appearance: SplitValues


class Measured(NamedTuple):
    """The candidates, with what does not depend on the model."""

    candidates: Candidates
    steps: Steps
    splits: tuple[Splits, Splits]


class SplitModel(NamedTuple):
    """How objects divide, or merge."""

    hazard: Hazard
    newborn: Hazard
    centre: ScaleMixture
    log_separation: Student
    appearance: SplitAppearance


class Model(NamedTuple):
    """Lengths are in typical steps. Each pair is for the two directions of time."""

    plain: ScaleMixture
    given: tuple[ScaleMixture, ScaleMixture]
    gaps: np.ndarray
    appearance: LinkAppearance
    ends: tuple[Hazard, Hazard]  # ending, and appearing
    splits: tuple[SplitModel, SplitModel]  # dividing, and merging


def first_model(evidence: Evidence, rates: tuple[float, float], separations: tuple[float, float]) -> Model:
    """Make broad laws. `rates` are of tracks that end and that start; half of them are put down to splits."""
    dimensions = evidence.objects.position.shape[1]
    step = ScaleMixture.around(1.0, dimensions, evidence.rounding)
    splits = [
        SplitModel(
            Hazard.even(rate / 2, len(evidence.sides[0].splitting), CLASSES),
            Hazard.even(1.0, len(evidence.sides[0].arising), CLASSES),
            step,
            Student.around(np.log(max(separation, LEAST_SEPARATION)), FIRST_SEPARATION_SPREAD**2),
            SplitAppearance.first(evidence.appearance),
        )
        for rate, separation in zip(rates[::-1], separations, strict=True)
    ]
    ends = [Hazard.even(rate / 2, len(evidence.sides[0].ending), CLASSES) for rate in rates]
    gaps = 0.1 ** np.arange(GAP_CLASSES)
    appearance = LinkAppearance.first(evidence.appearance)
    return Model(step, (step, step), gaps, appearance, (ends[0], ends[1]), (splits[0], splits[1]))


def measured(evidence: Evidence, candidates: Candidates) -> Measured:
    """Measure the candidates. Innovations over a gap are divided by the root of its span."""
    (time, at, *_), (ahead, behind) = evidence.objects, evidence.sides
    source, target = candidates.source, candidates.target
    span = time[target] - time[source]
    velocity = (_columns(at, target) - _columns(at, source)) / span

    def innovation(expected: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.sqrt(((velocity - _columns(expected, rows)) ** 2).sum(axis=0) * span)

    plain = innovation(ahead.flow, source), innovation(-behind.flow, target)
    before, after = innovation(ahead.guided, source), innovation(-behind.guided, target)
    phase = np.where(ahead.fresh[source], 1, 2 * behind.fresh[target])
    return Measured(
        candidates,
        Steps(
            span, plain, (before, after), link_values(evidence.appearance, source, target, phase, plain[0])
        ),
        (
            _splits(evidence, ahead, source[candidates.divisions[:, 0]], target[candidates.divisions]),
            _splits(evidence, behind, target[candidates.merges[:, 0]], source[candidates.merges]),
        ),
    )


def _columns(vectors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return those rows as columns. NumPy is several times as fast along the long axis."""
    return vectors.T.take(rows, axis=1)


def _splits(evidence: Evidence, side: Side, whole: np.ndarray, parts: np.ndarray) -> Splits:
    time, at, _, mass, *_ = evidence.objects
    span = np.abs(time[parts[:, 0]] - time[whole])
    share = np.full(len(whole), 0.5) if mass is None else mass[parts[:, 1]] / mass[parts].sum(axis=1)
    if evidence.objects.clipped is not None:
        share[evidence.objects.clipped[parts].any(axis=1)] = 0.5
    first = _columns(at, parts[:, 0])
    apart = _columns(at, parts[:, 1]) - first
    centre = first + share * apart - _columns(at, whole) - _columns(side.expected(), whole) * span
    return Splits(
        whole,
        parts,
        span,
        np.sqrt((centre**2).sum(axis=0) / span),
        np.log((apart**2).sum(axis=0)[:, None] + evidence.rounding + LEAST_SEPARATION**2) / 2,
        split_values(evidence.appearance, whole, parts, share, apart.T),
    )


def gains_of(model: Model, evidence: Evidence, found: Measured) -> Events:
    """Return each candidate's log-likelihood ratio."""
    dimensions, log_density = evidence.objects.position.shape[1], evidence.around.log_density
    source, target, steps = found.candidates.source, found.candidates.target, found.steps
    ends = [
        np.minimum(h.chance(side.ending), 0.99) for h, side in zip(model.ends, evidence.sides, strict=True)
    ]

    def over(span: np.ndarray) -> np.ndarray:
        spans = np.arange(1, span.max(initial=1) + 1)
        kind = _gap_class(spans)
        return (np.log(model.gaps[kind] / 2.0 ** np.maximum(kind - 1, 0)) - dimensions / 2 * np.log(spans))[
            span - 1
        ]

    plain = [model.plain.log_density(innovation) for innovation in steps.plain]
    links = (plain[0] + plain[1]) / 2 + over(steps.span) + model.appearance.log_ratio(steps.appearance)
    for given, innovation, marginal in zip(model.given, steps.given, plain, strict=True):
        links += np.nan_to_num(given.log_density(innovation) - marginal)
    links += np.log((1 - ends[0]) / ends[0])[source] - (np.log(ends[1]) + log_density)[target]
    pairs = []
    for way, (law, splits) in enumerate(zip(model.splits, found.splits, strict=True)):
        if not len(splits.whole):
            pairs.append(np.empty(0))
            continue
        whole = np.log(law.hazard.chance(evidence.sides[way].splitting) / ends[way])
        newborn = law.newborn.chance(evidence.sides[1 - way].arising) / law.newborn.rate
        part = np.log(newborn / ends[1 - way]) - log_density
        gain = whole[splits.whole] + part[splits.parts[:, 0]] + part[splits.parts[:, 1]]
        gain += (
            law.centre.log_density(splits.centre)
            + over(splits.span)
            + law.appearance.log_ratio(splits.appearance)
        )
        gain += law.log_separation.log_density(splits.log_separation) + np.log(2) - log_sphere(dimensions)
        pairs.append(gain - dimensions * splits.log_separation[:, 0])
    return Events(links, *pairs)


def refitted(
    model: Model, evidence: Evidence, found: Measured, chances: Events, exposed: tuple[np.ndarray, np.ndarray]
) -> Model:
    """Do the M-step. `exposed` are the objects whose future, and whose past, the candidates cover."""
    candidates, steps, count = found.candidates, found.steps, len(evidence.objects.time)
    edges = chances.links.copy()
    for pairs, chance in zip(candidates[2:], chances[1:], strict=True):
        edges += np.bincount(pairs.ravel(), np.repeat(chance, 2), len(edges))
    ends, splits, given = [], [], []
    for way, side in enumerate(evidence.sides):
        law, of, chance = model.splits[way], found.splits[way], chances[1 + way]
        split = np.bincount(of.whole, chance, count)
        goes_on = np.bincount(candidates[way], edges, count) - split
        here, there = exposed[way], exposed[1 - way]
        ends.append(model.ends[way].fitted(side.ending.compress(here, 1), np.clip(1 - goes_on[here], 0, 1)))
        if len(chance):
            newborn = np.bincount(of.parts.ravel(), np.repeat(chance, 2), count)
            law = SplitModel(
                law.hazard.fitted(side.splitting.compress(here, 1), split[here]),
                law.newborn.fitted(evidence.sides[1 - way].arising.compress(there, 1), newborn[there]),
                law.centre.fitted(of.centre, chance),
                law.log_separation.fitted(of.log_separation, chance),
                law.appearance.fitted(of.appearance, chance, law.centre.log_density(of.centre)),
            )
        splits.append(law)
        known = np.isfinite(steps.given[way])
        given.append(model.given[way].fitted(steps.given[way][known], chances.links[known]))
    gaps = np.bincount(_gap_class(steps.span), chances.links, GAP_CLASSES) + 0.5
    return Model(
        model.plain.fitted(steps.plain[0], chances.links),
        (given[0], given[1]),
        gaps / gaps.sum(),
        model.appearance.fitted(steps.appearance, chances.links, model.plain.log_density(steps.plain[0])),
        (ends[0], ends[1]),
        (splits[0], splits[1]),
    )


def _gap_class(span: np.ndarray) -> np.ndarray:
    return np.minimum(np.ceil(np.log2(span)).astype(int), GAP_CLASSES - 1)
