"""The forward pass: frame by frame, every likely past of every spot is filtered and written to the graph.

Nothing is decided here. A spot that two tracks could claim keeps a Kalman state for each claim.
"""

import numpy as np

from pathline.compiled import lean_inner, lean_kernel
from pathline.linking.association.competition import compete
from pathline.linking.association.field_of_view import SPOT, Observations, TrackPriors, birth_density
from pathline.linking.association.frame_index import Index
from pathline.linking.association.gating import (
    HYPOTHESIS,
    MOST_GATED,
    MOVE,
    PAIR,
    SCRATCH,
    Workspace,
    aim,
    gather,
    set_move,
)
from pathline.linking.association.graph import Graph, blank_graph, with_room
from pathline.linking.motion.filter import (
    Motion,
    axis_count,
    begin,
    clear,
    collapse,
    filters_of,
    likelihood,
    update,
)
from pathline.records import Record

# Links into one spot. More than this are beyond telling apart.
MOST_LINKS = 16
# Room for hypotheses that wait in a gap, for each spot of the fullest frame.
WAITING = 8
# Room to begin with for each spot's arrivals, and for its triplets. Room for the worst case would never be
# written, but it would spread the heap, and over a long run all of that stays in memory.
USUAL_LINKS = 2
# Room to begin with for the moves of each spot of the fullest frame.
USUAL_MOVES = 8
# This much room costs next to nothing, and spares a small table from growing.
LEAST_ROOM = 2**16
# A full graph grows to this many times the size that the frames so far foretell.
SPARE_ROOM = 1.25


def build_graph(observed: Observations, motion: Motion, priors: TrackPriors) -> Graph:
    """Find every link that the past leaves open, with the weights of its triplets."""
    tree, frames, count = observed.tree, observed.frames, len(observed.frame)
    widest = int(np.diff(tree.first).max()) + 8
    size, most = (MOST_LINKS + 1 + WAITING) * widest, MOST_GATED * widest
    spots = np.zeros(count, SPOT)
    spots["frame"], spots["particles"], spots["clutter"] = (
        observed.frame,
        observed.particles,
        observed.clutter,
    )
    observed.covariates.write(observed.position, spots["sighting"])
    kalman, room = filters_of(motion)[0], np.zeros(1, SCRATCH)[0]
    room.most_moves, pools = most, np.empty((2, size), HYPOTHESIS)
    graph = with_room(blank_graph(count), *(max(USUAL_LINKS * count, LEAST_ROOM),) * 2)
    moves, frame, waiting = min(max(USUAL_MOVES * widest, LEAST_ROOM), most), 0, 0
    while True:
        work = Workspace(spots, np.empty(moves, MOVE), np.empty(moves, PAIR), kalman, room)
        frame, waiting = _advance(tree, frames, observed.features, priors, graph, frame, pools, waiting, work)
        if frame == len(frames):
            return graph
        if room.moves == moves < most:
            moves = min(4 * moves, most)
        else:
            needed = graph.used + np.array([widest + room.pairs, room.moves])
            graph = with_room(graph, *(SPARE_ROOM * needed * count / frames["stop"][frame]).astype(int))


@lean_kernel
def _advance(
    tree: Index, frames: np.ndarray, features: np.ndarray, priors: TrackPriors,
    graph: Graph, frame: int, pools: np.ndarray, count: int, work: Workspace,
) -> tuple[int, int]:  # fmt: skip
    """Take in frames until they end or one needs more room. Returns where to go on from."""
    while frame < len(frames):
        old, new, now = pools[frame & 1], pools[1 - (frame & 1)], frames[frame]
        _set_births(priors.border, priors.gaps, now, work)
        gather(tree, frames, features, priors, frame, old, count, work)
        room = work.room  # nothing is written yet that gathering again would not overwrite
        if (
            room.moves == len(work.moves) < room.most_moves
            or graph.used[0] + now.stop - now.start + room.pairs > len(graph.end)
            or graph.used[1] + room.moves > len(graph.triplet_to)
        ):
            break
        compete(work.spots, work.pairs, work.room.pairs)
        _rank(now, work, priors.unlikely)
        _record_totals(graph.birth, graph.intensity, graph.end, now, old, count, work)
        born = _record_arrivals(graph, now, new, work, priors.unlikely)
        _record_triplets(graph, frames, now, old, new, work, priors.unlikely)
        count = _carry_over(frames, priors.gaps, now, old, count, new, born, work.spots, priors.unlikely)
        for number in range(count if now.restart else 0):
            track = new[number]
            begin(track.state, work.kalman, work.spots[track.spot].sighting)
        frame += 1
    return frame, count


@lean_inner
def _set_births(border: Record, gaps: np.ndarray, now: Record, work: Workspace) -> None:
    kalman = work.kalman
    for number in range(now.start, now.stop):
        spot = work.spots[number]
        for axis in range(axis_count(kalman)):
            along = border.axis[axis]
            along.step = kalman.axis[axis].drift + kalman.initial_flow_gain * spot.sighting.axis[axis].flow
            along.spread = along.first_spread
        spot.birth, spot.pair = birth_density(border, gaps, kalman, spot, now), -1


@lean_inner
def _rank(now: Record, work: Workspace, unlikely: float) -> None:
    """Chain each new spot's likely pairs, likeliest first."""
    for number in range(now.start, now.stop):
        work.spots[number].pair = -1
    for number in range(work.room.pairs):
        pair = work.pairs[number]
        pair.hypothesis = -1
        if not pair.chance > unlikely:
            continue
        target = work.spots[pair.target]
        before, after, place = -1, target.pair, 0
        while after >= 0 and place < MOST_LINKS and work.pairs[after].chance >= pair.chance:
            before, after, place = after, work.pairs[after].next, place + 1
        if place < MOST_LINKS:
            pair.next = after
            if before < 0:
                target.pair = number
            else:
                work.pairs[before].next = number


@lean_inner
def _record_totals(
    birth: np.ndarray, intensity: np.ndarray, end: np.ndarray,
    now: Record, old: np.ndarray, count: int, work: Workspace,
) -> None:  # fmt: skip
    """Write the new spots' densities of births and of all claims, and the old arrivals' chances of ending."""
    for number in range(now.start, now.stop):
        spot = work.spots[number]
        birth[number], intensity[number] = spot.birth, spot.birth + spot.clutter
    for number in range(work.room.pairs):
        pair = work.pairs[number]
        intensity[pair.target] += pair.weight
    for number in range(count):
        track = old[number]
        end[track.arrival] = track.end


@lean_inner
def _record_arrivals(graph: Graph, now: Record, new: np.ndarray, work: Workspace, unlikely: float) -> int:
    """Write each new spot's arrivals and open a hypothesis for each. Returns how many were opened."""
    count, arrival = 0, graph.used[0]
    for number in range(now.start, now.stop):
        spot = work.spots[number]
        claims = spot.birth + spot.clutter
        total, place, last = claims + spot.taking, spot.pair, arrival + MOST_LINKS
        spot.closed = spot.clutter / total
        graph.source[arrival], graph.target[arrival], graph.end[arrival] = -1, number, 1.0
        if spot.birth > unlikely * total or place < 0:
            track = new[count]
            track.arrival, track.spot, track.weight = arrival, number, spot.birth / total
            track.end, track.born = 1.0, 1
            begin(track.state, work.kalman, spot.sighting)
            count += 1
        arrival += 1
        while place >= 0 and arrival <= last:
            pair, track = work.pairs[place], new[count]
            graph.source[arrival], graph.target[arrival], graph.end[arrival] = pair.source, number, 1.0
            graph.next_link[arrival], graph.first_link[pair.source] = graph.first_link[pair.source], arrival
            track.arrival, track.spot, track.weight = arrival, number, pair.chance
            track.end, track.born = 1.0, 0
            clear(track.state)
            pair.hypothesis, claims = count, claims + pair.offer
            place, arrival, count = pair.next, arrival + 1, count + 1
        graph.first_arrival[number + 1], graph.covered[number] = arrival, min(claims / total, 1.0)
    graph.used[0] = arrival
    return count


@lean_inner
def _record_triplets(
    graph: Graph,
    frames: np.ndarray,
    now: Record,
    old: np.ndarray,
    new: np.ndarray,
    work: Workspace,
    unlikely: float,
) -> None:
    """Write the kept links' triplets, and collapse their Kalman updates into each link's state."""
    kalman, room, predicted, triplet = work.kalman, work.room, -1, graph.used[1]
    for number in range(room.moves):
        move = work.moves[number]
        pair = work.pairs[move.pair]
        if pair.hypothesis < 0:
            continue
        track, onward = old[move.hypothesis], new[pair.hypothesis]
        graph.triplet_from[triplet], graph.triplet_to[triplet] = track.arrival, onward.arrival
        graph.triplet_weight[triplet] = move.weight
        graph.next_triplet[triplet], graph.first_triplet[track.spot] = (
            graph.first_triplet[track.spot],
            triplet,
        )
        triplet += 1
        share = move.joint / pair.weight
        if share < unlikely:
            continue
        if move.hypothesis != predicted:
            spot, predicted = work.spots[track.spot], move.hypothesis
            then = frames[spot.frame]
            aim(kalman, room, track.state, spot, then, now, now.clock - then.clock)
        target = work.spots[move.target]
        set_move(kalman, room, target)
        update(onward.state, kalman, share, likelihood(kalman, target.sighting))
    graph.used[1] = triplet
    for number in range(room.pairs):
        opened = work.pairs[number].hypothesis
        if opened >= 0:
            collapse(new[opened].state, kalman)


@lean_inner
def _carry_over(
    frames: np.ndarray, gaps: np.ndarray, now: Record,
    old: np.ndarray, count: int, new: np.ndarray, kept: int, spots: np.ndarray, unlikely: float,
) -> int:  # fmt: skip
    """Keep open the hypotheses whose particle may just have been missed. Returns the new count."""
    total, last = 1.0, -1
    for number in range(count):
        track = old[number]
        spot = spots[track.spot]
        if track.spot != last:
            total, last = spot.idle + spot.giving, track.spot
            spot.closed, spot.giving = (spot.closed + spot.giving) / total, 0.0
        track.weight /= total
        ticks = now.tick - frames[spot.frame].tick
        if ticks + 1 < len(gaps) and track.weight * gaps[ticks].later > unlikely and kept < len(new):
            new[kept] = track
            kept += 1
    return kept
