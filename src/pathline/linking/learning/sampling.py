"""The bounded part of the input that a model is learned from."""

import numpy as np

from pathline.linking.association.chains import first_spots
from pathline.linking.association.problem import Block
from pathline.linking.learning.rates import LONGEST_GAP
from pathline.linking.motion.filter import Covariates, Paths
from pathline.linking.spots import Source, Spots

# A sample holds this share of the input, within these bounds.
SHARE, FEWEST, MOST = 1 / 64, 2500, 7000
# Frames in a sample, if the input has them: enough to see tracks begin, skip and end.
FRAMES = 10
# Verified spots that are fitted, at most.
MOST_VERIFIED = 20_000
GOLDEN = (5**0.5 - 1) / 2


def samples_of(spots: Source) -> list[Spots]:
    """Everything, if it is little. Otherwise two windows of time, cut down in space if need be."""
    if len(spots) <= 3 * _size(spots):
        return [spots[0 : len(spots)]]
    return [sample_round(spots, when, where) for when, where in ((0.25, 0.5), (0.75, 0.2))]


def _size(spots: Source) -> int:
    return int(np.clip(SHARE * len(spots), FEWEST, MOST))


def sample_round(source: Source, when: float, where: np.ndarray | float) -> Spots:
    """A box of spots round a point, which is given by the shares of all spots that lie before it."""
    first, most = source.first, _size(source)
    frames = len(first) - 1
    length = int(min(frames, max(FRAMES, most / np.median(np.diff(first)))))
    start = int(np.clip(np.searchsorted(first, when * len(source)) - length // 2, 0, frames - length))
    spots = source[first[start] : first[start + length]]
    where = np.broadcast_to(where, spots.position.shape[1])
    for axis, middle in enumerate(where if len(spots) > 1.3 * most else ()):
        share = min(1.0, most / len(spots)) ** (1 / (len(where) - axis))
        along, below = spots.position[:, axis], np.clip(middle - share / 2, 0, 1 - share)
        low, high = np.quantile(along, [below, min(below + share, 1)], method="nearest")
        spots = spots[np.flatnonzero((along >= low) & (along <= high))]
    return spots


def track_rows(before: np.ndarray, most: int, shortest: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` spots of a fair choice of whole tracks, track by track, and which ones begin a track."""
    first = first_spots(before)
    rows = np.flatnonzero(np.bincount(first, minlength=len(first))[first] >= shortest)
    rows = rows[np.argsort(first[rows] * GOLDEN % 1, kind="stable")][:most]
    return rows, before[rows] < 0


def run_rows(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for runs of equal length."""
    return runs.ravel(), np.arange(runs.size) % runs.shape[1] == 0


def paths_of(block: Block, flow: np.ndarray, rows: np.ndarray, begins: np.ndarray) -> Paths:
    """Those rows as the filter takes them."""
    position = block.steadied()[rows]
    return _paths(block.spots.time[rows], position, begins, Covariates(block.excess[rows], flow[rows]))


def plain_paths(spots: Spots, rows: np.ndarray, begins: np.ndarray) -> Paths:
    """The same with no block and no flow."""
    chosen = spots[rows]
    flow = np.zeros((len(rows), 2, spots.position.shape[1]))
    return _paths(chosen.time, chosen.position, begins, Covariates(chosen.excess(), flow))


def _paths(time: np.ndarray, position: np.ndarray, begins: np.ndarray, covariates: Covariates) -> Paths:
    steps = time - np.roll(time, 1)
    steps[begins | (steps > LONGEST_GAP + 1)] = 0
    return Paths(steps, position - np.roll(position, 1, axis=0), covariates)


def joined(parts: list[Paths]) -> Paths:
    """Several sets of paths as one."""
    steps, move, excess, flow = map(
        np.concatenate, zip(*((p.steps, p.move, *p.covariates) for p in parts), strict=True)
    )
    return Paths(steps, move, Covariates(excess, flow))
