"""Sums up the columns of a table in a form that can be merged, chunk by chunk."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.times import time_columns
from pathline.analysis.units import LENGTH_SUFFIX
from pathline.tables import axes_of


class ColumnRange(NamedTuple):
    """The number of values in a column, and the least and the greatest of them."""

    values: int
    least: Any
    greatest: Any

    @classmethod
    def of(cls, column: pd.Series) -> "ColumnRange":
        """Measure a column. What is not a number is compared as text."""
        known = column.dropna()
        known = known if pd.api.types.is_numeric_dtype(known) else known.astype(str)
        return cls(len(known), known.min(), known.max()) if len(known) else UNSEEN

    def plus(self, other: "ColumnRange") -> "ColumnRange":
        """Return the range of both parts of a column."""
        ends = [end for part in (self, other) if part.values for end in part[1:]]
        ends = [*map(str, ends)] if any(isinstance(end, str) for end in ends) else ends
        return ColumnRange(self.values + other.values, min(ends, default=""), max(ends, default=""))


UNSEEN = ColumnRange(0, "", "")


def digest_of(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the few rows that show the frames, their times, the units and each axis's extremes."""
    axes, times = axes_of(table), time_columns(table)
    scaled = [name for axis in axes if (name := axis + LENGTH_SUFFIX) in table]
    table = table[["frame", *axes, *scaled, *times]].reset_index(drop=True)
    rows = [table.drop_duplicates("frame").index.to_numpy()]
    for name in times:
        known = table[name].dropna().groupby(table["frame"])
        rows += [known.idxmin().to_numpy(int), known.idxmax().to_numpy(int)]
    if len(table):
        rows += [table[axes].idxmin().to_numpy(), table[axes].idxmax().to_numpy()]
    return table.iloc[np.unique(np.concatenate(rows))]
