"""The bounded part of the input that a model is learned from."""

import numpy as np

from pathline.linking.block import Block
from pathline.linking.chains import first_spots
from pathline.linking.filter import Cues, Paths
from pathline.linking.spots import Spots, frame_starts
from pathline.linking.rates import LONGEST_GAP

# The samples hold this share of the input, within these bounds.
SHARE, FEWEST, MOST = 1 / 16, 5000, 24_000
# Frames in a sample, if the input has them: enough to see tracks begin, skip and end.
FRAMES = 10
GOLDEN = (5**0.5 - 1) / 2


def samples_of(spots: Spots) -> list[Spots]:
    """Everything, if it is little. Otherwise two windows of time, cut down in space if need be."""
    budget = int(np.clip(SHARE * len(spots), FEWEST, MOST))
    if len(spots) <= 1.6 * budget:
        return [spots]
    first = frame_starts(spots.time)
    frames, samples = len(first) - 1, []
    length = int(min(frames, max(FRAMES, budget / 2 / np.median(np.diff(first)))))
    for when, where in ((0.25, 0.5), (0.75, 0.2)):
        start = int(np.clip(when * frames - length / 2, 0, frames - length))
        samples.append(_cropped(spots[first[start] : first[start + length]], where, budget // 2))
    return samples


def _cropped(spots: Spots, where: float, most: int) -> Spots:
    """About `most` spots, in a box with the same share of them along each axis."""
    if len(spots) <= 1.3 * most:
        return spots
    axes = spots.position.shape[1]
    for axis in range(axes):
        share = min(1.0, most / len(spots)) ** (1 / (axes - axis))
        along = spots.position[:, axis]
        start = np.clip(where - share / 2, 0, 1 - share)
        low, high = np.quantile(along, [start, min(start + share, 1)], method="nearest")
        spots = spots[np.flatnonzero((along >= low) & (along <= high))]
    return spots


def track_rows(before: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` spots of a fair choice of whole tracks, track by track, and which ones begin a track."""
    first = first_spots(before)
    rows = np.flatnonzero(np.bincount(first, minlength=len(first))[first] > 1)
    rows = rows[np.argsort(first[rows] * GOLDEN % 1, kind="stable")][:most]
    return rows, before[rows] < 0


def run_rows(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for runs of equal length."""
    return runs.ravel(), np.arange(runs.size) % runs.shape[1] == 0


def paths_of(block: Block, flow: np.ndarray, rows: np.ndarray, begins: np.ndarray) -> Paths:
    """Those rows as the filter takes them."""
    position = block.steadied()[rows]
    return _paths(block.spots.time[rows], position, begins, Cues(block.excess[rows], flow[rows]))


def plain_paths(spots: Spots, rows: np.ndarray, begins: np.ndarray) -> Paths:
    """The same with no block and no flow."""
    chosen = spots[rows]
    flow = np.zeros((len(rows), 2, spots.position.shape[1]))
    return _paths(chosen.time, chosen.position, begins, Cues(chosen.excess(), flow))


def _paths(time: np.ndarray, position: np.ndarray, begins: np.ndarray, cues: Cues) -> Paths:
    steps = time - np.roll(time, 1)
    steps[begins | (steps > LONGEST_GAP + 1)] = 0
    return Paths(steps, position - np.roll(position, 1, axis=0), cues)


def joined(parts: list[Paths]) -> Paths:
    """Several sets of paths as one."""
    steps, move, excess, flow = map(
        np.concatenate, zip(*((p.steps, p.move, *p.cues) for p in parts), strict=True)
    )
    return Paths(steps, move, Cues(excess, flow))
