"""Decides who is who after each encounter, by a beam search over the whole movie.

The paths are cut into stretches in which an object is alone and has no rival. Each stretch in turn goes to an
identity that is free. That costs the step from the identity's last stretch, and the surprise at the stretch's
looks, given the looks of all that the identity has had.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, softmax

from pathline.assignment.chains import roots
from pathline.linking.counted.candidates import Candidates
from pathline.linking.counted.selection import LOST, Selection, links_along
from pathline.linking.counted.steps import velocities

RIVAL = 6.0  # a step from one path to another that costs less than this is an encounter
BEAM = 200  # hypotheses
RECENT = 16  # stretches; a link's confidence is taken once so many more have been placed
VARIANTS = 4  # hypotheses that may agree on all the recent links, so that old doubts do not fill the beam
OTHER_CLUMP = 5.0  # the cost of entering one clump and leaving another
LONG = 6  # rows of a stretch whose halves show how looks change
DRIFT = 0.1  # of the variance of all looks, by which one object's differ between stretches at least
PRIOR_STRETCHES = 3.0  # the weight of the guess that looks change as much between halves as between frames
LOOKS_DEGREES = 4.0  # of Student's t


class Identified(NamedTuple):
    """The candidates that hold one object alone, in the order of time."""

    rows: np.ndarray
    particle: np.ndarray
    confidence: np.ndarray  # in the link from the particle's last such row


class Stretches(NamedTuple):
    """They are in the order of their first frames."""

    first: np.ndarray  # rows
    last: np.ndarray
    leaving: np.ndarray  # the velocity out of the first row, or NaN
    arriving: np.ndarray  # that into the last
    clumps: np.ndarray  # (2, stretches): the clump that it comes from and the one that it enters, or -1


class Looks(NamedTuple):
    """The stretches' mean looks, along axes on which they are independent."""

    mean: np.ndarray
    variance: np.ndarray  # of each mean, about its object's
    between: np.ndarray  # the variance among the objects


class Beam(NamedTuple):
    """Each array has a row for each hypothesis."""

    cost: np.ndarray
    last: np.ndarray  # each identity's last stretch, or -1
    velocity: np.ndarray  # at the end of that
    weight: np.ndarray  # the sum of the precisions of its stretches' looks
    total: np.ndarray  # the sum of those looks, so weighted
    recent: np.ndarray  # the stretch before each of the latest ones


def identified(candidates: Candidates, selection: Selection) -> Identified:
    """Give each candidate that holds one object its particle, and the probability of its link."""
    rows, before = np.flatnonzero(selection.inside == 1), _unrivalled(selection)
    first, stretch = np.unique(
        roots(np.where(before < 0, np.arange(len(before)), before))[rows], return_inverse=True
    )
    if not len(rows):
        return Identified(rows, rows, np.empty(0))
    last = np.zeros_like(first)
    np.maximum.at(last, stretch, rows)
    into, out = velocities(candidates, before)
    stretches = Stretches(first, last, out[first], into[last], _clumps(selection)[[[0], [1]], [first, last]])
    looks = _looks(candidates.looks[rows], stretch)
    previous, chance = _searched(candidates, selection, stretches, looks)
    particle = np.unique(roots(np.where(previous < 0, np.arange(len(first)), previous)), return_inverse=True)[
        1
    ]
    before[first] = np.where(previous < 0, -1, last[previous])
    confidence = _against_clutter(selection, before)
    confidence[first] *= chance
    return Identified(rows, particle[stretch], np.where(before < 0, np.nan, confidence)[rows])


def _unrivalled(selection: Selection) -> np.ndarray:
    """Return the links along the paths, without those beside which another path could have been taken."""
    before, path = links_along(selection.rows, selection.inside), np.full(len(selection.inside) + 1, -1)
    path[selection.rows] = np.arange(len(selection.rows))[:, None]
    (earlier, later, cost), alone = selection.links, selection.inside == 1
    rival = alone[earlier] & alone[later] & (path[earlier] != path[later]) & (cost < RIVAL)
    before[later[rival]] = -1
    return np.where(np.isin(before, earlier[rival]), -1, before)


def _clumps(selection: Selection) -> np.ndarray:
    """Number the runs of shared blobs, and return for each candidate the one before it and the one after."""
    shared, n = selection.inside > 1, len(selection.inside)
    paths = [own[own >= 0] for own in selection.rows]
    earlier, later = np.concatenate([[own[:-1], own[1:]] for own in paths], axis=1)
    both = shared[earlier] & shared[later]
    graph = sparse.csr_matrix((np.ones(both.sum()), (earlier[both], later[both])), shape=(n, n))
    clump, beside = np.where(shared, connected_components(graph, directed=False)[1], -1), np.full((2, n), -1)
    beside[0, later], beside[1, earlier] = clump[earlier], clump[later]
    return beside


def _looks(values: np.ndarray, stretch: np.ndarray) -> Looks:
    """Fit a model of random effects. How much an object's own looks change is read from long stretches."""
    rows, count, features = np.bincount(stretch), stretch.max() + 1, values.shape[1]
    if not features or (long := rows >= LONG).sum() < 2:
        return Looks(np.empty((count, 0)), np.empty((count, 0)), np.empty(0))
    values, order = values - values.mean(axis=0), np.argsort(stretch, kind="stable")
    parts = np.split(values[order], np.cumsum(rows)[:-1])
    mean = np.array([part.mean(axis=0) for part in parts])
    halves = np.array(
        [np.subtract(*(h.mean(axis=0) for h in np.array_split(parts[k], 2))) for k in np.flatnonzero(long)]
    )
    framewise, overall = ((each.T @ each) / len(values) for each in (values - mean[stretch], values))
    within = (halves.T @ halves / 2 + PRIOR_STRETCHES * framewise) / (len(halves) + PRIOR_STRETCHES)
    within += DRIFT * overall + 1e-4 * np.eye(features)
    axes = linalg.eigh(mean[long].T @ mean[long], within)[1]  # along these, `within` is the identity
    variance = 1 + np.diag(axes.T @ framewise @ axes) / np.sqrt(rows)[:, None]
    between = (mean[long] @ axes).var(axis=0, ddof=1) - variance[long].mean(axis=0)
    return Looks((mean @ axes)[:, between > 0], variance[:, between > 0], between[between > 0])


def _searched(
    candidates: Candidates, selection: Selection, stretches: Stretches, looks: Looks
) -> tuple[np.ndarray, np.ndarray]:
    """Return the stretch that comes before each in the best hypothesis, or -1, and its probability."""
    count, identities, zeros = (
        len(stretches.first),
        len(selection.rows),
        np.zeros((1, len(selection.rows), len(looks.between))),
    )
    velocity = np.zeros((1, identities, candidates.at.shape[1]))
    beam = Beam(np.zeros(1), np.full((1, identities), -1), velocity, zeros, zeros, np.zeros((1, RECENT), int))
    history, beliefs = [], []
    for k in range(count):
        cost, velocity = _step_costs(candidates, selection, stretches, beam, k)
        precision = beam.weight + 1 / looks.between
        variance = looks.variance[k] + 1 / precision
        squares = (looks.mean[k] - beam.total / precision) ** 2 / variance
        cost += (np.log(variance) + (LOOKS_DEGREES + 1) * np.log1p(squares / LOOKS_DEGREES)).sum(axis=2) / 2
        parent, identity, beam = _extended(beam, cost)
        own = np.arange(len(parent)), identity
        beam.last[own], beam.velocity[own] = k, velocity[parent, identity]
        beam.weight[own] += 1 / looks.variance[k]
        beam.total[own] += looks.mean[k] / looks.variance[k]
        history.append((parent.astype(np.int16), beam.recent[:, -1].astype(np.int32)))
        due = range(max(k + 1 - RECENT, 0), k + 1 if k == count - 1 else k + 2 - RECENT)
        beliefs += [_belief(beam, number - k - 1) for number in due]
    previous, best = np.empty(count, int), 0
    for k in reversed(range(count)):
        best, previous[k] = history[k][0][best], history[k][1][best]
    return previous, np.array([belief(one) for belief, one in zip(beliefs, previous, strict=True)])


def _step_costs(
    candidates: Candidates, selection: Selection, stretches: Stretches, beam: Beam, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cost of giving stretch k to each identity, and the velocity that it would then have."""
    earlier, later, is_new = stretches.last[beam.last], stretches.first[k], beam.last < 0
    gap = candidates.frames[candidates.time[later]] - candidates.frames[candidates.time[earlier]]
    step, span = candidates.at[later] - candidates.at[earlier], np.maximum(gap, 1)
    cost = selection.steps.joint_cost(
        step, span, beam.velocity, np.broadcast_to(stretches.leaving[k], step.shape)
    )
    cost += OTHER_CLUMP * (stretches.clumps[1][beam.last] != stretches.clumps[0][k])
    cost = np.where(gap > 0, cost, np.inf)
    cost = np.where(
        is_new, np.where(is_new.cumsum(axis=1) == 1, LOST, np.inf), cost
    )  # new ones are all alike
    own, bridging = stretches.arriving[k], np.where(is_new[..., None], np.nan, step / span[..., None])
    return cost, np.where(np.isnan(own), bridging, own)


def _extended(beam: Beam, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray, Beam]:
    """Keep the best ways to place a stretch. Returns each one's parent and identity, and the new beam."""
    totals = (beam.cost[:, None] + cost).ravel()
    best = np.argsort(totals, kind="stable")[: 3 * BEAM]
    best = best[totals[best] < totals[best[0]] + 2 * LOST]
    parent, identity = np.divmod(best, cost.shape[1])
    recent = np.column_stack([beam.recent[parent, 1:], beam.last[parent, identity]])
    kept = np.flatnonzero(_earlier_twins(recent) < VARIANTS)[:BEAM]
    copied = Beam._make(part[parent[kept]] for part in beam)
    return parent[kept], identity[kept], copied._replace(cost=totals[best[kept]], recent=recent[kept])


def _earlier_twins(table: np.ndarray) -> np.ndarray:
    """Count for each row the equal rows above it."""
    order, twins = np.lexsort(table.T), np.empty(len(table), int)
    places, is_first = np.arange(len(table)), np.append(True, np.diff(table[order], axis=0).any(axis=1))
    twins[order] = places - np.maximum.accumulate(places * is_first)
    return twins


def _belief(beam: Beam, column: int) -> Callable[[int], float]:
    """Return the probability of each predecessor of a recent stretch, over the distinct recent histories."""
    distinct = _earlier_twins(beam.recent) == 0
    values, which = np.unique(beam.recent[distinct, column], return_inverse=True)
    chances = dict(zip(values.tolist(), np.bincount(which, softmax(-beam.cost[distinct])), strict=True))
    return lambda previous: min(chances.get(previous, 0.0), 1.0)


def _against_clutter(selection: Selection, before: np.ndarray) -> np.ndarray:
    """Return the probability of each row's link, against steps to and from the candidates on no path."""
    (earlier, later, cost), worth, n = selection.links, selection.worth.first, len(before)
    own, is_own, unused = np.full(n, 2 * LOST), before[later] == earlier, selection.inside == 0
    own[later[is_own]] = np.minimum(cost[is_own], 2 * LOST)
    after, odds = np.full(n + 1, -1), np.zeros(n + 1)
    after[before] = np.arange(n)
    for link, rival, replaced in ((after[earlier], later, after[earlier]), (later, earlier, before[later])):
        tried = unused[rival] & (link >= 0) & (replaced >= 0)
        link, rival, replaced = link[tried], rival[tried], replaced[tried]
        np.add.at(odds, link, np.exp(np.minimum(own[link] - cost[tried] + worth[rival] - worth[replaced], 0)))
    # After a jump that nothing explains, any of the spare things might be the one.
    spare = selection.spare / (selection.spare + np.count_nonzero(~unused))
    return (1 - spare * expit(own - LOST)) / (1 + odds[:n])
