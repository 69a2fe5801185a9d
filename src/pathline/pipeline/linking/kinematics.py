"""The columns and rows that smoothing adds to a table of tracks."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from pathline.analysis.times import time_columns, times_in
from pathline.linking import (
    Spots,
    retimed,
    smooth_tracks,
)
from pathline.pipeline.linking.model import MotionModel
from pathline.pipeline.linking.outcome import Outcome
from pathline.pipeline.linking.spots import schema_of, spots_of
from pathline.tables import axes_of, concatenated

NAMES = "{}_smooth", "v{}", "a{}"


def with_kinematics(
    chunks: Iterable[pd.DataFrame], outcome: Outcome, smooth: bool, fill_gaps: bool
) -> Iterator[pd.DataFrame]:
    """Chunks of tracks in time order, with smoothed columns, rows for the gaps, both or neither."""
    if not (smooth or fill_gaps):
        yield from chunks
        return
    tracks, model = concatenated(chunks), outcome.model
    spots, rows = spots_of(tracks, model._schema if model else schema_of(tracks))
    yield table_with_kinematics(tracks, spots, rows, outcome, smooth, fill_gaps)


def table_with_kinematics(
    tracks: pd.DataFrame,
    spots: Spots,
    rows: np.ndarray,
    outcome: Outcome,
    smooth: bool,
    fill_gaps: bool,
) -> pd.DataFrame:
    """Add smoothed columns, rows for the gaps, or both. `spots` and `rows` are from `spots_of`."""
    axes, model = axes_of(tracks), outcome.model
    names = [name.format(axis) + end for name in NAMES for axis in axes for end in ("", "_error")]
    added = pd.DataFrame(columns=["row", "since", *names], dtype=float)
    if model is not None and len(spots):
        added = _smoothed(tracks, retimed(spots, outcome.events, model._model.timed), rows, model)
    gap, row = added["since"].to_numpy() > 0, added["row"].to_numpy(int)
    if smooth:
        values = np.full((len(tracks), len(names)), np.nan)
        values[row[~gap]] = added.loc[~gap, names]
        tracks = tracks.assign(**dict(zip(names, values.T, strict=True)))
    if not fill_gaps:
        return tracks
    added, last = added[gap], tracks.iloc[row[gap]]
    filled = {
        "frame": last["frame"].to_numpy() + added["since"].to_numpy(int),
        **{axis: added[f"{axis}_smooth"].to_numpy() for axis in axes},
        **{f"{a}_error": added[f"{a}_smooth_error"].to_numpy() for a in axes if f"{a}_error" in tracks},
        **{name: added[name].to_numpy() for name in names if smooth},
        "particle": last["particle"].to_numpy(),
        "filled": True,
    }
    seen = tracks.iloc[rows[spots.first[:-1]]] if gap.any() else tracks[:0]
    for name in time_columns(tracks):
        if tracks[name].dtype.kind == "f" and len(seen):
            filled[name] = np.interp(filled["frame"], seen["frame"], times_in(seen[name]))
    tracks = tracks.assign(filled=False)
    if not gap.any():
        return tracks
    # The new rows have nothing in the user's own columns, which must not turn whole numbers into floats.
    whole = [c for c in tracks.select_dtypes(["integer", "bool"]) if c not in filled]
    tracks[whole] = tracks[whole].convert_dtypes()
    result = pd.concat([tracks, pd.DataFrame(filled)], ignore_index=True)
    result.attrs = tracks.attrs
    return result


def _smoothed(tracks: pd.DataFrame, spots: Spots, rows: np.ndarray, model: MotionModel) -> pd.DataFrame:
    """A row for each frame of each track that has a link: its table row, frames since it, and estimates."""
    result = smooth_tracks(spots, tracks["particle"].to_numpy()[rows], model._model.motion)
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
