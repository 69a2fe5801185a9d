"""The columns that tables of spots and tracks share."""

from collections.abc import Iterable

import pandas as pd


def axes_of(table: pd.DataFrame) -> list[str]:
    """The coordinate columns that the table has, in the order x, y, z."""
    return [axis for axis in "xyz" if axis in table.columns]


def concatenated(chunks: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """One table from at least one chunk, with rows numbered afresh."""
    return pd.concat(list(chunks), ignore_index=True)
