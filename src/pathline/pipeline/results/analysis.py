"""What comes after tracking: drift, diffusion, velocities, and the way into other tools.

Each function takes a table of tracks or its file, in 2-D or 3-D, and leaves it unchanged. `pixel_size`
is in micrometres, one number or one for each axis; with `fps`, results are in micrometres and seconds.
Rows that only fill gaps take no part in any estimate.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from pathline.analysis import displacement, units, velocity
from pathline.analysis.drift import aligned, drift_of, without_drift
from pathline.analysis.units import PixelSize, units_of
from pathline.assignment.chains import track_numbers
from pathline.errors import PathlineError
from pathline.formats.tables import TRACKS, TableSource, read_table
from pathline.tables import axes_of


def drift(tracks: TableSource) -> pd.DataFrame:
    """The motion that all particles share.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle.

    Returns
    -------
    DataFrame
        x, y[, z] by frame, in the tracks' units, from 0 at the first frame.

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> drift(tracks).x.tolist()
    [0.0, 2.0, 4.0, 6.0, 8.0, 10.0]
    """
    return drift_of(measured(read_tracks(tracks)))


def remove_drift(tracks: TableSource, drift: pd.DataFrame | None = None) -> pd.DataFrame:
    """The tracks less their drift.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle.
    drift : DataFrame, optional
        As `drift` gives it, but smoothed, say, or from other tracks. By default the tracks' own.

    Returns
    -------
    DataFrame
        The same rows, with new x, y[, z].

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> remove_drift(tracks).x.unique().tolist()
    [0.0]
    """
    if drift is not None:
        return without_drift(read_table(tracks), drift.set_index("frame") if "frame" in drift else drift)
    table = read_tracks(tracks)
    return without_drift(table, drift_of(measured(table)))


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
        table, fixed = read_table(tracks), read_tracks(marks)
    else:
        table, ids = read_tracks(tracks), list(marks)
        if unknown := set(ids) - set(table["particle"]):
            raise PathlineError(f"There is no particle {unknown.pop()!r}; give the ids of the marks' tracks.")
        fixed = table[table["particle"].isin(ids)]
    fixed = measured(fixed)
    if not (track_numbers(fixed) >= 0).any() or axes_of(fixed) != axes_of(table):
        raise PathlineError(f"Aligning needs the track of at least one mark, in {', '.join(axes_of(table))}.")
    return aligned(table, fixed) if len(table) else table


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
    lengths = np.bincount(numbers + 1, _is_measured(table), 1)
    return table[(numbers >= 0) & (lengths[numbers + 1] >= min_length)]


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
    seen = _is_measured(table)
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


def velocity_field(
    tracks: TableSource,
    bins: int | Sequence[int] = 16,
    *,
    pixel_size: PixelSize = None,
    fps: float | None = None,
) -> pd.DataFrame:
    """The mean velocity on a grid over the tracks.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle.
    bins : int or sequence of int
        One count, or one for each of x, y[, z].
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
    table = measured(read_tracks(tracks))
    return velocity.binned_field(velocity.steps_of(table, units_of(table, pixel_size, fps)), bins)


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
    numbers, ids = track_numbers(table), table["particle"]
    rows = np.column_stack(
        [ids if ids.dtype.kind in "iu" else numbers, table[["frame", *axes_of(table)[::-1]]]]
    )
    return rows[np.lexsort((table["frame"], numbers))[(numbers < 0).sum() :]].astype(float)


def read_tracks(source: TableSource) -> pd.DataFrame:
    """A table of tracks in which no particle is in two places at once."""
    table = read_table(source, TRACKS)
    twice = table.duplicated(["particle", "frame"]).to_numpy() & (track_numbers(table) >= 0)
    if twice.any():
        name = "The table" if isinstance(source, pd.DataFrame) else source
        particle, frame = (table[column].iloc[np.argmax(twice)] for column in ("particle", "frame"))
        raise PathlineError(
            f"{name} has particle {particle} twice in frame {frame}; give each track its own id."
        )
    return table


def measured(tracks: pd.DataFrame) -> pd.DataFrame:
    """The tracks without the rows that fill gaps."""
    return tracks[_is_measured(tracks)]


def _is_measured(tracks: pd.DataFrame) -> np.ndarray:
    flagged = "filled" in tracks and tracks["filled"].dtype == bool
    return ~tracks["filled"].to_numpy() if flagged else np.ones(len(tracks), bool)


def _curves(
    tracks: TableSource, max_lag: int, pixel_size: PixelSize, fps: float | None
) -> tuple[pd.DataFrame, int]:
    if not max_lag >= 1:
        raise PathlineError(f"max_lag is {max_lag}; give a number of frames from 1 up.")
    table = measured(read_tracks(tracks))
    dimensions = len(varying_axes(table))
    return displacement.single_curves(table, max_lag, units_of(table, pixel_size, fps)), dimensions


def varying_axes(tracks: pd.DataFrame) -> list[str]:
    """x and y, and z unless it is the same in every row."""
    return [axis for axis in axes_of(tracks) if axis != "z" or tracks["z"].nunique() > 1]
