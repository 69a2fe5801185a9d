"""Motion that all particles share: drift, and the frame's own movement as fixed marks show it."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pathline.analysis.units import with_positions
from pathline.assignment.chains import links_of, track_numbers
from pathline.feedback import log
from pathline.tables import axes_of, numbers

# The weight, against a link's, of "nothing moved" between frames. It decides only where no link does.
STILLNESS = 1e-9
# Marks that spread less than this, relative to their widest, lie on a line and cannot show every turn.
LEAST_SPREAD = 1e-4
# The column that says what share of the variance of the step into a row went with the drift.
DRIFT_SHARE = "drift_share"


def drift_of(tracks: pd.DataFrame) -> pd.DataFrame:
    """Sum the particles' mean step up to each frame that has rows, starting from 0.

    Links between successive frames decide. Where there is none, links across gaps do, by least squares.
    """
    return drift_from(shifts_of(tracks, links_of(tracks)), np.unique(tracks["frame"]))


def shifts_of(tracks: pd.DataFrame, links: np.ndarray) -> pd.DataFrame:
    """Sum and count the links' steps by the frames at their two ends. Those of different tracks add up."""
    axes, (before, after), frame = axes_of(tracks), links.T, tracks["frame"].to_numpy()
    points = tracks[axes].to_numpy(float)
    steps = pd.DataFrame(points[after] - points[before], columns=axes).assign(count=1.0)
    return steps.assign(start=frame[before], end=frame[after]).groupby(["start", "end"]).sum()


def drift_from(shifts: pd.DataFrame, frames: np.ndarray) -> pd.DataFrame:
    """Compute the drift from the tracks' `shifts_of` and the frames that have rows."""
    start, end = (np.searchsorted(frames, shifts.index.get_level_values(k)) for k in (0, 1))
    axes, count = axes_of(shifts), shifts["count"].to_numpy()
    steps, direct = shifts[axes].to_numpy() / count[:, None], end - start == 1
    means = pd.DataFrame(steps[direct], end[direct]).reindex(range(len(frames)))
    drift = means.fillna(0).cumsum().to_numpy()
    run = np.cumsum(means[0].isna().to_numpy()) - 1  # of frames that direct links join
    across = run[start] != run[end]
    if across.any():
        unexplained = (steps - drift[end] + drift[start])[across]
        offsets = _offsets(run[start][across], run[end][across], unexplained, count[across], run[-1] + 1)
        drift = drift + offsets[run]
    return pd.DataFrame(drift, pd.Index(frames, name="frame"), axes)


def _offsets(
    start: np.ndarray, end: np.ndarray, steps: np.ndarray, weights: np.ndarray, runs: int
) -> np.ndarray:
    """Find the offsets of runs of frames whose differences best fit the steps. The first offset is 0."""
    identity = sparse.identity(runs, format="csr")
    spans, neighbours = (identity[end] - identity[start])[:, 1:], (identity[1:] - identity[:-1])[:, 1:]
    weighted = spans.T @ sparse.diags(weights)
    normal = (weighted @ spans + STILLNESS * neighbours.T @ neighbours).tocsc()
    return np.vstack([np.zeros(steps.shape[1]), spsolve(normal, weighted @ steps).reshape(runs - 1, -1)])


def without_drift(table: pd.DataFrame, drift: pd.DataFrame) -> pd.DataFrame:
    """Subtract the drift from the table. The drift is interpolated at frames that it lacks."""
    drift = drift.sort_index()
    axes = [axis for axis in axes_of(table) if axis in drift and len(drift)]
    moved = {a: table[a].to_numpy() - np.interp(table["frame"], drift.index, drift[a]) for a in axes}
    return with_positions(table, moved)


def drift_shares(tracks: pd.DataFrame, shifts: pd.DataFrame, frames: np.ndarray) -> np.ndarray:
    """Give each row's DRIFT_SHARE, where the drift is `drift_from` these shifts and frames.

    A step that is one of the N in a mean loses 1 / N of its variance with it. One across a gap gains as much.
    """
    start, end = (np.searchsorted(frames, shifts.index.get_level_values(k)) for k in (0, 1))
    count, size = shifts["count"].to_numpy(), len(frames) + 1
    direct = np.bincount(end, count * (end - start == 1), size)
    across = np.cumsum(np.bincount(start + 1, count, size) - np.bincount(end + 1, count, size))
    bridged = np.cumsum(np.where(direct > 0, -1, 1) / np.where(direct > 0, direct, across).clip(1))
    links, shares = links_of(tracks), np.zeros(len(tracks))
    first, last = np.searchsorted(frames, tracks["frame"].to_numpy()[links]).T
    over_gap = (bridged[last] - bridged[first]) / (last - first)
    shares[links[:, 1]] = np.where(last - first == 1, 1 / direct[last].clip(1), over_gap)
    return shares


def without_own_drift(tracks: pd.DataFrame, seen: np.ndarray, drift: pd.DataFrame | None) -> pd.DataFrame:
    """Subtract the drift, by default that of the `seen` rows, and record what it took of each step."""
    rows, shares = tracks[seen], np.zeros(len(tracks))
    shifts, frames = shifts_of(rows, links_of(rows)), np.unique(rows["frame"])
    own = drift_from(shifts, frames)
    shares[seen] = drift_shares(rows, shifts, frames)
    if drift is not None:
        shares *= _own_part(without_drift(rows, own), shares[seen], without_drift(own.reset_index(), drift))
        shares = np.maximum(shares, numbers(tracks, [DRIFT_SHARE])[:, 0]) if DRIFT_SHARE in tracks else shares
    return without_drift(tracks, own if drift is None else drift).assign(**{DRIFT_SHARE: shares})


def _own_part(steady: pd.DataFrame, shares: np.ndarray, left: pd.DataFrame) -> float:
    """Say how much of the tracks' own mean motion a given drift holds, from 0 to 1.

    That mean diffuses at 1 / (N - 1) of the rate of the `steady` tracks. `left` is what remains of it.
    """
    links, axes = links_of(steady), axes_of(steady)
    moves, rest = np.diff(steady[axes].to_numpy(float)[links], axis=1)[:, 0], np.diff(left[axes], axis=0)
    share = shares[links[:, 1]].clip(0)
    joined = links[1:, 0] == links[:-1, 1]
    if not joined.any() or len(rest) < 2:
        return 0.0
    weighted = moves * np.sqrt(share / np.maximum(1 - share, 0.5))[:, None]
    expected = np.mean(weighted**2) + 2 * np.mean((weighted[1:] * weighted[:-1])[joined])
    remaining = np.mean(rest**2) + 2 * np.mean(rest[1:] * rest[:-1])
    return float(np.clip(1 - remaining / expected, 0, 1)) if expected > 0 else float(not rest.any())


def aligned(table: pd.DataFrame, marks: pd.DataFrame) -> pd.DataFrame:
    """Turn and shift each frame of the table so that the marks stay where they were first seen."""
    axes = axes_of(table)
    frames, turns, shifts = _placements(marks[track_numbers(marks) >= 0], axes)
    wanted, place = np.unique(table["frame"], return_inverse=True)
    if unmarked := len(np.setdiff1d(wanted, frames)):
        log.warning(f"{unmarked} frame(s) show no known mark; their alignment is interpolated.")
    turns, shifts = (
        np.apply_along_axis(lambda known: np.interp(wanted, frames, known), 0, values)
        for values in (turns, shifts)
    )
    points = np.einsum("nij,nj->ni", _nearest_turn(turns)[place], table[axes].to_numpy(float)) + shifts[place]
    return with_positions(table, dict(zip(axes, points.T, strict=True)))


def _placements(marks: pd.DataFrame, axes: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the frames, and the turn and shift that take each one's marks to where they were first seen.

    This is Kabsch's method. A frame with too few marks to show a turn keeps that of the frame before.
    """
    ids, points = track_numbers(marks), marks[axes].to_numpy(float)
    homes = np.full((ids.max() + 1, len(axes)), np.nan)
    turn, shift = np.eye(len(axes)), np.zeros(len(axes))
    found: list[tuple[int, np.ndarray, np.ndarray]] = []
    for frame, rows in sorted(marks.groupby("frame").indices.items()):
        fresh = np.isnan(homes[ids[rows], 0])
        if not fresh.all():
            seen, home = points[rows[~fresh]], homes[ids[rows[~fresh]]]
            moments = (home - home.mean(axis=0)).T @ (seen - seen.mean(axis=0))
            spreads = np.linalg.svd(moments, compute_uv=False)
            if spreads[-2] > LEAST_SPREAD * spreads[0]:
                turn = _nearest_turn(moments)
            shift = home.mean(axis=0) - turn @ seen.mean(axis=0)
        if not (found and fresh.all()):
            found.append((frame, turn, shift))
        homes[ids[rows[fresh]]] = points[rows[fresh]] @ turn.T + shift
    frames, turns, shifts = map(np.array, zip(*found, strict=True))
    return frames, turns, shifts


def _nearest_turn(matrices: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrices)
    left[..., -1] *= np.linalg.det(left @ right)[..., None]  # never a mirror
    return left @ right
