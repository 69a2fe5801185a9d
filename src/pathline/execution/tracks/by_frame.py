"""A table of tracks in any order, set aside so that it can be read a few frames at a time."""

import numpy as np
import pandas as pd

from pathline.analysis.flow.kinematics import TrackWindow
from pathline.analysis.rows import measured, of_one_movie
from pathline.analysis.times import elapsed_frames, time_columns
from pathline.analysis.units import PixelSize, units_of
from pathline.assignment.chains import track_numbers
from pathline.errors import PathlineError
from pathline.execution.spool import Buckets, Columns, Spool
from pathline.execution.tracks.ids import id_numbers
from pathline.formats.tables import TRACKS, TableSource, read_chunks
from pathline.tables import axes_of, name_of

RELATIVE_ERRORS = 0.25, 16.0  # a stated error is believed within these multiples of the usual one


class TracksByFrame:
    """The rows of each frame, by its index. Lengths are in the units wanted, and times in usual steps."""

    def __init__(self, source: TableSource, pixel_size: PixelSize, fps: float | None) -> None:
        self.name = name_of(source)
        buckets, clocks, errors, depths = Buckets(), [], [], set[float]()
        for chunk in of_one_movie(read_chunks(source, TRACKS), source):
            self.units, axes = units_of(chunk, pixel_size, fps), axes_of(chunk)
            rows = measured(chunk[track_numbers(chunk) >= 0])
            if len(rows):
                buckets.add(columns := _columns(rows, self.units.scale), rows["frame"].to_numpy())
                times = rows[["frame", *time_columns(rows)]].groupby("frame")
                clocks += [times.min().reset_index(), times.max().reset_index()]
                errors.append(pd.DataFrame({axis: columns[f"{axis}_error"] for axis in axes}).median())
                depths |= {columns[axes[-1]].min(), columns[axes[-1]].max()}
        if not clocks:
            raise PathlineError(f"{self.name} has no tracks; link the spots first.")
        self.axes = "".join(axes[:2] if len(depths) == 1 else axes)
        self._usual_error = pd.DataFrame(errors).median()[list(self.axes)].to_numpy()
        clock = pd.concat(clocks).drop_duplicates().sort_values("frame")
        self.frames, first = np.unique(clock["frame"], return_index=True)
        elapsed = elapsed_frames(clock)[first]
        self.step = float(np.quantile(np.diff(elapsed), 0.4, method="lower")) if len(elapsed) > 1 else 1.0
        self.times = (elapsed - elapsed[0]) / self.step
        self._spool, starts = Spool(), [0]
        for columns in buckets:
            self._refuse_twins(columns)
            self._spool.append(columns)
            starts.append(len(self._spool))
        self._starts = np.array(starts)

    def __len__(self) -> int:
        return len(self.frames)

    @property
    def counts(self) -> np.ndarray:
        """The number of rows in each frame."""
        return np.diff(self._starts)

    @property
    def rate(self) -> float:
        """The usual steps in a unit of time."""
        return self.units.fps / self.step

    def _refuse_twins(self, columns: Columns) -> None:
        if len(np.unique(columns["particle"])) < len(columns["particle"]):
            raise PathlineError(
                f"{self.name} has a particle twice in frame {columns['frame'][0]}; give each its own id."
            )

    def window(self, index: int, reach: int) -> TrackWindow:
        """Return the tracks that are seen in this frame and in another within so many frames of it."""
        first, stop = max(index - reach, 0), min(index + reach + 1, len(self))
        rows = self._spool.read(self._starts[first], self._starts[stop])
        column = np.repeat(np.arange(stop - first), np.diff(self._starts[first : stop + 1]))
        particles = np.sort(rows["particle"][column == index - first])
        track = particles.searchsorted(rows["particle"]).clip(max=len(particles) - 1)
        own = particles[track] == rows["particle"]

        def laid_out(*names: str) -> np.ndarray:
            values = np.full((len(particles), stop - first, len(names)), np.nan)
            values[track[own], column[own]] = np.column_stack([rows[name][own] for name in names])
            return values

        position, error = laid_out(*self.axes), laid_out(*(f"{axis}_error" for axis in self.axes))
        relative = np.nan_to_num(error / self._usual_error, nan=1).clip(*RELATIVE_ERRORS)
        # A row's confidence is in the link that reaches it. The velocity rests on that one and the next.
        stated, now = np.nan_to_num(laid_out("probability", "confidence"), nan=1).clip(0, 1), index - first
        trust = stated[:, now, 0] * stated[:, now : now + 2, 1].min(axis=1)
        linked = np.isfinite(position[..., 0]).sum(axis=1) > 1
        columns = (each[linked] for each in (particles, position, relative, trust))
        return TrackWindow(self.times[index], self.times[first:stop] - self.times[index], *columns)


def _columns(rows: pd.DataFrame, scale: np.ndarray) -> Columns:
    def optional(name: str) -> np.ndarray:
        numbers = name in rows and pd.api.types.is_numeric_dtype(rows[name])
        return rows[name].to_numpy(float, na_value=np.nan) if numbers else np.full(len(rows), np.nan)

    columns = {"frame": rows["frame"].to_numpy(), "particle": id_numbers(rows["particle"])}
    for axis, size in zip(axes_of(rows), scale, strict=True):
        error = size * optional(f"{axis}_error")
        error = np.where(np.isfinite(error) & (error > 0), error, np.nan)
        columns |= {axis: size * rows[axis].to_numpy(float), f"{axis}_error": error}
    return columns | {name: optional(name) for name in ("probability", "confidence")}
