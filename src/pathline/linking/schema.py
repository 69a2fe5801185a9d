"""Turns a user's table into the linker's arrays."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.linking.learning.rates import LONGEST_GAP
from pathline.linking.model import Limits
from pathline.linking.spots import Spots
from pathline.tables import TIMES, numbers, times_in

# Numbers that are no part of a particle's appearance: places, names, and what a detector or an earlier
# linking made of it. Angles are left out because they wrap round.
NOT_FEATURES = re.compile(
    r"frame|[va]?[xyz](_smooth|_um)?|.*(error|confidence|correlation)"
    r"|particle|parent|into|label|(.*[ _.])?(id|index)"
    r"|track(id|let|_weight)?|trajectory|unnamed.*|support|evidence|probability|still|filled|touching"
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


def features_of(table: pd.DataFrame) -> tuple[str, ...]:
    """Return the numeric columns that may describe a particle's appearance."""
    return tuple(name for name in _numeric(table) if not NOT_FEATURES.fullmatch(name))


def _numeric(table: pd.DataFrame) -> list[str]:
    single = table.dtypes[~table.columns.duplicated(keep=False)]
    return [
        name
        for name, kind in single.items()
        if isinstance(name, str) and getattr(kind, "kind", "") in ("i", "u", "f")
    ]


def spots_of(
    table: pd.DataFrame, schema: Schema, evidence: np.ndarray | None = None
) -> tuple[Spots, np.ndarray]:
    """Return the rows in time order, and their row numbers."""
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


def limits_of(max_step: float | None, max_gap: int | None, stride: float) -> Limits:
    """Convert the user's limits, which count in frame numbers, to steps of the movie."""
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
