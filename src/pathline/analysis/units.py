"""Physical units. Tables stay in pixels and frames; results and extra columns are scaled."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.tables import axes_of, proportion

PixelSize = float | str | Sequence[float] | None
LENGTH_SUFFIX, TIME_COLUMN = "_um", "time_s"
EXTREME = 1e30  # beyond such scales, products of lengths and rates overflow


class Units(NamedTuple):
    """A length for each axis and a rate, which scale positions and frames; and what the results are in."""

    scale: np.ndarray
    fps: float
    length: str
    time: str


def check_units(pixel_size: PixelSize, fps: float | None) -> np.ndarray | None:
    """The pixel sizes as numbers. Refuses a size or a rate that is not positive."""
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
    """The given units; where none is given, the table's own."""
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


def with_units(table: pd.DataFrame, pixel_size: PixelSize = None, fps: float | None = None) -> pd.DataFrame:
    """The table with the columns x_um, y_um[, z_um] for a pixel size, and time_s for a frame rate."""
    units, added = units_of(table, pixel_size, fps), {}
    if pixel_size is not None:
        sizes = zip(axes_of(table), units.scale, strict=True)
        added = {axis + LENGTH_SUFFIX: table[axis] * size for axis, size in sizes}
    if fps is not None and "frame" in table:
        added[TIME_COLUMN] = table["frame"] / fps
    return table.assign(**added)


def with_positions(table: pd.DataFrame, positions: dict[str, np.ndarray]) -> pd.DataFrame:
    """The table with new x, y[, z], and with x_um and the like kept in step."""
    return with_units(table.assign(**positions), recorded_units(table)[0])


def recorded_units(table: pd.DataFrame) -> tuple[list[float] | None, float | None]:
    """The pixel sizes and the frame rate that `with_units` was given, read back from its columns."""
    sizes = [proportion(table, axis + LENGTH_SUFFIX, axis) for axis in axes_of(table)]
    known = [size for size in sizes if size]
    return known if len(known) == len(sizes) else None, proportion(table, "frame", TIME_COLUMN)
