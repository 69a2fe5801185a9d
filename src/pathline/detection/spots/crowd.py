"""Fits all the spots of a frame: neighbours together, splitting and merging where that explains more.

Every spot is subtracted from the frame. One at a time, a spot and its nearest neighbours are put back,
fitted and subtracted again; if that changed much, the spots around them get another turn.
"""

from typing import NamedTuple

import numpy as np

from pathline.compiled import inner, lean_inner, lean_kernel
from pathline.detection.spots.fitting import MOST_TOGETHER, Cost, Window, fit, load, make_window
from pathline.detection.spots.model import (
    COLUMNS,
    FLUX,
    PEAK,
    PENDING,
    POSITION,
    SCALE,
    SIGNIFICANCE,
    SNR,
    TRIED,
    Look,
    Scene,
    paint,
    seen_width,
)
from pathline.detection.spots.shape import flux_surprise, halve, measure, slightness, suspicion

# Gaps between two spots are measured in the mean of their widths.
TOGETHER_GAP = 3.5  # closer than this they are fitted together
DISTURBED_GAP = 5.5  # closer than this, a change in one disturbs the other
MERGE_GAP = 2.0  # closer than this, a wide spot and its neighbour may be one
LEAST_GAP = 0.6  # closer than this they are one, whose profile is not quite Gaussian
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
PLAIN_SWEEPS, SPLITTING_SWEEPS = 2, 5
ROOM = 3  # spots in the end for each peak at the start, at most


class Crowd(NamedTuple):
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
    """Rows with the columns of `model`: the spots in the end, and as they were before any was split."""

    spots: np.ndarray
    unsplit: np.ndarray


def fit_crowd(scene: Scene, look: Look, seeds: np.ndarray, least: float) -> Fitted:
    """Fit spots from these first guesses, leaving `scene.residual` without them.

    `least` is the significance that a spot needs.
    """
    cell = np.ceil(GRID_WIDTHS * np.maximum(look.width, 1.0))
    spots = np.zeros((ROOM * len(seeds) + MOST_TOGETHER, COLUMNS))
    spots[: len(seeds)] = seeds
    spots[: len(seeds), PENDING], spots[: len(seeds), TRIED] = 1, 0
    crowd = Crowd(
        spots,
        np.zeros(1, np.int64),
        cell,
        np.full(np.ceil(scene.signal.shape[::-1] / cell).astype(int), -1),
        np.empty(len(spots), np.int64),
        np.zeros(MOST_TOGETHER, np.int64),
        np.zeros(MOST_TOGETHER),
        np.zeros((2, MOST_TOGETHER, COLUMNS)),
        np.zeros((3, 3)),
    )
    window = make_window(look, scene.signal.shape)
    for sweep in range(PLAIN_SWEEPS):
        _sweep(scene, look, crowd, window, 0 if sweep else len(seeds), least, False)
    unsplit = _alive(crowd)
    for _ in range(SPLITTING_SWEEPS):
        used = crowd.used[0]
        _sweep(scene, look, crowd, window, 0, least, True)
        if crowd.used[0] == used and not (spots[:, PENDING] * spots[:, FLUX]).any():
            break
    return Fitted(_alive(crowd), unsplit)


def _alive(crowd: Crowd) -> np.ndarray:
    return crowd.spots.take(np.flatnonzero(crowd.spots[:, FLUX]), axis=0)


@lean_inner
def _cell(crowd: Crowd, spot: np.ndarray) -> tuple[int, int, int]:
    """The cell that holds a spot, or is nearest to it."""
    x, y, z = max(spot[POSITION], 0.0), max(spot[POSITION + 1], 0.0), max(spot[POSITION + 2], 0.0)
    columns, rows, planes = crowd.head.shape
    return (
        min(int(x / crowd.cell[0]), columns - 1),
        min(int(y / crowd.cell[1]), rows - 1),
        min(int(z / crowd.cell[2]), planes - 1),
    )


@lean_inner
def _enlist(crowd: Crowd) -> None:
    """Enter the next row in the grid."""
    i = crowd.used[0]
    at = _cell(crowd, crowd.spots[i])
    crowd.following[i], crowd.head[at] = crowd.head[at], i
    crowd.used[0] += 1


@inner
def _gap(look: Look, one: np.ndarray, other: np.ndarray) -> float:
    scale, squares = max(one[SCALE], other[SCALE]) / 2 + (one[SCALE] + other[SCALE]) / 4, 0.0
    for axis in range(look.dimensions):
        squares += ((one[POSITION + axis] - other[POSITION + axis]) / seen_width(look, scale, axis)) ** 2
    return np.sqrt(squares)


@inner
def _look_around(look: Look, crowd: Crowd, i: int, disturb: bool) -> int:
    """List spot i and its nearest neighbours as the members, and count them; 0 if it is only a halo.

    With `disturb`, give the spots around it another turn.
    """
    spot, members, gaps, head = crowd.spots[i], crowd.members, crowd.gaps, crowd.head
    members[0], gaps[0], count, halo = i, -1.0, 1, False
    cx, cy, cz = _cell(crowd, spot)
    for x in range(max(cx - 1, 0), min(cx + 2, head.shape[0])):
        for y in range(max(cy - 1, 0), min(cy + 2, head.shape[1])):
            for z in range(max(cz - 1, 0), min(cz + 2, head.shape[2])):
                following = head[x, y, z]
                while following >= 0:
                    j, following = following, crowd.following[following]
                    other = crowd.spots[j]
                    if j == i or other[FLUX] == 0:
                        continue
                    gap = _gap(look, spot, other)
                    halo |= gap < GRID_WIDTHS and spot[PEAK] < HALO * other[PEAK]
                    if disturb and gap < DISTURBED_GAP:
                        other[PENDING] = 1
                    if gap < TOGETHER_GAP:
                        k = count
                        while gaps[k - 1] > gap:
                            members[k], gaps[k] = members[k - 1], gaps[k - 1]
                            k -= 1
                        members[k], gaps[k] = j, gap
                        count = min(count + 1, MOST_TOGETHER - 1)  # one place is kept for a split
    return 0 if halo else count


@inner
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for column in range(COLUMNS):
        target[column] = source[column]


@lean_inner
def _needed(look: Look, spot: np.ndarray) -> float:
    """The fall in cost for which this spot is two."""
    return SPLIT_COST + MISFIT_MARGIN * (look.misfit * spot[SNR]) ** 2


@inner
def _doubtful(look: Look, spot: np.ndarray) -> bool:
    return suspicion(look, spot) > WORTH_TRYING * _needed(look, spot)


@lean_inner
def _rival(look: Look, crowd: Crowd, count: int) -> int:
    """Set up another explanation of the members, if one is worth a fit, and count its spots.

    Either the first member has joined the second, or it is two, with its second half last.
    """
    group, rival = crowd.group[0], crowd.group[1]
    one, other = group[0], group[1]
    if count > 1 and _gap(look, one, other) < (
        MERGE_GAP if max(one[SCALE], other[SCALE]) > WIDE else LEAST_GAP
    ):
        for k in range(count - 1):
            _copy(group[k + 1], rival[k])
        rival[0, FLUX], rival[0, PEAK] = one[FLUX] + other[FLUX], max(one[PEAK], other[PEAK])
        for column in range(SCALE, POSITION + look.dimensions):
            rival[0, column] += (one[column] - other[column]) * one[FLUX] / rival[0, FLUX]
        return count - 1
    if crowd.used[0] == len(crowd.spots) or not _doubtful(look, one):
        return 0
    for k in range(count + 1):
        _copy(group[k % count], rival[k])
    halve(look, rival[0], rival[count], crowd.stretch)
    return count + 1


@lean_inner
def _rival_wins(
    look: Look, crowd: Crowd, count: int, rivals: int, own: Cost, new: Cost, least: float
) -> bool:
    """The extra spot of a split must earn its place, and so must the one that a merge would remove."""
    group, rival = crowd.group[0], crowd.group[1]
    if rivals < count:
        margin = _needed(look, rival[0]) + UNEXPLAINED_SHARE * own.unexplained
        return new.total - own.total < margin or _gap(look, group[0], group[1]) < LEAST_GAP
    gain = own.total - new.total + (flux_surprise(look, group[0]) if count == 1 else 0.0)
    wins = gain > _needed(look, group[0]) + UNEXPLAINED_SHARE * new.unexplained
    for k in range(rivals):
        wins &= rival[k, SIGNIFICANCE] >= min(least, FADED * group[k % count, SIGNIFICANCE])
        wins &= k % count > 0 or slightness(look, rival[k]) < MOST_SLIGHT
        for j in range(k):
            wins &= _gap(look, rival[k], rival[j]) >= LEAST_GAP
    return wins


@lean_inner
def _replace_members(look: Look, crowd: Crowd, count: int, kept: np.ndarray, stale: bool) -> None:
    """Write the outcome back. With one row fewer the first member is dropped; one more is a new spot."""
    first = crowd.members[0]
    if stale or len(kept) != count:
        _look_around(look, crowd, first, count > 0)  # this lists the same members again
    crowd.members[count] = crowd.used[0]
    crowd.spots[first, FLUX] = 0
    for k in range(len(kept)):
        row = crowd.spots[crowd.members[k + (len(kept) < count)]]
        _copy(kept[k], row)
        row[PENDING] = stale or len(kept) < count or (0 < k < count and row[PENDING] > 0)
        if len(kept) > count:
            row[TRIED] = 0
    if len(kept) > count:
        _enlist(crowd)


@lean_kernel
def _sweep(
    scene: Scene, look: Look, crowd: Crowd, window: Window, seeds: int, least: float, rivalry: bool
) -> None:
    """Take in so many new rows, then give each pending spot a turn; with `rivalry`, each doubtful one too.

    The costly functions are all called from here, because each level of calls compiles them once more.
    """
    spots, minus = crowd.spots, np.float64(-1)
    paint(scene, look, spots[:seeds], minus, window.paint_box, window.profiles)
    for _ in range(seeds):
        _enlist(crowd)
    for i in range(crowd.used[0]):
        spot = spots[i]
        untried = rivalry and not spot[TRIED] and (spot[SCALE] > WIDE or _doubtful(look, spot))
        if spot[FLUX] == 0 or not (spot[PENDING] or untried):
            continue
        found = _look_around(look, crowd, i, i < 0)
        count = max(found, 1)
        kept = crowd.group[0, :count]
        for k in range(count):
            _copy(spots[crowd.members[k]], kept[k])
        paint(scene, look, kept, -minus, window.paint_box, window.profiles)
        load(scene, look, kept, window)
        own = fit(look, kept, count > 1, window)
        measure(look, kept, np.int64(0), window, crowd.stretch)
        stays = found > 0 and kept[0, SIGNIFICANCE] > FADED * least
        rivals = _rival(look, crowd, count) if rivalry and stays else 0
        if not stays:
            kept = kept[1:]
        elif rivals:
            rival = crowd.group[1, :rivals]
            new = fit(look, rival, rivalry, window)
            for k in range(rivals):
                measure(look, rival, k, window, crowd.stretch)
            if _rival_wins(look, crowd, count, rivals, own, new, least):
                kept = rival
        paint(scene, look, kept, minus, window.paint_box, window.profiles)
        _replace_members(look, crowd, count, kept, own.fall > MUCH_CHANGE + own.unexplained)
        spot[TRIED] = rivalry and len(kept) <= count
