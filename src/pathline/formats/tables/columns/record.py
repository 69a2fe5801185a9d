"""CSV and workbooks have no place for `attrs`, so what must not be lost of a run goes into columns.

A column is there only if it has something to say. Every row has a value, so that a filtered table still
shows that there were warnings.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pathline.tables import run_record

WARNINGS_COLUMN = "pathline_warnings"
CORRECTIONS_COLUMN = "pathline_corrections"  # the name of the file that the tracks were corrected with
BETWEEN = " | "  # two warnings
DITTO = "see first row"
UNREAD = "The run that made this table gave warnings. They were in its first row, which is not here."


def with_record_columns(table: pd.DataFrame, record: Mapping[str, Any], is_first: bool) -> pd.DataFrame:
    """Add the columns to some rows of objects or tracks. The file's first row gets the warnings' text."""
    columns: dict[str, Any] = {}
    if warnings := record.get("warnings"):
        text = BETWEEN.join(" ".join(str(warning).split()) for warning in warnings)
        columns[WARNINGS_COLUMN] = [text if is_first else DITTO][: len(table)] + [DITTO] * (len(table) - 1)
    if name := record.get("corrections"):
        columns[CORRECTIONS_COLUMN] = name
    return table.assign(**columns) if columns and {"frame", "x", "y"} <= set(table.columns) else table


def without_record_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Move the columns back into `attrs`."""
    names = [name for name in (WARNINGS_COLUMN, CORRECTIONS_COLUMN) if name in table]
    if not names:
        return table
    cells, record = (
        {name: table[name].dropna().astype(str).unique() for name in names},
        dict(run_record(table)),
    )
    if len(texts := cells.get(WARNINGS_COLUMN, ())):
        record["warnings"] = gathered_warnings(
            [UNREAD if text == DITTO else warning for text in texts for warning in text.split(BETWEEN)]
        )
    if len(files := cells.get(CORRECTIONS_COLUMN, ())):
        record["corrections"] = files[0]
    result = table.drop(columns=names)
    result.attrs = table.attrs | {"pathline": record}
    return result


def gathered_warnings(warnings: list[str]) -> list[str]:
    """Put together the warnings of a table's parts, each once."""
    return [warning for warning in dict.fromkeys(warnings) if warning != UNREAD] or warnings[:1]
