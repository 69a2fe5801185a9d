"""Reads CSV and its kin, however they were saved."""

import gzip
import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pathline.feedback import log
from pathline.formats.tables.columns.names import role_of
from pathline.formats.tables.columns.standard import needs_all_rows
from pathline.formats.tables.request import Request
from pathline.formats.tables.text import header, records
from pathline.formats.tables.text.header import SAMPLE_ROWS, CellBatch, Row, RowCheck, Schema
from pathline.formats.tables.text.text_table import Kinds, survey, typed_table, whole_table
from pathline.formats.text import encoding_of

SEPARATORS = ",;\t| "
SAMPLE_BYTES = 1 << 16  # from which the encoding is told


class TextFile(NamedTuple):
    """A delimited file, and how to take it apart."""

    path: Path
    encoding: str
    separator: str
    padded: bool  # whether spaces around a cell are only for the eye
    schema: Schema


def read_delimited(path: Path, request: Request) -> pd.DataFrame:
    """Read the whole file as a standard table."""
    file = _inspect(path, request)
    return whole_table(_batches(file, request), file.schema, request)


def delimited_chunks(path: Path, request: Request) -> Iterator[pd.DataFrame]:
    """Read the file in pieces. A first pass checks every row and settles each column's type."""
    file = _inspect(path, request)
    if needs_all_rows(file.schema.names, request):
        yield whole_table(_batches(file, request), file.schema, request)
        return
    ids = [name for name in file.schema.names if role_of(name, request) == "particle"]
    kinds: Kinds = {}
    has_z = set()
    for batch in _batches(file, request):
        found = survey(batch, file.schema, request)
        kinds = {name: found[name] | kinds.get(name, set()) for name in found}
        has_z.add("z" in typed_table(batch, found, file.schema, request))
    batches = _batches(file, request, warn=False)
    if len(has_z) > 1 or any({"blank", "absent"} & kinds.get(name, set()) for name in ids):
        yield whole_table(batches, file.schema, request)
    else:
        yield from (typed_table(batch, kinds, file.schema, request) for batch in batches)


def _batches(file: TextFile, request: Request, warn: bool = True) -> Iterator[CellBatch]:
    """Yield the rows below the header, in at least one batch."""
    schema, check, is_empty = file.schema, RowCheck(file.schema, request), True
    with _text(file.path, file.encoding) as stream:
        for _ in range(schema.start):
            stream.readline()
        for line, text in records.blocks(stream, file.separator, file.padded, schema.start + 1):
            batch = _data_rows(records.parsed(text, file.separator, len(schema.names), line), check)
            if len(batch.lines):
                is_empty = False
                yield batch
    if is_empty:
        yield header.batch_of({}, schema)
    if warn:
        check.warn()


def _data_rows(found: records.Records, check: RowCheck) -> CellBatch:
    """Check the rows of another width, and those that one cell shows might be blank or a header."""
    (columns, lines), schema = found.usual, check.schema
    place = next(iter(header.numeric_places(schema.names, check.request)), 0)
    telltales = pa.array(["", *(name.strip() for name in schema.header[place : place + 1])])
    doubtful = pc.is_in(pc.utf8_trim_whitespace(columns[place]), telltales).to_numpy(zero_copy_only=False)
    if not (found.others or doubtful.any()):
        return found.usual
    cells = zip(*(column.filter(doubtful).to_pylist() for column in columns), strict=True)
    rows = found.others | dict(zip(lines[doubtful].tolist(), map(list, cells), strict=True))
    kept = header.batch_of(dict(check.data_rows(sorted(rows.items()))), schema)
    lines = np.concatenate([lines[~doubtful], kept.lines])
    order = np.argsort(lines, kind="stable")
    joined = (pa.concat_arrays([a.filter(~doubtful), b]) for a, b in zip(columns, kept.columns, strict=True))
    return CellBatch([column.take(order) for column in joined], lines[order])


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as stream:
        compressed = stream.read(2) == b"\x1f\x8b"
    return gzip.open(path) if compressed else path.open("rb")  # type: ignore[return-value]


def _text(path: Path, encoding: str) -> IO[str]:
    return io.TextIOWrapper(_open(path), encoding, newline="")


def _encoding(path: Path, request: Request) -> str:
    """Tell the encoding from the first stretch of the file that is more than ASCII."""
    with _open(path) as stream:
        stretches = iter(partial(stream.read, SAMPLE_BYTES), b"")
        sample = next((data for data in stretches if not data.isascii() or b"\0" in data), b"")
        while not sample[-1:].isascii() and (rest := stream.read(4)):  # it must not end within a letter
            sample += rest
    encoding = encoding_of(sample)
    if not encoding.startswith("utf") and b"\0" not in sample:
        log.warning(
            f"{request.name} is not UTF-8, and was read as {encoding}. The numbers are safe; "
            "if the text looks wrong, name the code page with `pathline convert --encoding`."
        )
    return encoding


def _lines(path: Path, encoding: str) -> Iterator[str]:
    """Yield the file's lines, with their ends."""
    with _text(path, encoding) as stream:
        while line := stream.readline(records.LONGEST_RECORD):
            if len(line) == records.LONGEST_RECORD:
                raise ValueError(f"a line is longer than {records.LONGEST_RECORD} characters")
            yield line


def _sample_rows(lines: list[str], separator: str) -> list[Row]:
    """Return a row for each line. A record that runs over several lines leaves the later ones empty.

    A title may hold a lone quotation mark, NumPy's header starts with a hash, and ThunderSTORM's may be
    quoted whole.
    """
    text = records.unpadded("".join(line.removeprefix("# ") for line in lines), separator)
    while (at := records.unmatched_quote(text, separator)) is not None:
        text = f"{text[:at]}'{text[at + 1 :]}"
    found = records.rows_of(text, separator)
    rows = [row if (row := found.get(line, [])) != [""] else [] for line in range(len(lines))]
    return [
        _sample_rows(row, separator)[0] if len(row) == 1 and separator in row[0] and '""' in line else row
        for row, line in zip(rows, lines, strict=True)
    ]


def _inspect(path: Path, request: Request) -> TextFile:
    encoding = request.encoding or _encoding(path, request)
    lines = list(islice(_lines(path, encoding), SAMPLE_ROWS))
    if not (sample := "".join(lines)).strip():
        raise request.refusal("the file is empty; export the table again")
    if "\0" in sample:
        raise request.refusal("this is not a table; give CSV, Parquet, Excel, HDF5, XML, GEFF or ptv_is")
    declared = re.fullmatch(r'"?sep=([,;\t|])"?\s*', lines[0], re.IGNORECASE)
    marks = declared[1] if declared else [mark for mark in SEPARATORS if mark in sample] or ","
    samples = {mark: _sample_rows(lines, mark) for mark in marks}

    def rank(mark: str) -> tuple[bool, int, bool, int]:
        found = header.likeliest_header(samples[mark], request)
        return found.has_data, found.roles, found.width > 1 and mark != " ", found.width

    separator = max(samples, key=rank)
    rows = samples[separator]
    schema = header.find_schema(rows, request)
    if not any(re.search(r"\d[.,]\d", cell) for row in rows[schema.start :] for cell in row):
        rows = rows + _rows_with_fractions(path, encoding, separator)
    decimal = header.decimal_mark(rows, schema, request, separator == ";")
    places = header.numeric_places(schema.names, request)
    places += [k for k, name in enumerate(schema.names) if role_of(name, request)]
    padded = separator == " " or any(_is_padded(line, separator, places) for line in lines[schema.start :])
    return TextFile(path, encoding, separator, padded, schema._replace(decimal=decimal, guarded=True))


def _rows_with_fractions(path: Path, encoding: str, separator: str) -> list[Row]:
    """Find the rows that show the decimal mark of a file which starts with whole numbers."""
    fraction = re.compile(r'\d\.\d|"[^"]*\d,\d' if separator == "," else r"\d[.,]\d")
    found = filter(fraction.search, islice(_lines(path, encoding), SAMPLE_ROWS, None))
    return _sample_rows(list(islice(found, SAMPLE_ROWS)), separator)


def _is_padded(line: str, separator: str, places: list[int]) -> bool:
    """Tell whether a coordinate has spaces around it, which then belong to no cell of the file."""
    cells = re.sub(r'"[^"]*"', '""', line.rstrip("\r\n")).split(separator)
    return any("" != cells[k].strip() != cells[k] for k in places if k < len(cells))
