"""Measures and removes the motion that all particles share."""

from collections.abc import Iterable

import pandas as pd

from pathline.analysis.drift import aligned, drift_of, without_drift, without_own_drift
from pathline.analysis.rows import (
    MOVIE,
    check_tracks,
    for_each_movie,
    has_movies,
    is_measured,
    measured,
    row_for_row,
)
from pathline.analysis.units import in_units
from pathline.assignment.chains import track_numbers
from pathline.errors import PathlineError
from pathline.formats.tables import TableSource, read_table
from pathline.pipeline.results.tracks import read_movies
from pathline.tables import axes_of


def drift(tracks: TableSource) -> pd.DataFrame:
    """Measure the motion that all particles share.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle.

    Returns
    -------
    DataFrame
        x, y[, z] by frame, in the tracks' units, from 0 at the first frame; and x_um and the like if
        the tracks have those.

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> drift(tracks).x.tolist()
    [0.0, 2.0, 4.0, 6.0, 8.0, 10.0]
    """
    return for_each_movie(measured(read_movies(tracks)), _drift)


def _drift(movie: pd.DataFrame) -> pd.DataFrame:
    found = drift_of(movie)
    return in_units(movie, None, None, lambda units: found * units.scale, dict.fromkeys("xyz", (1, 0)))


def remove_drift(tracks: TableSource, drift: pd.DataFrame | None = None) -> pd.DataFrame:
    """Subtract the drift from the tracks.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle.
    drift : DataFrame, optional
        As `drift` gives it, but smoothed, say, or from other tracks. By default the tracks' own.

    Returns
    -------
    DataFrame
        The same rows, with new x, y[, z]. `drift_share` is the share of each step's variance that went with
        the drift, 1 / N among N particles; `msd`, `diffusion` and `states` give it back.

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> remove_drift(tracks).x.unique().tolist()
    [0.0]
    """
    table = read_movies(tracks) if drift is None else read_table(tracks)
    given = (
        None
        if drift is None
        else drift
        if "frame" in drift
        else drift.rename_axis([MOVIE, "frame"][-drift.index.nlevels :]).reset_index()
    )

    def steady(movie: pd.DataFrame) -> pd.DataFrame:
        own = None if given is None else _for_movie(given, movie, "drift").set_index("frame")
        if own is not None and ("particle" not in movie or "frame" not in movie):
            return without_drift(movie, own)
        return without_own_drift(check_tracks(movie, tracks), is_measured(movie), own)

    return row_for_row(table, steady)


def _for_movie(other: pd.DataFrame, movie: pd.DataFrame, what: str) -> pd.DataFrame:
    """Select the rows of another table that belong with one movie's."""
    if MOVIE not in other or MOVIE not in movie:
        if has_movies(other):
            raise PathlineError(f"The table of {what} holds several movies; give that of these tracks.")
        return other
    rows = other[other[MOVIE].isin(movie[MOVIE].iloc[:1])]
    if len(movie) and not len(rows):
        raise PathlineError(
            f"The table of {what} lacks the movie {movie[MOVIE].iloc[0]}; add it, or leave that out."
        )
    return rows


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
        table, fixed = read_table(tracks), read_movies(marks)
    else:
        table, ids = read_movies(tracks), list(marks)
        if unknown := set(ids) - set(table["particle"]):
            raise PathlineError(f"There is no particle {unknown.pop()!r}; give the ids of the marks' tracks.")
        fixed = table[table["particle"].isin(ids)]

    def still(movie: pd.DataFrame) -> pd.DataFrame:
        own = measured(_for_movie(fixed, movie, "marks"))
        if not (track_numbers(own) >= 0).any() or axes_of(own) != axes_of(movie):
            raise PathlineError(
                f"Aligning needs the track of at least one mark, in {', '.join(axes_of(movie))}."
            )
        return aligned(movie, own) if len(movie) else movie

    return row_for_row(table, still)
