"""Tables of spots, tracks and sightings, read and written."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from pathline.errors import PathlineError
from pathline.formats.output import replacing


def read_table(source: str | Path | pd.DataFrame, need: Sequence[str] = ("frame", "x", "y")) -> pd.DataFrame:
    """A table that has the needed columns. A DataFrame is checked and left unchanged."""
    table = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    if missing := [column for column in need if column not in table.columns]:
        raise PathlineError(f"The table has no column {', '.join(missing)}.")
    return table


def write_table(table: pd.DataFrame, path: str | Path) -> None:
    """Write the table in the format that the name's suffix asks for."""
    with replacing(path) as temporary:
        table.to_csv(temporary, index=False)
