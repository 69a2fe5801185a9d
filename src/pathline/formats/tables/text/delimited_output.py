"""Writes CSV quickly, and so that every float reads back exactly."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pathline.formats.tables.columns.cells import guarded

SLICE_ROWS = 50_000  # rows turned to text at a time


def write_delimited(chunks: Iterable[pd.DataFrame], path: Path) -> None:
    """Write UTF-8 with commas, or tabs for .tsv; compressed if the name ends in .gz."""
    with pa.output_stream(path.open("wb"), compression="gzip" if is_compressed(path) else None) as stream:
        for number, chunk in enumerate(chunks):
            if number == 0:
                stream.write(header_of(chunk, path))
            for text in _texts(chunk, _separator(path)):
                stream.write(text)


def header_of(table: pd.DataFrame, path: Path) -> bytes:
    """Return the first line of a file of that name."""
    names = _quoted(pa.array(map(str, table.columns), pa.string()), _separator(path))
    return (_separator(path).join(names.to_pylist()) + "\n").encode()


def lines_of(table: pd.DataFrame, path: Path) -> bytes:
    """Return the lines below the header, for a file of that name."""
    return b"".join(_texts(table, _separator(path)))


def is_compressed(path: Path) -> bool:
    """Tell whether the name asks for gzip."""
    return path.name.lower().endswith(".gz")


def _separator(path: Path) -> str:
    return "\t" if path.name.lower().removesuffix(".gz").endswith(".tsv") else ","


def _texts(table: pd.DataFrame, separator: str) -> Iterator[pa.Buffer | bytes]:
    for start in range(0, len(table), SLICE_ROWS):
        cells = [_text(column, separator) for _, column in table.iloc[start : start + SLICE_ROWS].items()]
        lines = pc.binary_join_element_wise(*cells, separator, null_handling="replace")
        yield pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_buffer()
        yield b"\n"


def _text(column: pd.Series, separator: str) -> pa.Array:
    if pd.api.types.is_float_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
        text = pa.array(values, from_pandas=True).cast(pa.string())
        if (values == np.rint(values)).any():  # 2.0 must not come back as an integer
            bare = pc.utf8_is_digit(pc.utf8_ltrim(text, "-"))
            text = pc.if_else(bare, pc.binary_join_element_wise(text, ".0", ""), text)
        return text
    numeric = pd.api.types.is_integer_dtype(column)
    cells = pa.array(column if numeric else column.astype("string")).cast(pa.string())
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    return cells if numeric else _quoted(cells, separator)


def _quoted(cells: pa.Array, separator: str) -> pa.Array:
    cells = guarded(cells)
    wrapped = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(cells, f'[{separator};\t"\r\n]|^ '), wrapped, cells)
