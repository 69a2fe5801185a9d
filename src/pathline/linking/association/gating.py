"""Gating: which spots of the new frame could continue each open hypothesis."""

import math
from typing import NamedTuple

import numpy as np

from pathline.compiled import as_bool, as_int, lean_inner
from pathline.linking.association.field_of_view import (
    BACKWARD,
    FORWARD,
    Observations,
    TrackPriors,
    appearance_ratio,
    first_step_density,
    out_of_view,
)
from pathline.linking.association.frame_index import spots_within
from pathline.linking.association.graph import Graph
from pathline.linking.motion.filter import (
    TAIL_PEAK,
    XX,
    Motion,
    Prediction,
    X,
    axis_count,
    likelihood,
    predict,
)

# A move is tried if it explains a spot at least this well, beside a birth or clutter there.
GATE = 5e-4
# These bound the work for one spot however dense the scene: spots looked at, and moves kept.
MOST_SEEN = 256
MOST_GATED = 96
# Births this many times as common as inland mean that the border is near.
NEAR_BORDER = 1.05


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
    origin: np.ndarray  # (axes,)
    step: np.ndarray  # (2, axes)
    box: np.ndarray  # (2, 3)
    found: np.ndarray  # (MOST_SEEN,)


@lean_inner
def set_origin(room: Scratch, observed: Observations, source: int, frame: int) -> None:
    """Set where the whole picture's motion alone would have taken the spot by that frame."""
    warp, earlier, axes = observed.frames.warp, observed.frame[source], axis_count(room.origin)
    for axis in range(axes):
        offset = warp[frame, axis, axes] - warp[earlier, axis, axes]
        for other in range(axes):
            offset += (warp[frame, axis, other] - warp[earlier, axis, other]) * observed.position[
                source, other
            ]
        room.origin[axis] = observed.position[source, axis] + offset


@lean_inner
def set_move(room: Scratch, observed: Observations, source: int, target: int) -> float:
    """Set the move from the origin to the target. Returns the squared distance between the two spots."""
    length = 0.0
    for axis in range(axis_count(room.origin)):
        room.ahead.move[axis] = observed.position[target, axis] - room.origin[axis]
        length += (observed.position[target, axis] - observed.position[source, axis]) ** 2
    return length


@lean_inner
def _set_step(room: Scratch, motion: Motion, steps: float) -> None:
    """The mean and spread, over the modes, of the prediction's move in one frame."""
    for axis in range(axis_count(motion.drift)):
        mean, square = 0.0, 0.0
        for mode in range(len(motion.share)):
            state, prior = room.ahead.state[mode, axis], room.ahead.prior[mode]
            mean += prior * state[X]
            square += prior * (state[X] ** 2 + state[XX] + motion.noise[mode, axis])
        room.step[0, axis] = mean / steps
        room.step[1, axis] = math.sqrt(max(square - mean * mean, motion.noise[0, axis])) / steps


@lean_inner
def _set_box(room: Scratch, motion: Motion, least: float) -> bool:
    """Bound the places where some mode's density exceeds `least`. False if there are none."""
    ahead, box, axes = room.ahead, room.box, axis_count(motion.drift)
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
        if mode == len(motion.share) - 1:
            tail = motion.tail * TAIL_PEAK[axes] * math.sqrt(peak)
            chi_squared = max(chi_squared, (4 - axes) * (math.sqrt(tail) - 1))
        for axis in range(axes):
            centre = room.origin[axis] + ahead.state[mode, axis, X]
            reach, side = math.sqrt(chi_squared * ahead.spread[mode, axis]), 3 - axes + axis
            box[0, side] = min(box[0, side], centre - reach) if some else centre - reach
            box[1, side] = max(box[1, side], centre + reach) if some else centre + reach
        some = True
    return some


@lean_inner
def _first_move(
    observed: Observations,
    motion: Motion,
    priors: TrackPriors,
    room: Scratch,
    spot: int,
    steps: float,
    density: float,
) -> float:
    """The density of a newborn's move, given the filter's."""
    for axis in range(axis_count(motion.drift)):
        room.step[0, axis] = (
            room.ahead.move[axis] - motion.initial_flow_gain * observed.covariates.flow[spot, 0, axis]
        )
    return first_step_density(priors.first_steps, room.step[0], density) if steps == 1 else density


@lean_inner
def _birth_given_move(
    observed: Observations, motion: Motion, priors: TrackPriors, room: Scratch, spot: int, steps: float
) -> float:
    """The density of births at the spot for a particle with this first move: has it come from outside?"""
    for axis in range(axis_count(motion.drift)):
        persistence, variance = 0.0, 0.0
        for mode in range(len(motion.share)):
            weight, p = motion.share[mode], motion.persistence[mode]
            persistence += weight * p
            variance += weight * (
                (1 - p * p) * motion.initial_velocity[mode, axis] + motion.noise[mode, axis]
            )
        own = room.ahead.move[axis] / steps - motion.drift[axis]
        room.step[0, axis], room.step[1, axis] = motion.drift[axis] + persistence * own, math.sqrt(variance)
    entering = out_of_view(observed, priors, spot, room.step, as_int(BACKWARD))
    return observed.particles[spot] * (priors.birth + (1 - priors.birth) * entering)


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
    observed: Observations, motion: Motion, priors: TrackPriors, graph: Graph,
    frame: int, old: Hypotheses, count: int, gated: Gated, totals: SpotTotals, room: Scratch,
) -> None:  # fmt: skip
    """Predict each open hypothesis into the frame, and list the spots that fit it."""
    gated.used[0], gated.used[1], begun = 0, 0, 0
    for hypothesis in range(count):
        spot, arrival = as_int(old.spot[hypothesis]), old.arrival[hypothesis]
        if hypothesis == 0 or old.spot[hypothesis - 1] != spot:
            begun, totals.idle[spot] = gated.used[0], totals.closed[spot]
        frames, earlier = observed.frames, observed.frame[spot]
        gap, steps = frames.tick[frame] - frames.tick[earlier], frames.clock[frame] - frames.clock[earlier]
        span = frames.step[frame] - frames.step[earlier]
        reached = gap <= priors.reachable[FORWARD, earlier] and span <= priors.longest
        steps = steps if reached else 1.0
        predict(
            old.state[hypothesis], motion, observed.covariates.flow[spot], steps, room.ahead, as_bool(False)
        )
        if frame == earlier + 1:
            _set_step(room, motion, steps if steps > 0 else 1.0)
            leaving = out_of_view(observed, priors, spot, room.step, as_int(FORWARD))
            graph.end[arrival] = priors.death + (1 - priors.death) * leaving
        if not reached:
            totals.idle[spot] = 1.0
            continue
        totals.idle[spot] += old.weight[hypothesis] * (graph.end[arrival] + priors.later[gap])
        prior, inland = (1 - priors.death) * priors.gap[gap], priors.birth * observed.particles[spot]
        least = GATE * (inland + observed.clutter[spot]) / old.weight[hypothesis]
        may_have_entered = (
            graph.source[arrival] < 0 and graph.birth[spot] > NEAR_BORDER * inland and steps > 0
        )
        set_origin(room, observed, spot, frame)
        found = (
            spots_within(observed.tree, frame, room.box, room.found)
            if _set_box(room, motion, least / prior)
            else 0
        )
        for k in range(found):
            target = room.found[k]
            if _outside(observed.position[target], room.box):
                continue
            if set_move(room, observed, spot, target) > (priors.max_step * max(steps, span)) ** 2:
                continue
            density = likelihood(room.ahead, motion, observed.covariates.excess[target])
            if prior * density > least:
                if old.state[hypothesis, -1] > 0:
                    density = _first_move(observed, motion, priors, room, spot, steps, density)
                if may_have_entered:
                    density *= (
                        _birth_given_move(observed, motion, priors, room, spot, steps) / graph.birth[spot]
                    )
                weight = (
                    prior
                    * density
                    * appearance_ratio(observed.features, priors.correlation, priors.scale, spot, target)
                )
                _keep(gated, old, begun, hypothesis, target, weight)
        if hypothesis == count - 1 or old.spot[hypothesis + 1] != spot:
            _sum_pairs(gated, old, totals, begun, spot)


@lean_inner
def _outside(position: np.ndarray, box: np.ndarray) -> bool:
    for axis in range(axis_count(position)):
        side = 3 - axis_count(position) + axis
        if position[axis] < box[0, side] or position[axis] > box[1, side]:
            return True
    return False
