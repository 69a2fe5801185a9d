"""Velocities and accelerations by finite differences, their statistics, and the mean flow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.times import elapsed_frames
from pathline.analysis.units import Units
from pathline.assignment.chains import links_of
from pathline.errors import PathlineError
from pathline.tables import axes_of

MOST_BINS = 1_000_000  # along one axis; only the bins that hold something take memory
STRAYS = 0.05  # the share of the points, to each side, that may be ghosts far from the rest
FENCE = 1.0  # widths of the rest, from its middle; that is 3.3 standard deviations of a Gaussian cloud


class Steps(NamedTuple):
    """Each link's rows, ends, duration and mean velocity."""

    before: np.ndarray
    after: np.ndarray
    ends: np.ndarray  # (links, 2, axes)
    duration: np.ndarray  # (links, 1)
    velocity: np.ndarray


def steps_of(tracks: pd.DataFrame, units: Units, elapsed: np.ndarray | None = None) -> Steps:
    """The links of the tracks, in these units. A link across a gap takes as long as the gap.

    `elapsed` is each row's `elapsed_frames`, where the tracks are only some of a table's.
    """
    links = links_of(tracks)
    ends = (tracks[axes_of(tracks)].to_numpy(float) * units.scale)[links]
    duration = np.diff((elapsed_frames(tracks) if elapsed is None else elapsed)[links]) / units.fps
    return Steps(links[:, 0], links[:, 1], ends, duration, (ends[:, 1] - ends[:, 0]) / duration)


def derivatives(tracks: pd.DataFrame, steps: Steps) -> pd.DataFrame:
    """vx, vy[, vz], speed and ax, ay[, az] at each row, from the parabola through it and its neighbours.

    A track's two ends have the velocity of their one link, and no acceleration.
    """
    axes = axes_of(tracks)

    def at(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        spread = np.full((len(tracks), values.shape[1]), np.nan)
        spread[rows] = values
        return spread

    arriving, since = at(steps.after, steps.velocity), at(steps.after, steps.duration)
    leaving, until = at(steps.before, steps.velocity), at(steps.before, steps.duration)
    acceleration = 2 * (leaving - arriving) / (since + until)
    velocity = np.where(np.isnan(since), leaving, arriving + np.nan_to_num(acceleration) * since / 2)
    names = [*(f"v{axis}" for axis in axes), "speed", *(f"a{axis}" for axis in axes)]
    return pd.DataFrame(np.c_[velocity, np.linalg.norm(velocity, axis=1), acceleration], tracks.index, names)


def statistics(values: pd.DataFrame) -> pd.DataFrame:
    """For each column: count, mean, std, median, skewness and flatness (3 for a Gaussian)."""
    centred = values - values.mean()
    scaled = centred / np.sqrt((centred**2).mean()).replace(0, np.nan)
    plain = {name: getattr(values, name)() for name in ("count", "mean", "std", "median")}
    return pd.DataFrame({**plain, "skewness": (scaled**3).mean(), "flatness": (scaled**4).mean()})


def pooled(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The `statistics` of all the values, from those of their parts. The median cannot be had that way.

    A part's moments m about its own mean, which lies d from the common one, become m2 + d^2,
    m3 + 3 d m2 + d^3 and m4 + 4 d m3 + 6 d^2 m2 + d^4.
    """
    each = pd.concat(parts).fillna(0)
    count = each["count"].groupby(level=0, sort=False).sum()

    def averaged(values: pd.Series) -> pd.Series:
        return (values * each["count"]).groupby(level=0, sort=False).sum() / count

    mean, m2 = averaged(each["mean"]), each["std"] ** 2 * (1 - 1 / each["count"].clip(1))
    d, m3, m4 = (
        each["mean"] - mean.fillna(0)[each.index],
        each["skewness"] * m2**1.5,
        each["flatness"] * m2**2,
    )
    variance = averaged(m2 + d**2)
    spread = np.sqrt(variance).replace(0, np.nan)
    columns = {
        "std": np.sqrt(variance * count / (count - 1)),
        "skewness": averaged(m3 + 3 * d * m2 + d**3) / spread**3,
        "flatness": averaged(m4 + 4 * d * m3 + 6 * d**2 * m2 + d**4) / spread**4,
    }
    return pd.DataFrame({"count": count, "mean": mean, **columns})


def _without_strays(points: np.ndarray) -> np.ndarray:
    low, high = np.quantile(points, [STRAYS, 1 - STRAYS], axis=0)
    kept = (np.abs(points - (low + high) / 2) <= FENCE * (high - low)) | (low == high)
    return points[kept.all(axis=1)]


def binned_field(steps: Steps, bins: int | Sequence[int], corners: np.ndarray | None = None) -> pd.DataFrame:
    """The links' velocities, averaged in the bins that hold their midpoints. Empty bins are left out.

    The bins span the `corners`, or else the links but for far strays, which get bins beyond those.
    """
    axes, counts = list("xyz"[: steps.ends.shape[2]]), np.atleast_1d(bins)
    if (
        len(counts) not in (1, len(axes))
        or counts.dtype.kind != "i"
        or not 0 < min(counts) <= max(counts) <= MOST_BINS
    ):
        raise PathlineError(f"bins is {bins}; give a count from 1 to {MOST_BINS:,}, or one for each axis.")
    if corners is None:
        corners = (
            _without_strays(steps.ends.reshape(-1, len(axes)))
            if len(steps.ends)
            else np.zeros((1, len(axes)))
        )
    low, width = corners.min(axis=0), np.ptp(corners, axis=0) / counts
    middle = steps.ends.mean(axis=1)
    width = np.where(width > 0, width, np.ptp(middle, axis=0) / counts if len(middle) else 0)
    cells = (middle - low) // np.where(width > 0, width, 1)
    cells = np.where(middle <= corners.max(axis=0), np.minimum(cells, counts - 1), cells)
    names = [f"v{axis}" for axis in axes]
    groups = pd.DataFrame(np.c_[low + (cells + 0.5) * width, steps.velocity], columns=axes + names).groupby(
        axes
    )
    return pd.concat(
        [groups.mean(), groups.std().add_suffix("_std"), groups.size().rename("count")], axis=1
    ).reset_index()
