"""Measures the statistics of the motion along the tracks."""

import numpy as np
import pandas as pd

from pathline.analysis.flow.lagrangian import LagrangianSums
from pathline.analysis.units import PixelSize
from pathline.errors import PathlineError
from pathline.execution.tracks.by_frame import TracksByFrame
from pathline.feedback import progress
from pathline.formats.tables import TableSource
from pathline.pipeline.flow.tracers import TracerSource
from pathline.threads import single_threaded

SHOWS_NOISE = 5  # frames of a track, from which its noise can be told from its acceleration


@single_threaded()
def lagrangian(
    tracks: TableSource, *, max_lag: int = 50, pixel_size: PixelSize = None, fps: float | None = None
) -> dict[str, pd.DataFrame]:
    """Measure how the tracers' motion changes along their tracks, with noise and ghosts taken out.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle.
    max_lag : int
        The longest lag, in steps from one frame of the table to the next.
    pixel_size : float or sequence of float, optional
        In micrometres, one number or one for each axis. Lengths are then in micrometres.
    fps : float, optional
        Frames a second. Times are then in seconds.

    Returns
    -------
    dict of str to DataFrame
        "autocorrelation": the velocity's `covariance_x`, ... and `correlation_x`, ..., by `lag`.
        "structure": `s2_x`, ... and `s4_x`, ..., the mean powers of the velocity's change, by `lag`.
        "dispersion": the mean squared change of the vector between two tracers, by `lag` and by their
        `separation` at the start. These three count their `pairs`. "acceleration": for each `axis` and
        `acceleration`, the `density` without the noise and the `measured_density` with it, and the
        former's `std` and `flatness`.

    Examples
    --------
    >>> turned = 40 * np.exp(0.1j * np.arange(64))
    >>> tracks = pd.DataFrame({"frame": range(64), "x": turned.real, "y": turned.imag, "particle": 0})
    >>> structure = lagrangian(tracks, max_lag=2)["structure"]
    >>> (structure.s2_x + structure.s2_y).round(2).tolist()
    [0.16, 0.64]
    """
    if not (isinstance(max_lag, int | np.integer) and max_lag >= 1):
        raise PathlineError(f"max_lag is {max_lag}; give a whole number of frames from 1 up.")
    film = TracksByFrame(tracks, pixel_size, fps)
    source, numbers = (
        TracerSource(film),
        np.cumsum(np.rint(np.diff(film.times, prepend=0)).clip(1)).astype(int),
    )
    gathered, longest = LagrangianSums(min(max_lag, int(np.ptp(numbers))), film.axes, source.spacing), 0
    for index, tracers in enumerate(progress(source.tracers(range(len(film))), "Following", len(film))):
        longest, squared = max(longest, tracers.seen.max(initial=0)), film.rate**2
        scaled = tracers._replace(
            acceleration=squared * tracers.acceleration,
            acceleration_variance=squared**2 * tracers.acceleration_variance,
        )
        gathered.add(numbers[index], film.times[index] / film.rate, scaled)
    tables = {
        "autocorrelation": gathered.autocorrelation(),
        "structure": gathered.structure(),
        "dispersion": gathered.dispersion(),
        "acceleration": gathered.acceleration(),
    }
    if longest < SHOWS_NOISE:
        source.warn(f"No track has {SHOWS_NOISE} frames, so the noise cannot be told from the motion.")
    elif hidden := [axis for axis in film.axes if axis not in set(tables["acceleration"]["axis"])]:
        source.warn(f"Noise hides the accelerations along {', '.join(hidden)}, so they have no distribution.")
    summary = source.summary()
    for table in tables.values():
        table.attrs = {"length_unit": film.units.length, "time_unit": film.units.time, "pathline": summary}
        if "lag" in table:
            table["lag"] = table["lag"] / film.rate
    return tables
