"""The steered response: the place whose delays gather the most evidence from all pairs together.

This is SRP-PHAT (DiBiase 2000) with likelihood ratios for its summands. Space is searched from coarse
cells to fine ones. A cell's size is also a tolerance: each receiver's time of arrival may move that far
from what the geometry says, as it must when receivers, clocks or the speed are a little wrong. The
Bayes factor charges for that freedom, and so chooses the tolerance.
"""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special
from scipy.sparse import csgraph

from pathline.waveforms.evidence import Evidence
from pathline.waveforms.geometry import ReceiverArray

# The first cells' side, in radii of the array. It is the widest tolerance: about 3 % of the aperture.
COARSEST = 1 / 16
# Space is folded into a ball of this many radii, whose rim is infinitely far.
RIM = 1.5
KEPT_CELLS = 500  # the best cells, which are halved
SUMMED_PAIRS = 64  # the strongest pairs, which alone are summed for them
MOST_RIVALS = 4  # the next best places that are kept
RIVAL_SHARE = 0.7  # of the best response, which a rival must reach
# A pair supports a source if its log-likelihood ratio is above this; noise does so one time in 30.
SUPPORT = 1.0


class SourceCandidate(NamedTuple):
    """A source's time of arrival at each receiver, in samples, and which receivers heard it.

    `score` is the Bayes factor with one vote for each receiver, not each pair. It chooses among places:
    a strong echo at one receiver raises all of its pairs, but is one piece of luck.
    The other receivers' times are the geometry's, good to `tolerance`. `rivals` are the next best places.
    """

    log_bayes_factor: float
    score: float
    arrivals: np.ndarray
    members: np.ndarray
    tolerance: float
    rivals: tuple["SourceCandidate", ...] = ()

    def delays(self, pairs: np.ndarray) -> np.ndarray:
        return np.diff(self.arrivals[pairs])[:, 0]


class SteeringGrid:
    """All of space as cells across which delays change about equally; lengths are in samples of travel.

    A line or a plane of receivers has one axis across it, for all the directions that it cannot tell
    apart, if `dimensions` leaves room for one.
    """

    def __init__(self, array: ReceiverArray, samples_per_length: float, dimensions: int) -> None:
        along = array.span(np.arange(len(array.positions)))[0]
        self.rank, self.dimensions = len(along), min(len(along) + 1, dimensions)
        places = (array.positions - array.centre) @ along.T * samples_per_length
        self.places = np.pad(places, ((0, 0), (0, self.dimensions - self.rank)))
        self.radius = float(np.linalg.norm(places, axis=1).max())
        self.corners = np.array(list(product((-0.25, 0.25), repeat=self.dimensions)))

    @cached_property
    def coarsest(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the first cells' centres, and their times of arrival."""
        steps = np.arange(-RIM + COARSEST / 2, RIM, COARSEST)
        axes = [steps] * self.rank + [steps[steps > 0]] * (self.dimensions - self.rank)
        cells = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, self.dimensions)
        cells = cells[np.linalg.norm(cells, axis=1) < RIM + COARSEST / 2]
        return cells, self.arrivals(cells)

    def arrivals(self, cells: np.ndarray) -> np.ndarray:
        """Return times (receivers, cells) after that at the array's middle.

        Beyond one radius, 1 / range is even.
        """
        size = np.maximum(np.linalg.norm(cells, axis=1), 1e-9)
        distance = self.radius * np.where(size < 1, size, (RIM - 1) / np.maximum(RIM - size, 1e-6))
        squares = (self.places**2).sum(axis=1)[:, None] - 2 * self.places @ cells.T * (distance / size)
        return (np.sqrt(np.maximum(squares + distance**2, 0)) - distance).astype(np.float32)


def grids_of(array: ReceiverArray, samples_per_length: float) -> list[SteeringGrid]:
    """Build the receivers' own space and, if that is a plane, the space above it."""
    own, whole = (SteeringGrid(array, samples_per_length, dimensions) for dimensions in (array.dimensions, 3))
    return [own] if whole.dimensions == own.dimensions else [own, whole]


def strongest(evidence: Evidence, grids: list[SteeringGrid], threshold: float) -> SourceCandidate | None:
    """Find the likeliest source, if its log Bayes factor against none passes the threshold.

    A later grid has more freedom, with which it could take echoes for the direct sound. It is chosen
    only if more receivers then agree.
    """
    ratios = evidence.ratios()
    if np.log(ratios.max(axis=1)).clip(0).sum() < threshold:
        return None
    best = None
    for grid in grids:
        found = _search(evidence, ratios, grid)
        if found.log_bayes_factor < threshold + np.log(len(grids)):
            continue
        if best is None or (
            found.members.sum() > best.members.sum() and found.log_bayes_factor > best.log_bayes_factor
        ):
            best = found
        if best.members.sum() == len(np.unique(evidence.pairs)):
            return best
    return (
        best
        if best is None or evidence.frame
        else _with_stragglers(evidence, np.log(ratios), best, threshold)
    )


def _search(evidence: Evidence, ratios: np.ndarray, grid: SteeringGrid) -> SourceCandidate:
    summed = np.argsort(-ratios.max(axis=1), kind="stable")[:SUMMED_PAIRS]
    sides = [COARSEST]
    while sides[-1] * grid.radius > evidence.width:
        sides.append(sides[-1] / 2)
    tolerances = [side * grid.radius for side in sides]
    scores = np.log(ratios).astype(np.float32)
    blurred = [ndimage.maximum_filter1d(scores, 2 * round(t * evidence.over) + 1, axis=1) for t in tolerances]
    blurred.append(scores)
    (cells, arrivals), candidates = grid.coarsest, []
    for level, side in enumerate(sides):
        response = np.zeros(len(cells), np.float32)
        for row, (first, second) in zip(summed, evidence.pairs[summed], strict=True):
            response += blurred[level][row].take(evidence.columns(arrivals[second] - arrivals[first]))
        start = arrivals[:, response.argmax()].astype(float)
        tolerance = max(tolerances[level], evidence.width)
        times = _aligned(evidence, blurred[level:], start, tolerance)
        candidates.append(_judged(evidence, blurred[-1], grid, times, start, tolerance))
        if level == len(sides) - 1:
            break
        kept = np.argpartition(response, -KEPT_CELLS)[-KEPT_CELLS:]
        cells = (cells[kept, None] + side * grid.corners).reshape(-1, grid.dimensions)
        arrivals = grid.arrivals(cells)
    best = max(candidates, key=lambda candidate: candidate.score)
    rivals: list[SourceCandidate] = []
    latest, least = best, RIVAL_SHARE * response.max()
    while len(rivals) < (0 if evidence.frame else MOST_RIVALS):
        same = np.ptp(arrivals - latest.arrivals[:, None], axis=0) < 2 * (
            latest.tolerance + 2 * evidence.width
        )
        response[same] = -np.inf
        if not response.max() > least:
            break
        start = arrivals[:, response.argmax()].astype(float)
        latest = _judged(
            evidence, scores, grid, _aligned(evidence, [scores], start, tolerance), start, tolerance
        )
        rivals.append(latest)
    best, *rivals = sorted([best, *rivals], key=lambda candidate: -candidate.score)
    return best._replace(log_bayes_factor=best.log_bayes_factor - np.log(len(sides)), rivals=tuple(rivals))


def _response(
    evidence: Evidence, scores: np.ndarray, times: np.ndarray, receiver: int, trials: np.ndarray
) -> np.ndarray:
    """Return the scores (pairs, trials) of a receiver's pairs, for trial times of arrival there.

    NaN is no time.
    """
    rows, side = np.nonzero(evidence.pairs == receiver)
    others = times[evidence.pairs[rows, 1 - side]]
    known = np.isfinite(others)
    delays = (2 * side[known, None] - 1) * (trials - others[known, None])
    return scores[rows[known, None], evidence.columns(delays)]


def _aligned(
    evidence: Evidence, blurred: list[np.ndarray], start: np.ndarray, tolerance: float
) -> np.ndarray:
    """Move each time of arrival in turn to its best within the tolerance, as the evidence sharpens."""
    times, reach = start.copy(), tolerance
    for scores in [*blurred, blurred[-1]]:
        steps = np.linspace(-2, 2, 17) * max(reach, evidence.width)
        steps = steps[np.argsort(np.abs(steps), kind="stable")]
        for receiver in np.unique(evidence.pairs):
            trials = np.clip(
                times[receiver] + steps, start[receiver] - tolerance, start[receiver] + tolerance
            )
            response = _response(evidence, scores, times, receiver, trials).sum(axis=0)
            times[receiver] = trials[response == response.max()].mean()
        reach /= 2
    return times


def _judged(
    evidence: Evidence,
    scores: np.ndarray,
    grid: SteeringGrid,
    times: np.ndarray,
    start: np.ndarray,
    tolerance: float,
) -> SourceCandidate:
    """Keep the receivers that add to the candidate's Bayes factor, each in a loop of supporting pairs."""
    first, second = evidence.pairs.T
    links = np.zeros((len(times), len(times)))
    links[first, second] = scores[np.arange(len(scores)), evidence.columns(times[second] - times[first])]
    links += links.T
    members = np.unique(evidence.pairs)
    count = len(members)
    freedom = np.log(2 * tolerance / evidence.width)
    while len(members) >= 3:
        among = links[np.ix_(members, members)]
        support = (among > SUPPORT).astype(int)
        loops = support @ support * support
        in_loop = loops.any(axis=1)
        if in_loop.all():
            parts = csgraph.connected_components(loops)[1]
            in_loop = parts == np.bincount(parts).argmax()
        # Onsets that coincide at two pairs must do so at the third: only a tree of pairs is independent.
        tree = 2 * (len(members) - 1) / max(int(np.count_nonzero(among)), 1)
        share = tree if evidence.frame else 1
        gains = np.where(in_loop, share * among.sum(axis=1) - freedom, -np.inf)
        if gains.min() > 0:
            placed = min(len(members) - 1, grid.dimensions)
            occam = (
                placed * np.log1p(2 * grid.radius / evidence.width) + (len(members) - 1 - placed) * freedom
            )
            occam += np.log(special.comb(count, len(members)))
            factor, score = np.array([share, tree]) * among.sum() / 2 - occam
            heard = np.isin(np.arange(len(times)), members)
            return SourceCandidate(
                float(factor), float(score), np.where(heard, times, start), heard, tolerance
            )
        members = np.delete(members, np.lexsort((among.sum(axis=1), gains))[0])
    return SourceCandidate(-np.inf, -np.inf, start, np.zeros(len(times), bool), tolerance)


def _with_stragglers(
    evidence: Evidence, scores: np.ndarray, found: SourceCandidate, threshold: float
) -> SourceCandidate:
    """Add the receivers that heard the source at a time that the geometry denies; the fit will name them."""
    times, members = found.arrivals.copy(), found.members.copy()
    shifts = np.arange(-evidence.reach, evidence.reach + 1) / evidence.over
    for receiver in np.setdiff1d(evidence.pairs, np.flatnonzero(members)):
        trials = times[receiver] + shifts
        response = _response(evidence, scores, np.where(members, times, np.nan), receiver, trials)
        best = response.sum(axis=0).argmax()
        # No single pair may carry it: that one could be another source's.
        if len(response) > 1 and np.sort(response[:, best])[:-1].sum() > threshold + np.log(len(shifts)):
            times[receiver], members[receiver] = trials[best], True
    return found._replace(arrivals=times, members=members)
