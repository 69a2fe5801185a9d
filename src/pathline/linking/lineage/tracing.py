"""Learns the lineage model by EM, and traces a whole table with it."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from pathline.linking.lineage.appearance import appearance_of
from pathline.linking.lineage.candidates import Candidates, nearby_edges, with_pairs
from pathline.linking.lineage.context import side_of, surroundings_of
from pathline.linking.lineage.exchanges import Weighed, with_exchanges
from pathline.linking.lineage.graph import LINK, Branching, Graph, Objects, keys, places
from pathline.linking.lineage.model import (
    Evidence,
    Measured,
    Model,
    first_model,
    gains_of,
    measured,
    refitted,
)
from pathline.linking.lineage.propagation import Events, decided, probabilities
from pathline.threads import single_threaded

ROUNDS = 3  # of learning and tracing; each sees the velocities and ages that the one before found
EM_STEPS = 6  # in a round
BLOCK = 30_000  # objects that are learned from, or weighed at once
ANCHOR = 2.0  # log odds that a given link has beyond its own, so that a tie stays as the linker left it
NEGLIGIBLE = 1e-7  # the probability of a candidate that is dropped
UNINSTRUCTIVE = 1e-5  # the probability of a candidate that EM leaves out
DISPUTED = 0.5  # the probability of a link that only one of two models makes
LEAST_PROBABILITY = 0.25  # of an event that is made


class _Problem(NamedTuple):
    """What stays the same in every round."""

    linked: Graph
    branching: Branching
    max_step: float  # in one step of the movie
    unit: np.ndarray  # the typical step along each axis
    anchored: bool = False  # whether the odds of the given links count as a prior


@single_threaded()
def trace(objects: Objects, linked: Graph, branching: Branching, max_step: float) -> Graph:
    """Find divisions and merges among linked objects. Links may be cut and rejoined on the way."""
    graph = linked
    if not len(linked.source):
        return graph
    unit, rounding = _typical_step(objects, linked)
    objects = objects._replace(position=objects.position / unit)
    around, appearance = surroundings_of(objects), appearance_of(objects, linked)
    problem, model = _Problem(linked, branching, max_step, unit), None
    for number in range(ROUNDS):
        sides = side_of(objects, around, graph), side_of(objects, around, graph.reversed())
        evidence = Evidence(objects, around, appearance, sides, rounding)
        model, sample = _learned(model or _first(evidence, linked), evidence, problem)
        found = _traced(
            model, evidence, problem, [sample] if len(objects.time) <= BLOCK else _blocks(evidence, problem)
        )
        # The linker knows more about motion. Where that matters most, it expects fewer errors than we do.
        if number == 0 and _expected_errors(found) > _expected_errors(linked):
            problem, model = problem._replace(anchored=True), None
        else:
            graph = found
    if problem.anchored:
        given = np.append(linked.probability, 1)[places(keys(*graph[:2]), keys(*linked[:2]))]
        graph = graph._replace(probability=np.minimum(graph.probability, given))
    return graph if objects.overlap is not None else _deferring(graph, linked)


def _deferring(graph: Graph, plain: Graph) -> Graph:
    """Defer to the linker, to which only a branch is news where there are no masks.

    So without any, its links stand; and a link between two ends that it left apart is in doubt.
    """
    if (graph.kind == LINK).all():
        return plain
    declined = (
        (graph.kind == LINK) & ~np.isin(graph.source, plain.source) & ~np.isin(graph.target, plain.target)
    )
    return graph._replace(probability=np.minimum(graph.probability, np.where(declined, DISPUTED, 1)))


def _expected_errors(graph: Graph) -> float:
    return float((1 - graph.probability[graph.kind == LINK]).sum())


def _gains(model: Model, evidence: Evidence, found: Measured, problem: _Problem) -> Events:
    """Add the given links' odds to the gains, be the edge a link or part of a division or a merge."""
    gains, (source, target, divisions, merges) = gains_of(model, evidence, found), found.candidates
    if not problem.anchored:
        return gains
    odds = logit(np.clip(problem.linked.probability, 0.5, 1 - NEGLIGIBLE)) + ANCHOR
    prior = np.append(odds, 0)[places(keys(source, target), keys(*problem.linked[:2]))]
    return Events(
        gains.links + prior,
        gains.divisions + prior[divisions].sum(axis=1),
        gains.merges + prior[merges].sum(axis=1),
    )


def _typical_step(objects: Objects, linked: Graph) -> tuple[np.ndarray, float]:
    """Return a unit for each axis, one for both x and y, and the variance of rounding in those units."""
    at = objects.position
    steps = np.abs(
        at[linked.target] - at[linked.source] - np.median(np.diff(at[np.c_[linked[:2]]], axis=1), 0)
    )
    grain = np.array([np.diff(np.unique(axis)).min(initial=np.ptp(axis) or 1) for axis in at.T])
    grain = np.minimum(grain, np.maximum(steps.max(axis=0), 1e-3 * grain))
    unit = np.maximum(np.sqrt(np.pi / 2) * steps.mean(axis=0), grain / 2)
    unit[:2] = unit[:2].mean()
    return unit, float(np.mean((grain / unit) ** 2) / 6)


def _first(evidence: Evidence, linked: Graph) -> Model:
    """Guess the first model.

    Were they splits, tracks that start or end would do so next to their siblings.
    """
    (time, at, *_), nearest = evidence.objects, evidence.around.neighbours[:, 0]
    rates, separations = [], []
    for ends, last in ((linked.source, time[-1]), (linked.target, time[0])):
        loose = (np.bincount(ends, minlength=len(time)) == 0) & (time != last)
        rates.append((loose.sum() + 1) / ((time != last).sum() + 2))
        loose &= nearest >= 0
        apart = np.linalg.norm(at[loose] - at[nearest[loose]], axis=1)
        separations.append(float(np.median(apart)) if len(apart) else 1.0)
    return first_model(evidence, (rates[0], rates[1]), (separations[1], separations[0]))


def _candidates(evidence: Evidence, problem: _Problem, sources: np.ndarray) -> Candidates:
    time, at, *_ = objects = evidence.objects
    source, target = nearby_edges(objects, evidence.around.frames, evidence.sides, problem.linked, sources)
    speed = np.linalg.norm((at[target] - at[source]) * problem.unit, axis=1) / (time[target] - time[source])
    kept = speed <= problem.max_step
    return with_pairs(objects, source[kept], target[kept], problem.branching)


def _learned(model: Model, evidence: Evidence, problem: _Problem) -> tuple[Model, Measured]:
    """Run EM on frames that are spread over the table. Returns their candidates too: all, up to a BLOCK."""
    time = evidence.objects.time
    times = np.unique(time)[:-1]
    count = int(np.clip(len(times) * BLOCK // len(time), 1, len(times)))
    chosen = times[(2 * np.arange(count) + 1) * len(times) // (2 * count)]
    sources, targets = np.isin(time, chosen), np.isin(time, chosen + 1)
    found = sample = measured(evidence, _candidates(evidence, problem, sources))
    # Objects whose link comes from a frame outside the sample must not be taken for new.
    targets[problem.linked.target[~sources[problem.linked.source]]] = False
    for step in range(EM_STEPS):
        chances = probabilities(found.candidates, _gains(model, evidence, found, problem))
        model = refitted(model, evidence, found, chances, (sources, targets))
        if step == 0:
            found = measured(evidence, found.candidates.pruned(*(c > UNINSTRUCTIVE for c in chances)))
    return model, sample


def _blocks(evidence: Evidence, problem: _Problem) -> Iterator[Measured]:
    """Measure the candidates, a block of frames at a time."""
    block = np.searchsorted(evidence.objects.time, evidence.objects.time) // BLOCK
    return (
        measured(evidence, _candidates(evidence, problem, block == number)) for number in np.unique(block)
    )


def _traced(model: Model, evidence: Evidence, problem: _Problem, blocks: Iterable[Measured]) -> Graph:
    """Trace the whole table. Each block keeps its plausible candidates, to be weighed together."""
    parts, edges = [], 0
    for found in blocks:
        chances = probabilities(found.candidates, _gains(model, evidence, found, problem))
        kept = found.candidates.pruned(*(chance > NEGLIGIBLE for chance in chances))
        parts.append(kept._replace(divisions=kept.divisions + edges, merges=kept.merges + edges))
        edges += len(kept.source)
    candidates = Candidates._make(map(np.concatenate, zip(*parts, strict=True)))
    found = measured(evidence, candidates)
    gains = _gains(model, evidence, found, problem)
    chances = probabilities(candidates, gains)
    graph = decided(candidates, chances, LEAST_PROBABILITY)
    appearance = model.appearance.log_ratio(found.steps.appearance)
    return with_exchanges(
        evidence.objects, graph, Weighed(candidates, gains, chances, appearance), model.plain
    )
