"""Physical units. Tables stay in pixels and frames; results and extra columns are scaled."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.times import clock_of
from pathline.errors import PathlineError
from pathline.tables import axes_of, proportion, time_columns, times_in

PixelSize = float | str | Sequence[float] | None
LENGTH_SUFFIX = "_um"  # of the columns in micrometres
TIME_COLUMN = "time_s"
EXTREME = 1e30  # beyond such scales, products of lengths and rates overflow


class Units(NamedTuple):
    """The scale of each axis and the frame rate, with the names of the units that they lead to."""

    scale: np.ndarray
    fps: float
    length: str
    time: str

    def of(self, length: int, time: int) -> str:
        """Name the unit that has these powers of length and time, such as µm²/s."""
        powers = {1: "", 2: "²"}
        above = (self.length + powers[length] if length else "") + (self.time if time > 0 else "")
        return (above or "1") + (f"/{self.time}{powers[-time]}" if time < 0 else "")

    def suffix(self, length: int, time: int) -> str:
        """Spell a unit for the end of a column's name, such as _um2_per_s."""
        name = self.of(length, time).removeprefix("1").translate({ord("µ"): "u", ord("²"): "2"})
        return ("_" + name.replace("/", "_per_")).replace("__", "_")


def check_units(pixel_size: PixelSize, fps: float | None) -> np.ndarray | None:
    """Return the pixel sizes as numbers, and refuse a size or a rate that is not positive."""
    if fps is not None and not 1 / EXTREME < fps < EXTREME:
        raise PathlineError(f"The frame rate is {fps}; give a positive number of frames a second.")
    if pixel_size is None:
        return None
    try:
        sizes = np.array(pixel_size.split(",") if isinstance(pixel_size, str) else pixel_size, float, ndmin=1)
    except ValueError:
        sizes = np.zeros(1)
    if not ((sizes > 1 / EXTREME) & (sizes < EXTREME)).all():
        raise PathlineError(f"The pixel size is {pixel_size}; give micrometres, like 0.35 or 0.1,0.1,0.5.")
    return sizes


def units_of(table: pd.DataFrame, pixel_size: PixelSize, fps: float | None) -> Units:
    """Use the given units, and where none is given those that the table's x and frame are in."""
    sizes, axes = check_units(pixel_size, fps), axes_of(table)
    if sizes is not None and len(sizes) not in (1, len(axes)):
        raise PathlineError(
            f"{len(sizes)} pixel sizes were given for {len(axes)} axes; give one, or one each."
        )
    own = table.attrs.get("length_unit", "px" if len(axes) < 3 else "unit")
    if sizes is not None and own not in ("px", "unit"):
        raise PathlineError(f"The table's positions are already in {own}; leave out the pixel size.")
    scale = np.ones(len(axes)) * (1.0 if sizes is None else sizes)
    return Units(scale, fps or 1.0, own if sizes is None else "µm", "s" if fps else "frame")


def physical_units(table: pd.DataFrame, pixel_size: PixelSize, fps: float | None) -> Units:
    """Use the given units, and where none is given those of the table's x_um and time_s, if it has them."""
    if pixel_size is None and table.attrs.get("length_unit", "px") in ("px", "unit"):
        pixel_size = recorded_units(table)[0]
    return units_of(table, pixel_size, _frame_rate(table) if fps is None else fps)


def _frame_rate(table: pd.DataFrame) -> float | None:
    """Read the rate from time_s, which may start anywhere. With uneven times it is the typical rate."""
    if TIME_COLUMN not in time_columns(table):
        return None
    times = pd.Series(times_in(table[TIME_COLUMN])).groupby(table["frame"].to_numpy()).min().dropna()
    if len(times) < 2 or not (np.diff(times) > 0).all():
        return None
    clock = clock_of(table[["frame", TIME_COLUMN]])
    return 1 / clock.rate if clock else float(np.ptp(times.index) / np.ptp(times))


def in_units(
    table: pd.DataFrame,
    pixel_size: PixelSize,
    fps: float | None,
    measure: Callable[[Units], pd.DataFrame],
    dimensions: Mapping[str, tuple[int, int]],
) -> pd.DataFrame:
    """Measure in the given units, and name them in `attrs["units"]`.

    `dimensions` has each column's powers of length and time. Where the table knows physical units that were
    not given, such a column comes a second time in those, with the unit at the end of its name.
    """
    given, physical = units_of(table, pixel_size, fps), physical_units(table, pixel_size, fps)
    result = measure(given)
    names = {name: given.of(*powers) for name, powers in dimensions.items() if name in result}
    if twice := [name for name, unit in names.items() if physical.of(*dimensions[name]) != unit]:
        again = measure(physical)
        for name in twice:
            twin = name + physical.suffix(*dimensions[name])
            result[twin], names[twin] = again[name].to_numpy(), physical.of(*dimensions[name])
    result.attrs = result.attrs | {"units": names}
    return result


def with_units(table: pd.DataFrame, pixel_size: PixelSize = None, fps: float | None = None) -> pd.DataFrame:
    """Add the columns x_um, y_um[, z_um] for a pixel size, and time_s for a frame rate."""
    units, added = units_of(table, pixel_size, fps), {}
    if pixel_size is not None:
        sizes = zip(axes_of(table), units.scale, strict=True)
        added = {axis + LENGTH_SUFFIX: table[axis] * size for axis, size in sizes}
    if fps is not None and "frame" in table:
        added[TIME_COLUMN] = table["frame"] / fps
    return table.assign(**added)


def with_positions(table: pd.DataFrame, positions: dict[str, np.ndarray]) -> pd.DataFrame:
    """Replace the table's x, y[, z], and keep x_um and the like in step."""
    return with_units(table.assign(**positions), recorded_units(table)[0])


def recorded_units(table: pd.DataFrame) -> tuple[list[float] | None, float | None]:
    """Read the pixel sizes and the frame rate back from the columns that `with_units` added."""
    sizes = [proportion(table, axis + LENGTH_SUFFIX, axis) for axis in axes_of(table)]
    known = [size for size in sizes if size]
    return known if len(known) == len(sizes) else None, proportion(table, "frame", TIME_COLUMN)
