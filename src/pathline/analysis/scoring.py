"""Tracks measured against the truth.

The ISBI measures are those of Chenouard et al., "Objective comparison of particle tracking methods".
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pathline.assignment.chains import links_of, track_numbers
from pathline.assignment.matching import best_matching
from pathline.errors import PathlineError
from pathline.tables import axes_of

ISBI_GATE = 5.0  # pixels, as in the challenge
MOST_PAIRS = 50_000_000  # about 3 GB of candidate pairs


class NearPairs(NamedTuple):
    """The pairs of a found and a true row that share a frame and lie within the radius."""

    found: np.ndarray
    true: np.ndarray
    distance: np.ndarray


def default_radius(truth: pd.DataFrame) -> float:
    """Choose the challenge's 5 pixels, or half the true points' spacing if they are too close for that."""
    if len(truth) < 2:
        return ISBI_GATE
    (points,) = _stacked([truth], axes_of(truth), ISBI_GATE)
    distances = KDTree(points).query(points, k=2, distance_upper_bound=ISBI_GATE)[0][:, 1]
    spacing = float(np.median(distances))
    return spacing / 2 if 0 < spacing < ISBI_GATE / 2 else ISBI_GATE


def measures(found: pd.DataFrame, truth: pd.DataFrame, radius: float) -> dict[str, float]:
    """Score the points and, if both tables have tracks, the links and the challenge's measures."""
    near = _near(found, truth, radius)
    paired = _nearest_first(near, len(found), len(truth))
    figures = _rates("point", len(paired), len(found), len(truth))
    figures["rmse"] = _root_mean_square(near.distance[paired])
    if "particle" in found and "particle" in truth:
        partner = np.full(len(found), -1)
        partner[near.found[paired]] = near.true[paired]
        figures |= _link_rates(partner[links_of(found)], links_of(truth), len(truth))
        figures |= _challenge(found, truth, near, radius)
    return figures


def _stacked(tables: list[pd.DataFrame], axes: list[str], radius: float) -> list[np.ndarray]:
    """Give the points one more coordinate, which puts different frames out of each other's reach."""
    frames = np.unique(np.concatenate([table["frame"].to_numpy() for table in tables]))
    return [
        np.column_stack([table[axes].to_numpy(float), np.searchsorted(frames, table["frame"]) * 2.0 * radius])
        for table in tables
    ]


def _near(found: pd.DataFrame, truth: pd.DataFrame, radius: float) -> NearPairs:
    axes = [axis for axis in axes_of(truth) if axis in found]
    ours, theirs = map(KDTree, _stacked([found, truth], axes, radius))
    if len(found) * len(truth) > MOST_PAIRS and ours.count_neighbors(theirs, radius) > MOST_PAIRS:
        raise PathlineError(f"A radius of {radius:g} holds too many points to pair; give a smaller --radius.")
    pairs = ours.sparse_distance_matrix(theirs, radius, output_type="ndarray")
    pairs = pairs[pairs["v"] < radius]
    pairs = pairs[np.lexsort((pairs["j"], pairs["i"], pairs["v"]))]
    return NearPairs(pairs["i"], pairs["j"], pairs["v"])


def _nearest_first(near: NearPairs, found_rows: int, true_rows: int) -> np.ndarray:
    """Choose pairs so that each row has one partner at most. The closest pairs choose first."""
    found_taken, true_taken, chosen = bytearray(found_rows), bytearray(true_rows), []
    for pair, (i, j) in enumerate(zip(near.found.tolist(), near.true.tolist(), strict=True)):
        if not (found_taken[i] or true_taken[j]):
            found_taken[i] = true_taken[j] = 1
            chosen.append(pair)
    return np.array(chosen, np.int64)


def _ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole else float("nan")


def _root_mean_square(values: np.ndarray) -> float:
    return _ratio(values @ values, len(values)) ** 0.5


def _rates(kind: str, right: int, found: int, true: int) -> dict[str, float]:
    return {
        f"{kind}_precision": _ratio(right, found),
        f"{kind}_recall": _ratio(right, true),
        f"{kind}_f1": _ratio(2 * right, found + true),
    }


def _link_rates(found: np.ndarray, true: np.ndarray, true_rows: int) -> dict[str, float]:
    """Score the links. Both lists count in true rows, and -1 is a found row that stands for none."""
    successor = np.full(true_rows, -1)
    successor[true[:, 0]] = true[:, 1]
    known = found[(found >= 0).all(axis=1)]
    return _rates("link", int((successor[known[:, 0]] == known[:, 1]).sum()), len(found), len(true))


def _challenge(found: pd.DataFrame, truth: pd.DataFrame, near: NearPairs, gate: float) -> dict[str, float]:
    """Pair whole tracks for the least total distance. Rows that belong to no track are left out."""
    ours, theirs = track_numbers(found), track_numbers(truth)
    our_sizes, true_sizes = np.bincount(ours[ours >= 0]), np.bincount(theirs[theirs >= 0])
    tracked = (ours[near.found] >= 0) & (theirs[near.true] >= 0)
    near = NearPairs(*(column[tracked] for column in near))
    width = max(len(our_sizes), 1)
    keys, pair_of = np.unique(theirs[near.true] * width + ours[near.found], return_inverse=True)
    true_track, our_track = np.divmod(keys, width)

    # Against leaving the true track alone, a pair saves what its close points fall short of the gate,
    # and pays the gate for each found point in a frame that the true track lacks.
    saving = np.bincount(pair_of, gate - near.distance, len(keys))
    hopeful = np.flatnonzero(saving > gate * (our_sizes[our_track] - true_sizes[true_track]))
    lone = _unshared_frames(found, truth, our_track[hopeful], true_track[hopeful])
    change = gate * lone - saving[hopeful]
    best = best_matching(true_track[hopeful], our_track[hopeful], change)
    chosen = hopeful[best]

    hits = near.distance[np.isin(pair_of, chosen)]
    saved, worst = abs(change[best].sum()), gate * true_sizes.sum()
    spurious = gate * (our_sizes.sum() - our_sizes[our_track[chosen]].sum())
    return {
        "isbi_alpha": _ratio(saved, worst),
        "isbi_beta": _ratio(saved, worst + spurious),
        "isbi_jsc": _ratio(len(hits), true_sizes.sum() + our_sizes.sum() - len(hits)),
        "isbi_jsc_theta": _ratio(len(chosen), len(true_sizes) + len(our_sizes) - len(chosen)),
        "isbi_rmse": _root_mean_square(hits),
    }


def _unshared_frames(
    found: pd.DataFrame, truth: pd.DataFrame, our_track: np.ndarray, true_track: np.ndarray
) -> np.ndarray:
    """Count, for each pair of tracks, the frames that hold the found one but not the true one."""
    pairs = pd.DataFrame({"pair": np.arange(len(our_track)), "ours": our_track, "theirs": true_track})
    ours = pd.DataFrame({"ours": track_numbers(found), "frame": found["frame"].to_numpy()})
    theirs = pd.DataFrame({"theirs": track_numbers(truth), "frame": truth["frame"].to_numpy(), "both": 1.0})
    points = pairs.merge(ours, on="ours").merge(theirs, on=["theirs", "frame"], how="left")
    return np.bincount(points["pair"][points["both"].isna()], minlength=len(pairs))
