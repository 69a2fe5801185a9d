"""The columns and rows that smoothing adds to a table of tracks."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.linking.association.timeline import Events
from pathline.linking.model import Model
from pathline.linking.motion.smoothing import retimed, smooth_tracks
from pathline.linking.schema import Schema
from pathline.linking.spots import Spots
from pathline.tables import Columns, axes_of, time_columns, times_in

NAMES = "{}_smooth", "v{}", "a{}"


class Smoothing(NamedTuple):
    """What is to be added to a table, and how its tracks were linked."""

    smooth: bool
    fill_gaps: bool
    schema: Schema
    model: Model | None  # None if there was no motion to learn
    events: Events


class Estimates(NamedTuple):
    """The smoothed columns: for a table's rows, and with `frame` and `particle` for its gaps."""

    rows: Columns
    gaps: Columns


def table_with_kinematics(
    tracks: pd.DataFrame, spots: Spots, rows: np.ndarray, smoothing: Smoothing
) -> pd.DataFrame:
    """Add smoothed columns, rows for the gaps, or both. `spots` and `rows` are from `spots_of`."""
    smooth, fill_gaps = smoothing.smooth, smoothing.fill_gaps
    estimates = estimates_of(tracks, timed_as_linked(spots, smoothing), rows, smoothing)
    if smooth:
        tracks = tracks.assign(**estimates.rows)
    if not fill_gaps:
        return tracks
    if not len(estimates.gaps["frame"]):
        return tracks.assign(filled=False)
    filled = gap_rows(estimates.gaps, tracks, tracks.iloc[rows[spots.first[:-1]]], smooth)
    result = pd.concat([unfilled(tracks), filled], ignore_index=True)
    result.attrs = tracks.attrs
    return result


def timed_as_linked(spots: Spots, smoothing: Smoothing) -> Spots:
    """Give the spots the times that linking found. They must be from every frame of the table."""
    if smoothing.model is None or not len(spots):
        return spots
    return retimed(spots, smoothing.events, smoothing.model.timed)


def estimates_of(
    tracks: pd.DataFrame,
    spots: Spots,
    rows: np.ndarray,
    smoothing: Smoothing,
    typical: np.ndarray | None = None,
) -> Estimates:
    """Smooth whole tracks. `typical` is for `smooth_tracks`."""
    names = [name.format(axis) + end for name in NAMES for axis in axes_of(tracks) for end in ("", "_error")]
    added = pd.DataFrame(columns=["row", "since", *names], dtype=float)
    if smoothing.model is not None and len(spots):
        added = _smoothed(tracks, spots, rows, smoothing.schema, smoothing.model, typical)
    since, row = added["since"].to_numpy(int), added["row"].to_numpy(int)
    gap, values = since > 0, np.full((len(tracks), len(names)), np.nan)
    values[row[~gap]] = added.loc[~gap, names]
    gaps = {
        "frame": tracks["frame"].to_numpy()[row[gap]] + since[gap],
        "particle": tracks["particle"].to_numpy()[row[gap]],
        **{name: added[name].to_numpy()[gap] for name in names},
    }
    return Estimates(dict(zip(names, values.T, strict=True)), gaps)


def gap_rows(gaps: Columns, like: pd.DataFrame, seen: pd.DataFrame, smooth: bool) -> pd.DataFrame:
    """Make the rows that fill gaps in a table `like` that one. `seen` has a row from each frame, in order."""
    axes = axes_of(like)
    filled = (gaps if smooth else {name: gaps[name] for name in ("frame", "particle")}) | {
        **{axis: gaps[f"{axis}_smooth"] for axis in axes},
        **{f"{axis}_error": gaps[f"{axis}_smooth_error"] for axis in axes if f"{axis}_error" in like},
    }
    for name in time_columns(like):
        if like[name].dtype.kind == "f":
            filled[name] = np.interp(gaps["frame"], seen["frame"], times_in(seen[name]))
    return pd.DataFrame(filled).assign(filled=True, **({"added": False} if "added" in like else {}))


def unfilled(tracks: pd.DataFrame) -> pd.DataFrame:
    """Prepare a table for `gap_rows`, whose empty cells must not turn whole numbers into floats."""
    axes = axes_of(tracks)
    given = {"frame", "particle", "filled", "added", *axes, *(f"{axis}_error" for axis in axes)}
    tracks = tracks.assign(filled=False)
    whole = [name for name in tracks.select_dtypes(["integer", "bool"]) if name not in given]
    tracks[whole] = tracks[whole].convert_dtypes()
    return tracks


def _smoothed(
    tracks: pd.DataFrame,
    spots: Spots,
    rows: np.ndarray,
    schema: Schema,
    model: Model,
    typical: np.ndarray | None,
) -> pd.DataFrame:
    """Make a row for each frame of each linked track, with its table row, frames since it, and estimates."""
    result = smooth_tracks(spots, tracks["particle"].to_numpy()[rows], model.motion, typical)
    row, moving, stride = rows[result.row], schema.axes, schema.stride
    columns = {"row": row, "since": np.rint(result.since * stride)}
    for axis in axes_of(tracks):
        value, error = np.zeros((2, 3, len(row)))
        if axis in moving:
            scale = float(stride) ** np.arange(3)[:, None]
            value, error = (part[..., moving.index(axis)] / scale for part in (result.value, result.error))
        value[0] += tracks[axis].to_numpy(float)[row]
        for name, estimate, spread in zip(NAMES, value, error, strict=True):
            columns |= {name.format(axis): estimate, name.format(axis) + "_error": spread}
    return pd.DataFrame(columns)
