"""The columns that tables of spots and tracks share."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

Columns = dict[str, np.ndarray]

# Columns that may say when a frame was filmed, the likeliest first.
TIMES = ("time_s", "time", "t", "timestamp")

SIZES_ACROSS = 4.0  # an object's width, in units of its `size`


def axes_of(table: pd.DataFrame) -> list[str]:
    """Name the coordinate columns that the table has, in the order x, y, z."""
    return [axis for axis in "xyz" if axis in table.columns]


def name_of(source: object, otherwise: str = "The table") -> str:
    """Name a table in a message: by its path, if it has one."""
    return str(source) if isinstance(source, str | Path) else otherwise


def concatenated(chunks: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Join one or more chunks into a table, with its rows numbered afresh."""
    return pd.concat(list(chunks), ignore_index=True)


def proportion(table: pd.DataFrame, scaled: str, plain: str) -> float | None:
    """Find the factor by which one column is another. Return None if there is none, or either is missing."""
    if not all(name in table and pd.api.types.is_numeric_dtype(table[name]) for name in (scaled, plain)):
        return None
    a, b = (table[name].to_numpy(float, na_value=np.nan) for name in (scaled, plain))
    if not (np.isfinite(a + b).all() and b.any()):
        return None
    ratio = float(a @ b / (b @ b))
    return ratio if ratio > 0 and np.allclose(a, ratio * b, rtol=1e-6, atol=0) else None


def time_columns(table: pd.DataFrame) -> list[str]:
    """Name the columns that may hold times: numbers, dates or durations."""
    single = table.dtypes[~table.columns.duplicated(keep=False)]
    names = [name for name, kind in single.items() if str(name).lower() in TIMES and kind.kind in "iufmM"]
    return sorted(map(str, names), key=lambda name: TIMES.index(name.lower()))


def times_in(column: pd.Series) -> np.ndarray:
    """Convert the column to floats; dates and durations in seconds."""
    if column.dtype.kind == "M":
        column = column - pd.Timestamp(0, tz=column.dt.tz)
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    return column.to_numpy(float, na_value=np.nan)


def numbers(table: pd.DataFrame, names: tuple[str, ...] | list[str]) -> np.ndarray:
    """Stack the columns as floats, with NaN for what is not a number."""
    return np.column_stack([_floats(table[name]) for name in names])


def _floats(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return column.to_numpy(float)
    return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)


class Totals:
    """A running sum for each particle number."""

    def __init__(self) -> None:
        self.sums = np.zeros(0, np.float32)

    def add(self, particle: np.ndarray, amounts: np.ndarray | float) -> None:
        """Add each row's amount to its particle's sum."""
        if len(particle) and particle.max() >= len(self.sums):
            self.sums = np.pad(self.sums, (0, int(1.2 * particle.max()) + 1 - len(self.sums)))
        np.add.at(self.sums, particle, np.asarray(amounts, np.float32))


def outlines_of(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each object's length, width and angle in radians. Where they are unknown: NaN, NaN and 0."""

    def column(name: str) -> pd.Series:
        return pd.to_numeric(table[name], errors="coerce").astype(float) if name in table else unknown

    unknown = pd.Series(np.nan, table.index)
    length, width, size, area = (column(n).where(column(n) > 0) for n in ("length", "width", "size", "area"))
    across = (SIZES_ACROSS * size).fillna(2 * np.sqrt(area / np.pi))
    angle = column("orientation")
    oval = angle.notna() & (length >= width)
    length, width = (side.where(oval, across).to_numpy() for side in (length, width))
    return length, width, angle.where(oval, 0).to_numpy()


def run_record(table: pd.DataFrame) -> Mapping[str, Any]:
    """Return what the table says of the run that made it: settings, "warnings" and "corrections"."""
    record = table.attrs.get("pathline")
    return record if isinstance(record, Mapping) else {}
