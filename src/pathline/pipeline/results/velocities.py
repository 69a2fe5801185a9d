"""Measures velocities and accelerations along tracks, and their distributions."""

from functools import partial

import numpy as np
import pandas as pd

from pathline.analysis import velocity
from pathline.analysis.rows import for_each_movie, is_measured, measured, row_for_row
from pathline.analysis.units import PixelSize, Units, in_units
from pathline.assignment.chains import links_of, track_numbers
from pathline.feedback import log
from pathline.formats.tables import TableSource
from pathline.pipeline.results.tracks import read_movies

DIMENSIONS = {"speed": (1, -1)} | {
    f"{kind}{axis}{end}": (1, time)
    for kind, time in (("v", -1), ("a", -2))
    for axis in "xyz"
    for end in ("", "_error")
}


def velocities(
    tracks: TableSource, *, pixel_size: PixelSize = None, fps: float | None = None
) -> pd.DataFrame:
    """Add velocities and accelerations, by central differences that allow for gaps and for real times.

    Tracks that were linked with `smooth` keep their smoothed values, converted together with their errors.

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
        The tracks with vx, vy[, vz], speed and ax, ay[, az]; with `vx_error` and so on if the positions
        have errors, and `vx_um_per_s` and so on if they have x_um and time_s. `attrs["units"]` has the units.

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> velocities(tracks, pixel_size=0.5, fps=10).vx.unique().tolist()
    [10.0]
    """

    def of_movie(table: pd.DataFrame) -> pd.DataFrame:
        found = in_units(table, pixel_size, fps, partial(_kinematics, table), DIMENSIONS)
        stale = [name for name in table if name in DIMENSIONS and name not in found]
        result = table.drop(columns=stale).assign(
            **{name: column.to_numpy() for name, column in found.items()}
        )
        result.attrs = table.attrs | {"units": table.attrs.get("units", {}) | found.attrs["units"]}
        return result

    return row_for_row(read_movies(tracks), of_movie)


def _kinematics(table: pd.DataFrame, units: Units) -> pd.DataFrame:
    """Give the columns that `velocities` adds, with the rows counted from 0."""
    table = table.reset_index(drop=True)
    rows = table if velocity.is_smoothed(table) else table[is_measured(table)]
    return velocity.kinematics(rows, velocity.steps_of(rows, units), units).reindex(table.index)


def motion_statistics(
    tracks: TableSource, *, pixel_size: PixelSize = None, fps: float | None = None
) -> pd.DataFrame:
    """Describe the distribution of each velocity and acceleration, and of the speed.

    Link with `smooth` first. Plain differences magnify the noise, and it warns if that is what they show.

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
        A row for each: count, mean, std, median, skewness, flatness, mean_error and std_error.
        Rows such as `vx_um_per_s` follow if the table has x_um and time_s. `attrs["units"]` has the units.

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> print(motion_statistics(tracks).loc["speed", "mean"])
    2.0
    """

    def of_movie(table: pd.DataFrame) -> pd.DataFrame:
        table = table.iloc[np.lexsort((table["frame"], track_numbers(table)))]
        found = in_units(table, pixel_size, fps, partial(_kinematics, table), DIMENSIONS)
        values, errors = velocity.split_errors(found, velocity.is_smoothed(table))
        if not velocity.is_smoothed(table) and velocity.is_noise(velocity.noise_sums(found, links_of(table))):
            log.warning(
                "The accelerations are mostly the noise of the positions, or a random walk. For smooth "
                "motion, link with `smooth=True` first."
            )
        result = velocity.statistics_with_errors(values, track_numbers(table), errors)
        result.attrs = {"units": {name: found.attrs["units"][name] for name in values}}
        return result.rename_axis(columns=" and ".join(result.attrs["units"][name] for name in ("vx", "ax")))

    return for_each_movie(measured(read_movies(tracks)), of_movie)
