"""Chooses which candidates the objects are, by sending one unit of flow for each through the whole movie.

A unit gains the worth of each candidate that it passes, and pays for its steps. Several may pass one blob.
One that is lost waits on a chain of nodes, one for each frame, until a track begins that is worth taking up.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pathline.assignment.flow import cheapest_flow, paths_of
from pathline.linking.counted.candidates import BINDING, ONE_MORE, PRESENT, Candidates, Worth, worth_of
from pathline.linking.counted.steps import Steps, learn_steps, velocities

ROUNDS = 3  # each learns the steps and the looks from the last one's choice
NEAREST = 4  # candidates in each of the next few frames that a step may lead to
SHORT_GAP = 3  # frames; a longer step leads only from the end of a track to the start of another,
NEAREST_STARTS = 24  # among so many that are nearest in place and time
TRUSTED = 0.5  # the confidence from which a link of the general linker counts
TRUSTED_COST = 1.0  # the most that such a link costs
MOST_LOYALTY = 4.0  # the cost of leaving or entering a sure track midway
CLUMP_REACH = 0.5  # of an object's length: the usual step into a clump or out of one
LOST = 9.0  # the cost of losing an object, and again of finding it anywhere


class Links(NamedTuple):
    """The steps that were weighed."""

    earlier: np.ndarray
    later: np.ndarray
    cost: np.ndarray


class Selection(NamedTuple):
    """The flow, taken apart into paths. Where paths meet, which is which is arbitrary."""

    rows: np.ndarray  # (objects, frames): the candidate that each path passes, or -1
    inside: np.ndarray  # how many paths pass each candidate
    steps: Steps
    links: Links
    worth: Worth
    spare: int  # candidates that look right and move, but are on no path


def selected(candidates: Candidates, count: int) -> Selection:
    """Choose the paths of `count` objects."""
    trusted = np.where(candidates.confidence >= TRUSTED, candidates.before, -1)
    worth = worth_of(candidates, None)
    likely = np.flatnonzero(worth.first >= np.median(worth.first))
    steps, before = learn_steps(candidates, trusted, likely), trusted
    for turn in range(ROUNDS):
        links = _links(candidates, steps, trusted, before, worth)
        rows = _paths(candidates, links, trusted, worth, count)
        inside = np.bincount(rows[rows >= 0], minlength=len(trusted))
        if turn == ROUNDS - 1 or not len(alone := np.flatnonzero(inside == 1)):
            break
        own = links_along(rows, inside)
        steps, worth = learn_steps(candidates, own, alone), worth_of(candidates, alone)
        before = np.where(trusted >= 0, trusted, own)
    spare = np.count_nonzero((inside == 0) & (worth.first > PRESENT) & (trusted >= 0))
    return Selection(rows, inside, steps, links, worth, int(spare))


def links_along(rows: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return each candidate's row in the frame before, where one object is alone in both; else -1."""
    alone = (rows >= 0) & (inside[rows] == 1)
    before, both = np.full(len(inside), -1), alone[:, 1:] & alone[:, :-1]
    before[rows[:, 1:][both]] = rows[:, :-1][both]
    return before


def _links(
    candidates: Candidates, steps: Steps, trusted: np.ndarray, before: np.ndarray, worth: Worth
) -> Links:
    """Cost the steps. A clump may be entered and left freely, though its centre is off its objects'."""
    is_clump, when = worth.objects > 1 + ONE_MORE[0], candidates.frames[candidates.time]
    into, out = velocities(candidates, np.where(is_clump == is_clump[before], before, -1))
    earlier, later = _pairs(candidates, steps, trusted, np.nan_to_num(into) * steps.carry[0])
    step, gap = candidates.at[later] - candidates.at[earlier], when[later] - when[earlier]
    cost = steps.cost(step, gap, into[earlier], out[later])
    beside = np.maximum((step**2).sum(axis=1) / (CLUMP_REACH * steps.extent) ** 2, gap - 1)
    cost = np.where(is_clump[earlier] != is_clump[later], np.minimum(cost, TRUSTED_COST + beside), cost)
    entering, leaving = np.zeros((2, len(trusted)))
    linked = np.flatnonzero(trusted >= 0)
    loyalty = -np.log(np.maximum(1 - candidates.confidence[linked], np.exp(-MOST_LOYALTY)))
    entering[linked] = leaving[trusted[linked]] = loyalty
    # Only a short step may break into a track.
    breaking = (leaving * ~is_clump)[earlier] + (entering * ~is_clump)[later]
    is_far = (cost >= LOST) & (entering[later] > 0)
    cost = np.where(
        trusted[later] == earlier, np.minimum(cost, TRUSTED_COST), np.where(is_far, BINDING, cost + breaking)
    )
    return Links(earlier, later, cost)


def _pairs(candidates: Candidates, steps: Steps, trusted: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """List the steps that are worth weighing, as the earlier rows and the later ones."""
    at, time, every = candidates.at, candidates.time, np.arange(len(trusted))
    apart = 4 * (np.ptp(at, axis=0).sum() + steps.extent)  # so far apart that frames do not mix
    tree, pairs = KDTree(np.column_stack([at, apart * time])), [np.array([trusted, every])[:, trusted >= 0]]
    for gap in (*range(1, SHORT_GAP + 1), -1):
        sought = np.column_stack([at + gap * ahead, apart * (time + gap)])
        near = tree.query(sought, NEAREST, distance_upper_bound=apart / 2)[1].ravel()
        pairs.append(np.sort([every.repeat(NEAREST), near], axis=0)[:, near < len(every)])
    starts, ends = np.flatnonzero(trusted < 0), np.setdiff1d(every, trusted)
    places = np.column_stack([at, steps.blind[0] * time])
    near = KDTree(places[starts]).query(places[ends], range(1, 1 + min(NEAREST_STARTS, len(starts))))[1]
    pairs.append(np.array([ends.repeat(near.shape[1]), starts[near.ravel()]]))
    earlier, later = np.concatenate(pairs, axis=1)
    return np.array(
        np.divmod(np.unique((earlier * len(every) + later)[time[earlier] < time[later]]), len(every))
    )


def _paths(candidates: Candidates, links: Links, trusted: np.ndarray, worth: Worth, count: int) -> np.ndarray:
    """Solve the flow. The nodes are each candidate's way in, then its way out, then the chain."""
    time, n, frames = candidates.time, len(trusted), len(candidates.frames)
    every, chain = np.arange(n), 2 * n + np.arange(frames + 1)
    starts, ends = np.flatnonzero(trusted < 0), np.setdiff1d(every, trusted)
    arcs = (
        (n + links.earlier, links.later, links.cost),
        (chain[time[starts]], starts, LOST * (time[starts] > 0)),
        (n + ends, chain[time[ends] + 1], LOST * (time[ends] < frames - 1)),
        (chain[:-1], chain[1:], np.zeros(frames)),
    )
    tail, head, cost = map(np.concatenate, zip(*arcs, strict=True))
    tail, head = np.append(every, tail), np.append(n + every, head)

    def marginal(flow: np.ndarray) -> np.ndarray:
        return np.append(-worth.of_another(flow[:n]), np.where(flow[n:] > 0, np.maximum(cost, 0), cost))

    flow = cheapest_flow(tail, head, marginal, np.r_[3 * time + 1, 3 * time + 2, 3 * (chain - 2 * n)], count)
    rows = np.full((count, frames), -1)
    for own, path in zip(rows, paths_of(tail, head, flow, chain[0]), strict=True):
        own[time[path[path < n]]] = path[path < n]
    return rows
