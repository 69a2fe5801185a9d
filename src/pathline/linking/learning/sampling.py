"""The bounded part of the input that a model is learned from."""

from itertools import chain, pairwise

import numpy as np

from pathline.linking.association.chains import first_spots
from pathline.linking.association.problem import Block
from pathline.linking.learning.rates import LONGEST_GAP
from pathline.linking.motion.paths import Covariates, Paths
from pathline.linking.spots import Source, Spots, concatenated, durations

# A sample holds this share of the input.
SHARE = 1 / 64
# It holds at least this many spots, which the rates need.
FEWEST = 2500
# It holds at most this many, which bounds the time of learning.
MOST = 7000
# Frames in a sample, if the input has them: enough to see tracks begin, skip and end.
FRAMES = 10
# Verified spots that are fitted, at most.
MOST_VERIFIED = 20_000
# For each of two samples, the share of all spots that come before it in time.
WHEN = (0.25, 0.75)
# For each, the share that lie before it in space.
WHERE = (0.5, 0.2)
# Multiples of this ratio spread evenly, which shuffles tracks without random numbers.
GOLDEN = (5**0.5 - 1) / 2


def samples_of(spots: Source, frames: int = FRAMES) -> list[Spots]:
    """Take everything if it is little, and otherwise two windows of time, cut down in space if need be."""
    if len(spots) <= 3 * _size(len(spots)):
        return [spots[0 : len(spots)]]
    return [sample_round(spots, when, where, frames) for when, where in zip(WHEN, WHERE, strict=True)]


def samples_in(windows: list[Spots], count: int) -> list[Spots]:
    """Sample two windows of an input of about `count` spots. There is no sample if one holds too few."""
    if min(map(len, windows)) < FEWEST:
        return []
    return [sample_round(one, 0.5, where, FRAMES, count) for one, where in zip(windows, WHERE, strict=True)]


def window_rows(first: np.ndarray) -> int:
    """Count the rows of a longer window that `samples_in` has use for, given each frame's first row."""
    return int(first[min(max(int(np.searchsorted(first, 2 * MOST)), FRAMES), len(first) - 1)])


def _size(count: int) -> int:
    return int(np.clip(SHARE * count, FEWEST, MOST))


def sample_round(
    source: Source, when: float, where: np.ndarray | float, least: int = FRAMES, count: int = 0
) -> Spots:
    """Take `least` frames or more round a point, which is given by the shares of all spots before it."""
    first, most = source.first, _size(count or len(source))
    frames = len(first) - 1
    length = int(min(frames, max(least, most / np.median(np.diff(first)))))
    start = int(np.clip(np.searchsorted(first, when * len(source)) - length // 2, 0, frames - length))
    stop = start + length
    if first[stop] - first[start] <= 1.3 * most:
        return source[first[start] : first[stop]]
    parts = (source[a:b] for a, b in pairwise([*first[start:stop:FRAMES], first[stop]]))
    head = next(parts)
    low, high = _box(head.position, where, most / (first[stop] - first[start]))
    inside = (part[_within(part.position, low, high)] for part in chain([head], parts))
    return concatenated(list(inside))


def _within(position: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero((position[:, 0] >= low[0]) & (position[:, 0] <= high[0]))
    return rows[((position[rows] >= low) & (position[rows] <= high)).all(axis=1)]


def _box(position: np.ndarray, where: np.ndarray | float, share: float) -> np.ndarray:
    """Return the two corners of a box round the point that holds that share of the positions."""
    count, axes = position.shape
    box = np.empty((2, axes))
    for axis, middle in enumerate(np.broadcast_to(where, axes)):
        part = min(1.0, share * count / len(position)) ** (1 / (axes - axis))
        along, below = position[:, axis], np.clip(middle - part / 2, 0, 1 - part)
        ranks = np.rint(np.array([below, min(below + part, 1)]) * (len(along) - 1)).astype(int)
        low, high = box[:, axis] = [np.partition(along, rank)[rank] for rank in ranks]
        position = position.compress((along >= low) & (along <= high), axis=0)
    return box


def track_rows(before: np.ndarray, most: int, shortest: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """List at most `most` spots of a fair choice of whole tracks, in order, and which ones begin a track."""
    first = first_spots(before)
    rows = np.flatnonzero(np.bincount(first, minlength=len(first))[first] >= shortest)
    rows = rows[np.argsort(first[rows] * GOLDEN % 1, kind="stable")][:most]
    return rows, before[rows] < 0


def run_rows(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the spots of runs of equal length, and which ones begin a run."""
    return runs.ravel(), np.arange(runs.size) % runs.shape[1] == 0


def paths_of(block: Block, flow: np.ndarray, rows: np.ndarray, begins: np.ndarray) -> Paths:
    """Prepare those rows for the filter. A repeated frame says nothing new, and is left out."""
    steps, move = block.moves(np.roll(rows, 1), rows)
    restarts = np.cumsum(block.timeline.restart)[block.frame[rows]]
    begins = begins | (restarts != np.roll(restarts, 1))
    new = begins | (steps > 0)
    return _paths(steps[new], move[new], begins[new], Covariates(block.excess[rows[new]], flow[rows[new]]))


def plain_paths(
    spots: Spots, rows: np.ndarray, begins: np.ndarray, typical: np.ndarray | None = None
) -> Paths:
    """Prepare rows for the filter with no block and no flow. `typical` is for `Spots.excess`."""
    chosen = spots[rows]
    flow = np.zeros((len(rows), 2, spots.position.shape[1]))
    move = chosen.position - np.roll(chosen.position, 1, axis=0)
    return _paths(
        durations(chosen.time, chosen.clock), move, begins, Covariates(chosen.excess(typical), flow)
    )


def _paths(steps: np.ndarray, move: np.ndarray, begins: np.ndarray, covariates: Covariates) -> Paths:
    return Paths(np.where(begins | (steps > LONGEST_GAP + 1), 0.0, steps), move, covariates)


def joined(parts: list[Paths]) -> Paths:
    """Join several sets of paths."""
    steps, move, excess, flow = map(
        np.concatenate, zip(*((p.steps, p.move, *p.covariates) for p in parts), strict=True)
    )
    return Paths(steps, move, Covariates(excess, flow))
