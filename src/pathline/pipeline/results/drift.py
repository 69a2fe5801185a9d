"""Measures and removes the motion that all particles share."""

from collections.abc import Iterable

import pandas as pd

from pathline.analysis.drift import aligned, drift_of, without_drift
from pathline.assignment.chains import track_numbers
from pathline.errors import PathlineError
from pathline.formats.tables import TableSource, read_table
from pathline.pipeline.results.tracks import measured, read_tracks
from pathline.tables import axes_of


def drift(tracks: TableSource) -> pd.DataFrame:
    """The motion that all particles share.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle.

    Returns
    -------
    DataFrame
        x, y[, z] by frame, in the tracks' units, from 0 at the first frame.

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> drift(tracks).x.tolist()
    [0.0, 2.0, 4.0, 6.0, 8.0, 10.0]
    """
    return drift_of(measured(read_tracks(tracks)))


def remove_drift(tracks: TableSource, drift: pd.DataFrame | None = None) -> pd.DataFrame:
    """The tracks less their drift.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle.
    drift : DataFrame, optional
        As `drift` gives it, but smoothed, say, or from other tracks. By default the tracks' own.

    Returns
    -------
    DataFrame
        The same rows, with new x, y[, z].

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> remove_drift(tracks).x.unique().tolist()
    [0.0]
    """
    if drift is not None:
        return without_drift(read_table(tracks), drift.set_index("frame") if "frame" in drift else drift)
    table = read_tracks(tracks)
    return without_drift(table, drift_of(measured(table)))


def align(tracks: TableSource, marks: TableSource | Iterable[object]) -> pd.DataFrame:
    """Turn and shift each frame so that fixed reference marks stand still.

    One mark gives the shift; two in 2-D, or three in 3-D, give the turn as well.

    Parameters
    ----------
    tracks : DataFrame or path
        Tracks; or spots with no `particle` column, if `marks` is a table.
    marks : iterable, DataFrame or path
        The particles that are marks, or a table of their tracks.

    Returns
    -------
    DataFrame
        The same rows, with new x, y[, z].

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> align(tracks, marks=[0]).x.unique().tolist()
    [0.0]
    """
    if isinstance(marks, TableSource):
        table, fixed = read_table(tracks), read_tracks(marks)
    else:
        table, ids = read_tracks(tracks), list(marks)
        if unknown := set(ids) - set(table["particle"]):
            raise PathlineError(f"There is no particle {unknown.pop()!r}; give the ids of the marks' tracks.")
        fixed = table[table["particle"].isin(ids)]
    fixed = measured(fixed)
    if not (track_numbers(fixed) >= 0).any() or axes_of(fixed) != axes_of(table):
        raise PathlineError(f"Aligning needs the track of at least one mark, in {', '.join(axes_of(table))}.")
    return aligned(table, fixed) if len(table) else table
