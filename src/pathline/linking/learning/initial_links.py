"""First guesses at some links, from the spots alone. Each suits another kind of scene."""

from collections.abc import Iterator

import numpy as np

from pathline.linking.association.problem import Block
from pathline.linking.crowe.starts import FRAMES, RunRules, find_starts
from pathline.linking.learning.rates import USUAL_GAP
from pathline.linking.motion.global_shift import AGREEMENT, Peak
from pathline.linking.neighbourhood import Neighbourhood, ball_volume, evenly

# Spots that starts are sought from.
ORIGINS = 200
# Second spots that are tried for each, by the number of axes: steps up to about three spacings.
CHOICES = {1: 8, 2: 28, 3: 64}
# A run is beyond chance if random spots would give one as smooth, from its origin, this rarely.
BY_CHANCE = 0.01
# Leftover spots that are worth a second look.
FEWEST_LEFT = 20
# Up to this many kinds of particle may be lit in turn.
MOST_KINDS = 4
# If the next frame's nearest spot is usually within this share of the spacing, it is a good enough guess.
CLOSE = 0.2


def seeds(block: Block, peaks: list[Peak | None]) -> Iterator[np.ndarray]:
    """Yield sets of runs, each (runs, length). `peaks` are the commonest steps between the first frames."""
    frame, position, unit = block.frame, block.spots.position, block.spacing
    near = Neighbourhood(frame, position, unit)
    tick = block.timeline.frames(USUAL_GAP, None)[0]["tick"]
    origins = np.flatnonzero(np.append(block.timeline.duration[1:] > 0, False)[frame])
    if (adjacent := np.append(np.diff(tick) == 1, False)[frame[origins]]).any():
        origins = origins[adjacent]
    origins = evenly(origins, 5 * ORIGINS)
    ahead = block.carried(origins, frame[origins] + 1)
    pairs, usual = _mutual(near, frame, position, origins, ahead, 1)
    yield pairs
    if block.timeline.warp.any():
        return
    if steps := [peak.step for peak in peaks if peak]:
        step = np.median(steps, axis=0)
        if np.linalg.norm(step / unit) > AGREEMENT:
            yield _mutual(near, frame, position, origins, ahead + step, 1)[0]
    if usual < CLOSE:
        return
    for lag in range(2, min(MOST_KINDS + 1, frame[-1])):
        pairs, distance = _mutual(near, frame, position, origins, ahead, lag)
        if distance < 0.7 * usual:
            yield pairs
            break
    frame, position, rows = _without_copies(block)
    near = near if len(rows) == len(block.frame) else Neighbourhood(frame, position, unit)
    runs, chance = smooth_runs(near, frame, position, unit)
    runs = runs[np.argsort(chance)[: max(np.count_nonzero(chance < BY_CHANCE), len(runs) // 5, 4)]]
    if (
        len(runs)
        and (near.nearest(frame[runs[:, 1]], position[runs[:, 0]], 1)[1][:, 0] == runs[:, 1]).mean() < 0.9
    ):
        yield rows[runs]


def _without_copies(block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the frame, position and number of each spot, leaving out the frames that repeat another."""
    new = np.append(True, block.timeline.duration[1:] > 0)
    rows = np.flatnonzero(new[block.frame])
    return (np.cumsum(new) - 1)[block.frame[rows]], block.spots.position[rows], rows


def missed_runs(block: Block, before: np.ndarray) -> np.ndarray:
    """Find runs beyond chance among the unlinked spots, such as a few fast particles among slow ones."""
    left = np.flatnonzero((before < 0) & ~np.isin(np.arange(len(before)), before))
    if len(left) < max(FRAMES, 0.01 * len(before)):
        return np.empty((0, FRAMES), int)
    frame, position = block.frame[left], block.spots.position[left]
    unit = block.spacing * (len(before) / len(left)) ** (1 / position.shape[1])
    runs, chance = smooth_runs(Neighbourhood(frame, position, unit), frame, position, unit)
    runs = left[runs[chance < BY_CHANCE / 10]]
    return runs if len(runs) > 2 else runs[:0]


def smooth_runs(
    near: Neighbourhood, frame: np.ndarray, position: np.ndarray, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the runs of least acceleration from some origins, and how often chance would give each."""
    axes, length = len(unit), min(FRAMES, frame[-1] - frame[0] + 1)
    if length < 3:
        return np.empty((0, FRAMES), int), np.empty(0)

    def acceleration(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (((second - first) / unit) ** 2).sum(axis=1)

    def cheap(cost: np.ndarray, least: np.ndarray, spots: int) -> np.ndarray:
        return cost <= (np.quantile(cost, 0.3) if len(cost) > 4 * ORIGINS else np.inf)

    origins = evenly(np.flatnonzero(frame <= frame[-1] - length + 1), ORIGINS)
    runs, cost = find_starts(
        near, frame, position, origins, RunRules(CHOICES[axes], 1, acceleration, cheap), length
    )
    return runs, CHOICES[axes] * ball_volume(axes * (length - 2), np.sqrt(cost))


def _mutual(
    near: Neighbourhood,
    frame: np.ndarray,
    position: np.ndarray,
    origins: np.ndarray,
    ahead: np.ndarray,
    lag: int,
) -> tuple[np.ndarray, float]:
    """Find pairs that are each other's nearest neighbours, `lag` frames apart, less the far ones.

    The origins are expected at `ahead`. Also returns the median distance from there to the nearest spot.
    """
    distance, after = (a[:, 0] for a in near.nearest(frame[origins] + lag, ahead, 1))
    back = near.nearest(frame[origins], position[after] - ahead + position[origins], 1)[1][:, 0]
    mutual = (after >= 0) & (position[back] == position[origins]).all(axis=1)
    if mutual.sum() > 20:
        apart = distance[mutual & (distance > 0)]  # rounded coordinates often do not move at all
        mutual &= distance <= 4 * np.quantile(apart, 0.3) if len(apart) else True
    usual = float(np.median(distance[after >= 0])) if (after >= 0).any() else np.inf
    return np.column_stack([origins, after])[mutual], usual


def leftover_pairs(block: Block, before: np.ndarray) -> np.ndarray:
    """Pair the spots that a model leaves unlinked, if they lie closer than chance would put them."""
    continued = np.zeros(len(before), bool)
    continued[before[before >= 0]] = True
    ends, starts = np.flatnonzero(~continued), np.flatnonzero(before < 0)
    ends = evenly(ends[block.frame[ends] < block.frame[-1]], 5 * ORIGINS)
    frame, position = block.frame, block.spots.position
    if len(ends) < FEWEST_LEFT:
        return np.empty((0, 2), int)
    near = Neighbourhood(frame[starts], position[starts], block.spacing)
    distance, after = (a[:, 0] for a in near.nearest(frame[ends] + 1, position[ends], 1))
    # By chance, the nearest would as often be found in a frame a while later, or earlier.
    frames = len(block.timeline)
    control = near.nearest(1 + (frame[ends] + frames // 2) % (frames - 1), position[ends], 1)[0][:, 0]
    both = np.isfinite(distance) & np.isfinite(control)
    if np.sign(control[both] - distance[both]).sum() < 4 * np.sqrt(both.sum()) + 1:
        return np.empty((0, 2), int)
    close = distance <= 2 * np.median(distance[both])
    return np.column_stack([ends, starts[after]])[close]
