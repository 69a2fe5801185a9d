"""Measures the mean squared displacement.

Tracks are weighted as in Qian, Sheetz and Elson, "Single particle tracking: analysis of diffusion and
flow in two-dimensional systems". trackpy does the same, and its figures agree with these.
"""

import numpy as np
import pandas as pd

from pathline.analysis.diffusion.walks import frame_step, walks_of
from pathline.analysis.drift import DRIFT_SHARE
from pathline.analysis.times import elapsed_frames
from pathline.analysis.units import Units
from pathline.assignment.chains import track_numbers
from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.tables import axes_of

MOST_LAGS = 100_000


def single_curves(tracks: pd.DataFrame, max_lag: float, units: Units) -> pd.DataFrame:
    """Give a row for each particle and lag that has a pair of points: particle, lag, msd, pairs, weight."""
    curves = stepped_curves(tracks, max_lag, units, frame_step(tracks), elapsed_frames(tracks))
    return curves.drop(columns="steps")


def stepped_curves(
    tracks: pd.DataFrame, max_lag: float, units: Units, step: float, elapsed: np.ndarray
) -> pd.DataFrame:
    """Give `single_curves` with each lag in whole `steps` too, from the `frame_step` and `elapsed_frames`."""
    numbers, points = track_numbers(tracks), tracks[axes_of(tracks)].to_numpy(float) * units.scale
    lost = np.zeros(len(tracks), bool)
    if DRIFT_SHARE in tracks:  # walk again, with the steps as they were before the drift took a share
        walks = walks_of(tracks, units.scale, step, elapsed)
        points, lost = np.zeros_like(points), ~lost
        points[walks.rows[:, 1]], lost[walks.rows[:, 1]] = walks.moves, False
    order = np.lexsort((tracks["frame"], numbers))
    order = order[numbers[order] >= 0]
    numbers, elapsed = numbers[order], elapsed[order]
    # Uneven times are paired by the nearest whole number of steps, and each lag is its pairs' mean.
    within = np.diff(numbers, prepend=-1) == 0
    times = np.cumsum(
        np.where(within, np.rint(np.diff(elapsed, prepend=0) / step).clip(1, 2**31), 0).astype(np.int64)
    )
    points = points[order].cumsum(axis=0) if DRIFT_SHARE in tracks else points[order]
    sizes = np.bincount(numbers)
    starts = np.cumsum(sizes) - sizes
    spans = times[starts + sizes - 1] - times[starts] + 1
    lags = int(min(max_lag // step, spans.max(initial=1) - 1))
    if max_lag < step:
        log.warning(
            f"The frame numbers go up by {step:.4g}, so max_lag {max_lag:g} holds no pair; give more."
        )
    if lags > MOST_LAGS:
        raise PathlineError(f"max_lag asks for {lags:,} lags; give at most {MOST_LAGS:,}.")

    # One clock for all tracks, on which a change of track or a long gap is just over the longest lag.
    ticks = np.minimum(np.diff(times, prepend=0), lags + 1)
    ticks[starts] = ticks[lost[order]] = lags + 1
    clock = np.cumsum(ticks)
    parts, due, rows = [np.zeros((4, 0))], np.zeros(len(sizes)), np.arange(len(clock))
    mean_lag = np.zeros(lags + 1)
    for lag in range(1, lags + 1):
        rows = rows[spans[numbers[rows]] > lag]
        later = np.minimum(np.searchsorted(clock, clock[rows] + lag), len(clock) - 1)
        paired = clock[later] == clock[rows] + lag
        moves, owners = points[later[paired]] - points[rows[paired]], numbers[rows[paired]]
        mean_lag[lag] = (elapsed[later[paired]] - elapsed[rows[paired]]).sum() / max(len(owners), 1)
        pairs = np.bincount(owners, minlength=len(sizes))
        sums = np.bincount(owners, np.einsum("ij,ij->i", moves, moves), len(sizes))
        has = np.flatnonzero(pairs)
        parts.append(np.array([has, np.full(len(has), lag), sums[has] / pairs[has], pairs[has]]))
        due[spans > lag] += _independent_pairs(spans[spans > lag], lag)

    owner, lag_of, msd, count = np.concatenate(parts, axis=1)
    track = owner.astype(int)
    # A track with gaps counts by the share of its frames that it has, spread over the lags that it has.
    weight = _independent_pairs(spans[track], lag_of)
    weight *= (due * sizes / spans)[track] / np.bincount(track, weight, len(sizes))[track]
    particle = tracks["particle"].to_numpy()[order[starts]][track]
    columns = {
        "lag": mean_lag[lag_of.astype(int)] / units.fps,
        "msd": msd,
        "pairs": count.astype(int),
        "weight": weight,
        "steps": lag_of.astype(int),
    }
    return pd.DataFrame({"particle": particle, **columns})


def _independent_pairs(frames: np.ndarray, lag: np.ndarray | int) -> np.ndarray:
    """Count the independent pairs that a random walk's overlapping pairs are worth (Qian's appendix B)."""
    n = np.asarray(lag, float)
    k = frames - n
    many = (4 * n**2 * k + 2 * k + n - n**3) / (6 * n * k**2)
    few = 1 + (k**3 - 4 * n * k**2 + 4 * n - k) / (6 * n**2 * k)
    return 1 / np.where(k >= n, many, few)


def ensemble_curve(curves: pd.DataFrame) -> pd.DataFrame:
    """Average the single curves by their weights, and return `msd` and `pairs` by lag."""
    sums = (
        curves.assign(msd=curves["msd"] * curves["weight"]).groupby("lag")[["msd", "weight", "pairs"]].sum()
    )
    return sums.assign(msd=sums["msd"] / sums["weight"]).drop(columns="weight")


def bundled(curves: pd.DataFrame) -> pd.DataFrame:
    """Merge stepped curves into one row for each lag. The ensemble's curve stays the same."""
    sums = curves.assign(msd=curves["msd"] * curves["weight"], lag=curves["lag"] * curves["pairs"])
    sums = sums.groupby("steps", as_index=False)[["msd", "lag", "weight", "pairs"]].sum()
    return sums.assign(msd=sums["msd"] / sums["weight"], lag=sums["lag"] / sums["pairs"])
