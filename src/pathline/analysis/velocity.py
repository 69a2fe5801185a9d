"""Velocities and accelerations by finite differences, their statistics, and the mean flow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.times import elapsed_frames
from pathline.analysis.units import Units
from pathline.assignment.chains import links_of
from pathline.errors import PathlineError
from pathline.tables import axes_of, numbers

LEAST_TRACKS = 30  # whose scatter gives a standard error
MOST_BINS = 1_000_000  # along one axis; only the bins that hold something take memory
STRAYS = 0.05  # the share of the points, to each side, that may be ghosts far from the rest
FENCE = 1.0  # widths of the rest, from its middle; that is 3.3 standard deviations of a Gaussian cloud
FIELD_BINS = 20  # along the longer side
# Successive accelerations have a correlation of -2/3 if they are all noise, and -1/2 in a random walk.
NOISY = -0.25
LEAST_FOR_NOISE = 100  # pairs of accelerations


class Steps(NamedTuple):
    """Each link's rows, ends, duration and mean velocity."""

    before: np.ndarray
    after: np.ndarray
    ends: np.ndarray  # (links, 2, axes)
    duration: np.ndarray  # (links, 1)
    velocity: np.ndarray


def steps_of(tracks: pd.DataFrame, units: Units, elapsed: np.ndarray | None = None) -> Steps:
    """List the links of the tracks, in these units. A link across a gap takes as long as the gap.

    `elapsed` is each row's `elapsed_frames`, where the tracks are only some of a table's.
    """
    links = links_of(tracks)
    ends = (tracks[axes_of(tracks)].to_numpy(float) * units.scale)[links]
    duration = np.diff((elapsed_frames(tracks) if elapsed is None else elapsed)[links]) / units.fps
    return Steps(links[:, 0], links[:, 1], ends, duration, (ends[:, 1] - ends[:, 0]) / duration)


def kinematics(tracks: pd.DataFrame, steps: Steps, units: Units) -> pd.DataFrame:
    """Give the linker's smoothed estimates if the table has them, or else `derivatives`; with any errors."""
    if is_smoothed(tracks):
        return smoothed(tracks, units)
    found = derivatives(tracks, steps)
    has_errors = set(_names(tracks, "{}_error")) <= set(tracks.columns)
    return pd.concat([found, derivative_errors(tracks, steps, units)], axis=1) if has_errors else found


def derivatives(tracks: pd.DataFrame, steps: Steps) -> pd.DataFrame:
    """Give vx, vy[, vz], speed and ax, ay[, az] at each row, from the parabola through it and its neighbours.

    A track's two ends have the velocity of their one link, and no acceleration.
    """
    since, until = (_at(len(tracks), rows, steps.duration) for rows in (steps.after, steps.before))
    arriving, leaving = (_at(len(tracks), rows, steps.velocity) for rows in (steps.after, steps.before))
    acceleration = 2 * (leaving - arriving) / (since + until)
    velocity = np.where(np.isnan(since), leaving, arriving + np.nan_to_num(acceleration) * since / 2)
    return _tabulated(tracks, velocity, acceleration)


def _at(count: int, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    spread = np.full((count, values.shape[1]), np.nan)
    spread[rows] = values
    return spread


def _tabulated(tracks: pd.DataFrame, velocity: np.ndarray, acceleration: np.ndarray) -> pd.DataFrame:
    names = [*_names(tracks, "v{}"), "speed", *_names(tracks, "a{}")]
    return pd.DataFrame(np.c_[velocity, np.linalg.norm(velocity, axis=1), acceleration], tracks.index, names)


def _names(tracks: pd.DataFrame, *patterns: str) -> list[str]:
    return [pattern.format(axis) for pattern in patterns for axis in axes_of(tracks)]


def derivative_errors(tracks: pd.DataFrame, steps: Steps, units: Units) -> pd.DataFrame:
    """Give the standard errors that the positions' own, in x_error and the like, leave in `derivatives`."""
    own = (numbers(tracks, _names(tracks, "{}_error")) * units.scale) ** 2
    since, until = (_at(len(tracks), rows, steps.duration) for rows in (steps.after, steps.before))
    before, after = (
        _at(len(own), steps.after, own[steps.before]),
        _at(len(own), steps.before, own[steps.after]),
    )

    def variance(arriving: np.ndarray, leaving: np.ndarray) -> np.ndarray:
        a, b = arriving / since, leaving / until
        return a**2 * before + (a - b) ** 2 * own + b**2 * after

    span = since + until
    ends = np.where(np.isnan(since), (own + after) / until**2, (own + before) / since**2)
    velocity = np.where(np.isnan(span), ends, variance(until / span, since / span))
    errors = np.sqrt(np.c_[velocity, variance(-2 / span, 2 / span)])
    return pd.DataFrame(errors, tracks.index, _names(tracks, "v{}_error", "a{}_error"))


def smoothed_columns(tracks: pd.DataFrame) -> list[str]:
    """Name the estimates that linking with `smooth` adds."""
    return _names(tracks, "{}_smooth", "v{}", "v{}_error", "a{}", "a{}_error")


def is_smoothed(tracks: pd.DataFrame) -> bool:
    """Say whether the table has all the `smoothed_columns`."""
    return set(smoothed_columns(tracks)) <= set(tracks.columns)


def smoothed(tracks: pd.DataFrame, units: Units) -> pd.DataFrame:
    """Convert the smoothed estimates and their errors to these units, whichever units they are in now."""
    velocity, velocity_error, acceleration, acceleration_error = (
        numbers(tracks, _names(tracks, pattern)) for pattern in ("v{}", "v{}_error", "a{}", "a{}_error")
    )
    per_velocity, per_acceleration = units.scale * units.fps, units.scale * units.fps**2
    if "speed" in tracks:  # they were converted before; the smoothed positions show by how much
        path = tracks.assign(
            **dict(zip(axes_of(tracks), numbers(tracks, _names(tracks, "{}_smooth")).T, strict=True))
        )
        plain = derivatives(path, steps_of(path, units._replace(scale=np.ones(len(units.scale)), fps=1.0)))
        per_velocity = per_velocity / _factors(velocity, plain[_names(tracks, "v{}")].to_numpy())
        per_acceleration = per_acceleration / _factors(acceleration, plain[_names(tracks, "a{}")].to_numpy())
    table = _tabulated(tracks, velocity * per_velocity, acceleration * per_acceleration)
    table[_names(tracks, "v{}_error", "a{}_error")] = np.c_[
        velocity_error * per_velocity, acceleration_error * per_acceleration
    ]
    return table


def _factors(scaled: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Find each column's factor from most of its rows; those beside gaps and ends differ."""
    ratios = pd.DataFrame(scaled / np.where(plain != 0, plain, np.nan)).median().to_numpy()
    return np.where(ratios > 0, ratios, 1.0)


def noise_sums(found: pd.DataFrame, links: np.ndarray) -> np.ndarray:
    """Return the count, the summed products and the summed squares of successive accelerations along x."""
    pairs = found["ax"].to_numpy()[links]
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    return np.array([len(pairs), pairs.prod(axis=1).sum(), np.square(pairs).sum() / 2])


def is_noise(sums: np.ndarray) -> bool:
    """Say from the `noise_sums` whether differenced accelerations show little but noise or a random walk."""
    count, products, squares = sums
    return bool(count >= LEAST_FOR_NOISE and products < NOISY * squares)


def split_errors(found: pd.DataFrame, are_smoothed: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Split `kinematics` into the values, and the errors that `statistics` adds to their spread."""
    values = found[[name for name in found if "_error" not in name]]
    errors = found.drop(columns=values.columns).rename(columns=lambda name: name.replace("_error", ""))
    return values, errors if are_smoothed else errors[[]]


def statistics(values: pd.DataFrame, errors: pd.DataFrame) -> pd.DataFrame:
    """Give each column's count, mean, std, median, skewness and flatness (3 for a Gaussian).

    A column of smoothed values has its standard `errors` under the same name. Smoothing draws each value
    towards the usual one, so the moments are those of its whole posterior.
    """
    count, centred, doubt = values.count(), values - values.mean(), _variances(errors, values)
    variance = (centred**2 + doubt).mean()
    spread = np.sqrt(variance).replace(0, np.nan)
    columns = {
        "count": count,
        "mean": values.mean(),
        "std": np.sqrt(variance * count / (count - 1).where(count > 1)),
        "median": values.median(),
        "skewness": (centred**3 + 3 * centred * doubt).mean() / spread**3,
        "flatness": (centred**4 + 6 * centred**2 * doubt + 3 * doubt**2).mean() / spread**4,
    }
    return pd.DataFrame(columns)


def _variances(errors: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    return errors.reindex(columns=values.columns).fillna(0) ** 2


def statistics_with_errors(values: pd.DataFrame, track: np.ndarray, errors: pd.DataFrame) -> pd.DataFrame:
    """Give `statistics` with the standard errors of mean and std, which allow for tracks having memory."""
    table, centred = statistics(values, errors), values - values.mean()
    squares = centred**2 + _variances(errors, values)
    variance = squares.mean().replace(0, np.nan)
    if len(np.unique(track)) < LEAST_TRACKS:  # stretches of the few tracks stand for tracks
        track = np.arange(len(track)) * LEAST_TRACKS // max(len(track), 1)
    for name, influence in (("mean", centred), ("std", (squares - variance) / (2 * np.sqrt(variance)))):
        sums = influence.groupby(track).sum(min_count=1)
        table[f"{name}_error"] = sums.std() * np.sqrt(sums.count()) / table["count"].replace(0, np.nan)
    return table


def pooled(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Combine the `statistics` of parts into those of the whole, but for the median.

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
    """Average the links' velocities in the bins that hold their midpoints. Empty bins are left out.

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


def square_bins(tracks: pd.DataFrame, units: Units) -> list[int]:
    """Choose roughly square bins in x and y, and one in z."""
    sides = np.nan_to_num((tracks[["x", "y"]].max() - tracks[["x", "y"]].min()).to_numpy() * units.scale[:2])
    counts = np.maximum(np.rint(FIELD_BINS * sides / (sides.max() or 1)), 1)
    return [*map(int, counts), 1][: len(units.scale)]
