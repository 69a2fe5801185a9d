"""The columns that tables of spots and tracks share."""

import pandas as pd


def axes_of(table: pd.DataFrame) -> list[str]:
    """The coordinate columns that the table has, in the order x, y, z."""
    return [axis for axis in "xyz" if axis in table.columns]
