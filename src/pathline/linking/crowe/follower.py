"""The particle following machine of Crowe (1977): five-frame starts, then a Bayes decision each frame.

Two things are added so that it gives a table of tracks: paths start in every frame, not only the first,
and a spot that two paths choose goes to the one that is surer of it.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pathline.linking.crowe.residual_law import BINS, TRANSITION, ResidualLaw, first_state, updated
from pathline.linking.crowe.starts import FRAMES, RunRules, find_starts
from pathline.linking.neighbourhood import Neighbourhood, ball_volume
from pathline.linking.spots import Spots

# The paper's C1 = 40, beside its speed limit of 30.
TANGENTIAL_SCALE = 40 / 30
# The paper's C2.
NORMAL_SCALE = 1.0
# The paper's limit on the cost.
COST_LIMIT = 1.0
# Runs of three, four and five spots are kept within this share of the cheapest.
NEAR_CHEAPEST = {3: 0.1, 4: 0.05, 5: 0.033}
# The prior chance that a path stops although there are candidates.
STOP = 0.01
# Spots that are tried at each step of a start, which bounds the work in a dense scene.
MOST_CHOICES = 24
# Candidates in one window, for the same reason.
MOST_CANDIDATES = 8


class Followed(NamedTuple):
    """The spot before each spot, and how that was decided."""

    before: np.ndarray
    confidence: np.ndarray
    isolated: np.ndarray  # the window held no other candidate
    not_nearest: np.ndarray  # another candidate lay closer to the prediction
    branch: np.ndarray  # the spot begins a track that branches off another

    @staticmethod
    def blank(count: int) -> "Followed":
        """Make a result with no links yet."""
        return Followed(np.full(count, -1), np.full(count, np.nan), *np.zeros((3, count), bool))


class Heads(NamedTuple):
    """The paths being followed, each at its latest spot."""

    spot: np.ndarray
    state: np.ndarray
    residual: np.ndarray
    age: np.ndarray


class Decision(NamedTuple):
    """The machine's verdict on each path and candidate."""

    chosen: np.ndarray
    probability: np.ndarray


def crowe_starts(
    spots: Spots, near: Neighbourhood, origins: np.ndarray, speed_limit: float, length: int = FRAMES
) -> tuple[np.ndarray, np.ndarray]:
    """Find the runs of least tangential and normal acceleration from these spots, and their costs."""

    def cost(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        a, b = np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1)
        cosine = np.divide((first * second).sum(axis=1), a * b, out=np.ones(len(a)), where=a * b > 0)
        total = np.abs(b - a) / (TANGENTIAL_SCALE * speed_limit) + (1 - cosine.clip(max=1)) / NORMAL_SCALE
        return np.where((np.maximum(a, b) <= speed_limit) & (total <= COST_LIMIT), total, np.inf)

    def keep(cost: np.ndarray, least: np.ndarray, spots: int) -> np.ndarray:
        return cost <= least * (1 + NEAR_CHEAPEST[spots])

    axes = spots.position.shape[1]
    in_reach = ball_volume(axes, np.array(speed_limit)) / spots.spacing.prod()
    choices = int(min(4 + 3 * in_reach, MOST_CHOICES))
    return find_starts(
        near, spots.time, spots.position, origins, RunRules(choices, choices, cost, keep), length
    )


def decide(ratio: np.ndarray, branching: float) -> Decision:
    """Make the minimum-error choice among stopping, one link and several.

    `ratio` (paths, candidates) is each candidate's likelihood as a true link over that as a false one, and
    0 where there is none. Within a hypothesis all its states are equally likely beforehand.
    """
    count = np.count_nonzero(ratio, axis=1)[:, None]
    one = (1 - STOP - branching) / np.maximum(count, 1)
    several = branching / np.maximum(2.0**count - 1 - count, 1)
    every = np.prod(1 + ratio, axis=1, keepdims=True)
    summed = ratio.sum(axis=1, keepdims=True)
    total = STOP + one * summed + several * (every - 1 - summed)
    probability = ratio * (one + several * (every / (1 + ratio) - 1)) / total
    rank = np.argsort(np.argsort(-ratio, axis=1, kind="stable"), axis=1)
    group = (rank < 2) | (ratio > 1)  # the likeliest state with several links
    best_several = several * np.prod(np.where(group, ratio, 1), axis=1, keepdims=True)
    best_one = one * ratio.max(axis=1, keepdims=True)
    chosen = np.where(best_several > best_one, group, rank == 0) & (np.maximum(best_one, best_several) > STOP)
    return Decision(chosen, probability)


def follow(spots: Spots, law: ResidualLaw) -> Followed:
    """Run the machine over spots that are in time order. It links only from one frame to the next."""
    spots = spots.evenly_timed()
    count, axes = spots.position.shape
    result = Followed.blank(count)
    near = Neighbourhood(spots.time, spots.position, np.full(axes, law.speed_limit))
    windows = Neighbourhood(spots.time, spots.position, law.bin_width)
    branching = float(np.clip(np.prod(law.bin_width / spots.spacing), 1e-6, 0.1))  # two spots in one bin
    heads = Heads(np.empty(0, int), np.empty((0, axes, 3)), np.empty((0, axes)), np.empty(0, int))
    first = spots.first
    for start, stop in pairwise(first[:-1]):
        fresh = np.setdiff1d(np.arange(start, stop), heads.spot)
        heads = _extended(spots, windows, law, heads, branching, result)
        length = int(min(FRAMES, spots.time[-1] - spots.time[start] + 1))
        if length >= 3:
            started = _started(
                spots, *crowe_starts(spots, near, fresh, law.speed_limit, length), heads, result
            )
            heads = Heads(*map(np.concatenate, zip(heads, started, strict=True)))
    return result


def _started(spots: Spots, runs: np.ndarray, cost: np.ndarray, heads: Heads, result: Followed) -> Heads:
    """Start paths from the first two spots of each run, so that the filter can still mend the rest."""
    order = np.argsort(cost, kind="stable")
    order = order[np.unique(runs[order, 1], return_index=True)[1]]
    order = order[~np.isin(runs[order, 1], heads.spot)]
    first, second = runs[order, 0], runs[order, 1]
    result.before[second] = first
    result.confidence[second] = 1 - cost[order] / (COST_LIMIT * (runs.shape[1] - 2))
    state = first_state(spots.position[first], spots.position[second] - spots.position[first]) @ TRANSITION.T
    return Heads(second, state, np.zeros(state.shape[:2]), np.full(len(second), 2))


def _extended(
    spots: Spots, windows: Neighbourhood, law: ResidualLaw, heads: Heads, branching: float, result: Followed
) -> Heads:
    """Take every path one frame on."""
    predicted = heads.state @ TRANSITION.T
    candidate = windows.nearest(spots.time[heads.spot] + 1, predicted[..., 0], MOST_CANDIDATES)[1]
    residual = spots.position[candidate] - predicted[:, None, :, 0]
    bins, last = law.bins(residual), law.bins(heads.residual).clip(0, BINS - 1)[:, None]
    speed = np.linalg.norm(spots.position[candidate] - spots.position[heads.spot, None], axis=2)
    inside = (candidate >= 0) & ((bins >= 0) & (bins < BINS)).all(axis=2) & (speed <= law.speed_limit)
    true_over_false = BINS**2 * law.joint[np.arange(len(law.joint)), last, bins.clip(0, BINS - 1)]
    chosen, probability = decide(inside * true_over_false.prod(axis=2), branching)
    path, which = np.nonzero(chosen)
    order = np.argsort(-probability[path, which], kind="stable")
    order = order[np.sort(np.unique(candidate[path, which][order], return_index=True)[1])]
    order = order[np.argsort(path[order], kind="stable")]  # each path's likeliest link comes first
    path, which = path[order], which[order]
    spot, main = candidate[path, which], np.diff(path, prepend=-1) > 0
    distance = np.where(inside, np.linalg.norm(residual, axis=2), np.inf)
    result.before[spot[main]], result.confidence[spot[main]] = (
        heads.spot[path[main]],
        probability[path, which][main],
    )
    result.isolated[spot], result.branch[spot] = inside.sum(axis=1)[path] == 1, ~main
    result.not_nearest[spot] = distance[path, which] > distance.min(axis=1)[path]
    taken = residual[path, which]
    return Heads(spot, updated(predicted[path], taken, heads.age[path]), taken, heads.age[path] + 1)
