"""Measures how particles spread: mean squared displacement, and the diffusion coefficient."""

import pandas as pd

from pathline.analysis import displacement
from pathline.analysis.units import PixelSize, units_of
from pathline.errors import PathlineError
from pathline.formats.tables import TableSource
from pathline.pipeline.results.tracks import measured, read_tracks, varying_axes


def msd(
    tracks: TableSource,
    *,
    max_lag: int = 100,
    per_particle: bool = False,
    pixel_size: PixelSize = None,
    fps: float | None = None,
) -> pd.DataFrame:
    """The mean squared displacement, summed over the axes.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle.
    max_lag : int
        The longest lag, in frames.
    per_particle : bool
        Give each particle's curve, not the ensemble's.
    pixel_size : float or sequence of float, optional
        In micrometres, one number or one for each axis. Lengths are then in micrometres.
    fps : float, optional
        Frames a second. Times are then in seconds.

    Returns
    -------
    DataFrame
        Indexed by lag: `msd` and `pairs`, or a column for each particle that has a pair of points that close
        in time.

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> msd(tracks, max_lag=3).msd.round(6).tolist()
    [4.0, 16.0, 36.0]
    """
    curves, _ = _curves(tracks, max_lag, pixel_size, fps)
    if per_particle:
        return curves.pivot(index="lag", columns="particle", values="msd")
    return displacement.ensemble_curve(curves)


def diffusion(
    tracks: TableSource,
    *,
    max_lag: int = 4,
    per_particle: bool = False,
    pixel_size: PixelSize = None,
    fps: float | None = None,
) -> pd.Series | pd.DataFrame:
    """The line msd = 2 d `coefficient` lag + `offset`, in d dimensions, and a power law's `exponent`.

    The offset takes up the noise of the positions. Remove drift first.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle.
    max_lag : int
        The longest lag that is fitted, in frames.
    per_particle : bool
        Fit each particle, not the ensemble.
    pixel_size : float or sequence of float, optional
        In micrometres, one number or one for each axis. Lengths are then in micrometres.
    fps : float, optional
        Frames a second. Times are then in seconds.

    Returns
    -------
    Series or DataFrame
        `coefficient` in squared length over time, its standard `error`, `offset` and `exponent`; or a row for
        each particle, without `error`.

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> print(diffusion(tracks)["exponent"].round(6))
    2.0
    """
    curves, dimensions = _curves(tracks, max_lag, pixel_size, fps)
    return (displacement.single_diffusion if per_particle else displacement.ensemble_diffusion)(
        curves, dimensions
    )


def _curves(
    tracks: TableSource, max_lag: int, pixel_size: PixelSize, fps: float | None
) -> tuple[pd.DataFrame, int]:
    if not max_lag >= 1:
        raise PathlineError(f"max_lag is {max_lag}; give a number of frames from 1 up.")
    table = measured(read_tracks(tracks))
    dimensions = len(varying_axes(table))
    return displacement.single_curves(table, max_lag, units_of(table, pixel_size, fps)), dimensions
