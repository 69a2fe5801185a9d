"""Finding the spots that corrections name among a table's rows, though another detector may have placed them.

A spot is the row that lies at its very place; or else the nearest row, if that is near and has no close
rival. Where a detector has missed the spot, the row before or after it on its track stands in.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pathline.assignment.chains import links_of
from pathline.assignment.edits import EDGE_KINDS, Edits
from pathline.tables import axes_of, outlines_of

SHARE_OF_SCENE = 1e-4  # by which another program may have rounded a position
SINGLE_PRECISION = 2e-7  # the relative rounding of a position that was stored as a float32
SHARE_OF_WIDTH = 0.75  # of an object, by which two detectors may differ on its centre
SHARE_OF_SPACING = 0.1  # the same, for objects whose size is not known
USUAL_MOVES = 4.0  # a spot may have moved by so many times the median,
MOST_OF_SPACING = 1 / 3  # but not by more than this, which leads to a neighbour
LEAD = 1.5  # a rival must be this many times as far
LEAD_IN_MOVES = 2.0  # and farther in quadrature by so many median moves, which gives odds of 16 to 1
CANDIDATES = 8  # rows weighed for a spot; the nearest to a rod's end may be other rods' centres
STAND_IN_FRAMES = 3  # how far along a track a stand-in is sought
FAST = 0.9  # the quantile of the steps that a stand-in may have taken
# Places that show how near the rows lie by chance, as offsets in units of the objects' spacing.
DECOYS = 1.6 * np.array([[0.9, 0.4], [-0.4, 0.9], [-0.9, -0.4], [0.4, -0.9]])
CROWDED = 0.25  # share of the decoys within reach of a row, from which the spots must beat them:
CLEARLY_NEARER = 0.85  # in this share of the comparisons,
SIGNIFICANCE = 0.005  # or more often than chance would, at this level


class Recognised(NamedTuple):
    """The positional row of the table for each named spot, or -1."""

    row: np.ndarray
    as_earlier: np.ndarray  # the row, or else its stand-in as a link's earlier end
    as_later: np.ndarray
    move: np.ndarray  # how far the row lies from the named place; 0 if only by rounding
    by_chance: bool  # whether any places would have fitted the table as well


class _Nearest(NamedTuple):
    row: np.ndarray  # -1 in a frame without rows
    distance: np.ndarray
    rival: np.ndarray  # the distance of the second nearest


class _Scene:
    """A table's rows, by frame. Along an object's length, distances are shrunk to the scale of its width."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.points, self.frames = table[axes_of(table)].to_numpy(float), table["frame"].to_numpy()
        self.rows_in = table.groupby("frame").indices
        self.length, self.width, self.angle = outlines_of(table)
        low, high = np.percentile(self.points, [5, 95], axis=0)
        self.side = (high - low).max()
        self.rounding = SHARE_OF_SCENE * self.side + SINGLE_PRECISION * np.abs([low, high]).max()
        self._trees: dict[int, KDTree] = {}

    def tree(self, frame: int) -> KDTree:
        if frame not in self._trees:
            self._trees[frame] = KDTree(self.points[self.rows_in[frame]])
        return self._trees[frame]

    def spacing(self, frame: int) -> float:
        """Return the usual distance between neighbours, or the scene's side for a lone object."""
        if frame not in self.rows_in:
            return self.side
        return min(float(np.median(self.tree(frame).query(self.tree(frame).data, [2])[0])), self.side)

    def nearest(self, frames: np.ndarray, places: np.ndarray) -> _Nearest:
        found = _Nearest(np.full(len(frames), -1), *np.full((2, len(frames)), np.inf))
        for frame, asked in pd.Series(frames).groupby(frames).indices.items():
            if (here := self.rows_in.get(frame)) is None:
                continue
            near = here[self.tree(frame).query(places[asked], range(1, min(CANDIDATES, len(here)) + 1))[1]]
            distance = self._distance(places[asked, None] - self.points[near], near)
            found.row[asked] = near[np.arange(len(near)), distance.argmin(axis=1)]
            found.distance[asked] = distance.min(axis=1)
            if len(here) > 1:
                found.rival[asked] = np.sort(distance)[:, 1]
        return found

    def _distance(self, offsets: np.ndarray, rows: np.ndarray) -> np.ndarray:
        along = offsets[..., 0] * np.cos(self.angle[rows]) + offsets[..., 1] * np.sin(self.angle[rows])
        roundness = np.nan_to_num(self.width[rows] / self.length[rows], nan=1)
        return np.sqrt(np.maximum((offsets**2).sum(axis=-1) - (1 - roundness**2) * along**2, 0))

    def twin(self, row: int, number: int) -> int:
        """Return the row with this number, from 1, among those at the very place of `row`; or -1."""
        here = self.rows_in[self.frames[row]]
        same = here[(self.points[here] == self.points[row]).all(axis=1)]
        return int(same[number - 1]) if number <= len(same) else -1


def recognised(spots: pd.DataFrame, edits: Edits, table: pd.DataFrame) -> Recognised:
    """Find the `spots` (frame, position and twin), in which the edits count, in a table of tracks."""
    if not (len(spots) and len(table) and axes_of(spots) == axes_of(table)):
        row, as_earlier, as_later = np.full((3, len(spots)), -1)
        return Recognised(row, as_earlier, as_later, np.zeros(len(spots)), False)
    scene, frames, places = _Scene(table), spots["frame"].to_numpy(), spots[axes_of(spots)].to_numpy(float)
    added, deleted = (np.isin(np.arange(len(spots)), some) for some in (edits.added, edits.unwanted()))
    expected = ~added & ~deleted
    row, distance, rival = scene.nearest(frames, places)
    exact, twins = distance <= scene.rounding, spots["twin"].to_numpy()
    for spot in np.flatnonzero((row >= 0) & ((rival == distance) | (twins > 1))):
        if (twin := scene.twin(row[spot], twins[spot])) >= 0 or exact[spot]:
            row[spot] = twin
    spacing = pd.Series(frames).map({frame: scene.spacing(frame) for frame in np.unique(frames)}).to_numpy()
    moves = distance[expected & (row >= 0)]
    median_move = float(np.median(moves)) if len(moves) else 0.0
    usual = np.minimum(USUAL_MOVES * median_move, MOST_OF_SPACING * spacing)
    own = np.where(np.isnan(scene.width[row]), SHARE_OF_SPACING * spacing, SHARE_OF_WIDTH * scene.width[row])
    reach = np.maximum(own, usual)
    near = np.where(exact | (distance <= reach), row, -1)
    in_links = np.isin(np.arange(len(spots)), np.concatenate([edits.made(), edits.cut]))

    # An object is never taken for another that was added or deleted beside it.
    is_another = ~expected & np.isin(near, near[expected | exact])
    is_clear = rival >= np.maximum(LEAD * distance, np.hypot(distance, LEAD_IN_MOVES * median_move))
    found = np.where(exact | (is_clear & ~is_another), near, -1)
    found[deleted & ~exact & np.isin(found, found[added])] = -1
    found[_outbid(found, np.where(exact, 0, distance), (in_links | added) & ~deleted)] = -1

    missed = np.flatnonzero((found < 0) & in_links & expected)
    as_earlier, as_later = found.copy(), found.copy()
    for ends, direction in ((as_earlier, -1), (as_later, 1)):
        ends[missed] = _stand_ins(
            scene, links_of(table), frames[missed], places[missed], reach[missed], direction
        )
    move = np.where((found >= 0) & ~exact, np.linalg.norm(places - scene.points[found], axis=1), 0)
    judged = (values[expected] for values in (frames, places, spacing, reach))
    by_chance = not exact[expected].all() and _by_chance(scene, *judged)
    return Recognised(found, as_earlier, as_later, move, by_chance)


def edits_in_rows(edits: Edits, found: Recognised) -> tuple[Edits, np.ndarray]:
    """Renumber the edits from spots to rows.

    Also returns a spot for each edge that is lost: an end has no row, or stand-ins contradict each other.
    """
    named = {kind: getattr(edits, kind) for kind in ("cut", *EDGE_KINDS)}
    ends = {
        kind: np.c_[found.as_earlier[both[:, 0]], found.as_later[both[:, 1]]] for kind, both in named.items()
    }
    holds = {kind: (rows >= 0).all(axis=1) for kind, rows in ends.items()}

    def holding() -> Edits:
        pairs: dict[str, Any] = {kind: np.unique(rows[holds[kind]], axis=0) for kind, rows in ends.items()}
        return Edits(**pairs)

    two_futures, two_pasts = holding().overbooked()
    for kind in EDGE_KINDS:
        clashes = np.isin(ends[kind][:, 0], two_futures) | np.isin(ends[kind][:, 1], two_pasts)
        holds[kind] &= ~clashes | (found.row[named[kind]] >= 0).all(axis=1)
    lost = np.concatenate([both[~holds[kind]] for kind, both in named.items()])
    lost = lost[~np.isin(lost, edits.unwanted()).any(axis=1)]  # a deleted spot may well be gone
    added, deleted, *tracks = (
        rows[rows >= 0] for rows in map(found.row.take, (edits.added, edits.deleted, *edits.deleted_tracks))
    )
    renumbered = holding()._replace(added=added, deleted=deleted, deleted_tracks=(*tracks,))
    return renumbered, np.where(found.row[lost[:, 0]] < 0, *lost.T)


def _outbid(row: np.ndarray, distance: np.ndarray, bidding: np.ndarray) -> np.ndarray:
    """Mark the spots that have become one row with another, unless they are clearly the nearer."""
    bids = pd.DataFrame({"row": row, "distance": distance})[bidding & (row >= 0)].sort_values("distance")
    by_row = bids.groupby("row")["distance"]
    lost = (by_row.cumcount() > 0) & (bids["distance"] > 0) | (by_row.shift(-1) < LEAD * bids["distance"])
    return np.isin(np.arange(len(row)), bids.index[lost])


def _stand_ins(
    scene: _Scene,
    links: np.ndarray,
    frames: np.ndarray,
    places: np.ndarray,
    reach: np.ndarray,
    direction: int,
) -> np.ndarray:
    """Find for missed spots the row just before (-1) or after (1) on a track that skips their frame."""
    numbers, found = np.array(sorted(scene.rows_in)), np.full(len(frames), -1)
    spans = np.diff(scene.frames[links]).ravel()
    steps = np.linalg.norm(scene.points[links[:, 1]] - scene.points[links[:, 0]], axis=1) / np.maximum(
        spans, 1
    )
    if not len(links):
        return found
    step, span = np.quantile(steps, FAST), np.median(spans)
    # The frame of each row's neighbour on its track, on the side of the missed spot.
    toward = np.full(len(scene.frames), -direction * np.inf)
    own, other = links.T[::-direction]
    toward[own] = scene.frames[other]
    first = (
        np.searchsorted(numbers, frames, "right") if direction > 0 else np.searchsorted(numbers, frames) - 1
    )
    for away in range(STAND_IN_FRAMES):
        index = first + direction * away
        then = numbers[np.clip(index, 0, len(numbers) - 1)]
        row, distance, rival = scene.nearest(then, places)
        skips = np.isin(row, links) & (direction * (toward[row] - frames) < 0)
        apart = direction * (then - frames)
        skips &= (apart > 0) & (apart <= STAND_IN_FRAMES * span)
        fits = skips & (distance <= reach + apart * step) & (rival >= LEAD * distance)
        found = np.where((found < 0) & fits, row, found)
    return found


def _by_chance(
    scene: _Scene, frames: np.ndarray, places: np.ndarray, spacing: np.ndarray, reach: np.ndarray
) -> bool:
    """Say whether other places fit as well. Among packed cells, every place is in one of them."""
    from scipy.stats import mannwhitneyu  # it is slow to import

    offsets = np.pad(DECOYS, ((0, 0), (0, places.shape[1] - 2)))
    decoys = np.array([scene.nearest(frames, places + spacing[:, None] * way).distance for way in offsets])
    if np.mean(decoys <= reach) < CROWDED:
        return False
    test = mannwhitneyu(decoys.ravel(), scene.nearest(frames, places).distance, alternative="greater")
    return test.statistic < CLEARLY_NEARER * decoys.size * len(frames) and test.pvalue > SIGNIFICANCE
