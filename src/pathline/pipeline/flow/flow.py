"""Measures the flow that carries the tracers."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.units import PixelSize
from pathline.errors import PathlineError
from pathline.execution.tracks.by_frame import TracksByFrame
from pathline.feedback import counted, log
from pathline.formats.tables import TableSource, read_table
from pathline.pipeline.flow.fields import Fields
from pathline.pipeline.flow.means import mean_table
from pathline.pipeline.flow.tracers import TracerSource
from pathline.tables import concatenated, name_of
from pathline.threads import single_threaded


class FlowOptions(NamedTuple):
    """The arguments of `flow`."""

    at: TableSource | None = None
    frames: int | Iterable[int] | None = None
    spacing: float | None = None
    mean: bool = False
    over: str | Sequence[str] = ""
    pipe: bool | Sequence[float] = False
    incompressible: bool | None = None
    pixel_size: PixelSize = None
    fps: float | None = None

    @property
    def averages(self) -> bool:
        """Whether the mean flow is wanted."""
        return self.mean or bool(self.over) or self.pipe is not False


def flow(
    tracks: TableSource,
    *,
    at: TableSource | None = None,
    frames: int | Iterable[int] | None = None,
    spacing: float | None = None,
    mean: bool = False,
    over: str | Sequence[str] = "",
    pipe: bool | Sequence[float] = False,
    incompressible: bool | None = None,
    pixel_size: PixelSize = None,
    fps: float | None = None,
) -> pd.DataFrame:
    """Fit the velocity, vorticity and pressure to the tracks, or measure the mean flow.

    The smoothness is learned by leaving tracks out, and ghosts are left out. Where there are no tracers,
    the values are NaN.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle. `x_error` and the like, `confidence` and `probability`
        weigh the rows.
    at : DataFrame or path, optional
        The points at which the field is wanted: frame, x, y, [z], in the tracks' own units. By default a
        grid over the tracers.
    frames : int or iterable of int, optional
        The frames to fit or to average; by default all.
    spacing : float, optional
        The grid's, in the units of the result.
    mean : bool
        Average over the frames.
    over : str or sequence of str
        Average along these axes too, as in "xz".
    pipe : bool or sequence of float
        Average by the distance from a pipe's axis: True to find it, or a point on it and its direction.
    incompressible : bool, optional
        Whether the field is free of divergence. By default it is in 3-D, unless the tracks show otherwise.
    pixel_size : float or sequence of float, optional
        In micrometres, one number or one for each axis. Lengths are then in micrometres.
    fps : float, optional
        Frames a second. Times are then in seconds.

    Returns
    -------
    DataFrame
        A row for each node or point: `frame`, `x`, `y`, [`z`]; `vx`, ..., each with its standard `_error`;
        `vorticity_x`, `_y` and `_z` (only the last in 2-D); `q_criterion`, `divergence`, and `pressure`
        over density. A mean has `vx`, ... and the Reynolds stresses `stress_xx`, `stress_xy`, ..., each
        with its `_error`, and the `count` of samples and of `tracks`. A pipe has `r`, `v_axial`,
        `stress_axial_radial` and so on. ``attrs["pathline"]`` holds what was learned, and the "warnings".

    Examples
    --------
    >>> start = np.random.default_rng(0).uniform(-50, 50, (60, 2)) @ [1, 1j]
    >>> turned = (start * np.exp(0.05j * np.arange(5)[:, None])).ravel()
    >>> tracks = pd.DataFrame({"x": turned.real, "y": turned.imag})
    >>> tracks["frame"], tracks["particle"] = np.divmod(tracks.index, 60)
    >>> field = flow(tracks, at=pd.DataFrame({"frame": [2], "x": [20.0], "y": [0.0]}))
    >>> field[["vy", "vorticity_z"]].round(2).to_numpy().tolist()
    [[1.0, 0.1]]
    """
    options = FlowOptions(at, frames, spacing, mean, over, pipe, incompressible, pixel_size, fps)
    attrs: dict[str, Any] = {}
    tables = list(flow_tables(tracks, options, attrs))
    table = tables[0] if len(tables) == 1 else concatenated(tables)
    table.attrs = attrs
    return table


def flow_tables(tracks: TableSource, options: FlowOptions, attrs: dict[str, Any]) -> Iterator[pd.DataFrame]:
    """Yield the rows of `flow`; on a grid, a frame at a time. `attrs` is complete once all have come."""
    _check(options)
    with single_threaded():
        film = TracksByFrame(tracks, options.pixel_size, options.fps)
        over, indices = _axes_over(film, options.over), _indices(film, options.frames)
        points = None if options.at is None else _points(film, options.at)
        attrs |= {"length_unit": film.units.length, "time_unit": film.units.time}
        source = TracerSource(film, options.incompressible)
        if options.averages:
            table = mean_table(source, indices, over, options.pipe, options.spacing)
            attrs |= table.attrs
            yield table
            return
        fields = Fields(source)
        if points is not None:
            yield _at_points(fields, points)
        else:
            nodes = pd.DataFrame(fields.nodes(options.spacing), columns=list(film.axes))
            for index, table in zip(indices, fields.tables(indices, lambda _: nodes.to_numpy()), strict=True):
                when = {"frame": film.frames[index]}
                if options.fps:
                    when["time_s"] = film.frames[0] / options.fps + film.times[index] / film.rate
                yield pd.concat([pd.DataFrame(when, nodes.index), nodes, table], axis=1)
        attrs["pathline"] = fields.summary()


def _check(options: FlowOptions) -> None:
    if options.spacing is not None and not 0 < options.spacing < np.inf:
        raise PathlineError(f"The spacing is {options.spacing}; give a positive length.")
    if options.at is not None and (options.averages or options.spacing or options.frames is not None):
        raise PathlineError(
            "Given points have their own frames and places; leave out the mean, frames and spacing."
        )
    if options.over and options.pipe is not False:
        raise PathlineError("A pipe is averaged along and about its axis already; leave out the other axes.")


def _axes_over(film: TracksByFrame, given: str | Sequence[str]) -> str:
    over = "".join(given).replace(",", "").replace(" ", "").lower()
    if not set(over) < set(film.axes):
        raise PathlineError(
            f"The mean cannot be taken over {given!r}; give some of {', '.join(film.axes)}, but not all."
        )
    return over


def _indices(film: TracksByFrame, frames: int | Iterable[int] | None) -> list[int]:
    if frames is None:
        return list(range(len(film)))
    if isinstance(frames, range):  # it may be far longer than the film
        wanted = np.array([frame in frames for frame in film.frames.tolist()])
    else:
        wanted = np.isin(film.frames, list(frames) if isinstance(frames, Iterable) else frames)
    if not wanted.any():
        raise PathlineError(
            f"{film.name} has none of the frames that were asked for; its own go from {film.frames[0]} "
            f"to {film.frames[-1]}."
        )
    return np.flatnonzero(wanted).tolist()


def _points(film: TracksByFrame, at: TableSource) -> pd.DataFrame:
    points = read_table(at, ("frame", *film.axes))
    if not points["frame"].isin(film.frames).any():
        raise PathlineError(
            f"{name_of(at, 'The table of points')} has no point in a frame of the "
            f"tracks, which go from {film.frames[0]} to {film.frames[-1]}."
        )
    return points


def _at_points(fields: Fields, points: pd.DataFrame) -> pd.DataFrame:
    film, rows = fields.film, points.groupby("frame").indices
    places = points[list(film.axes)].to_numpy(float) * film.units.scale[: len(film.axes)]
    own = {index: rows[frame] for index, frame in enumerate(film.frames.tolist()) if frame in rows}
    found = concatenated(fields.tables(list(own), lambda index: places[own[index]]))
    found = found.set_axis(np.concatenate(list(own.values()))).reindex(range(len(points)))
    if empty := int(found["vx"].isna().sum()):
        log.info(f"{counted(empty, 'point')} of {len(points):,} had no tracers nearby; the values are empty.")
    return points.assign(**{name: column.to_numpy() for name, column in found.items()})
