"""From a user's table to the linker's arrays."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.times import TIMES, clock_of, times_in, typical_step
from pathline.errors import PathlineError
from pathline.formats.corrections import read_corrections
from pathline.linking import (
    LONGEST_GAP,
    Constraints,
    Limits,
    Spots,
)
from pathline.tables import axes_of

# Numbers that are no part of a particle's appearance: places, names, and what a detector or an earlier
# linking made of it. Angles are left out because they wrap round.
NOT_FEATURES = re.compile(
    r"frame|[va]?[xyz](_smooth|_um)?|.*(error|confidence|correlation)"
    r"|particle|parent|into|label|(.*[ _.])?(id|index)"
    r"|track(id|let|_weight)?|trajectory|unnamed.*|support|evidence|probability|still|filled"
    r"|orientation|angle|" + "|".join(TIMES),
    re.IGNORECASE,
)


class Schema(NamedTuple):
    """Which of a table's columns are linked on, and how its frames are numbered."""

    axes: tuple[str, ...]
    features: tuple[str, ...]
    stride: float  # frame numbers in one step of the movie
    origin: int = 0  # the frame number that time counts from
    clock: str | None = None  # the column of real times
    period: float = 1.0  # the typical step, in that column's units


def schema_of(table: pd.DataFrame) -> Schema:
    """The axes along which anything varies, the numbers that may show appearance, and the frames' step."""
    axes = [axis for axis in axes_of(table) if table[axis].max() > table[axis].min()]
    frames = np.sort(pd.unique(table["frame"].to_numpy(np.int64)))
    schema = Schema(
        tuple(axes or "x"), features_of(table), typical_step(np.diff(frames)), int(frames[:1].sum())
    )
    return _with_clock(schema, table)


def features_of(table: pd.DataFrame) -> tuple[str, ...]:
    """The numeric columns that may describe a particle's appearance."""
    return tuple(name for name in _numeric(table) if not NOT_FEATURES.fullmatch(name))


def _numeric(table: pd.DataFrame) -> list[str]:
    single = table.dtypes[~table.columns.duplicated(keep=False)]
    return [
        name
        for name, kind in single.items()
        if isinstance(name, str) and getattr(kind, "kind", "") in ("i", "u", "f")
    ]


def _with_clock(schema: Schema, table: pd.DataFrame) -> Schema:
    clock = clock_of(table)
    return schema._replace(clock=clock.column, period=clock.rate * schema.stride) if clock else schema


def schema_under(schema: Schema, table: pd.DataFrame) -> Schema:
    """A model's schema, with the table's own times. A table that it does not describe is refused."""
    own = schema_of(table)
    if not set(own.axes) <= {"x", *schema.axes} or not set(schema.axes) <= set(table.columns):
        raise PathlineError(
            f"The model is for motion in {', '.join(schema.axes)}, but the spots vary in "
            f"{', '.join(own.axes)}; learn a model from tracks like these, or leave it out."
        )
    steps = own.stride / schema.stride
    if abs(steps - max(round(steps), 1)) > 0.1 and table["frame"].nunique() > 1:
        raise PathlineError(
            f"The model is for frame numbers that go up by {schema.stride:g}, but these go up by "
            f"{own.stride:g}; learn a model from tracks like these, or leave it out."
        )
    return _with_clock(schema._replace(origin=own.origin, clock=None), table)


def spots_of(
    table: pd.DataFrame, schema: Schema, evidence: np.ndarray | None = None
) -> tuple[Spots, np.ndarray]:
    """The rows in time order, and their row numbers."""
    frame = table["frame"].to_numpy(np.int64)
    errors = [f"{axis}_error" for axis in schema.axes]
    has_features = schema.features and set(schema.features) <= set(table.columns)
    spots = Spots(
        time=(frame - schema.origin) / schema.stride,
        position=numbers(table, schema.axes),
        error=numbers(table, errors) if set(errors) <= set(table.columns) else None,
        features=numbers(table, schema.features) if has_features else None,
        evidence=None if evidence is None else np.nan_to_num(np.asarray(evidence, float)),
        clock=times_in(table[schema.clock]) / schema.period if schema.clock in table.columns else None,
    )
    if (frame[1:] >= frame[:-1]).all():
        return spots, np.arange(len(table))
    rows = np.argsort(frame, kind="stable")
    return spots[rows], rows


def numbers(table: pd.DataFrame, names: tuple[str, ...] | list[str]) -> np.ndarray:
    """The columns as floats, with NaN for what is not a number."""
    return np.column_stack([_floats(table[name]) for name in names])


def _floats(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return column.to_numpy(float)
    return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)


def limits_of(max_step: float | None, max_gap: int | None, stride: float) -> Limits:
    """The user's limits, which count in frame numbers, in steps of the movie."""
    if max_step is not None and not max_step > 0:
        raise PathlineError(f"max_step is {max_step}; give a length above 0, or leave it out.")
    if max_gap is not None:
        if not (max_gap >= 0 and max_gap % 1 == 0 and max_gap // stride <= LONGEST_GAP):
            most = LONGEST_GAP * stride
            raise PathlineError(f"max_gap is {max_gap}; give a whole number of frames from 0 to {most:.0f}.")
        if max_gap + 1 < stride:
            raise PathlineError(
                f"The frame numbers go up by {stride:g}, so max_gap {max_gap} allows no link at all; "
                f"give at least {math.ceil(stride) - 1}."
            )
        max_gap = int((max_gap + 1) // stride) - 1
    return Limits(np.inf if max_step is None else max_step * stride, max_gap)


def constraints_of(
    corrections: str | Path | None, table: pd.DataFrame, rows: np.ndarray
) -> Constraints | None:
    """A corrections file, by the numbers of the spots that `spots_of` gave."""
    if corrections is None:
        return None
    spot = np.argsort(rows)
    return Constraints(*(spot[pairs] for pairs in read_corrections(corrections, table)))
