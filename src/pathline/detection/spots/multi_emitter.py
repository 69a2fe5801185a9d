"""Multi-emitter fitting of a frame: neighbours together, split or merged where that explains more.

Every spot is subtracted from the frame. One at a time, a spot and its nearest neighbours are put back,
fitted and subtracted again; if that changed much, the spots around them get another turn.
"""

import math
from typing import NamedTuple

import numpy as np

from pathline.compiled import inner, lean_inner, lean_kernel
from pathline.detection.spots.fitting import Cost, fit
from pathline.detection.spots.model import SPOT, FitImage, Spot, SpotPrior, paint, seen_width
from pathline.detection.spots.shape import faintness_cost, flux_cost, halve, measure, split_evidence
from pathline.detection.spots.window import MOST_TOGETHER, Window, load, make_window

# Gaps between two spots are measured in the mean of their widths.
TOGETHER_GAP = 3.5  # closer than this they are fitted together
DISTURBED_GAP = 5.5  # closer than this, a change in one disturbs the other
MERGE_GAP = 2.0  # closer than this, a wide spot and its neighbour may be one
LEAST_GAP = 0.6  # closer than this they are one, whose profile is not quite Gaussian
UNDERSAMPLED = 0.45  # pixels; two narrower spots can mimic any shape in the few pixels that they cover,
LEAST_PIXELS_APART = 2.0  # so the halves of a split must have a whole pixel between them
GRID_WIDTHS = 8.0  # the side of a cell of the grid in which neighbours are looked up
# The fall in cost that a second spot must bring. Noise gives so much to about one single spot in 400.
SPLIT_COST = 12.0
MISFIT_MARGIN = 30.0  # the same for imperfect shapes, whose tails are heavier than the noise's
UNEXPLAINED_SHARE = 0.5  # and it must bring this share of what even two spots leave unexplained
MOST_SLIGHT = 18.0  # a half that surprises the priors more is a patch on a misfit, not a spot
WORTH_TRYING = 0.6  # a split is tried when the residual promises this share of what is needed
HALO = 0.02  # a peak with less than this share of a neighbour's height is that spot's diffraction ring
MUCH_CHANGE = 25.0  # a fall in cost after which the weights, the window and the neighbours are out of date
WIDE = 0.25  # the scale of a spot that may have several peaks
FADED = 0.75  # a spot whose fit falls to this share of the threshold is dropped
PLAIN_SWEEPS = 2  # let the spots settle before any is split or merged
SPLITTING_SWEEPS = 5  # at most
ROOM = 3  # spots in the end for each peak at the start, at most


class SpotGrid(NamedTuple):
    """The spots of a frame, with a grid of linked lists over them. A dropped spot has no flux."""

    spots: np.ndarray
    used: np.ndarray  # one entry: the rows in use
    cell: np.ndarray
    head: np.ndarray
    following: np.ndarray
    members: np.ndarray  # the rows under fit: the spot whose turn it is, then its neighbours, nearest first
    gaps: np.ndarray
    group: np.ndarray  # copies of those rows, and of a rival explanation
    stretch: np.ndarray


class Fitted(NamedTuple):
    """Records of the type SPOT: the spots in the end, and as they were before any was split."""

    spots: np.ndarray
    unsplit: np.ndarray


def fit_emitters(image: FitImage, prior: SpotPrior, seeds: np.ndarray, least: float) -> Fitted:
    """Fit spots from these first guesses, leaving `image.residual` without them.

    `least` is the significance that a spot needs.
    """
    cell = [math.ceil(GRID_WIDTHS * max(width, 1.0)) for width in prior.width]
    cells = [-(-length // side) for length, side in zip(image.signal.shape[::-1], cell, strict=True)]
    spots, unsplit = np.empty(ROOM * len(seeds) + MOST_TOGETHER, SPOT), np.empty(len(seeds), SPOT)
    grid = SpotGrid(
        spots,
        np.zeros(1, np.int64),
        np.array(cell, float),
        np.full(cells, -1),
        np.empty(len(spots), np.int64),
        np.zeros(MOST_TOGETHER, np.int64),
        np.zeros(MOST_TOGETHER),
        np.zeros((2, MOST_TOGETHER), SPOT),
        np.zeros((3, 3)),
    )
    alive, at_first = _sweeps(image, prior, grid, make_window(prior, image), seeds, float(least), unsplit)
    return Fitted(spots[:alive], unsplit[:at_first])


@lean_inner
def _copy_alive(spots: np.ndarray, used: int, alive: np.ndarray) -> int:
    count = 0
    for i in range(used):
        if spots[i]["flux"] != 0:
            alive[count] = spots[i]
            count += 1
    return count


@lean_inner
def _cell(grid: SpotGrid, spot: Spot) -> tuple[int, int, int]:
    """Return the cell that holds a spot, or is nearest to it."""
    x, y, z = max(spot["position"][0], 0.0), max(spot["position"][1], 0.0), max(spot["position"][2], 0.0)
    columns, rows, planes = grid.head.shape
    return (
        min(int(x / grid.cell[0]), columns - 1),
        min(int(y / grid.cell[1]), rows - 1),
        min(int(z / grid.cell[2]), planes - 1),
    )


@lean_inner
def _enlist(grid: SpotGrid) -> None:
    """Enter the next row in the grid."""
    i = grid.used[0]
    at = _cell(grid, grid.spots[i])
    grid.following[i], grid.head[at] = grid.head[at], i
    grid.used[0] += 1


@inner
def _gap(prior: SpotPrior, one: Spot, other: Spot) -> float:
    scale, squares = max(one["scale"], other["scale"]) / 2 + (one["scale"] + other["scale"]) / 4, 0.0
    for axis in range(prior.dimensions):
        squares += ((one["position"][axis] - other["position"][axis]) / seen_width(prior, scale, axis)) ** 2
    return np.sqrt(squares)


@inner
def _gather_neighbours(prior: SpotPrior, grid: SpotGrid, i: int, disturb: bool) -> int:
    """List spot i and its nearest neighbours as the members, and count them; 0 if it is only a halo.

    With `disturb`, give the spots around it another turn.
    """
    spot, members, gaps, head = grid.spots[i], grid.members, grid.gaps, grid.head
    members[0], gaps[0], count, halo = i, -1.0, 1, False
    cx, cy, cz = _cell(grid, spot)
    for x in range(max(cx - 1, 0), min(cx + 2, head.shape[0])):
        for y in range(max(cy - 1, 0), min(cy + 2, head.shape[1])):
            for z in range(max(cz - 1, 0), min(cz + 2, head.shape[2])):
                following = head[x, y, z]
                while following >= 0:
                    j, following = following, grid.following[following]
                    other = grid.spots[j]
                    if j == i or other["flux"] == 0:
                        continue
                    gap = _gap(prior, spot, other)
                    halo |= gap < GRID_WIDTHS and spot["peak"] < HALO * other["peak"]
                    if disturb and gap < DISTURBED_GAP:
                        other["pending"] = True
                    if gap < TOGETHER_GAP:
                        k = count
                        while gaps[k - 1] > gap:
                            members[k], gaps[k] = members[k - 1], gaps[k - 1]
                            k -= 1
                        members[k], gaps[k] = j, gap
                        count = min(count + 1, MOST_TOGETHER - 1)  # one place is kept for a split
    return 0 if halo else count


@lean_inner
def _needed(prior: SpotPrior, spot: Spot) -> float:
    """Return the fall in cost for which this spot is two."""
    return SPLIT_COST + MISFIT_MARGIN * (prior.misfit * spot["snr"]) ** 2


@inner
def _doubtful(prior: SpotPrior, spot: Spot) -> bool:
    return not spot["saturated"] and split_evidence(prior, spot) > WORTH_TRYING * _needed(prior, spot)


@lean_inner
def _rival(prior: SpotPrior, grid: SpotGrid, count: int) -> int:
    """Set up another explanation of the members, if one is worth a fit, and count its spots.

    Either the first member has joined the second, or it is two, with its second half last.
    """
    group, rival = grid.group[0], grid.group[1]
    one, other = group[0], group[1]
    if count > 1 and _gap(prior, one, other) < (
        MERGE_GAP if max(one["scale"], other["scale"]) > WIDE else LEAST_GAP
    ):
        for k in range(count - 1):
            rival[k] = group[k + 1]
        rival[0]["flux"], rival[0]["peak"] = one["flux"] + other["flux"], max(one["peak"], other["peak"])
        share = one["flux"] / rival[0]["flux"]
        rival[0]["scale"] += (one["scale"] - other["scale"]) * share
        for axis in range(prior.dimensions):
            rival[0]["position"][axis] += (one["position"][axis] - other["position"][axis]) * share
        return count - 1
    if grid.used[0] == len(grid.spots) or not _doubtful(prior, one):
        return 0
    for k in range(count + 1):
        rival[k] = group[k % count]
    halve(prior, rival[0], rival[count], grid.stretch)
    return count + 1


@lean_inner
def _rival_wins(
    prior: SpotPrior, grid: SpotGrid, count: int, rivals: int, own: Cost, new: Cost, least: float
) -> bool:
    """Say whether the rival is better. Whichever has the extra spot must earn its place."""
    group, rival = grid.group[0], grid.group[1]
    if rivals < count:
        margin = _needed(prior, rival[0]) + UNEXPLAINED_SHARE * own.unexplained
        return new.total - own.total < margin or _gap(prior, group[0], group[1]) < LEAST_GAP
    gain = own.total - new.total + (flux_cost(prior, group[0]) if count == 1 else 0.0)
    wins = gain > _needed(prior, group[0]) + UNEXPLAINED_SHARE * new.unexplained
    for k in range(rivals):
        wins &= rival[k]["significance"] >= min(least, FADED * group[k % count]["significance"])
        wins &= k % count > 0 or faintness_cost(prior, rival[k]) < MOST_SLIGHT
        for j in range(k):
            wins &= _gap(prior, rival[k], rival[j]) >= LEAST_GAP
    if max(prior.width[0], prior.width[1]) < UNDERSAMPLED:
        first, second = rival[0]["position"], rival[count]["position"]
        wins &= max(abs(first[0] - second[0]), abs(first[1] - second[1])) >= LEAST_PIXELS_APART
    return wins


@lean_inner
def _replace_members(prior: SpotPrior, grid: SpotGrid, count: int, kept: np.ndarray, stale: bool) -> None:
    """Write the outcome back. With one row fewer the first member is dropped; one more is a new spot."""
    first = grid.members[0]
    if stale or len(kept) != count:
        _gather_neighbours(prior, grid, first, count > 0)  # this lists the same members again
    grid.members[count] = grid.used[0]
    grid.spots[first]["flux"] = 0
    for k in range(len(kept)):
        member = grid.members[k + (len(kept) < count)]
        grid.spots[member] = kept[k]
        row = grid.spots[member]
        row["pending"] = stale or len(kept) < count or (0 < k < count and row["pending"])
        row["plain"] = False
        if len(kept) > count:
            row["tried"] = False
    if len(kept) > count:
        _enlist(grid)


@lean_inner
def _any_pending(grid: SpotGrid) -> bool:
    pending = False
    for i in range(grid.used[0]):
        pending |= grid.spots[i]["pending"] and grid.spots[i]["flux"] != 0
    return pending


@lean_kernel
def _sweeps(
    image: FitImage, prior: SpotPrior, grid: SpotGrid, window: Window,
    seeds: np.ndarray, least: float, unsplit: np.ndarray,
) -> tuple[int, int]:  # fmt: skip
    """Take in the seeds, and give each pending spot a turn; after the plain sweeps, each doubtful one too.

    Returns how many spots there are in the end, now first in the grid, and how many in `unsplit`.
    The costly functions are all called from here, because each level of calls compiles them once more.
    """
    spots, minus = grid.spots, np.float64(-1)
    for k in range(len(seeds)):
        spots[k] = seeds[k]
        spots[k]["pending"], spots[k]["tried"], spots[k]["plain"] = True, False, False
        _enlist(grid)
    paint(image, prior, spots[: len(seeds)], minus, window.paint_box, window.profiles)
    at_first = 0
    for sweep in range(PLAIN_SWEEPS + SPLITTING_SWEEPS):
        used, rivalry = grid.used[0], sweep >= PLAIN_SWEEPS
        if sweep == PLAIN_SWEEPS:
            at_first = _copy_alive(spots, used, unsplit)
        for i in range(used):
            spot = spots[i]
            if untried := rivalry and not spot["tried"] and not spot["plain"]:
                untried = spot["scale"] > WIDE or _doubtful(prior, spot)
                spot["plain"] = not untried
            if spot["flux"] == 0 or not (spot["pending"] or untried):
                continue
            found = _gather_neighbours(prior, grid, i, i < 0)
            count = max(found, 1)
            kept = grid.group[0, :count]
            for k in range(count):
                kept[k] = spots[grid.members[k]]
            paint(image, prior, kept, -minus, window.paint_box, window.profiles)
            load(image, prior, kept, window)
            own = fit(prior, kept, count > 1, window)
            measure(prior, kept, np.int64(0), window, grid.stretch)
            stays = found > 0 and kept[0]["significance"] > FADED * least
            rivals = _rival(prior, grid, count) if rivalry and stays else 0
            if not stays:
                kept = kept[1:]
            elif rivals:
                rival = grid.group[1, :rivals]
                new = fit(prior, rival, rivalry, window)
                for k in range(rivals):
                    measure(prior, rival, k, window, grid.stretch)
                if _rival_wins(prior, grid, count, rivals, own, new, least):
                    kept = rival
            paint(image, prior, kept, minus, window.paint_box, window.profiles)
            _replace_members(prior, grid, count, kept, own.fall > MUCH_CHANGE + own.unexplained)
            spot["tried"] = rivalry and len(kept) <= count
        if rivalry and grid.used[0] == used and not _any_pending(grid):
            break
    return _copy_alive(spots, grid.used[0], spots), at_first
