"""`ranging`: a source's range and velocity from the bearings of one moving observer."""

from typing import Any

import numpy as np
import pandas as pd

from pathline.bearings_only import (
    OBSERVABLE,
    RUN,
    BearingErrors,
    Bearings,
    RangeEstimate,
    RangeFilter,
    noise_of,
    outliers_of,
    smoothed,
)
from pathline.errors import PathlineError
from pathline.feedback import log, progress
from pathline.formats.tables import TableSource, read_table
from pathline.formats.tables.columns.names import heading
from pathline.pipeline.estimates import estimate_columns, motion_names
from pathline.tables import name_of

FEWEST_ROWS = RUN
# With fewer rows the noise would be learned to no better than a fifth.
FEWEST_TO_LEARN = 3 * RUN
TIME_NAMES = ("time", "t", "timestamp", "datetime", "seconds")


def ranging(
    bearings: TableSource, *, noise: float | None = None, bias_error: float = 0.0, smooth: bool | None = None
) -> pd.DataFrame:
    """Follow one source from one moving observer's bearings; no guess of the range is needed.

    Errors that last from bearing to bearing, and a bias, are learned as the bearings show them.
    docs/ranging.md has the details.

    Parameters
    ----------
    bearings : DataFrame or path
        `time` (or `frame`), the observer's `x`, `y` [, `z`], and `azimuth` [, `elevation`] in degrees
        clockwise from north (+y).
    noise : float, optional
        A bearing's least standard deviation, in degrees. It is learned if left out.
    bias_error : float
        The standard deviation, in degrees, of an offset that all bearings share, such as a compass's.
    smooth : bool, optional
        Whether each row uses the later bearings too. By default it does if the source has manoeuvred, since
        the rows would otherwise be wrong until that was noticed.

    Returns
    -------
    DataFrame
        A row for each bearing, in order of time: `range`, and the
        source's `x`, `y` [, `z`] and `vx`, `vy` [, `vz`], with errors and covariances. They are NaN where
        `observable` is false, as it is until the observer has turned or changed speed. `manoeuvre` marks
        where the source was found to leave its course. `attrs["pathline"]` has `manoeuvres`,
        `correlation_time`, and for each angle the `noise`, `wander`, `bias` and `bias_error` in degrees.

    Examples
    --------
    >>> time = np.arange(60.0)
    >>> x = 10 * np.minimum(time, 60 - time)
    >>> seen = {"time": time, "x": x, "y": 0, "azimuth": np.degrees(np.arctan2(200 - x, 1000))}
    >>> ranging(pd.DataFrame(seen), noise=0.01)[["x", "y"]].iloc[-1].round().tolist()
    [200.0, 1000.0]
    """
    name = name_of(bearings)
    if noise is not None and not 1e-9 < noise < 90:
        raise PathlineError(f"noise is {noise}; give degrees, between 0 and 90, or leave it out.")
    if not 0 <= bias_error < 90:
        raise PathlineError(f"bias_error is {bias_error}; give degrees, from 0 to under 90.")
    seen, frames = _read(bearings, name)
    if len(frames) < (fewest := FEWEST_ROWS if noise else FEWEST_TO_LEARN):
        cure = "give more" if len(frames) < FEWEST_ROWS else "give more, or give --noise"
        raise PathlineError(
            f"{name} is too short: {len(frames)} bearings, where {fewest} are needed; {cure}."
        )
    wild = outliers_of(seen) if len(frames) >= FEWEST_TO_LEARN else np.zeros(len(frames), bool)
    if wild.any():
        log.warning(
            f"{wild.sum():,} wild bearing(s), the first at time {seen.times[wild][0]:.10g}, are not used."
        )
    used = seen.rows(~wild)
    used = used._replace(angles=np.unwrap(used.angles, axis=0))
    spread = np.full(seen.angles.shape[1], np.radians(noise)) if noise else noise_of(used)
    ranger = RangeFilter(used, BearingErrors(spread, bias=np.radians(bias_error)))
    steps = list(progress(ranger.steps(), "Ranging", len(used.times)))
    made = iter(steps if smooth is False else smoothed(ranger, steps, always=bool(smooth)))
    table = _table([RangeEstimate() if skipped else next(made) for skipped in wild], seen, frames)
    table.attrs["pathline"] = summary = _summary(ranger)
    _describe_errors(summary, learned=not noise)
    _summarise(table[~wild], used, ranger.manoeuvres)
    return table


def _read(source: TableSource, name: str) -> tuple[Bearings, np.ndarray]:
    """Read the bearings in order of time, and their frame numbers."""
    table = read_table(source, need=("azimuth",))
    in_space = "elevation" in table and table["elevation"].notna().any()
    angles = ["azimuth", "elevation"] if in_space else ["azimuth"]
    axes = list("xyz" if in_space else "xy")
    clock = "time" if any(heading(column).key in TIME_NAMES for column in table.columns) else "frame"
    if clock not in table and clock == "frame":
        raise PathlineError(f"{name} does not say when each bearing was taken; add a column time.")
    if missing := [axis for axis in axes if axis not in table]:
        raise PathlineError(f"{name} does not give the observer's {', '.join(missing)}; add it to each row.")
    table = read_table(source, need=(clock, *axes, *angles)).sort_values(clock, kind="stable")
    times = table[clock].to_numpy(float)
    if (repeated := times[1:][np.diff(times) == 0]).size:
        raise PathlineError(
            f"{name} has two bearings at {clock} {repeated[0]:.10g}; give one observer and one source."
        )
    if in_space and table["elevation"].abs().max() > 90:
        raise PathlineError(f"{name} has an elevation beyond 90; give degrees above the horizon.")
    has_frames = "frame" in table and pd.api.types.is_integer_dtype(table["frame"])
    frames = table["frame"].to_numpy() if has_frames else np.arange(len(table))
    return Bearings(times, table[axes].to_numpy(float), np.radians(table[angles].to_numpy(float))), frames


def _table(steps: list[RangeEstimate], seen: Bearings, frames: np.ndarray) -> pd.DataFrame:
    names = motion_names(seen.places.shape[1])
    means = np.full((len(steps), len(names)), np.nan)
    covariances = np.full((len(steps), len(names), len(names)), np.nan)
    for row, step in enumerate(steps):
        if step.motion:
            means[row], covariances[row] = step.motion
    return pd.DataFrame(
        {"frame": frames, "time": seen.times, "observable": [step.motion is not None for step in steps]}
        | {name: [getattr(step, name) for step in steps] for name in ("range", "range_error")}
        | estimate_columns(names, means, covariances)
        | {name: [getattr(step, name) for step in steps] for name in ("manoeuvre", "chi_squared", "drift")}
        | {"estimator": ["batch" if step.batch else "filter" for step in steps]}
    )


def _summary(ranger: RangeFilter) -> dict[str, Any]:
    errors, bias = ranger.errors, ranger.bias
    angles = {
        "noise": errors.noise,
        "wander": errors.noise * np.sqrt(errors.share),
        "bias": bias.mean,
        "bias_error": np.sqrt(np.abs(np.diag(bias.covariance))),
    }
    return {name: np.degrees(values).tolist() for name, values in angles.items()} | {
        "correlation_time": errors.time if errors.share else 0.0,
        "manoeuvres": ranger.manoeuvres,
    }


def _describe_errors(summary: dict[str, Any], learned: bool) -> None:
    def degrees(name: str) -> str:
        return ", ".join(f"{value:.3g}°" for value in summary[name])

    log.info(f"Bearing noise{', learned' if learned else ''}: {degrees('noise')}.")
    if summary["correlation_time"]:
        log.warning(
            f"The bearings' errors last: {degrees('wander')} of them wanders, over a time of about "
            f"{summary['correlation_time']:.3g}. The stated errors allow for that, but a slight manoeuvre "
            "of the source looks the same."
        )
    if any(summary["bias_error"]):
        log.info(f"Bias: {degrees('bias')} ± {degrees('bias_error')}, which the result allows for.")
    else:
        log.info(
            "The bearings show no bias, but this path may hide one: each degree would move the source "
            "sideways by 1.7% of its range. To allow for it, give --bias-error."
        )


def _summarise(table: pd.DataFrame, seen: Bearings, manoeuvres: int) -> None:
    if manoeuvres:
        first = table["time"][table["manoeuvre"]].iloc[0]
        log.info(f"The source manoeuvred {manoeuvres} time(s); the first was noticed at time {first:.10g}.")
    if table["estimator"].iloc[0] == "batch":
        log.info("Each row is estimated from all the bearings, the later ones too.")
    known = table[table["observable"]]
    if table["observable"].iloc[-1]:
        last = known.iloc[-1]
        log.info(
            f"The range is observable from time {known['time'].iloc[0]:.10g}; at the end it is "
            f"{last['range']:.5g} ± {last['range_error']:.2g}."
        )
    elif len(known):
        log.warning(
            f"The range is not observable after time {known['time'].iloc[-1]:.10g}: "
            f"{'the source has manoeuvred, or ' if manoeuvres else ''}the observer's last turn is too long "
            "ago; the observer must turn again."
        )
    elif seen.is_straight():
        log.warning(
            "The range is not observable: the observer never turns or changes speed, so a near, slow source "
            "and a far, fast one give the same bearings. Include a turn."
        )
    else:
        log.warning(
            f"The range is not observable to {OBSERVABLE:.0%}: the observer's turns are too slight for this "
            "range and noise, or along the line of sight. Turn more, across it; and check that azimuths are "
            "degrees clockwise from +y."
        )
