"""Sums each track up in one row."""

from functools import partial

import pandas as pd

from pathline.analysis.diffusion.fit import fit_diffusion
from pathline.analysis.rows import MOVIE, for_each_movie, measured
from pathline.analysis.summary import DIMENSIONS, track_summary
from pathline.analysis.units import PixelSize, Units, in_units
from pathline.assignment.chains import track_numbers
from pathline.feedback import counted, log
from pathline.formats.tables import TableSource
from pathline.pipeline.results.tracks import read_movies

RENAMED = {"error": "coefficient_error"}


def summary(tracks: TableSource, *, pixel_size: PixelSize = None, fps: float | None = None) -> pd.DataFrame:
    """Measure each track: its duration, distance, speed, straightness, turning, diffusion and lineage.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle; and perhaps movie, parent, brightness and area.
    pixel_size : float or sequence of float, optional
        In micrometres, one number or one for each axis. Lengths are then in micrometres.
    fps : float, optional
        Frames a second. Times are then in seconds.

    Returns
    -------
    DataFrame
        A row for each track: [movie], particle, first_frame, last_frame, points, duration, distance,
        displacement, max_displacement, mean_speed, median_speed, max_speed, net_speed, straightness, turning
        in degrees, the means of position, brightness and area, coefficient and coefficient_error. With a
        `parent`: root, generation, daughters and cycle_time. `attrs["units"]` has the units.

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> summary(tracks, fps=10)[["duration", "distance", "mean_speed", "straightness"]].to_numpy().tolist()
    [[0.5, 10.0, 20.0, 1.0]]
    """
    table = measured(read_movies(tracks))
    table = table[track_numbers(table) >= 0]
    dimensions = DIMENSIONS | {"coefficient": (2, -1), "coefficient_error": (2, -1)}
    result = for_each_movie(
        table, lambda one: in_units(one, pixel_size, fps, partial(_rows, one), dimensions)
    )
    result = result.reset_index().rename_axis(columns=None)
    if MOVIE in table and MOVIE not in result:
        result.insert(0, MOVIE, table[MOVIE].to_numpy()[: len(result)])
    units = result.attrs["units"]
    log.info(f"{counted(len(result), 'track')}. Speeds are in {units['mean_speed']}.")
    return result


def _rows(table: pd.DataFrame, units: Units) -> pd.DataFrame:
    fits = fit_diffusion(table, None, units).of_each_track()
    return track_summary(table, units).join(fits[["coefficient", "error"]].rename(columns=RENAMED))
