"""Checks the columns that a user's detector gives, and says what to change."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pathline.errors import PathlineError

# Tracking adds these itself, and so passes over a detector's.
ADDED = {"frame", "particle", "confidence", "still", "filled", "parent", "into", "support", "evidence"}
LENGTHS = ("x_error", "y_error", "z_error", "size", "area", "length", "width")
OUTSIDE = 0.1  # of a side: a centre may lie so far beyond the frame, as that of a cut object does


def checked_columns(given: Mapping[Any, Any], shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Return the columns as floats, positions first. `shape` is that of a grey frame."""
    axes = "xyz"[: len(shape)]
    if absent := [axis for axis in axes if axis not in given]:
        raise PathlineError(
            f"The detector gave the columns {', '.join(map(str, given)) or 'none'}, and no {absent[0]}; "
            f"name the positions {', '.join(axes)}."
        )
    if "z" in given and "z" not in axes:
        raise PathlineError("The detector gave a column z, but the frames are flat; leave it out.")
    names = [*axes, *(name for name in given if name not in {*axes, *ADDED})]
    count = len(np.atleast_1d(given["x"]))
    columns = {str(name): as_numbers(name, given[name], count) for name in names}
    for axis, side in zip(axes, shape[::-1], strict=True):
        if (stray := ~(abs(columns[axis] - (side - 1) / 2) <= (0.5 + OUTSIDE) * side + 1)).any():
            raise PathlineError(
                f"The detector gave {axis} = {columns[axis][stray][0]:g}, in frames of "
                f"{' x '.join(map(str, shape[::-1]))}; give pixels, with x the column and y the row."
            )
    for name in LENGTHS:
        if name in columns and not (np.isfinite(columns[name]) & (columns[name] >= 0)).all():
            raise PathlineError(f"The detector's {name} is negative or empty somewhere; mend it, or drop it.")
    return columns


def as_numbers(name: object, values: Any, count: int) -> np.ndarray:
    """Return a column as floats, if it has a number for each of so many objects."""
    try:
        column = np.array(values, float)
    except (TypeError, ValueError) as error:
        raise PathlineError(f"The detector's column {name} does not hold numbers; leave it out.") from error
    if column.shape != (count,):
        raise PathlineError(
            f"The detector's {name} has the shape {column.shape}; give a number for each of {count} objects."
        )
    return column


def in_order_of(names: tuple[str, ...], columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the named columns, which every frame that has objects must give."""
    if not len(columns["x"]):
        return {name: np.empty(0) for name in names}
    if absent := [name for name in names if name not in columns]:
        raise PathlineError(f"The detector gave {absent[0]} in some frames only; give it in all, or in none.")
    return {name: columns[name] for name in names}
