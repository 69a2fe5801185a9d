"""Reads a table of tracks for analysis, and selects or converts its rows."""

import numpy as np
import pandas as pd

from pathline.analysis import units
from pathline.analysis.rows import MOVIE, check_tracks, has_movies, is_measured, one_movie
from pathline.analysis.units import PixelSize
from pathline.assignment.chains import track_numbers
from pathline.formats.tables import TRACKS, TableSource, read_table
from pathline.tables import axes_of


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
    """Convert tracks to the array that napari's tracks layer takes.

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
    numbers, ids = track_numbers(table), table["particle"]
    rows = np.column_stack(
        [ids if ids.dtype.kind in "iu" else numbers, table[["frame", *axes_of(table)[::-1]]]]
    )
    return rows[np.lexsort((table["frame"], numbers))[(numbers < 0).sum() :]].astype(float)


def read_tracks(source: TableSource) -> pd.DataFrame:
    """Read one movie's tracks, and refuse a particle that is in two places at once."""
    return one_movie(read_movies(source), source)


def read_movies(source: TableSource) -> pd.DataFrame:
    """Read a table of tracks that may hold several movies."""
    return check_tracks(read_table(source, TRACKS), source)
