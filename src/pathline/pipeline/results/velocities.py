"""Measures velocities and accelerations along tracks, and their distributions."""

import pandas as pd

from pathline.analysis import velocity
from pathline.analysis.units import PixelSize, units_of
from pathline.formats.tables import TableSource
from pathline.pipeline.results.tracks import is_measured, measured, read_tracks


def velocities(
    tracks: TableSource, *, pixel_size: PixelSize = None, fps: float | None = None
) -> pd.DataFrame:
    """Velocities and accelerations, by central differences that allow for gaps and for real times.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle.
    pixel_size : float or sequence of float, optional
        In micrometres, one number or one for each axis. Lengths are then in micrometres.
    fps : float, optional
        Frames a second. Times are then in seconds.

    Returns
    -------
    DataFrame
        The tracks with vx, vy[, vz], speed and ax, ay[, az].

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> velocities(tracks, pixel_size=0.5, fps=10).vx.unique().tolist()
    [10.0]
    """
    table = read_tracks(tracks)
    seen = is_measured(table)
    rows = table.reset_index(drop=True)[seen]
    found = velocity.derivatives(rows, velocity.steps_of(rows, units_of(table, pixel_size, fps)))
    return table.assign(
        **{name: column.to_numpy() for name, column in found.reindex(range(len(table))).items()}
    )


def motion_statistics(
    tracks: TableSource, *, pixel_size: PixelSize = None, fps: float | None = None
) -> pd.DataFrame:
    """The distribution of each column that `velocities` adds.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle.
    pixel_size : float or sequence of float, optional
        In micrometres, one number or one for each axis. Lengths are then in micrometres.
    fps : float, optional
        Frames a second. Times are then in seconds.

    Returns
    -------
    DataFrame
        A row for each: count, mean, std, median, skewness and flatness.

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> print(motion_statistics(tracks).loc["speed", "mean"])
    2.0
    """
    table = measured(read_tracks(tracks))
    steps = velocity.steps_of(table, units_of(table, pixel_size, fps))
    return velocity.statistics(velocity.derivatives(table, steps))
