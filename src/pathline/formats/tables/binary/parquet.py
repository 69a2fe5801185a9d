"""Reads and writes Parquet, which keeps types, and the table's `attrs` where JSON can hold them."""

import json
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pathline.formats.tables.columns.standard import needs_all_rows, standardise
from pathline.formats.tables.request import Request

ATTRS_KEY = b"PANDAS_ATTRS"  # where pandas looks
BATCH_ROWS = 250_000


def read_parquet(path: Path, request: Request) -> pd.DataFrame:
    """Read the whole file as a standard table."""
    with pq.ParquetFile(path) as file:
        return _standard(file.read(), file, request)


def parquet_chunks(path: Path, request: Request) -> Iterator[pd.DataFrame]:
    """Read the file in pieces."""
    with pq.ParquetFile(path) as file:
        if not file.metadata.num_rows or needs_all_rows(file.schema_arrow.names, request):
            yield _standard(file.read(), file, request)
        else:
            yield from (_standard(batch, file, request) for batch in file.iter_batches(BATCH_ROWS))


def _standard(rows: pa.Table | pa.RecordBatch, file: pq.ParquetFile, request: Request) -> pd.DataFrame:
    table = rows.to_pandas()
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    table = (table.reset_index(named) if named else table).reset_index(drop=True)
    table.attrs = json.loads((file.schema_arrow.metadata or {}).get(ATTRS_KEY, "{}"))
    return standardise(table, request)


def write_parquet(chunks: Iterable[pd.DataFrame], path: Path) -> None:
    """Write one row group or more for each chunk, in the types of the first chunk that has rows."""
    with ExitStack() as stack:
        writer = rows = None
        for chunk in chunks:
            rows = arrow_table(chunk)
            if len(chunk):
                writer = writer or stack.enter_context(pq.ParquetWriter(path, rows.schema))
                writer.write_table(rows.cast(writer.schema))
        if writer is None:
            pq.write_table(rows, path)


def arrow_table(table: pd.DataFrame) -> pa.Table:
    """Convert a table with its `attrs`. Columns of mixed or unknown types become text."""
    plain = table.rename(columns=str)
    plain.attrs = {}
    mixed = [name for name in plain if pd.api.types.infer_dtype(plain[name]) in ("mixed", "mixed-integer")]
    rows = pa.Table.from_pandas(plain.astype(dict.fromkeys(mixed, "string")), preserve_index=False)
    for place, field in enumerate(rows.schema):
        if field.type == pa.null():  # it holds nothing here, but may hold text in a later chunk
            rows = rows.set_column(place, field.name, rows[place].cast(pa.string()))
    return rows.replace_schema_metadata(
        rows.schema.metadata | {ATTRS_KEY: json.dumps(table.attrs, default=str)}
    )
