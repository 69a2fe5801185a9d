"""Mean squared displacement, and the diffusion coefficient from its slope.

Tracks are weighted as in Qian, Sheetz and Elson, "Single particle tracking: analysis of diffusion and
flow in two-dimensional systems". trackpy does the same, and its figures agree with these.
"""

import numpy as np
import pandas as pd

from pathline.analysis.times import elapsed_frames, typical_step
from pathline.analysis.units import Units
from pathline.assignment.chains import links_of, track_numbers
from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.tables import axes_of

MOST_LAGS = 100_000
JACKKNIFE_GROUPS = 20  # gives the standard error to about 16 %


def frame_step(tracks: pd.DataFrame) -> float:
    """The frame numbers in one step of the movie, as the links show it."""
    before, after = tracks["frame"].to_numpy()[links_of(tracks)].T
    return step_among(after - before, np.unique(tracks["frame"]))


def step_among(spans: np.ndarray, frames: np.ndarray) -> float:
    """The same from the frame numbers that links span, and those that have rows."""
    return max(int(np.gcd.reduce(spans)), typical_step(np.diff(frames)))


def single_curves(tracks: pd.DataFrame, max_lag: float, units: Units) -> pd.DataFrame:
    """A row for each particle and lag that has a pair of points: particle, lag, msd, pairs and weight."""
    curves = stepped_curves(tracks, max_lag, units, frame_step(tracks), elapsed_frames(tracks))
    return curves.drop(columns="steps")


def stepped_curves(
    tracks: pd.DataFrame, max_lag: float, units: Units, step: float, elapsed: np.ndarray
) -> pd.DataFrame:
    """The same with each lag in whole `steps`, given the `frame_step` and each row's `elapsed_frames`."""
    numbers = track_numbers(tracks)
    order = np.lexsort((tracks["frame"], numbers))
    order = order[numbers[order] >= 0]
    numbers, elapsed = numbers[order], elapsed[order]
    # Uneven times are paired by the nearest whole number of steps, and each lag is its pairs' mean.
    within = np.diff(numbers, prepend=-1) == 0
    times = np.cumsum(
        np.where(within, np.rint(np.diff(elapsed, prepend=0) / step).clip(1, 2**31), 0).astype(np.int64)
    )
    points = tracks[axes_of(tracks)].to_numpy(float)[order] * units.scale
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
    ticks[starts] = lags + 1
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
    """How many independent pairs the overlapping pairs of a random walk are worth (Qian's appendix B)."""
    n = np.asarray(lag, float)
    k = frames - n
    many = (4 * n**2 * k + 2 * k + n - n**3) / (6 * n * k**2)
    few = 1 + (k**3 - 4 * n * k**2 + 4 * n - k) / (6 * n**2 * k)
    return 1 / np.where(k >= n, many, few)


def ensemble_curve(curves: pd.DataFrame) -> pd.DataFrame:
    """The weighted mean of the single curves: `msd` and `pairs`, by lag."""
    sums = (
        curves.assign(msd=curves["msd"] * curves["weight"]).groupby("lag")[["msd", "weight", "pairs"]].sum()
    )
    return sums.assign(msd=sums["msd"] / sums["weight"]).drop(columns="weight")


def bundled(curves: pd.DataFrame) -> pd.DataFrame:
    """Stepped curves with one row for each `particle` and lag, where several tracks share that number.

    The ensemble's curve stays the same. So does its error, if the numbers are the jackknife's groups.
    """
    sums = curves.assign(msd=curves["msd"] * curves["weight"], lag=curves["lag"] * curves["pairs"])
    sums = sums.groupby(["particle", "steps"], as_index=False).sum()
    lag, pairs = (sums.groupby("steps")[name].transform("sum") for name in ("lag", "pairs"))
    return sums.assign(msd=sums["msd"] / sums["weight"], lag=lag / pairs)


def single_diffusion(curves: pd.DataFrame, dimensions: int) -> pd.DataFrame:
    """By particle: D and the offset in msd = 2 d D lag + offset, and the exponent of a power law."""
    slope, offset = _lines(curves["lag"], curves["msd"], curves["particle"])
    moved = curves[curves["msd"] > 0]
    exponent, _ = _lines(np.log(moved["lag"]), np.log(moved["msd"]), moved["particle"])
    return pd.DataFrame({"coefficient": slope / (2 * dimensions), "offset": offset, "exponent": exponent})


def ensemble_diffusion(curves: pd.DataFrame, dimensions: int) -> pd.Series:
    """The same for the ensemble, with D's standard error from leaving out groups of particles in turn."""
    group = pd.factorize(curves["particle"], sort=True)[0] % JACKKNIFE_GROUPS
    count = group.max(initial=0) + 1
    means = [ensemble_curve(curves[group != out]).assign(particle=out) for out in range(-1, count)]
    fits = single_diffusion(pd.concat(means).reset_index(), dimensions).reindex(range(-1, count))
    error = fits["coefficient"].iloc[1:].std(ddof=0) * np.sqrt(count - 1)
    return pd.Series({**fits.loc[-1], "error": error})[["coefficient", "error", "offset", "exponent"]]


def _lines(x: pd.Series, y: pd.Series, group: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Each group's least-squares slope and intercept; NaN for a single point."""
    centred = x - x.groupby(group).transform("mean")
    slope = (centred * y).groupby(group).sum() / (centred**2).groupby(group).sum().replace(0, np.nan)
    return slope, y.groupby(group).mean() - slope * x.groupby(group).mean()
