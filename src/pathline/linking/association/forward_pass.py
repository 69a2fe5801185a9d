"""The forward pass: frame by frame, every likely past of every spot is filtered and written to the graph.

Nothing is decided here. A spot that two tracks could claim keeps a Kalman state for each claim.
"""

import math

import numpy as np

from pathline.compiled import as_bool, as_int, lean_inner, lean_kernel
from pathline.linking.association.competition import compete
from pathline.linking.association.field_of_view import (
    BACKWARD,
    Observations,
    TrackPriors,
    out_of_view,
)
from pathline.linking.association.gating import (
    MOST_GATED,
    MOST_SEEN,
    Gated,
    Hypotheses,
    Scratch,
    SpotTotals,
    gather,
    set_move,
    set_origin,
)
from pathline.linking.association.graph import Graph, blank_graph, with_room
from pathline.linking.motion.filter import (
    Motion,
    axis_count,
    begin,
    blank_prediction,
    clear,
    collapse,
    likelihood,
    predict,
    state_size,
    update,
)

# Hypotheses less probable than this, given the frames so far, are dropped.
UNLIKELY = 3e-4
# Links into one spot. More than this are beyond telling apart.
MOST_LINKS = 16
# Room for hypotheses that wait in a gap, for each spot of the fullest frame.
WAITING = 8


def build_graph(observed: Observations, motion: Motion, priors: TrackPriors) -> Graph:
    """Every link that the past leaves open, with the weights of its triplets."""
    spots, axes = observed.position.shape
    widest = int(np.diff(observed.tree.first).max()) + 8
    size, most = (MOST_LINKS + 1 + WAITING) * widest, MOST_GATED * widest
    pools = tuple(
        Hypotheses(
            arrival=np.empty(size, np.int32),
            spot=np.empty(size, np.int32),
            weight=np.empty(size),
            state=np.empty((size, state_size(motion))),
        )
        for _ in range(2)
    )
    weights = ("weight", "pair_weight", "pair_offer", "pair_want", "pair_chance")
    lists = {name: np.empty(most, float if name in weights else np.int32) for name in Gated._fields}
    gated = Gated(**lists | {"used": np.zeros(2, np.int64)})
    closed, idle, giving, taking = np.zeros((4, spots))
    totals = SpotTotals(closed, idle, giving, taking, pair=np.full(spots, -1, np.int32))
    room = Scratch(
        blank_prediction(motion),
        np.zeros(axes),
        np.zeros((2, axes)),
        np.zeros((2, 3)),
        np.empty(MOST_SEEN, np.int64),
    )
    graph, frame, count = blank_graph(spots), 0, 0
    while frame < len(observed.frames.tick):
        graph = with_room(graph, size + 3 * spots, most + 4 * spots)
        frame, count = _advance(observed, motion, priors, graph, frame, pools, count, gated, totals, room)
    return graph


@lean_kernel
def _advance(
    observed: Observations,
    motion: Motion,
    priors: TrackPriors,
    graph: Graph,
    frame: int,
    pools: tuple[Hypotheses, ...],
    count: int,
    gated: Gated,
    totals: SpotTotals,
    room: Scratch,
) -> tuple[int, int]:
    """Take in frames until they end or the graph might overflow. Returns where to go on from."""
    while frame < len(observed.frames.tick):
        old, new = pools[frame % 2], pools[1 - frame % 2]
        if graph.used[0] + len(new.spot) > len(graph.end) or graph.used[1] + len(gated.pair) > len(
            graph.triplet_to
        ):
            break
        _set_births(observed, motion, priors, graph, frame, room.step)
        gather(observed, motion, priors, graph, frame, old, count, gated, totals, room)
        _record_intensity(observed, graph, frame, gated)
        compete(observed, graph, gated, totals)
        _rank(observed, frame, gated, totals)
        born = _record_arrivals(observed, motion, graph, frame, new, gated, totals)
        _record_triplets(observed, motion, graph, frame, old, new, gated, room)
        count = _carry_over(observed, priors, frame, old, count, new, born, totals)
        for hypothesis in range(count if observed.frames.restart[frame] else 0):
            begin(new.state[hypothesis], motion, observed.covariates, as_int(new.spot[hypothesis]))
        frame += 1
    return frame, count


@lean_inner
def _set_births(
    observed: Observations,
    motion: Motion,
    priors: TrackPriors,
    graph: Graph,
    frame: int,
    step: np.ndarray,
) -> None:
    """Births are common where a particle could have come from outside, and rare elsewhere."""
    for axis in range(axis_count(motion.drift)):
        variance = 0.0
        for mode in range(len(motion.share)):
            variance += motion.share[mode] * motion.initial_velocity[mode, axis]
        step[1, axis] = math.sqrt(variance)
    for spot in range(observed.tree.first[frame], observed.tree.first[frame + 1]):
        for axis in range(axis_count(motion.drift)):
            step[0, axis] = (
                motion.drift[axis] + motion.initial_flow_gain * observed.covariates.flow[spot, 0, axis]
            )
        entering = out_of_view(observed, priors, spot, step, as_int(BACKWARD))
        graph.birth[spot] = observed.particles[spot] * (priors.birth + (1 - priors.birth) * entering)


@lean_inner
def _record_intensity(observed: Observations, graph: Graph, frame: int, gated: Gated) -> None:
    for spot in range(observed.tree.first[frame], observed.tree.first[frame + 1]):
        graph.intensity[spot] = graph.birth[spot] + observed.clutter[spot]
    for pair in range(gated.used[1]):
        graph.intensity[gated.pair_target[pair]] += gated.pair_weight[pair]


@lean_inner
def _rank(observed: Observations, frame: int, gated: Gated, totals: SpotTotals) -> None:
    """Chain each new spot's likely pairs, likeliest first, and total each source's claims."""
    for spot in range(observed.tree.first[frame], observed.tree.first[frame + 1]):
        totals.pair[spot] = -1
    for pair in range(gated.used[1]):
        totals.giving[gated.pair_source[pair]], gated.pair_arrival[pair] = 0.0, -1
    for pair in range(gated.used[1]):
        totals.giving[gated.pair_source[pair]] += gated.pair_weight[pair] * gated.pair_want[pair]
        target, chance = gated.pair_target[pair], gated.pair_chance[pair]
        before, after, place = -1, totals.pair[target], 0
        while after >= 0 and place < MOST_LINKS and gated.pair_chance[after] >= chance:
            before, after, place = after, gated.pair_next[after], place + 1
        if chance > UNLIKELY and place < MOST_LINKS:
            gated.pair_next[pair] = after
            if before < 0:
                totals.pair[target] = pair
            else:
                gated.pair_next[before] = pair


@lean_inner
def _record_arrivals(
    observed: Observations,
    motion: Motion,
    graph: Graph,
    frame: int,
    new: Hypotheses,
    gated: Gated,
    totals: SpotTotals,
) -> int:
    """Write each new spot's arrivals and open a hypothesis for each. Returns how many were opened."""
    count, arrival = 0, graph.used[0]
    for spot in range(observed.tree.first[frame], observed.tree.first[frame + 1]):
        total = graph.birth[spot] + observed.clutter[spot] + totals.taking[spot]
        totals.closed[spot] = observed.clutter[spot] / total
        graph.source[arrival], graph.target[arrival], graph.end[arrival] = -1, spot, 1.0
        if graph.birth[spot] > UNLIKELY * total or totals.pair[spot] < 0:
            new.arrival[count], new.spot[count], new.weight[count] = arrival, spot, graph.birth[spot] / total
            begin(new.state[count], motion, observed.covariates, spot)
            count += 1
        arrival += 1
        pair, links, claims = totals.pair[spot], 0, graph.birth[spot] + observed.clutter[spot]
        while pair >= 0 and links < MOST_LINKS:
            source, claims = gated.pair_source[pair], claims + gated.pair_offer[pair]
            graph.source[arrival], graph.target[arrival], graph.end[arrival] = source, spot, 1.0
            graph.next_link[arrival], graph.first_link[source] = graph.first_link[source], arrival
            new.arrival[count], new.spot[count], new.weight[count] = arrival, spot, gated.pair_chance[pair]
            clear(new.state[count])
            gated.pair_arrival[pair], gated.pair_hypothesis[pair] = arrival, count
            pair, links, arrival, count = gated.pair_next[pair], links + 1, arrival + 1, count + 1
        graph.first_arrival[spot + 1], graph.covered[spot] = arrival, min(claims / total, 1.0)
    graph.used[0] = arrival
    return count


@lean_inner
def _record_triplets(
    observed: Observations,
    motion: Motion,
    graph: Graph,
    frame: int,
    old: Hypotheses,
    new: Hypotheses,
    gated: Gated,
    room: Scratch,
) -> None:
    """Write the kept links' triplets, and collapse their Kalman updates into each link's state."""
    predicted = -1
    for k in range(gated.used[0]):
        pair, hypothesis, target = gated.pair[k], gated.hypothesis[k], as_int(gated.target[k])
        if gated.pair_arrival[pair] < 0:
            continue
        source, triplet = as_int(old.spot[hypothesis]), graph.used[1]
        graph.triplet_from[triplet], graph.triplet_to[triplet] = (
            old.arrival[hypothesis],
            gated.pair_arrival[pair],
        )
        graph.triplet_weight[triplet], graph.next_triplet[triplet] = (
            gated.weight[k],
            graph.first_triplet[source],
        )
        graph.first_triplet[source], graph.used[1] = triplet, triplet + 1
        share = old.weight[hypothesis] * gated.weight[k] / gated.pair_weight[pair]
        if share < UNLIKELY:
            continue
        if hypothesis != predicted:
            steps = observed.frames.clock[frame] - observed.frames.clock[observed.frame[source]]
            predict(
                old.state[hypothesis],
                motion,
                observed.covariates.flow[source],
                steps,
                room.ahead,
                as_bool(True),
            )
            set_origin(room, observed, source, frame)
            predicted = hypothesis
        set_move(room, observed, source, target)
        density = likelihood(room.ahead, motion, observed.covariates.excess[target])
        update(new.state[gated.pair_hypothesis[pair]], room.ahead, share / density)
    for pair in range(gated.used[1]):
        if gated.pair_arrival[pair] >= 0:
            collapse(new.state[gated.pair_hypothesis[pair]], axis_count(motion.drift))


@lean_inner
def _carry_over(
    observed: Observations,
    priors: TrackPriors,
    frame: int,
    old: Hypotheses,
    count: int,
    new: Hypotheses,
    kept: int,
    totals: SpotTotals,
) -> int:
    """Keep open the hypotheses whose particle may just have been missed. Returns the new count."""
    total = 1.0
    for hypothesis in range(count):
        spot = old.spot[hypothesis]
        if hypothesis == 0 or old.spot[hypothesis - 1] != spot:
            total = totals.idle[spot] + totals.giving[spot]
            totals.closed[spot] = (totals.closed[spot] + totals.giving[spot]) / total
            totals.giving[spot] = 0.0
        gap, weight = (
            observed.frames.tick[frame] - observed.frames.tick[observed.frame[spot]],
            old.weight[hypothesis] / total,
        )
        if gap + 1 < len(priors.gap) and weight * priors.later[gap] > UNLIKELY and kept < len(new.spot):
            new.arrival[kept], new.spot[kept], new.weight[kept] = old.arrival[hypothesis], spot, weight
            for k in range(old.state.shape[1]):
                new.state[kept, k] = old.state[hypothesis, k]
            kept += 1
    return kept
