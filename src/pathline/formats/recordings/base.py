"""Defines what every reader of waveforms returns."""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.errors import PathlineError


class Recording(NamedTuple):
    """Channels on one clock. `read(first, stop)` gives real or complex samples, a column a channel.

    `start` is the time of the first sample in seconds, since 1970 if it is a date. It is a fraction,
    because a float that large is 0.2 µs coarse. What the file does not say is None.
    """

    name: str
    length: int
    channels: int
    iq: bool
    read: Callable[[int, int], np.ndarray]
    rate: float | None = None
    start: Fraction | None = None
    carrier: float | None = None


def from_array(samples: np.ndarray, name: str, iq: bool, columns_are_channels: bool = False) -> Recording:
    """Make a recording of an array. Unless the caller knows, time runs along its longer axis."""
    if samples.dtype.kind not in "iufc" or samples.ndim not in (1, 2):
        raise PathlineError(
            f"{name} is a {samples.ndim}-D array of {samples.dtype}; give numbers, a column a channel."
        )
    if samples.size == 0:
        raise PathlineError(f"{name} is too short: it holds no samples; record again.")
    samples = samples.reshape(len(samples), -1)
    if samples.shape[1] > len(samples) and not columns_are_channels:
        samples = samples.T
    is_complex = samples.dtype.kind == "c"
    middle = np.iinfo(samples.dtype).max / 2 if samples.dtype.kind == "u" else 0.0

    def read(first: int, stop: int) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.array(samples[first:stop], complex if is_complex else float) - middle

    recording = Recording(name, len(samples), samples.shape[1], is_complex, read)
    return paired(recording) if iq and not is_complex else recording


def paired(recording: Recording) -> Recording:
    """Take the real channels two by two, as I and Q."""
    if recording.channels % 2:
        raise PathlineError(
            f"{recording.name} has {recording.channels} channel(s), but I/Q needs pairs; leave out --iq."
        )
    return recording._replace(
        channels=recording.channels // 2,
        iq=True,
        read=lambda first, stop: np.ascontiguousarray(recording.read(first, stop)).view(complex),
    )


def instant(value: object, name: str) -> Fraction:
    """Read seconds, given as a number or as an ISO 8601 date and time (UTC unless it says otherwise)."""
    try:
        if np.isfinite(float(value)):  # type: ignore[arg-type]
            return Fraction(str(value)) if float(value) else Fraction(0)  # type: ignore[arg-type]
    except (ValueError, TypeError):
        moment = pd.to_datetime(str(value), format="ISO8601", utc=True, errors="coerce")
        if pd.notna(moment) and pd.Timestamp.min.year < moment.year < pd.Timestamp.max.year:
            return Fraction(moment.value, 10**9)
    raise PathlineError(
        f"{name}: the start time {value!r} is not understood; give seconds, or 2024-05-01T12:00:00.25Z."
    )
