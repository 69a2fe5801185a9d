"""First guesses at some links, from the spots alone. Each suits another kind of scene."""

from collections.abc import Iterator

import numpy as np

from pathline.linking.association.problem import Block
from pathline.linking.crowe.starts import FRAMES, Search, find_starts
from pathline.linking.motion.global_shift import AGREEMENT, Peak
from pathline.linking.neighbourhood import Neighbourhood, ball_volume, evenly

# Spots that starts are sought from, and second spots tried for each: steps up to about three spacings.
ORIGINS = 200
CHOICES = {1: 8, 2: 28, 3: 64}
# A run is beyond chance if random spots would give one as smooth, from its origin, this rarely.
BY_CHANCE = 0.01


def seeds(block: Block, peaks: list[Peak | None]) -> Iterator[np.ndarray]:
    """Sets of runs, each (runs, length). `peaks` are the commonest steps between the first frames."""
    frame, position, unit = block.frame, block.steadied(), block.spacing
    near = Neighbourhood(frame, position, unit)
    origins = evenly(np.flatnonzero(frame < frame[-1]), 5 * ORIGINS)
    yield _mutual(near, frame, position, origins, np.zeros(len(unit)))
    if (steps := [peak.step for peak in peaks if peak]) and not block.shift.any():
        step = np.median(steps, axis=0)
        if np.linalg.norm(step / unit) > AGREEMENT:
            yield _mutual(near, frame, position, origins, step)
    runs, chance = smooth_runs(near, frame, position, unit)
    runs = runs[np.argsort(chance)[: max(np.count_nonzero(chance < BY_CHANCE), len(runs) // 5, 4)]]
    if (
        len(runs)
        and (near.nearest(frame[runs[:, 1]], position[runs[:, 0]], 1)[1][:, 0] == runs[:, 1]).mean() < 0.9
    ):
        yield runs


def missed_runs(block: Block, before: np.ndarray) -> np.ndarray:
    """Runs beyond chance among the spots left unlinked, such as a few fast particles among slow ones."""
    left = np.flatnonzero((before < 0) & ~np.isin(np.arange(len(before)), before))
    if len(left) < max(FRAMES, 0.01 * len(before)):
        return np.empty((0, FRAMES), int)
    frame, position = block.frame[left], block.steadied()[left]
    unit = block.spacing * (len(before) / len(left)) ** (1 / position.shape[1])
    runs, chance = smooth_runs(Neighbourhood(frame, position, unit), frame, position, unit)
    runs = left[runs[chance < BY_CHANCE / 10]]
    return runs if len(runs) > 2 else runs[:0]


def smooth_runs(
    near: Neighbourhood, frame: np.ndarray, position: np.ndarray, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The runs of least acceleration from some origins, and how often chance would give each."""
    axes, length = len(unit), min(FRAMES, frame[-1] - frame[0] + 1)
    if length < 3:
        return np.empty((0, FRAMES), int), np.empty(0)

    def acceleration(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (((second - first) / unit) ** 2).sum(axis=1)

    def cheap(cost: np.ndarray, least: np.ndarray, spots: int) -> np.ndarray:
        return cost <= (np.quantile(cost, 0.3) if len(cost) > 4 * ORIGINS else np.inf)

    origins = evenly(np.flatnonzero(frame <= frame[-1] - length + 1), ORIGINS)
    runs, cost = find_starts(
        near, frame, position, origins, Search(CHOICES[axes], 1, acceleration, cheap), length
    )
    return runs, CHOICES[axes] * ball_volume(axes * (length - 2), np.sqrt(cost))


def _mutual(
    near: Neighbourhood, frame: np.ndarray, position: np.ndarray, origins: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """Pairs that are each other's nearest neighbours once the step is taken, less the far ones."""
    distance, after = (a[:, 0] for a in near.nearest(frame[origins] + 1, position[origins] + step, 1))
    back = near.nearest(frame[origins], position[after] - step, 1)[1][:, 0]
    mutual = (after >= 0) & (position[back] == position[origins]).all(axis=1)
    if mutual.sum() > 20:
        mutual &= distance <= 4 * np.quantile(distance[mutual], 0.3)
    return np.column_stack([origins, after])[mutual]
