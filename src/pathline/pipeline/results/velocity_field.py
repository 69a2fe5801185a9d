"""Measures the mean flow on a grid."""

from collections.abc import Sequence

import pandas as pd

from pathline.analysis import velocity
from pathline.analysis.rows import for_each_movie, measured
from pathline.analysis.units import PixelSize, Units, in_units
from pathline.formats.tables import TableSource
from pathline.pipeline.results.tracks import read_movies

DIMENSIONS = dict.fromkeys("xyz", (1, 0)) | {
    f"v{axis}{end}": (1, -1) for axis in "xyz" for end in ("", "_std")
}


def velocity_field(
    tracks: TableSource,
    bins: int | Sequence[int] = 16,
    *,
    pixel_size: PixelSize = None,
    fps: float | None = None,
) -> pd.DataFrame:
    """Measure the mean velocity on a grid over the tracks.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle.
    bins : int or sequence of int
        One count, or one for each of x, y[, z]. Far strays do not widen the bins; they get their own.
    pixel_size : float or sequence of float, optional
        In micrometres, one number or one for each axis. Lengths are then in micrometres.
    fps : float, optional
        Frames a second. Times are then in seconds.

    Returns
    -------
    DataFrame
        A row for each bin that holds a link: its centre, vx, vy[, vz], their `_std`, and `count`.

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> velocity_field(tracks, bins=2)[["x", "vx", "count"]].to_numpy().tolist()
    [[2.5, 2.0, 2.0], [7.5, 2.0, 3.0]]
    """

    def of_movie(table: pd.DataFrame) -> pd.DataFrame:
        def field(units: Units) -> pd.DataFrame:
            return velocity.binned_field(velocity.steps_of(table, units), bins)

        return in_units(table, pixel_size, fps, field, DIMENSIONS)

    return for_each_movie(measured(read_movies(tracks)), of_movie)
