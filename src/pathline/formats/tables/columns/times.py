"""Makes frame numbers from a column of times."""

import numpy as np
import pandas as pd

from pathline.feedback import log
from pathline.formats.tables.request import Request
from pathline.formats.units import SECONDS

JITTER = 0.25  # of an interval: times rounded or stamped this badly still tell their frame
ROUNDING = 1e-14  # relative: times closer than this are one time, summed in two ways
LATEST_START = 1e6  # frames; a clock that starts later than this did not start with the movie
HOUR = SECONDS["h"]
DAY = SECONDS["day"]
LONGEST_SPAN = 1e15  # frames


def seconds_from_clock(column: pd.Series, in_seconds: bool) -> np.ndarray:
    """Read seconds from ISO dates and times, hh:mm:ss or mm:ss.s; NaN for anything else.

    12:30 may be hours or minutes. It is read only where the times need not be `in_seconds`, just in step.
    """
    text = column.astype("string").str.strip().str.replace(r"(?<=:\d\d),", ".", regex=True)
    parts = text.str.extract(r"^(?:(\d+) days? )?(?:(\d+):)?(\d+):([0-5]\d(?:\.\d+)?)$").astype(float)
    days, hours, minutes, seconds = parts.to_numpy(float, na_value=np.nan).T
    if np.isnan(seconds).all():
        moments = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
        elapsed = moments - moments.min() if moments.notna().any() else pd.Series(pd.NaT, text.index, "m8[s]")
        return elapsed.dt.total_seconds().to_numpy(float)
    short = np.isnan(hours).all()
    if short and in_seconds and not text.str.contains(".", regex=False).any():
        return np.full(len(text), np.nan)
    times = DAY * np.nan_to_num(days) + HOUR * np.nan_to_num(hours) + 60 * minutes + seconds
    return _unwrapped(times, HOUR if short else DAY)


def _unwrapped(times: np.ndarray, period: float) -> np.ndarray:
    """Undo a clock's new start at midnight, or on the hour. Rows that begin late and end early passed it."""
    known = times[~np.isnan(times)]
    moments = np.unique(known)
    if len(moments) < 2 or moments[-1] >= period:
        return times
    last_early = moments[np.argmax(np.diff(moments))]
    passed = np.diff(moments).max() > period / 2 and known[0] > last_early
    return times + period * (times <= last_early) if passed else times


def frames_from(times: np.ndarray, unit: str | None, request: Request) -> np.ndarray:
    """Return each time's frame, at the given rate or at the even interval that the times show."""
    if not len(times):
        return np.zeros(0, np.int64)
    if request.fps:
        ticks = times * SECONDS.get(unit or "s", 1.0) * request.fps
        phase = np.angle(np.exp(2j * np.pi * (ticks % 1)).mean()) / (2 * np.pi)  # of the clock in a frame
        return _whole(ticks - phase, request)
    moments, which = np.unique(times, return_inverse=True)
    steps = np.diff(moments)
    if (moments == np.rint(moments)).all() and (unit == "frame" or _are_counts(moments)):
        return _whole(times, request)
    apart = steps > ROUNDING * np.abs(moments).max()
    if not apart.any():
        return np.zeros(len(times), np.int64)
    single = apart & (steps < 1.6 * steps[apart].min())
    interval = steps[single].mean()
    counts = np.rint(steps / interval)
    exact = np.abs(steps / interval - counts).max() < 1e-6 and np.median(counts[apart]) < 10
    if not exact and (np.abs(steps / interval - counts).max() > JITTER or single.sum() < apart.sum() / 2):
        cause = f"it has no frames, and its times step unevenly, by {steps[apart].min():g} to {steps.max():g}"
        raise request.doubt(cause, "give the frame rate", "--fps RATE", "fps=RATE")
    start = moments[0] / interval
    start = np.rint(start) if 0 <= start < LATEST_START and abs(start - np.rint(start)) < JITTER else 0
    log.info(
        f"{request.name}: made frames from the times, one every {interval:.6g} {unit or 'time unit(s)'}."
    )
    return _whole(start + np.concatenate([[0], np.cumsum(counts)]), request)[which]


def _are_counts(moments: np.ndarray) -> bool:
    """Tell frame numbers with holes, which step by 2 and 3, say, from a rounded clock."""
    steps = np.diff(moments).clip(max=LONGEST_SPAN).astype(np.int64)
    return moments[0] < LATEST_START and np.gcd.reduce(steps) == 1 and steps.min() < 1 / JITTER


def _whole(frames: np.ndarray, request: Request) -> np.ndarray:
    if np.abs(frames).max() > LONGEST_SPAN:
        raise request.refusal(f"its times span more than {LONGEST_SPAN:g} frames; look for a stray value")
    return np.rint(frames).astype(np.int64)
