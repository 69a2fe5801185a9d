"""When a table's frames were filmed: the step of its frame numbers, and its column of real times."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.tables import time_columns, times_in

# Times are even if they stray from a line by less than this share of a step, or by their rounding.
EVEN = 1e-3
# Frame numbers that span less than this are taken as they are: a few short gaps are no pattern.
FEWEST_SPANNED = 30


class Clock(NamedTuple):
    """A column of times that are not evenly spaced."""

    column: str
    rate: float  # what typically passes on it for each frame number


def typical_step(steps: np.ndarray) -> float:
    """Find the step of the frame numbers from their differences.

    It is their common divisor, or their usual value if few of them are nearly that small.

    >>> typical_step(np.array([10, 10, 30])), typical_step(np.array([33, 34, 33, 34, 67]))
    (10, 33.5)
    """
    common = int(np.gcd.reduce(steps)) or 1
    if not len(steps) or np.quantile(steps, 0.1, method="lower") <= 2 * common:
        return common
    middle = np.quantile(steps, 0.4, method="lower")
    if len(steps) * middle < FEWEST_SPANNED * common:
        return common
    return float(steps[np.abs(steps - middle) <= max(0.25 * middle, common)].mean())


def clock_of(table: pd.DataFrame) -> Clock | None:
    """Find the first column with one rising time for each frame. Return None if its times are even."""
    for name in time_columns(table):
        ends = pd.Series(times_in(table[name])).groupby(table["frame"].to_numpy()).agg(["min", "max"])
        frames, times = ends.index.to_numpy(np.int64), ends["min"].to_numpy()
        if len(times) < 3 or not np.isfinite(times).all() or (times != ends["max"]).any():
            continue
        if (np.diff(times) > 0).all():
            rate = float(np.median(np.diff(times) / np.diff(frames)))
            return None if _even(frames - frames[0], times - times[0]) else Clock(name, rate)
    return None


def _even(frames: np.ndarray, times: np.ndarray) -> bool:
    rate = times[-1] / frames[-1]
    stray, step = np.ptp(times - rate * frames), rate * np.diff(frames).min()
    last_digit = 10.0 ** np.floor(np.log10(step / 2))
    while last_digit > EVEN * step and np.abs(times / last_digit - np.rint(times / last_digit)).max() > 0.01:
        last_digit /= 10
    return bool(stray <= max(EVEN * step, min(2 * last_digit, step / 2)))


def elapsed_frames(table: pd.DataFrame) -> np.ndarray:
    """Return each row's frame number or, if the table has uneven times, its time in typical frames."""
    if clock := clock_of(table):
        times = times_in(table[clock.column])
        if np.isnan(times).any():  # such a row has the time of its frame
            times = pd.Series(times).groupby(table["frame"].to_numpy()).transform("min").to_numpy()
        return (times - times.min()) / clock.rate
    return table["frame"].to_numpy()
