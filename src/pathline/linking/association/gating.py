"""Gating: which spots of the new frame could continue each open hypothesis."""

import math
from typing import NamedTuple

import numpy as np

from pathline.compiled import as_int, lean_inner
from pathline.linking.association.field_of_view import (
    TrackPriors,
    birth_density,
    compiled_appearance_ratio,
    first_step_density,
    out_of_view,
)
from pathline.linking.association.frame_index import Index, spots_within
from pathline.linking.motion.filter import STATE, axis_count, likelihood, predict
from pathline.linking.motion.paths import MOST_AXES
from pathline.records import Record, record_type

# A move is tried if it explains a spot this many times `unlikely` as well as a birth or clutter there.
GATE = 5 / 3
# The spots that one hypothesis looks at, however dense the scene.
MOST_SEEN = 256
# The moves that are kept from one spot, however dense the scene.
MOST_GATED = 96
# Births this many times as common as inland mean that the border is near.
NEAR_BORDER = 1.05

# A track that may go on. There is one for each likely arrival, and those of one spot lie together.
HYPOTHESIS = record_type(
    "weight",
    "end",  # the chance that the track stops here
    arrival=np.int32,
    spot=np.int32,
    born=int,  # 1 if the arrival is a birth
    state=STATE,
)
# A hypothesis, and a spot of the new frame that may continue it.
MOVE = record_type(
    "weight",  # as a triplet's
    "joint",  # that, times the hypothesis's weight
    hypothesis=np.int32,
    target=np.int32,
    pair=int,
)
# The sum of the moves between two spots.
PAIR = record_type(
    "weight",
    "offer",  # the source's message to the target
    "want",  # the target's message to the source
    "chance",
    source=np.int32,
    target=np.int32,
    next=np.int32,  # chains the pairs of one target, likeliest first
    hypothesis=np.int32,  # the one that the pair opened, or -1
)
# Room for one hypothesis's search, and the new frame's counts.
SCRATCH = record_type(
    moves=int,
    pairs=int,
    most_moves=int,  # beyond this, a frame gets no more room for moves
    origin=(float, MOST_AXES),
    box=(float, (2, MOST_AXES)),
    found=(int, MOST_SEEN),
)


class Workspace(NamedTuple):
    """All that the forward pass changes, but for the hypotheses and the graph."""

    spots: np.ndarray  # of SPOT
    moves: np.ndarray  # of MOVE, into the new frame
    pairs: np.ndarray  # of PAIR, into the new frame
    kalman: Record  # a FILTER
    room: Record  # a SCRATCH


@lean_inner
def aim(
    kalman: Record, room: Record, state: Record, spot: Record, then: Record, now: Record, steps: float
) -> None:
    """Predict a state from its spot, and set where the whole picture's motion alone would take that spot."""
    predict(state, kalman, spot.sighting, steps)
    seen = spot.sighting.axis
    for axis in range(axis_count(kalman)):
        origin = seen[axis].position + (now.shift[axis] - then.shift[axis])
        for other in range(axis_count(kalman)):
            origin += (now.strain[axis, other] - then.strain[axis, other]) * seen[other].position
        room.origin[axis] = origin


@lean_inner
def set_move(kalman: Record, room: Record, target: Record) -> None:
    """Set the filter's move, from the origin to the target."""
    for axis in range(axis_count(kalman)):
        kalman.axis[axis].move = target.sighting.axis[axis].position - room.origin[axis]


@lean_inner
def _set_predicted_step(border: Record, kalman: Record, steps: float) -> None:
    """Set the mean and spread, over the modes, of the prediction's move in one frame."""
    for axis in range(axis_count(kalman)):
        mean, square, along = 0.0, 0.0, border.axis[axis]
        for number in range(kalman.modes):
            mode = kalman.mode[number]
            s = mode.axis[axis]
            mean += mode.prior * s.x
            square += mode.prior * (s.x * s.x + s.xx + s.noise)
        along.step = mean / steps
        along.spread = math.sqrt(max(square - mean * mean, kalman.mode[0].axis[axis].noise)) / steps


@lean_inner
def _set_earlier_step(border: Record, kalman: Record, steps: float) -> None:
    """Set the mean and spread of the step that came before the filter's move."""
    for axis in range(axis_count(kalman)):
        along, own = border.axis[axis], kalman.axis[axis]
        along.step = own.drift + border.persistence * (own.move / steps - own.drift)
        along.spread = along.next_spread


@lean_inner
def _set_box(kalman: Record, room: Record, least: float) -> bool:
    """Bound the places where some mode's density exceeds `least`. Returns False if there are none."""
    box, axes, some = room.box, axis_count(kalman), False
    for number in range(kalman.modes):
        mode = kalman.mode[number]
        excess = mode.peak / least
        if not excess > 1:
            continue
        chi_squared = 2 * math.log(excess)
        if number == kalman.modes - 1:
            chi_squared = max(chi_squared, (4 - axes) * (math.sqrt(kalman.tail_peak * excess) - 1))
        for axis in range(axes):
            s, side = mode.axis[axis], MOST_AXES - axes + axis
            centre, reach = room.origin[axis] + s.x, math.sqrt(chi_squared / s.precision)
            if not some or centre - reach < box[0, side]:
                box[0, side] = centre - reach
            if not some or centre + reach > box[1, side]:
                box[1, side] = centre + reach
        some = True
    return some


@lean_inner
def _is_within(kalman: Record, room: Record, source: Record, target: Record, farthest: float) -> bool:
    """Tell whether the target is in the box, and no farther from the source than that."""
    axes, inside, square = axis_count(kalman), True, 0.0
    for axis in range(axes):
        at, side = target.sighting.axis[axis].position, MOST_AXES - axes + axis
        inside &= (room.box[0, side] <= at) & (at <= room.box[1, side])
        apart = at - source.sighting.axis[axis].position
        square += apart * apart
    return inside & (square <= farthest * farthest)


@lean_inner
def _place_for(moves: np.ndarray, room: Record, begun: int, joint: float) -> int:
    """Find a place for a move, or -1. Once its spot has MOST_GATED, it can only replace a weaker one."""
    if room.moves < begun + MOST_GATED and room.moves < len(moves):
        room.moves += 1
        return room.moves - 1
    place = -1
    for k in range(begun, room.moves):
        if moves[k].joint < joint:
            place, joint = k, moves[k].joint
    return place


@lean_inner
def _sum_pairs(work: Workspace, begun: int, source: int) -> None:
    """Add up one spot's moves by their targets."""
    room = work.room
    first = room.pairs
    for k in range(begun, room.moves):
        move = work.moves[k]
        target = work.spots[move.target]
        if target.pair < first:
            target.pair, pair = room.pairs, work.pairs[room.pairs]
            pair.source, pair.target, pair.weight = source, move.target, 0.0
            room.pairs += 1
        move.pair = target.pair
        work.pairs[move.pair].weight += move.joint


@lean_inner
def gather(
    tree: Index, frames: np.ndarray, features: np.ndarray, priors: TrackPriors,
    frame: int, old: np.ndarray, count: int, work: Workspace,
) -> None:  # fmt: skip
    """Predict each open hypothesis into the frame, and list the spots that fit it."""
    kalman, room, border, now = work.kalman, work.room, priors.border, frames[frame]
    room.moves, room.pairs, begun = 0, 0, as_int(0)
    for number in range(count):
        track = old[number]
        spot = work.spots[track.spot]
        if number == 0 or old[number - 1].spot != track.spot:
            begun, spot.idle = room.moves, spot.closed
        then = frames[spot.frame]
        ticks, steps, span = now.tick - then.tick, now.clock - then.clock, now.step - then.step
        reached = ticks <= then.forward.reachable and span <= priors.longest
        aim(kalman, room, track.state, spot, then, now, steps if reached else 1.0)
        if frame == spot.frame + 1:
            _set_predicted_step(border, kalman, steps if reached and steps > 0 else 1.0)
            leaving = out_of_view(border, priors.gaps, kalman, spot, then.forward)
            track.end = border.death + (1 - border.death) * leaving
        if not reached:
            spot.idle = 1.0
            continue
        gap = priors.gaps[ticks]
        spot.idle += track.weight * (track.end + gap.later)
        prior, inland = (1 - border.death) * gap.exactly, border.birth * spot.particles
        least = GATE * priors.unlikely * (inland + spot.clutter) / (track.weight * prior)
        may_have_entered = track.born > 0 and spot.birth > NEAR_BORDER * inland and steps > 0
        farthest = priors.max_step * max(steps, 1.0 * span)
        seen = spots_within(tree, frame, room.box, room.found) if _set_box(kalman, room, least) else 0
        for k in range(seen):
            found = room.found[k]
            target = work.spots[found]
            if not _is_within(kalman, room, spot, target, farthest):
                continue
            set_move(kalman, room, target)
            density = likelihood(kalman, target.sighting)
            if not density > least:
                continue
            if track.state.newborn > 0 and steps == 1:
                density = first_step_density(priors.first_steps, kalman, spot.sighting, density)
            if may_have_entered:
                _set_earlier_step(border, kalman, steps)
                density *= birth_density(border, priors.gaps, kalman, spot, then) / spot.birth
            alike = compiled_appearance_ratio(
                features[track.spot], features[found], priors.correlation, priors.scale
            )
            weight = prior * density * alike
            place = _place_for(work.moves, room, begun, track.weight * weight)
            if place >= 0:
                move = work.moves[place]
                move.hypothesis, move.target = number, found
                move.weight, move.joint = weight, track.weight * weight
        if number == count - 1 or old[number + 1].spot != track.spot:
            _sum_pairs(work, begun, track.spot)
