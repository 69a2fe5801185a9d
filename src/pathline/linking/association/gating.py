"""Gating: which spots of the new frame could continue each open hypothesis, and how they compete."""

import math
from typing import NamedTuple

import numpy as np

from pathline.compiled import as_bool, as_int, lean_inner
from pathline.linking.association.field_of_view import (
    FORWARD,
    ConstraintIndex,
    Observations,
    TrackPriors,
    allowed,
    appearance_ratio,
    out_of_view,
)
from pathline.linking.association.frame_index import spots_within
from pathline.linking.association.graph import Graph
from pathline.linking.motion.filter import XX, Motion, Prediction, X, likelihood, predict

# A move is tried if it explains a spot at least this well, beside a birth or clutter there.
GATE = 5e-4
# These bound the work for one spot however dense the scene: spots looked at, and moves kept.
MOST_SEEN = 256
MOST_GATED = 96
# The weight left to what a correction forbids. Zero would leave contradictions with no answer.
FORBIDDEN = 1e-9


class Hypotheses(NamedTuple):
    """Hypotheses about tracks that may go on: one for each likely arrival, grouped by spot."""

    arrival: np.ndarray
    spot: np.ndarray
    weight: np.ndarray
    state: np.ndarray


class Gated(NamedTuple):
    """The new frame's candidates. A move is a hypothesis and a spot; a pair sums two spots' moves."""

    hypothesis: np.ndarray
    target: np.ndarray
    pair: np.ndarray
    weight: np.ndarray  # as a triplet's
    pair_source: np.ndarray
    pair_target: np.ndarray
    pair_weight: np.ndarray
    pair_offer: np.ndarray  # the source's message to the target
    pair_want: np.ndarray  # the target's message to the source
    pair_chance: np.ndarray
    pair_next: np.ndarray  # chains the pairs of one target, likeliest first
    pair_arrival: np.ndarray  # what the pair became in the graph, or -1
    pair_hypothesis: np.ndarray
    used: np.ndarray  # moves and pairs so far


class SpotTotals(NamedTuple):
    """Running totals for each spot."""

    closed: np.ndarray  # weight of its being clutter, or already continued
    idle: np.ndarray  # weight of its not being continued in the new frame
    giving: np.ndarray  # weight of its being continued there
    taking: np.ndarray  # weight of its continuing some track
    pair: np.ndarray  # its latest pair as a target


class Scratch(NamedTuple):
    """Room for one hypothesis's search."""

    ahead: Prediction
    step: np.ndarray  # (2, axes)
    box: np.ndarray  # (2, 3)
    found: np.ndarray  # (MOST_SEEN,)


@lean_inner
def set_move(ahead: Prediction, observed: Observations, source: int, target: int) -> float:
    """Set the move between two spots, less the picture's shift. Returns its full squared length."""
    length = 0.0
    for axis in range(len(ahead.move)):
        move = observed.position[target, axis] - observed.position[source, axis]
        ahead.move[axis] = (
            move - observed.shift[observed.frame[target], axis] + observed.shift[observed.frame[source], axis]
        )
        length += move * move
    return length


@lean_inner
def _set_step(room: Scratch, motion: Motion, steps: int) -> None:
    """The mean and spread, over the modes, of the forecast's move in one frame."""
    for axis in range(len(motion.drift)):
        mean, square = 0.0, 0.0
        for mode in range(len(motion.share)):
            state, prior = room.ahead.state[mode, axis], room.ahead.prior[mode]
            mean += prior * state[X]
            square += prior * (state[X] ** 2 + state[XX] + motion.noise[mode, axis])
        room.step[0, axis] = mean / steps
        room.step[1, axis] = math.sqrt(max(square - mean * mean, motion.noise[0, axis])) / steps


@lean_inner
def _set_box(
    room: Scratch, observed: Observations, motion: Motion, spot: int, frame: int, least: float
) -> bool:
    """Bound the places where some mode's density exceeds `least`. False if there are none."""
    ahead, box, axes = room.ahead, room.box, len(motion.drift)
    some = False
    for mode in range(len(motion.share)):
        volume = 1.0
        for axis in range(axes):
            ahead.spread[mode, axis] = ahead.state[mode, axis, XX] + motion.noise[mode, axis]
            volume *= 2 * math.pi * ahead.spread[mode, axis]
        peak = (ahead.prior[mode] / least) ** 2 / volume
        if not peak > 1:
            continue
        chi_squared = math.log(peak)
        for axis in range(axes):
            centre = observed.position[spot, axis] + ahead.state[mode, axis, X]
            centre += observed.shift[frame, axis] - observed.shift[observed.frame[spot], axis]
            reach, side = math.sqrt(chi_squared * ahead.spread[mode, axis]), 3 - axes + axis
            box[0, side] = min(box[0, side], centre - reach) if some else centre - reach
            box[1, side] = max(box[1, side], centre + reach) if some else centre + reach
        some = True
    return some


@lean_inner
def _keep(gated: Gated, old: Hypotheses, begun: int, hypothesis: int, target: int, weight: float) -> None:
    """Add a move. Once its spot has MOST_GATED, it can only replace a weaker one."""
    place = gated.used[0]
    if place < min(begun + MOST_GATED, len(gated.weight)):
        gated.used[0] += 1
    else:
        place, weakest = -1, old.weight[hypothesis] * weight
        for k in range(begun, gated.used[0]):
            if old.weight[gated.hypothesis[k]] * gated.weight[k] < weakest:
                place, weakest = k, old.weight[gated.hypothesis[k]] * gated.weight[k]
    if place >= 0:
        gated.hypothesis[place], gated.target[place], gated.weight[place] = hypothesis, target, weight


@lean_inner
def _sum_pairs(gated: Gated, old: Hypotheses, totals: SpotTotals, begun: int, source: int) -> None:
    first = gated.used[1]
    for k in range(begun, gated.used[0]):
        target = gated.target[k]
        pair = totals.pair[target]
        if pair < first:
            pair = totals.pair[target] = gated.used[1]
            gated.pair_source[pair], gated.pair_target[pair], gated.pair_weight[pair] = source, target, 0.0
            gated.used[1] += 1
        gated.pair[k] = pair
        gated.pair_weight[pair] += old.weight[gated.hypothesis[k]] * gated.weight[k]


@lean_inner
def gather(
    observed: Observations, motion: Motion, priors: TrackPriors, constraints: ConstraintIndex, graph: Graph,
    frame: int, old: Hypotheses, count: int, gated: Gated, totals: SpotTotals, room: Scratch,
) -> None:  # fmt: skip
    """Predict each open hypothesis into the frame, and list the spots that fit it."""
    gated.used[0], gated.used[1], begun = 0, 0, 0
    for hypothesis in range(count):
        spot, arrival = as_int(old.spot[hypothesis]), old.arrival[hypothesis]
        if hypothesis == 0 or old.spot[hypothesis - 1] != spot:
            begun, totals.idle[spot] = gated.used[0], totals.closed[spot]
        gap, steps = frame - observed.frame[spot], observed.time[frame] - observed.time[observed.frame[spot]]
        if gap > priors.reachable[FORWARD, observed.frame[spot]]:
            totals.idle[spot] = 1.0
            continue
        predict(
            old.state[hypothesis], motion, observed.covariates.flow[spot], steps, room.ahead, as_bool(False)
        )
        bound = FORBIDDEN if len(constraints.after) and constraints.after[spot] >= 0 else 1.0
        if gap == 1:
            _set_step(room, motion, steps)
            leaving = out_of_view(observed, priors, spot, room.step, as_int(FORWARD))
            graph.end[arrival] = bound * (priors.death + (1 - priors.death) * leaving)
        totals.idle[spot] += old.weight[hypothesis] * (graph.end[arrival] + priors.later[gap])
        prior = (1 - priors.death) * priors.gap[gap]
        least = (
            bound
            * GATE
            * (priors.birth * observed.particles[spot] + observed.clutter[spot])
            / old.weight[hypothesis]
        )
        if _set_box(room, observed, motion, spot, frame, least / prior):
            for k in range(spots_within(observed.tree, frame, room.box, room.found)):
                target = room.found[k]
                if _outside(observed.position[target], room.box) or not allowed(constraints, spot, target):
                    continue
                if set_move(room.ahead, observed, spot, target) > (priors.max_step * steps) ** 2:
                    continue
                weight = prior * likelihood(room.ahead, motion, observed.covariates.excess[target])
                if weight > least:
                    _keep(
                        gated,
                        old,
                        begun,
                        hypothesis,
                        target,
                        weight * appearance_ratio(observed.features, priors, spot, target),
                    )
        if hypothesis == count - 1 or old.spot[hypothesis + 1] != spot:
            _sum_pairs(gated, old, totals, begun, spot)


@lean_inner
def _outside(position: np.ndarray, box: np.ndarray) -> bool:
    outside = False
    for axis in range(len(position)):
        side = 3 - len(position) + axis
        outside |= (position[axis] < box[0, side]) | (position[axis] > box[1, side])
    return outside


@lean_inner
def compete(observed: Observations, graph: Graph, gated: Gated, totals: SpotTotals) -> None:
    """Each pair's probability given the frames so far, by belief propagation (Williams and Lau, 2014).

    One round is right for two tracks that could swap, and more rounds for chains of claims. The highest
    estimate is kept, because a pair dropped here is lost for good.
    """
    pairs = gated.used[1]
    for pair in range(pairs):
        target = gated.pair_target[pair]
        gated.pair_want[pair], gated.pair_chance[pair] = (
            1 / (graph.birth[target] + observed.clutter[target]),
            0.0,
        )
    for _ in range(3):
        for pair in range(pairs):
            totals.giving[gated.pair_source[pair]], totals.taking[gated.pair_target[pair]] = 0.0, 0.0
        for pair in range(pairs):
            totals.giving[gated.pair_source[pair]] += gated.pair_weight[pair] * gated.pair_want[pair]
        for pair in range(pairs):
            source, weight = gated.pair_source[pair], gated.pair_weight[pair]
            others = max(totals.giving[source] - weight * gated.pair_want[pair], 0.0)
            gated.pair_offer[pair] = weight / (totals.idle[source] + others)
            totals.taking[gated.pair_target[pair]] += gated.pair_offer[pair]
        for pair in range(pairs):
            target, offer = gated.pair_target[pair], gated.pair_offer[pair]
            others = max(totals.taking[target] - offer, 0.0) + graph.birth[target] + observed.clutter[target]
            gated.pair_want[pair] = 1 / others
            gated.pair_chance[pair] = max(gated.pair_chance[pair], offer / (offer + others))
