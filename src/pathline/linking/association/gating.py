"""Gating: which spots of the new frame could continue each open hypothesis, and how they compete."""

import math
from typing import NamedTuple

import numpy as np

from pathline.compiled import as_bool, as_int, lean_inner
from pathline.linking.association.field_of_view import (
    FORWARD,
    Orders,
    Rules,
    Scene,
    alike,
    allowed,
    out_of_view,
)
from pathline.linking.association.frame_index import spots_within
from pathline.linking.association.graph import Graph
from pathline.linking.motion.filter import XX, Forecast, Motion, X, compare, predict

# A move is tried if it explains a spot at least this well, beside a birth or clutter there.
GATE = 5e-4
# These bound the work for one spot however dense the scene: spots looked at, and moves kept.
MOST_SEEN = 256
MOST_TRIES = 96
# The weight left to what a correction forbids. Zero would leave contradictions with no answer.
FORBIDDEN = 1e-9


class Open(NamedTuple):
    """Hypotheses about tracks that may go on: one for each likely arrival, grouped by spot."""

    arrival: np.ndarray
    spot: np.ndarray
    weight: np.ndarray
    state: np.ndarray


class Tries(NamedTuple):
    """The new frame's candidates. A try is a hypothesis and a spot; a pair sums the tries of two spots."""

    hypothesis: np.ndarray
    target: np.ndarray
    pair: np.ndarray
    weight: np.ndarray  # as a turn's
    pair_source: np.ndarray
    pair_target: np.ndarray
    pair_weight: np.ndarray
    pair_offer: np.ndarray  # the source's message to the target
    pair_want: np.ndarray  # the target's message to the source
    pair_chance: np.ndarray
    pair_next: np.ndarray  # chains the pairs of one target, likeliest first
    pair_arrival: np.ndarray  # what the pair became in the graph, or -1
    pair_hypothesis: np.ndarray
    used: np.ndarray  # tries and pairs so far


class Ledger(NamedTuple):
    """Running totals for each spot."""

    closed: np.ndarray  # weight of its being clutter, or already continued
    idle: np.ndarray  # weight of its not being continued in the new frame
    giving: np.ndarray  # weight of its being continued there
    taking: np.ndarray  # weight of its continuing some track
    pair: np.ndarray  # its latest pair as a target


class Scratch(NamedTuple):
    """Room for one hypothesis's search."""

    ahead: Forecast
    step: np.ndarray  # (2, axes)
    box: np.ndarray  # (2, 3)
    found: np.ndarray  # (MOST_SEEN,)


@lean_inner
def set_move(ahead: Forecast, scene: Scene, source: int, target: int) -> float:
    """Set the move between two spots, less the picture's shift. Returns its full squared length."""
    length = 0.0
    for axis in range(len(ahead.move)):
        move = scene.position[target, axis] - scene.position[source, axis]
        ahead.move[axis] = (
            move - scene.shift[scene.frame[target], axis] + scene.shift[scene.frame[source], axis]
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
def _set_box(room: Scratch, scene: Scene, motion: Motion, spot: int, frame: int, least: float) -> bool:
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
            centre = scene.position[spot, axis] + ahead.state[mode, axis, X]
            centre += scene.shift[frame, axis] - scene.shift[scene.frame[spot], axis]
            reach, side = math.sqrt(chi_squared * ahead.spread[mode, axis]), 3 - axes + axis
            box[0, side] = min(box[0, side], centre - reach) if some else centre - reach
            box[1, side] = max(box[1, side], centre + reach) if some else centre + reach
        some = True
    return some


@lean_inner
def _keep(tries: Tries, old: Open, begun: int, hypothesis: int, target: int, weight: float) -> None:
    """Add a try. Once its spot has MOST_TRIES, it can only replace a weaker one."""
    place = tries.used[0]
    if place < min(begun + MOST_TRIES, len(tries.weight)):
        tries.used[0] += 1
    else:
        place, weakest = -1, old.weight[hypothesis] * weight
        for k in range(begun, tries.used[0]):
            if old.weight[tries.hypothesis[k]] * tries.weight[k] < weakest:
                place, weakest = k, old.weight[tries.hypothesis[k]] * tries.weight[k]
    if place >= 0:
        tries.hypothesis[place], tries.target[place], tries.weight[place] = hypothesis, target, weight


@lean_inner
def _sum_pairs(tries: Tries, old: Open, ledger: Ledger, begun: int, source: int) -> None:
    first = tries.used[1]
    for k in range(begun, tries.used[0]):
        target = tries.target[k]
        pair = ledger.pair[target]
        if pair < first:
            pair = ledger.pair[target] = tries.used[1]
            tries.pair_source[pair], tries.pair_target[pair], tries.pair_weight[pair] = source, target, 0.0
            tries.used[1] += 1
        tries.pair[k] = pair
        tries.pair_weight[pair] += old.weight[tries.hypothesis[k]] * tries.weight[k]


@lean_inner
def gather(
    scene: Scene, motion: Motion, rules: Rules, orders: Orders, graph: Graph,
    frame: int, old: Open, count: int, tries: Tries, ledger: Ledger, room: Scratch,
) -> None:  # fmt: skip
    """Predict each open hypothesis into the frame, and list the spots that fit it."""
    tries.used[0], tries.used[1], begun = 0, 0, 0
    for hypothesis in range(count):
        spot, arrival = as_int(old.spot[hypothesis]), old.arrival[hypothesis]
        if hypothesis == 0 or old.spot[hypothesis - 1] != spot:
            begun, ledger.idle[spot] = tries.used[0], ledger.closed[spot]
        gap, steps = frame - scene.frame[spot], scene.tree.time[frame] - scene.tree.time[scene.frame[spot]]
        if gap > rules.reachable[FORWARD, scene.frame[spot]]:
            ledger.idle[spot] = 1.0
            continue
        predict(old.state[hypothesis], motion, scene.cues.flow[spot], steps, room.ahead, as_bool(False))
        bound = FORBIDDEN if len(orders.after) and orders.after[spot] >= 0 else 1.0
        if gap == 1:
            _set_step(room, motion, steps)
            leaving = out_of_view(scene, rules, spot, room.step, as_int(FORWARD))
            graph.end[arrival] = bound * (rules.death + (1 - rules.death) * leaving)
        ledger.idle[spot] += old.weight[hypothesis] * (graph.end[arrival] + rules.later[gap])
        prior = (1 - rules.death) * rules.gap[gap]
        least = (
            bound
            * GATE
            * (rules.birth * scene.particles[spot] + scene.clutter[spot])
            / old.weight[hypothesis]
        )
        if _set_box(room, scene, motion, spot, frame, least / prior):
            for k in range(spots_within(scene.tree, frame, room.box, room.found)):
                target = room.found[k]
                if _outside(scene.position[target], room.box) or not allowed(orders, spot, target):
                    continue
                if set_move(room.ahead, scene, spot, target) > (rules.max_step * steps) ** 2:
                    continue
                weight = prior * compare(room.ahead, motion, scene.cues.excess[target])
                if weight > least:
                    _keep(
                        tries,
                        old,
                        begun,
                        hypothesis,
                        target,
                        weight * alike(scene.looks, rules, spot, target),
                    )
        if hypothesis == count - 1 or old.spot[hypothesis + 1] != spot:
            _sum_pairs(tries, old, ledger, begun, spot)


@lean_inner
def _outside(position: np.ndarray, box: np.ndarray) -> bool:
    outside = False
    for axis in range(len(position)):
        side = 3 - len(position) + axis
        outside |= (position[axis] < box[0, side]) | (position[axis] > box[1, side])
    return outside


@lean_inner
def compete(scene: Scene, graph: Graph, tries: Tries, ledger: Ledger) -> None:
    """Each pair's probability given the frames so far, by belief propagation (Williams and Lau, 2014).

    One round is right for two tracks that could swap, and more rounds for chains of claims. The highest
    estimate is kept, because a pair dropped here is lost for good.
    """
    pairs = tries.used[1]
    for pair in range(pairs):
        target = tries.pair_target[pair]
        tries.pair_want[pair], tries.pair_chance[pair] = (
            1 / (graph.birth[target] + scene.clutter[target]),
            0.0,
        )
    for _ in range(3):
        for pair in range(pairs):
            ledger.giving[tries.pair_source[pair]], ledger.taking[tries.pair_target[pair]] = 0.0, 0.0
        for pair in range(pairs):
            ledger.giving[tries.pair_source[pair]] += tries.pair_weight[pair] * tries.pair_want[pair]
        for pair in range(pairs):
            source, weight = tries.pair_source[pair], tries.pair_weight[pair]
            others = max(ledger.giving[source] - weight * tries.pair_want[pair], 0.0)
            tries.pair_offer[pair] = weight / (ledger.idle[source] + others)
            ledger.taking[tries.pair_target[pair]] += tries.pair_offer[pair]
        for pair in range(pairs):
            target, offer = tries.pair_target[pair], tries.pair_offer[pair]
            others = max(ledger.taking[target] - offer, 0.0) + graph.birth[target] + scene.clutter[target]
            tries.pair_want[pair] = 1 / others
            tries.pair_chance[pair] = max(tries.pair_chance[pair], offer / (offer + others))
