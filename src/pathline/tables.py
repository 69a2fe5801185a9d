"""The columns that tables of spots and tracks share."""

from collections.abc import Iterable

import numpy as np
import pandas as pd


def axes_of(table: pd.DataFrame) -> list[str]:
    """The coordinate columns that the table has, in the order x, y, z."""
    return [axis for axis in "xyz" if axis in table.columns]


def concatenated(chunks: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """One table from at least one chunk, with rows numbered afresh."""
    return pd.concat(list(chunks), ignore_index=True)


def proportion(table: pd.DataFrame, scaled: str, plain: str) -> float | None:
    """The factor by which one column is another, or None if it is not, or either is missing."""
    if not all(name in table and pd.api.types.is_numeric_dtype(table[name]) for name in (scaled, plain)):
        return None
    a, b = (table[name].to_numpy(float, na_value=np.nan) for name in (scaled, plain))
    if not (np.isfinite(a + b).all() and b.any()):
        return None
    ratio = float(a @ b / (b @ b))
    return ratio if ratio > 0 and np.allclose(a, ratio * b, rtol=1e-6, atol=0) else None
