"""Bright particles that cross. For a few frames they are one spot, which only their tracks can part."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from pathline.detection.protocol import Found

SAME = 1.5  # widths within which the two passes mean the same particle
NEAR = 2.5  # widths within which two particles overlap
BEFORE_MEETING = 5.0  # widths within which two particles are of their common spot, a frame earlier
TAKEN_LIGHT = 0.5  # the least share of a lost particle's light that its neighbour gains
APART = 10.0  # widths between one frame and the next, along the axis of time


def places_of(columns: Mapping[str, np.ndarray], widths: np.ndarray) -> np.ndarray:
    """Return the places in widths, with the frames far apart along one more axis."""
    scaled = (columns[axis] / width for axis, width in zip("xyz", widths, strict=False))
    return np.column_stack([*scaled, APART * columns["frame"]])


def count_crossings(first: Found, particle: np.ndarray, widths: np.ndarray) -> int:
    """Count the tracks that take on the light of one that breaks off beside them.

    Each counts once, as a pair that travels side by side is taken for one time and again.
    """
    frame, light = first.columns["frame"], first.columns["brightness"]
    if not len(frame):
        return 0
    order = np.argsort(particle, kind="stable")
    goes_on = np.append((np.diff(particle[order]) == 0) & (np.diff(frame[order]) == 1), False)
    lost, places = order[~goes_on], places_of(first.columns, widths)
    tree, later = KDTree(places, balanced_tree=False), APART * np.eye(len(widths) + 1)[-1]
    common = tree.query(places[lost] + later, distance_upper_bound=BEFORE_MEETING)[1]
    lost, common = lost[common < len(frame)], common[common < len(frame)]
    pair = tree.query(places[common] - later, 2, distance_upper_bound=BEFORE_MEETING)[1]
    own, other = light[lost], np.append(light, np.inf)[np.where(pair[:, 0] == lost, pair[:, 1], pair[:, 0])]
    joined = light[common] > np.maximum(own, other) + TAKEN_LIGHT * np.minimum(own, other)
    return len(np.unique(particle[common[joined]]))


def parted_rows(old: np.ndarray, light: np.ndarray, new: np.ndarray, track: np.ndarray) -> np.ndarray:
    """Say which of the second pass's places share one spot of the first, whose brightness is `light`.

    Their tracks must all have spots of their own, earlier and later, so two that meet for good are left as
    one. The spot must hold the light of them all, or else one has only gone dark. Rows are sorted by track.
    """
    gap, spot = KDTree(old, balanced_tree=False).query(new, distance_upper_bound=NEAR)
    sharing = np.bincount(spot)[spot] * np.isfinite(gap)
    own, light = (gap < SAME) & (sharing == 1), np.append(light, 0)
    so_far, in_all = np.cumsum(own), np.bincount(track, own)[track]
    earlier = so_far - (so_far - own)[np.searchsorted(track, track)]
    between = np.bincount(spot, (earlier > 0) & (earlier < in_all))[spot] == sharing
    usual, most = np.bincount(track, own * light[spot])[track] / np.maximum(in_all, 1), np.zeros(len(light))
    np.maximum.at(most, spot, usual)
    others = np.bincount(spot, usual)[spot] - most[spot]
    return (sharing > 1) & between & (light[spot] > most[spot] + TAKEN_LIGHT * others)
