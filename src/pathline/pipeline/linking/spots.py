"""From a user's table to the linker's arrays."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.formats.corrections import read_corrections
from pathline.linking import (
    LONGEST_GAP,
    Constraints,
    Limits,
    Spots,
)
from pathline.tables import axes_of

# Columns that describe a particle's appearance, by our names, trackpy's and TrackMate's.
FEATURES = ("brightness", "size", "mass", "signal", "intensity", "radius", "area")


class Schema(NamedTuple):
    """Which of a table's columns are linked on, and how its frames are numbered."""

    axes: tuple[str, ...]
    features: tuple[str, ...]
    stride: int  # frame numbers in one step of the movie


def schema_of(table: pd.DataFrame) -> Schema:
    """The axes along which anything varies, the features that are numbers, and the frames' common step."""
    axes = [axis for axis in axes_of(table) if table[axis].max() > table[axis].min()]
    features = [name for name in FEATURES if name in table and pd.api.types.is_numeric_dtype(table[name])]
    stride = np.gcd.reduce(np.diff(np.sort(pd.unique(table["frame"].to_numpy(np.int64)))))
    return Schema(tuple(axes or "x"), tuple(features), int(stride) or 1)


def check_schema(table: pd.DataFrame, schema: Schema) -> None:
    """Refuse a table that a model with this schema does not describe."""
    own = schema_of(table)
    if not set(own.axes) <= {"x", *schema.axes} or not set(schema.axes) <= set(table.columns):
        raise PathlineError(
            f"The model is for motion in {', '.join(schema.axes)}, but the spots vary in "
            f"{', '.join(own.axes)}; learn a model from tracks like these, or leave it out."
        )
    if own.stride % schema.stride and table["frame"].nunique() > 1:
        raise PathlineError(
            f"The model is for frame numbers that go up by {schema.stride}, but these go up by "
            f"{own.stride}; learn a model from tracks like these, or leave it out."
        )


def spots_of(
    table: pd.DataFrame, schema: Schema, evidence: np.ndarray | None = None
) -> tuple[Spots, np.ndarray]:
    """The rows in time order, and their row numbers."""
    frame = table["frame"].to_numpy(np.int64)
    errors = [f"{axis}_error" for axis in schema.axes]
    spots = Spots(
        frame // schema.stride,
        numbers(table, schema.axes),
        numbers(table, errors) if set(errors) <= set(table.columns) else None,
        numbers(table, schema.features)
        if schema.features and set(schema.features) <= set(table.columns)
        else None,
        None if evidence is None else np.nan_to_num(np.asarray(evidence, float)),
    )
    if (frame[1:] >= frame[:-1]).all():
        return spots, np.arange(len(table))
    rows = np.argsort(frame, kind="stable")
    return spots[rows], rows


def numbers(table: pd.DataFrame, names: tuple[str, ...] | list[str]) -> np.ndarray:
    """The columns as floats, with NaN for what is not a number."""
    columns = [pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan) for name in names]
    return np.column_stack(columns)


def limits_of(max_step: float | None, max_gap: int | None, stride: int) -> Limits:
    """The user's limits, which count in frame numbers, in steps of the movie."""
    if max_step is not None and not max_step > 0:
        raise PathlineError(f"max_step is {max_step}; give a length above 0, or leave it out.")
    if max_gap is not None:
        if not (max_gap >= 0 and max_gap % 1 == 0 and max_gap // stride <= LONGEST_GAP):
            most = LONGEST_GAP * stride
            raise PathlineError(f"max_gap is {max_gap}; give a whole number of frames from 0 to {most}.")
        if max_gap + 1 < stride:
            raise PathlineError(
                f"The frame numbers go up by {stride}, so max_gap {max_gap} allows no link at all; "
                f"give at least {stride - 1}."
            )
        max_gap = int(max_gap + 1) // stride - 1
    return Limits(np.inf if max_step is None else max_step * stride, max_gap)


def constraints_of(
    corrections: str | Path | None, table: pd.DataFrame, rows: np.ndarray
) -> Constraints | None:
    """A corrections file, by the numbers of the spots that `spots_of` gave."""
    if corrections is None:
        return None
    spot = np.argsort(rows)
    return Constraints(*(spot[pairs] for pairs in read_corrections(corrections, table)))
