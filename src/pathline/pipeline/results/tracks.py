"""Reads a table of tracks for analysis, and selects or converts its rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pathline.analysis import units
from pathline.analysis.units import PixelSize
from pathline.assignment.chains import track_numbers
from pathline.errors import PathlineError
from pathline.formats.tables import TRACKS, TableSource, read_table
from pathline.tables import axes_of

MOVIE = "movie"  # the column that tells a table's movies apart


def drop_short(tracks: TableSource, min_length: int) -> pd.DataFrame:
    """Leave out the short tracks.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle.
    min_length : int
        The fewest frames in which a track must have been seen.

    Returns
    -------
    DataFrame
        The rows of the other tracks.

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> len(drop_short(tracks, 6)), len(drop_short(tracks, 7))
    (6, 0)
    """
    table = read_table(tracks, TRACKS)
    numbers = track_numbers(table)
    if has_movies(table):
        movies = pd.factorize(table[MOVIE], use_na_sentinel=False)[0]
        numbers = np.where(numbers < 0, -1, pd.factorize(movies * (numbers.max() + 2) + numbers)[0])
    lengths = np.bincount(numbers + 1, is_measured(table), 1)
    return table[(numbers >= 0) & (lengths[numbers + 1] >= min_length)]


def with_units(table: TableSource, pixel_size: PixelSize = None, fps: float | None = None) -> pd.DataFrame:
    """Add columns in physical units.

    Parameters
    ----------
    table : DataFrame or path
        Spots or tracks.
    pixel_size : float or sequence of float, optional
        In micrometres, one number or one for each axis.
    fps : float, optional
        Frames a second.

    Returns
    -------
    DataFrame
        The table with x_um, y_um[, z_um] for a pixel size, and time_s for a frame rate.

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> with_units(tracks, 0.5, fps=10).columns.tolist()[-3:]
    ['x_um', 'y_um', 'time_s']
    """
    return units.with_units(read_table(table), pixel_size, fps)


def to_napari(tracks: TableSource) -> np.ndarray:
    """The array that napari's tracks layer takes.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle.

    Returns
    -------
    ndarray
        Rows of id, frame, [z], y, x, sorted by id and frame.

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> to_napari(tracks)[1].tolist()
    [0.0, 1.0, 1.0, 2.0]
    """
    table = read_tracks(tracks)
    if has_movies(table):
        raise PathlineError("The table holds several movies, and a layer shows one; select its rows.")
    numbers, ids = track_numbers(table), table["particle"]
    rows = np.column_stack(
        [ids if ids.dtype.kind in "iu" else numbers, table[["frame", *axes_of(table)[::-1]]]]
    )
    return rows[np.lexsort((table["frame"], numbers))[(numbers < 0).sum() :]].astype(float)


def read_tracks(source: TableSource) -> pd.DataFrame:
    """A table of tracks in which no particle is in two places at once."""
    return check_tracks(read_table(source, TRACKS), source)


def has_movies(table: pd.DataFrame) -> bool:
    """Say whether the table holds more than one movie."""
    return MOVIE in table and table[MOVIE].nunique(dropna=False) > 1


def check_tracks(table: pd.DataFrame, source: TableSource, apart: Sequence[str] = ()) -> pd.DataFrame:
    """Refuse a particle that is in two places at once, in rows that no column of `apart` tells apart."""
    twice = table.duplicated(["particle", "frame", *filter(table.__contains__, apart)]).to_numpy() & (
        track_numbers(table) >= 0
    )
    if twice.any():
        name = "The table" if isinstance(source, pd.DataFrame) else source
        particle, frame = (table[column].iloc[np.argmax(twice)] for column in ("particle", "frame"))
        cure = "select one movie" if has_movies(table) and not apart else "give each track its own id"
        raise PathlineError(f"{name} has particle {particle} twice in frame {frame}; {cure}.")
    return table


def measured(tracks: pd.DataFrame) -> pd.DataFrame:
    """The tracks without the rows that fill gaps."""
    return tracks[is_measured(tracks)]


def is_measured(tracks: pd.DataFrame) -> np.ndarray:
    """Say for each row whether it was seen, and does not only fill a gap."""
    flagged = "filled" in tracks and tracks["filled"].dtype == bool
    return ~tracks["filled"].to_numpy() if flagged else np.ones(len(tracks), bool)


def moving_axes(tracks: pd.DataFrame) -> list[str]:
    """Name the axes that are not the same in every row, and so count as dimensions of diffusion."""
    return [axis for axis in axes_of(tracks) if tracks[axis].min() < tracks[axis].max()] or ["x"]


def varying_axes(tracks: pd.DataFrame) -> list[str]:
    """x and y, and z unless it is the same in every row."""
    return [axis for axis in axes_of(tracks) if axis != "z" or tracks["z"].nunique() > 1]
