"""Motion that all particles share: drift, and the frame's own movement as fixed marks show it."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pathline.analysis.units import with_positions
from pathline.assignment.chains import links_of, track_numbers
from pathline.feedback import log
from pathline.tables import axes_of

# The weight, against a link's, of "nothing moved" between frames. It decides only where no link does.
STILLNESS = 1e-9
# Marks that spread less than this, relative to their widest, lie on a line and cannot show every turn.
LEAST_SPREAD = 1e-4


def drift_of(tracks: pd.DataFrame) -> pd.DataFrame:
    """The summed mean step at each frame that has rows, from 0 at the first.

    Links between successive frames decide. Where there is none, links across gaps do, by least squares.
    """
    return drift_from(shifts_of(tracks, links_of(tracks)), np.unique(tracks["frame"]))


def shifts_of(tracks: pd.DataFrame, links: np.ndarray) -> pd.DataFrame:
    """By the frames at their two ends, the summed steps of the links and their `count`. These add up."""
    axes, (before, after), frame = axes_of(tracks), links.T, tracks["frame"].to_numpy()
    points = tracks[axes].to_numpy(float)
    steps = pd.DataFrame(points[after] - points[before], columns=axes).assign(count=1.0)
    return steps.assign(start=frame[before], end=frame[after]).groupby(["start", "end"]).sum()


def drift_from(shifts: pd.DataFrame, frames: np.ndarray) -> pd.DataFrame:
    """`drift_of`, from the tracks' shifts and the frames that have rows."""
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
    """Each run's offset, the first being 0, such that the differences best fit the steps."""
    identity = sparse.identity(runs, format="csr")
    spans, neighbours = (identity[end] - identity[start])[:, 1:], (identity[1:] - identity[:-1])[:, 1:]
    weighted = spans.T @ sparse.diags(weights)
    normal = (weighted @ spans + STILLNESS * neighbours.T @ neighbours).tocsc()
    return np.vstack([np.zeros(steps.shape[1]), spsolve(normal, weighted @ steps).reshape(runs - 1, -1)])


def without_drift(table: pd.DataFrame, drift: pd.DataFrame) -> pd.DataFrame:
    """The table with the drift subtracted. It is interpolated at frames that it lacks."""
    drift = drift.sort_index()
    axes = [axis for axis in axes_of(table) if axis in drift and len(drift)]
    moved = {a: table[a].to_numpy() - np.interp(table["frame"], drift.index, drift[a]) for a in axes}
    return with_positions(table, moved)


def aligned(table: pd.DataFrame, marks: pd.DataFrame) -> pd.DataFrame:
    """The table with each frame turned and shifted so that the marks stay where they were first seen."""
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
    """Frames, and their rigid motions to the marks' homes (Kabsch). Too few marks keep the last turn."""
    numbers, points = track_numbers(marks), marks[axes].to_numpy(float)
    homes = np.full((numbers.max() + 1, len(axes)), np.nan)
    turn, shift = np.eye(len(axes)), np.zeros(len(axes))
    found: list[tuple[int, np.ndarray, np.ndarray]] = []
    for frame, rows in sorted(marks.groupby("frame").indices.items()):
        fresh = np.isnan(homes[numbers[rows], 0])
        if not fresh.all():
            seen, home = points[rows[~fresh]], homes[numbers[rows[~fresh]]]
            moments = (home - home.mean(axis=0)).T @ (seen - seen.mean(axis=0))
            spreads = np.linalg.svd(moments, compute_uv=False)
            if spreads[-2] > LEAST_SPREAD * spreads[0]:
                turn = _nearest_turn(moments)
            shift = home.mean(axis=0) - turn @ seen.mean(axis=0)
        if not (found and fresh.all()):
            found.append((frame, turn, shift))
        homes[numbers[rows[fresh]]] = points[rows[fresh]] @ turn.T + shift
    frames, turns, shifts = map(np.array, zip(*found, strict=True))
    return frames, turns, shifts


def _nearest_turn(matrices: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrices)
    left[..., -1] *= np.linalg.det(left @ right)[..., None]  # never a mirror
    return left @ right
