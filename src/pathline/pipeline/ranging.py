"""`ranging`: a source's range and velocity from the bearings of one moving observer."""

from pathlib import Path

import numpy as np
import pandas as pd

from pathline.bearings_only import (
    OBSERVABLE,
    RUN,
    Bearings,
    RangeEstimate,
    RangeFilter,
    noise_of,
    outliers_of,
)
from pathline.errors import PathlineError
from pathline.feedback import log, progress
from pathline.formats.tables import TableSource, read_table
from pathline.formats.tables.names import heading
from pathline.pipeline.estimates import estimate_columns, motion_names

FEWEST_ROWS = RUN
# With fewer rows the noise would be learned to no better than a fifth.
FEWEST_TO_LEARN = 3 * RUN
TIME_NAMES = ("time", "t", "timestamp", "datetime", "seconds")


def ranging(bearings: TableSource, *, noise: float | None = None) -> pd.DataFrame:
    """Follow one source from one observer's bearings; no guess of the range is needed.

    The table has `time` (or `frame`), the observer's `x`, `y` [, `z`], and `azimuth` [, `elevation`]
    in degrees clockwise from north (+y). `noise` is a bearing's standard deviation in degrees, and is
    learned if left out.

    Returns a row for each bearing, in order of time, from that bearing and the earlier ones: `range`,
    the source's `x`, `y` [, `z`] and `vx`, `vy` [, `vz`], with errors and covariances. They are NaN
    where `observable` is false, as it is until the observer has turned or changed speed. `manoeuvre`
    marks where the source was found to leave its course. docs/ranging.md has the details.
    """
    name = str(bearings) if isinstance(bearings, str | Path) else "The table"
    if noise is not None and not 1e-9 < noise < 90:
        raise PathlineError(f"noise is {noise}; give degrees, between 0 and 90, or leave it out.")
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
    ranger = RangeFilter(used, spread)
    made = iter(list(progress(ranger.steps(), "Ranging", len(used.times))))
    table = _table([RangeEstimate() if skipped else next(made) for skipped in wild], seen, frames)
    table.attrs["pathline"] = {"noise": np.degrees(spread).tolist(), "manoeuvres": ranger.manoeuvres}
    log.info(
        f"Bearing noise{'' if noise else ', learned'}: {', '.join(f'{s:.3g}°' for s in np.degrees(spread))}."
    )
    _summarise(table[~wild], used, ranger.manoeuvres)
    return table


def _read(source: TableSource, name: str) -> tuple[Bearings, np.ndarray]:
    """The bearings in order of time, and their frame numbers."""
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


def _summarise(table: pd.DataFrame, seen: Bearings, manoeuvres: int) -> None:
    if manoeuvres:
        first = table["time"][table["manoeuvre"]].iloc[0]
        log.info(f"The source manoeuvred {manoeuvres} time(s); the first was noticed at time {first:.10g}.")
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
