"""Planes through the flow of one frame, for the report."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.flow.field import TracerFrame, field_columns, velocity_at
from pathline.analysis.flow.grid import box_of, grid_over, spacing_for
from pathline.analysis.units import Units
from pathline.errors import PathlineError
from pathline.execution.tracks.by_frame import TracksByFrame
from pathline.execution.tracks.by_track import GroupedTracks
from pathline.pipeline.flow.fields import ROUGH_FIELD
from pathline.pipeline.flow.tracers import REACH, TracerSource
from pathline.threads import single_threaded

FEWEST_TRACERS = 100  # in a frame, for a picture of its flow
NODES = 1600  # in a plane
THIN = 0.15  # of a plane's longer side; a thinner plane shows nothing


class Plane(NamedTuple):
    """Values on a grid, as (first axis, second axis). The vorticity turns the first towards the second."""

    axes: str
    where: str
    ticks: list[np.ndarray]
    velocity: list[np.ndarray]
    vorticity: np.ndarray


class Slices(NamedTuple):
    """A frame's planes, and the share of the velocities' spread by which left-out tracks miss the field."""

    frame: int
    planes: list[Plane]
    missed: float


@single_threaded()
def slices_of(table: GroupedTracks, units: Units) -> Slices | None:
    """Cut through the middle of the middle frame. Return None if the tracers show no smooth flow."""
    frames, middle = table.spots_per_frame.index, len(table.spots_per_frame) // 2
    if table.spots_per_frame.iloc[middle] < FEWEST_TRACERS:
        return None
    tracks = table.in_frames(frames[max(middle - REACH, 0) : middle + REACH + 1])
    tracks.attrs = {}  # the units are given
    try:
        source = TracerSource(film := TracksByFrame(tracks, units.scale.tolist(), units.fps))
    except PathlineError:  # these frames have no tracks
        return None
    if source.fit is None or source.fit.miss > ROUGH_FIELD * source.fit.spread:
        return None
    index = min(int(film.frames.searchsorted(frames[middle])), len(film) - 1)
    tracers = next(source.tracers([index]))
    if len(tracers.seen) < FEWEST_TRACERS:
        return None
    box, centre, planes = box_of([tracers.position]), np.median(tracers.position, axis=0), []
    for pair, normal, sign in [([0, 1], 2, 1), ([0, 2], 1, -1), ([1, 2], 0, 1)][: 2 * len(box) - 3]:
        sides = np.ptp(box[pair], axis=1)
        if sides.min() <= THIN * sides.max():
            continue
        grid = grid_over(box[pair], spacing_for(box[pair], NODES), 2 * NODES)
        points = np.tile(centre, (int(np.prod(grid.counts)), 1))
        points[:, pair] = grid.nodes()
        field = film.rate * pd.DataFrame(
            field_columns(*velocity_at([TracerFrame(tracers, 0.0)], source.fit.model, points))
        )
        axes, across = "".join(film.axes[k] for k in pair), "xyz"[normal]
        u, v, turn = (
            field[name].to_numpy().reshape(grid.counts)
            for name in (f"v{axes[0]}", f"v{axes[1]}", f"vorticity_{across}")
        )
        where = f"{across} = {centre[normal]:.3g}" if len(box) == 3 else ""
        planes.append(Plane(axes, where, [np.unique(points[:, k]) for k in pair], [u, v], sign * turn))
    return Slices(int(film.frames[index]), planes, source.fit.miss / source.fit.spread) if planes else None
