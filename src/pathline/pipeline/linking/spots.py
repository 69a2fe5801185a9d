"""Decides how a table is linked: on which columns, and by which clock."""

import numpy as np
import pandas as pd

from pathline.analysis.times import clock_of, typical_step
from pathline.errors import PathlineError
from pathline.linking import Schema, features_of
from pathline.tables import axes_of


def schema_of(table: pd.DataFrame) -> Schema:
    """Find the axes that vary, the numbers that may show appearance, and the frames' step."""
    axes = [axis for axis in axes_of(table) if table[axis].max() > table[axis].min()]
    frames = np.sort(pd.unique(table["frame"].to_numpy(np.int64)))
    schema = Schema(
        tuple(axes or "x"), features_of(table), typical_step(np.diff(frames)), int(frames[:1].sum())
    )
    return _with_clock(schema, table)


def _with_clock(schema: Schema, table: pd.DataFrame) -> Schema:
    clock = clock_of(table)
    return schema._replace(clock=clock.column, period=clock.rate * schema.stride) if clock else schema


def schema_under(schema: Schema, table: pd.DataFrame) -> Schema:
    """Give a model's schema the table's own times. A table that it does not describe is refused."""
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
