"""The forward pass: frame by frame, every likely past of every spot is filtered and written to the graph.

Nothing is decided here. A spot that two tracks could claim keeps a Kalman state for each claim.
"""

import math

import numpy as np

from pathline.compiled import as_bool, as_int, lean_inner, lean_kernel
from pathline.linking.association.field_of_view import BACKWARD, Orders, Rules, Scene, out_of_view
from pathline.linking.association.gating import (
    FORBIDDEN,
    MOST_SEEN,
    MOST_TRIES,
    Ledger,
    Open,
    Scratch,
    Tries,
    compete,
    gather,
    set_move,
)
from pathline.linking.association.graph import Graph, blank_graph, with_room
from pathline.linking.motion.filter import (
    Motion,
    absorb,
    begin,
    blank_forecast,
    clear,
    compare,
    merge,
    predict,
    state_size,
)

# Hypotheses less probable than this, given the frames so far, are dropped.
UNLIKELY = 3e-4
# Links into one spot. More than this are beyond telling apart.
MOST_LINKS = 16
# Room for hypotheses that wait in a gap, for each spot of the fullest frame.
WAITING = 8


def build_graph(scene: Scene, motion: Motion, rules: Rules, orders: Orders) -> Graph:
    """Every link that the past leaves open, with the weights of its turns."""
    spots, axes = scene.position.shape
    widest = int(np.diff(scene.tree.first).max()) + 8
    size, most = (MOST_LINKS + 1 + WAITING) * widest, MOST_TRIES * widest
    pools = tuple(
        Open._make([*np.empty((2, size), np.int32), np.empty(size), np.empty((size, state_size(motion)))])
        for _ in range(2)
    )
    weights = ("weight", "pair_weight", "pair_offer", "pair_want", "pair_chance")
    lists = [np.empty(most, float if name in weights else np.int32) for name in Tries._fields[:-1]]
    tries = Tries._make([*lists, np.zeros(2, np.int64)])
    ledger = Ledger._make([*np.zeros((4, spots)), np.full(spots, -1, np.int32)])
    room = Scratch(
        blank_forecast(motion), np.zeros((2, axes)), np.zeros((2, 3)), np.empty(MOST_SEEN, np.int64)
    )
    graph, frame, count = blank_graph(spots), 0, 0
    while frame < len(scene.tree.time):
        graph = with_room(graph, size + 3 * spots, most + 4 * spots)
        frame, count = _advance(scene, motion, rules, orders, graph, frame, pools, count, tries, ledger, room)
    return graph


@lean_kernel
def _advance(
    scene: Scene, motion: Motion, rules: Rules, orders: Orders, graph: Graph,
    frame: int, pools: tuple[Open, ...], count: int, tries: Tries, ledger: Ledger, room: Scratch,
) -> tuple[int, int]:  # fmt: skip
    """Take in frames until they end or the graph might overflow. Returns where to go on from."""
    while frame < len(scene.tree.time):
        old, new = pools[frame % 2], pools[1 - frame % 2]
        if graph.used[0] + len(new.spot) > len(graph.end) or graph.used[1] + len(tries.pair) > len(
            graph.turn_to
        ):
            break
        _set_births(scene, motion, rules, orders, graph, frame, room.step)
        gather(scene, motion, rules, orders, graph, frame, old, count, tries, ledger, room)
        compete(scene, graph, tries, ledger)
        _rank(scene, frame, tries, ledger)
        born = _record_arrivals(scene, motion, graph, frame, new, tries, ledger)
        _record_turns(scene, motion, graph, frame, old, new, tries, room)
        count = _carry_over(scene, rules, frame, old, count, new, born, ledger)
        frame += 1
    return frame, count


@lean_inner
def _set_births(
    scene: Scene, motion: Motion, rules: Rules, orders: Orders, graph: Graph, frame: int, step: np.ndarray
) -> None:
    """Births are common where a particle could have come from outside, and rare elsewhere."""
    for axis in range(len(motion.drift)):
        variance = 0.0
        for mode in range(len(motion.share)):
            variance += motion.share[mode] * motion.first_step[mode, axis]
        step[1, axis] = math.sqrt(variance)
    for spot in range(scene.tree.first[frame], scene.tree.first[frame + 1]):
        for axis in range(len(motion.drift)):
            step[0, axis] = motion.drift[axis] + motion.first_follow * scene.cues.flow[spot, 0, axis]
        bound = FORBIDDEN if len(orders.before) and orders.before[spot] >= 0 else 1.0
        entering = out_of_view(scene, rules, spot, step, as_int(BACKWARD))
        graph.birth[spot] = bound * scene.particles[spot] * (rules.birth + (1 - rules.birth) * entering)


@lean_inner
def _rank(scene: Scene, frame: int, tries: Tries, ledger: Ledger) -> None:
    """Chain each new spot's likely pairs, likeliest first, and total each source's claims."""
    for spot in range(scene.tree.first[frame], scene.tree.first[frame + 1]):
        ledger.pair[spot] = -1
    for pair in range(tries.used[1]):
        ledger.giving[tries.pair_source[pair]], tries.pair_arrival[pair] = 0.0, -1
    for pair in range(tries.used[1]):
        ledger.giving[tries.pair_source[pair]] += tries.pair_weight[pair] * tries.pair_want[pair]
        target, chance = tries.pair_target[pair], tries.pair_chance[pair]
        before, after, place = -1, ledger.pair[target], 0
        while after >= 0 and place < MOST_LINKS and tries.pair_chance[after] >= chance:
            before, after, place = after, tries.pair_next[after], place + 1
        if chance > UNLIKELY and place < MOST_LINKS:
            tries.pair_next[pair] = after
            if before < 0:
                ledger.pair[target] = pair
            else:
                tries.pair_next[before] = pair


@lean_inner
def _record_arrivals(
    scene: Scene, motion: Motion, graph: Graph, frame: int, new: Open, tries: Tries, ledger: Ledger
) -> int:
    """Write each new spot's arrivals and open a hypothesis for each. Returns how many were opened."""
    count, arrival = 0, graph.used[0]
    for spot in range(scene.tree.first[frame], scene.tree.first[frame + 1]):
        total = graph.birth[spot] + scene.clutter[spot] + ledger.taking[spot]
        ledger.closed[spot] = scene.clutter[spot] / total
        graph.source[arrival], graph.target[arrival], graph.end[arrival] = -1, spot, 1.0
        if graph.birth[spot] > UNLIKELY * total or ledger.pair[spot] < 0:
            new.arrival[count], new.spot[count], new.weight[count] = arrival, spot, graph.birth[spot] / total
            begin(new.state[count], motion, scene.cues, spot)
            count += 1
        arrival += 1
        pair, links, claims = ledger.pair[spot], 0, graph.birth[spot] + scene.clutter[spot]
        while pair >= 0 and links < MOST_LINKS:
            source, claims = tries.pair_source[pair], claims + tries.pair_offer[pair]
            graph.source[arrival], graph.target[arrival], graph.end[arrival] = source, spot, 1.0
            graph.next_link[arrival], graph.first_link[source] = graph.first_link[source], arrival
            new.arrival[count], new.spot[count], new.weight[count] = arrival, spot, tries.pair_chance[pair]
            clear(new.state[count])
            tries.pair_arrival[pair], tries.pair_hypothesis[pair] = arrival, count
            pair, links, arrival, count = tries.pair_next[pair], links + 1, arrival + 1, count + 1
        graph.first_arrival[spot + 1], graph.covered[spot] = arrival, min(claims / total, 1.0)
    graph.used[0] = arrival
    return count


@lean_inner
def _record_turns(
    scene: Scene, motion: Motion, graph: Graph, frame: int, old: Open, new: Open, tries: Tries, room: Scratch
) -> None:
    """Write the turns of the links that were kept, and merge their Kalman updates into each link's state."""
    predicted = -1
    for k in range(tries.used[0]):
        pair, hypothesis, target = tries.pair[k], tries.hypothesis[k], as_int(tries.target[k])
        if tries.pair_arrival[pair] < 0:
            continue
        source, turn = as_int(old.spot[hypothesis]), graph.used[1]
        graph.turn_from[turn], graph.turn_to[turn] = old.arrival[hypothesis], tries.pair_arrival[pair]
        graph.turn_weight[turn], graph.next_turn[turn] = tries.weight[k], graph.first_turn[source]
        graph.first_turn[source], graph.used[1] = turn, turn + 1
        share = old.weight[hypothesis] * tries.weight[k] / tries.pair_weight[pair]
        if share < UNLIKELY:
            continue
        if hypothesis != predicted:
            steps = scene.tree.time[frame] - scene.tree.time[scene.frame[source]]
            predict(old.state[hypothesis], motion, scene.cues.flow[source], steps, room.ahead, as_bool(True))
            predicted = hypothesis
        set_move(room.ahead, scene, source, target)
        density = compare(room.ahead, motion, scene.cues.excess[target])
        absorb(new.state[tries.pair_hypothesis[pair]], room.ahead, share / density)
    for pair in range(tries.used[1]):
        if tries.pair_arrival[pair] >= 0:
            merge(new.state[tries.pair_hypothesis[pair]], len(motion.drift))


@lean_inner
def _carry_over(
    scene: Scene, rules: Rules, frame: int, old: Open, count: int, new: Open, kept: int, ledger: Ledger
) -> int:
    """Keep open the hypotheses whose particle may just have been missed. Returns the new count."""
    total = 1.0
    for hypothesis in range(count):
        spot = old.spot[hypothesis]
        if hypothesis == 0 or old.spot[hypothesis - 1] != spot:
            total = ledger.idle[spot] + ledger.giving[spot]
            ledger.closed[spot] = (ledger.closed[spot] + ledger.giving[spot]) / total
            ledger.giving[spot] = 0.0
        gap, weight = frame - scene.frame[spot], old.weight[hypothesis] / total
        if gap + 1 < len(rules.gap) and weight * rules.later[gap] > UNLIKELY and kept < len(new.spot):
            new.arrival[kept], new.spot[kept], new.weight[kept] = old.arrival[hypothesis], spot, weight
            for k in range(old.state.shape[1]):
                new.state[kept, k] = old.state[hypothesis, k]
            kept += 1
    return kept
