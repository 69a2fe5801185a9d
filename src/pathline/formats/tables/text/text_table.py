"""Makes a typed table of batches of text cells, for CSV and spreadsheets alike."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from pathline.formats.tables.columns import programs
from pathline.formats.tables.columns.cells import as_column, kinds_in, unguarded
from pathline.formats.tables.columns.names import NUMERIC_ROLES, choose_columns
from pathline.formats.tables.columns.standard import Origin, standardise
from pathline.formats.tables.request import Request
from pathline.formats.tables.text.header import CellBatch, Schema

Kinds = dict[str, set[str]]


def whole_table(batches: Iterable[CellBatch], schema: Schema, request: Request) -> pd.DataFrame:
    """Join all the batches as one standard table."""
    parts = list(batches)
    columns = [pa.chunked_array(pieces) for pieces in zip(*(part.columns for part in parts), strict=True)]
    batch = CellBatch(columns, np.concatenate([part.lines for part in parts]))
    return typed_table(batch, survey(batch, schema, request), schema, request)


def numeric_columns(schema: Schema, request: Request) -> set[str]:
    """Return the columns that must be numbers because of their role."""
    if programs.recognise(schema.names, request):
        return set()
    return {name for role, name in choose_columns(schema.names, request).items() if role in NUMERIC_ROLES}


def survey(batch: CellBatch, schema: Schema, request: Request) -> Kinds:
    """Tell what each column holds, but for those that are numbers by their role."""
    numeric = numeric_columns(schema, request)
    pairs = zip(schema.names, batch.columns, strict=True)
    return {name: kinds_in(cells, schema.decimal) for name, cells in pairs if name not in numeric}


def typed_table(batch: CellBatch, kinds: Kinds, schema: Schema, request: Request) -> pd.DataFrame:
    """Make a standard table. Columns with neither a name nor a value are left out."""
    columns = {}
    for place, (name, cells) in enumerate(zip(schema.names, batch.columns, strict=True)):
        if name not in kinds:
            columns[name] = pd.Series(pd.arrays.ArrowExtensionArray(cells))
        elif kinds[name] - {"blank"} or not schema.header or schema.header[place].strip():
            plain = unguarded(cells) if schema.guarded and "text" in kinds[name] else cells
            columns[name] = as_column(plain, kinds[name], schema.decimal)
    origin = Origin(schema.names, schema.units, schema.decimal, batch.lines)
    return standardise(pd.DataFrame(columns, copy=False), request, origin)


def attribute_table(records: Sequence[dict[str, str]]) -> pd.DataFrame:
    """Make a typed table from the attributes of XML elements."""
    columns = {}
    for name in dict.fromkeys(name for record in records for name in record):
        cells = pa.array([record.get(name, "") for record in records], pa.string())
        columns[name] = as_column(cells, kinds_in(cells, "."), ".")
    return pd.DataFrame(columns)
