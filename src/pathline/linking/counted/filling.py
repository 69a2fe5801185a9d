"""Estimates where each object is while it shares a blob with others, or is not seen."""

from typing import NamedTuple

import numpy as np

from pathline.linking.counted.candidates import Candidates
from pathline.linking.counted.identities import Identified
from pathline.linking.counted.selection import Selection

IN_BLOB = 0.25  # of an object's length: the error of a place within a clump
AT_REST = 0.1  # likewise, of an object that is found again where it was lost


class Filled(NamedTuple):
    """A row for each object and frame in which it is not seen alone."""

    time: np.ndarray
    particle: np.ndarray
    at: np.ndarray
    error: np.ndarray  # along each axis
    blob: np.ndarray  # the candidate that it shares, or -1
    is_guess: np.ndarray  # whether the error is more than the object's length


def filled_rows(candidates: Candidates, selection: Selection, alone: Identified) -> Filled:
    """Fill each track between its first and last sighting. Objects that are never alone are numbered last."""
    path, frames = np.full(len(selection.inside) + 1, -1), len(candidates.frames)
    path[selection.rows] = np.arange(len(selection.rows))[:, None]
    tracks = []
    for particle in np.unique(alone.particle):
        own, rows = np.full(frames, -1), alone.rows[alone.particle == particle]
        own[candidates.time[rows]] = rows
        tracks.append((own, _blobs(selection, own, path)))
    never_alone = [
        own for own in selection.rows if (own >= 0).any() and (selection.inside[own[own >= 0]] > 1).all()
    ]
    tracks += [(np.full(frames, -1), own) for own in never_alone][: len(selection.rows) - len(tracks)]
    parts = [_filled(candidates, selection, *track, particle) for particle, track in enumerate(tracks)]
    nothing = np.empty(0, int)
    empty = Filled(nothing, nothing, candidates.at[:0], np.empty(0), nothing, nothing > 0)
    return Filled._make(map(np.concatenate, zip(empty, *parts, strict=True)))


def _blobs(selection: Selection, own: np.ndarray, path: np.ndarray) -> np.ndarray:
    """Return each frame's shared blob, or -1: along the path by which the object came, or that it left by."""
    times, frames = np.arange(len(own)), len(own)
    is_alone = (selection.rows >= 0) & (selection.inside[selection.rows] == 1)
    passed, options = is_alone.cumsum(axis=1), []
    last = np.maximum.accumulate(np.where(own >= 0, times, -1))
    following = np.minimum.accumulate(np.where(own >= 0, times, frames)[::-1])[::-1]
    for anchor, slack in ((last, 0), (following, 1)):
        known, at = (anchor >= 0) & (anchor < frames), anchor.clip(0, frames - 1)
        along = path[own[at]]
        unbroken = known & ~is_alone[along, times] & (abs(passed[along, times] - passed[along, at]) == slack)
        options.append(np.where(unbroken & (own < 0), selection.rows[along, times], -1))
    prefers_earlier = (options[0] >= 0) & ((options[1] < 0) | (times - last <= following - times))
    return np.where(prefers_earlier, *options)


def _filled(
    candidates: Candidates, selection: Selection, own: np.ndarray, blobs: np.ndarray, particle: int
) -> Filled:
    when, extent, alone = candidates.frames, selection.steps.extent, np.flatnonzero(own >= 0)
    known = np.flatnonzero((own >= 0) | (blobs >= 0))
    places = candidates.at[np.maximum(own, blobs)[known]]
    # Within a blob, an object goes from the side by which it came to the side by which it leaves.
    is_shared = blobs[known] >= 0
    edges = np.flatnonzero(is_shared[1:] != is_shared[:-1])
    if len(alone) and len(edges):
        outer, inner = edges + is_shared[edges], edges + ~is_shared[edges]
        sides = places[outer] - places[inner]
        sides *= np.minimum(extent / 2 / np.maximum(np.linalg.norm(sides, axis=1), 1e-300), 1)[:, None]
        places[is_shared] += _interpolated(when[known[is_shared]], when[known[outer]], sides)
    time = np.setdiff1d(np.arange(known[0], known[-1] + 1), alone)
    after = np.searchsorted(known, time)
    before = np.maximum(after - 1, 0)
    nearest = np.minimum(when[known[after]] - when[time], when[time] - when[known[before]])
    moved = np.linalg.norm(places[after] - places[before], axis=1)
    unseen = np.minimum(selection.steps.spread(np.maximum(nearest, 1), True), moved / 2 + AT_REST * extent)
    error, at = (
        np.where(blobs[time] >= 0, IN_BLOB * extent, unseen),
        _interpolated(when[time], when[known], places),
    )
    return Filled(time, np.full(len(time), particle), at, error, blobs[time], error > extent)


def _interpolated(wanted: np.ndarray, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(wanted, times, column) for column in values.T])
