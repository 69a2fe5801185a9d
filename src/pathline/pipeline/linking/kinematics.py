"""The columns and rows that smoothing adds to a table of tracks."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.times import time_columns, times_in
from pathline.execution.spool import Columns
from pathline.linking import Spots, retimed, smooth_tracks
from pathline.pipeline.linking.model import MotionModel
from pathline.pipeline.linking.outcome import Outcome
from pathline.tables import axes_of

NAMES = "{}_smooth", "v{}", "a{}"


class Estimates(NamedTuple):
    """The smoothed columns: for a table's rows, and with `frame` and `particle` for its gaps."""

    rows: Columns
    gaps: Columns


def table_with_kinematics(
    tracks: pd.DataFrame,
    spots: Spots,
    rows: np.ndarray,
    outcome: Outcome,
    smooth: bool,
    fill_gaps: bool,
) -> pd.DataFrame:
    """Add smoothed columns, rows for the gaps, or both. `spots` and `rows` are from `spots_of`."""
    estimates = estimates_of(tracks, timed_as_linked(spots, outcome), rows, outcome.model)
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


def timed_as_linked(spots: Spots, outcome: Outcome) -> Spots:
    """With the times that linking found. The spots are from every frame of the table."""
    if outcome.model is None or not len(spots):
        return spots
    return retimed(spots, outcome.events, outcome.model._model.timed)


def estimates_of(
    tracks: pd.DataFrame,
    spots: Spots,
    rows: np.ndarray,
    model: MotionModel | None,
    typical: np.ndarray | None = None,
) -> Estimates:
    """For whole tracks. `typical` is for `smooth_tracks`."""
    names = [name.format(axis) + end for name in NAMES for axis in axes_of(tracks) for end in ("", "_error")]
    added = pd.DataFrame(columns=["row", "since", *names], dtype=float)
    if model is not None and len(spots):
        added = _smoothed(tracks, spots, rows, model, typical)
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
    """The rows that fill gaps in a table `like` that one. `seen` has a row from each frame, in order."""
    axes = axes_of(like)
    filled = (gaps if smooth else {name: gaps[name] for name in ("frame", "particle")}) | {
        **{axis: gaps[f"{axis}_smooth"] for axis in axes},
        **{f"{axis}_error": gaps[f"{axis}_smooth_error"] for axis in axes if f"{axis}_error" in like},
    }
    for name in time_columns(like):
        if like[name].dtype.kind == "f":
            filled[name] = np.interp(gaps["frame"], seen["frame"], times_in(seen[name]))
    return pd.DataFrame(filled).assign(filled=True)


def unfilled(tracks: pd.DataFrame) -> pd.DataFrame:
    """Ready for `gap_rows`. These lack the user's own columns, which must not turn from whole to floats."""
    axes = axes_of(tracks)
    given = {"frame", "particle", "filled", *axes, *(f"{axis}_error" for axis in axes)}
    tracks = tracks.assign(filled=False)
    whole = [name for name in tracks.select_dtypes(["integer", "bool"]) if name not in given]
    tracks[whole] = tracks[whole].convert_dtypes()
    return tracks


def _smoothed(
    tracks: pd.DataFrame, spots: Spots, rows: np.ndarray, model: MotionModel, typical: np.ndarray | None
) -> pd.DataFrame:
    """A row for each frame of each track that has a link: its table row, frames since it, and estimates."""
    result = smooth_tracks(spots, tracks["particle"].to_numpy()[rows], model._model.motion, typical)
    row, moving, stride = rows[result.row], model._schema.axes, model._schema.stride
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
