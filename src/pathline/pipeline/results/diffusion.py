"""Measures how particles spread: mean squared displacement, and the diffusion coefficient."""

import numpy as np
import pandas as pd

from pathline.analysis.diffusion import displacement
from pathline.analysis.diffusion.exponent import track_exponents
from pathline.analysis.diffusion.fit import DiffusionFit, fit_diffusion
from pathline.analysis.rows import for_each_movie, measured
from pathline.analysis.units import PixelSize, Units, in_units, units_of
from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.tables import TableSource
from pathline.pipeline.results.tracks import read_movies

DIMENSIONS = {"coefficient": (2, -1), "error": (2, -1), "offset": (2, 0)}


def msd(
    tracks: TableSource,
    *,
    max_lag: int = 100,
    per_particle: bool = False,
    pixel_size: PixelSize = None,
    fps: float | None = None,
) -> pd.DataFrame:
    """Measure the mean squared displacement, summed over the axes.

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
        in time. `attrs["units"]` has the units. If the table has x_um and time_s, the ensemble has `msd_um2`
        and `lag_s` too.

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> msd(tracks, max_lag=3).msd.round(6).tolist()
    [4.0, 16.0, 36.0]
    """
    _check_lag(max_lag)

    def of_movie(table: pd.DataFrame) -> pd.DataFrame:
        def ensemble(units: Units) -> pd.DataFrame:
            curve = displacement.ensemble_curve(displacement.single_curves(table, max_lag, units))
            return curve.assign(lag=curve.index)

        units = units_of(table, pixel_size, fps)
        if per_particle:
            curves = displacement.single_curves(table, max_lag, units)
            result = curves.pivot(index="lag", columns="particle", values="msd")
            result.attrs = {"units": {"msd": units.of(2, 0), "lag": units.time}}
            return result
        result = in_units(table, pixel_size, fps, ensemble, {"msd": (2, 0), "lag": (0, 1)}).drop(
            columns="lag"
        )
        return result.rename_axis(columns=f"{units.of(2, 0)} by {units.time}")

    return for_each_movie(measured(read_movies(tracks)), of_movie)


def diffusion(
    tracks: TableSource,
    *,
    max_lag: int | None = None,
    per_particle: bool = False,
    pixel_size: PixelSize = None,
    fps: float | None = None,
) -> pd.Series | pd.DataFrame:
    """Estimate D in msd = 2 d D lag + offset, in d dimensions, and the exponent of anomalous diffusion.

    Both allow for noise, motion blur, gaps, and fast particles being lost sooner. Remove drift first.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle.
    max_lag : int, optional
        Fit a line by least squares to the lags up to so many frames. By default the lags are chosen.
    per_particle : bool
        Fit each particle, not the ensemble.
    pixel_size : float or sequence of float, optional
        In micrometres, one number or one for each axis. Lengths are then in micrometres.
    fps : float, optional
        Frames a second. Times are then in seconds.

    Returns
    -------
    Series or DataFrame
        `coefficient` and its standard `error`, `offset`, `exponent` and `exponent_error`; or a row of those
        for each particle or movie. It is named by the coefficient's unit, and `attrs["units"]` has them all.
        If the table has x_um and time_s, there are `coefficient_um2_per_s` and the like too.

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> print(diffusion(tracks)["exponent"].round(6))
    2.0
    """
    _check_lag(1 if max_lag is None else max_lag)

    def of_movie(table: pd.DataFrame) -> pd.Series | pd.DataFrame:
        fits: list[DiffusionFit] = []

        def measure(units: Units) -> pd.DataFrame:
            fits.append(fit := fit_diffusion(table, max_lag, units))
            return fit.of_each_track() if per_particle else fit.of_all().to_frame().T

        result = in_units(table, pixel_size, fps, measure, DIMENSIONS)
        unit, fit = result.attrs["units"]["coefficient"], fits[-1]
        if not per_particle:
            _announce(fit)
            return result.iloc[0].rename(unit)
        result["exponent"], result["exponent_error"] = track_exponents(fit.walks, fit.clock)
        return result.rename_axis(columns=unit)

    return for_each_movie(measured(read_movies(tracks)), of_movie)


def _check_lag(max_lag: float) -> None:
    if not max_lag >= 1:
        raise PathlineError(f"max_lag is {max_lag}; give a number of frames from 1 up.")


def _announce(fit: DiffusionFit) -> None:
    figures = fit.of_all()
    if np.isnan(figures["coefficient"]):
        log.warning("D is unknown: it needs a track with three points in a row that is not all drift.")
        return
    log.info(f"D = {figures['coefficient']:.4g} ± {figures['error']:.2g} {fit.units.of(2, -1)}.")
    if fit.line.first_lag > 1:
        log.info(
            f"That is the slope from lag {fit.line.first_lag * fit.step:.4g} on. Shorter lags give less, as "
            "after video compression, smoothing, or with particles that keep their direction for a while."
        )
    if fit.line.bends:
        cause = (
            "drift or transport; remove any drift" if figures["exponent"] > 1 else "confinement or crowding"
        )
        log.warning(
            f"The exponent is {figures['exponent']:.2f} ± {figures['exponent_error']:.2f}, so D holds "
            f"for the shortest lag only. That is a sign of {cause}."
        )
