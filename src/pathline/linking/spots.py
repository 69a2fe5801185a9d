"""Spots as the linker sees them."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Protocol

import numpy as np

# Beyond this many central spans from the centre a spot is an outlier, and does not stretch the field.
OUTLIER_SPANS = 3.0
# After more steps than this with no spots, the next are counted as new particles.
RETURN = 4
# A duration this close to a whole number of steps is that number: times are rounded, and clocks jitter.
JITTER = 0.05
# Values lie on a grid if they are this close to it, in its pitch. That allows for a few decimals.
OFF_GRID = 0.1
# Coordinates count as rounded only if a frame's spots fill less than this share of the grid's cells.
LATTICE = 0.3
# Coordinates repeat if fewer than this share are distinct.
DISTINCT = 0.9
# They then have this share of the spacing as noise, or a model could win by fitting them ever more sharply.
EXACT = 3e-4


@dataclass(frozen=True)
class Spots:
    """One row for each spot. The optional arrays are None where nothing is known."""

    time: np.ndarray  # (n,) the frame, in steps of the movie
    position: np.ndarray  # (n, axes)
    error: np.ndarray | None = None  # (n, axes) standard errors; only their ratios matter
    features: np.ndarray | None = None  # (n, k) brightness, size and the like
    evidence: np.ndarray | None = None  # (n,) log-likelihood ratio of particle against clutter
    clock: np.ndarray | None = None  # (n,) when the frame was filmed, in typical steps

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: np.ndarray | slice) -> "Spots":
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: _take(a, rows) for name, a in arrays.items() if a is not None})

    @cached_property
    def first(self) -> np.ndarray:
        """Return the first row of each frame, and then the number of rows. Rows must be in time order."""
        return np.concatenate([[0], np.flatnonzero(self.time[1:] != self.time[:-1]) + 1, [len(self)]])

    @property
    def per_frame(self) -> float:
        """Return the mean number of spots in the frames that have any."""
        return len(self) / (len(self.first) - 1)

    @cached_property
    def field(self) -> np.ndarray:
        """Return the lower and upper corner of the field of view, as far as the spots show it."""
        box = np.array([_extent(np.ascontiguousarray(axis)) for axis in self.position.T]).T
        span = box[1] - box[0]
        span[span == 0] = span.max() or 1.0
        # A few particles mark the field's edge badly, and a single one not at all.
        counts = np.diff(self.first)
        arrivals = np.where(np.diff(self.time[self.first[:-1]]) > RETURN, counts[1:], np.diff(counts))
        margin = 2 * span / (counts[0] + arrivals.clip(0).sum()) ** 2
        return box + np.array([-margin, margin])

    def evenly_timed(self) -> "Spots":
        """Give the spots times that count whole steps from the first frame."""
        steps = np.diff(self.time, prepend=self.time[:1])
        whole = np.cumsum(np.maximum(np.rint(steps), steps > 0))
        return replace(self, time=whole, clock=None)

    @property
    def uneven(self) -> bool:
        """Tell whether the frames' times differ from whole steps of the movie."""
        starts = self[self.first[:-1]]
        return bool((durations(starts.time, starts.clock) != np.rint(durations(starts.time, None))).any())

    def excess(self, typical: np.ndarray | None = None) -> np.ndarray:
        """Return each spot's stated variance over the typical one, less 1.

        `typical` is each axis's median error.
        """
        excess = np.zeros(self.position.shape)
        for axis, error in enumerate(() if self.error is None else self.error.T):
            if (known := np.isfinite(error) & (error > 0)).any():
                median = np.median(error[known]) if typical is None else typical[axis]
                excess[known, axis] = np.clip(error[known] / median, 0.1, 10) ** 2 - 1
        return excess

    @property
    def spacing(self) -> np.ndarray:
        """Return along each axis the side of the cell that one spot has to itself, shaped like the field."""
        span = self.field[1] - self.field[0]
        return span / self.per_frame ** (1 / len(span))

    @cached_property
    def resolution(self) -> np.ndarray:
        """Return along each axis the pitch of the grid that the coordinates were rounded to, or 0."""
        pitch, levels = np.array([_grid(axis) for axis in self.position.T]).T
        return pitch if self.per_frame < LATTICE * levels.prod() else 0 * pitch

    @property
    def least_noise(self) -> np.ndarray:
        """Return the variance of rounding, pitch^2 / 12, or a floor for coordinates that repeat exactly."""
        repeating = np.array([len(np.unique(axis)) < DISTINCT * len(axis) for axis in self.position.T])
        return np.maximum(self.resolution**2 / 12, repeating * (EXACT * self.spacing) ** 2)


def durations(time: np.ndarray, clock: np.ndarray | None) -> np.ndarray:
    """Return the time since the row before, which is 0 for the first, by the clock wherever that rises."""
    passed = np.diff(time, prepend=time[:1]).astype(float)
    if clock is not None:
        measured = np.diff(clock, prepend=clock[:1])
        passed = np.where((measured > 0) & np.isfinite(measured), measured, passed)
    whole = np.rint(passed)
    return np.where(np.abs(passed - whole) < JITTER * whole, whole, passed)


def _grid(values: np.ndarray) -> tuple[float, float]:
    """Return the pitch of the values' grid and its number of levels; 0 and infinity if they lie on none."""
    levels = np.unique(values)
    if len(levels) < 2:
        return 0.0, 1.0
    spaces = np.diff(levels)
    pitch = np.median(spaces[spaces < 1.5 * spaces.min()])
    multiples = spaces[spaces < 20 * pitch] / pitch
    if len(levels) > DISTINCT * len(values) or np.abs(multiples - np.rint(multiples)).max() > OFF_GRID:
        return 0.0, np.inf
    return pitch, (levels[-1] - levels[0]) / pitch + 1


def concatenated(parts: list[Spots]) -> Spots:
    """Join several tables of the same shape."""
    if len(parts) == 1:
        return parts[0]
    names = [field.name for field in fields(Spots) if getattr(parts[0], field.name) is not None]
    return Spots(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})


class Source(Protocol):
    """Spots in time order that need not all be in memory. `Spots` is one."""

    @property
    def first(self) -> np.ndarray: ...

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice) -> Spots: ...


def _take(array: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    return array[rows] if isinstance(rows, slice) else np.take(array, rows, axis=0)


def _extent(values: np.ndarray) -> tuple[float, float]:
    rank, least, most = len(values) // 50, values.min(), values.max()
    # If more than so many values lie this near to each end, the central span reaches both.
    near = 0.9 * (most - least) * OUTLIER_SPANS / (1 + 2 * OUTLIER_SPANS)
    if min(np.count_nonzero(values <= least + near), np.count_nonzero(values >= most - near)) > rank:
        return least, most
    low, high = np.partition(values, (rank, -1 - rank))[[rank, -1 - rank]]
    if high > low:
        values = values[
            (values >= low - OUTLIER_SPANS * (high - low)) & (values <= high + OUTLIER_SPANS * (high - low))
        ]
    return values.min(), values.max()
