"""CSV and its kin, read however they were saved.

A regular file is parsed by Arrow. Any irregularity sends it to Python's csv module, which is slower but
copes with more and knows line numbers.
"""

import codecs
import csv
import gzip
import io
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple, TypeVar

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.tables.columns import programs
from pathline.formats.tables.columns.names import NUMERIC_ROLES, needed, role_of
from pathline.formats.tables.columns.standard import needs_all_rows
from pathline.formats.tables.request import Request
from pathline.formats.tables.text import header
from pathline.formats.tables.text.header import SAMPLE_ROWS, Batch, Row, Schema
from pathline.formats.tables.text.text_table import Kinds, numeric_columns, survey, typed_table, whole_table

T = TypeVar("T")
SEPARATORS = ",;\t| "
BLOCK_BYTES = 1 << 22
LONGEST_LINE = 1 << 22  # characters
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


class TextFile(NamedTuple):
    """A delimited file, and how to take it apart. `regular` says that Arrow may be tried."""

    path: Path
    encoding: str
    separator: str
    padded: bool
    regular: bool
    schema: Schema


def read_delimited(path: Path, request: Request) -> pd.DataFrame:
    """The whole file as a standard table."""
    file = _inspect(path, request)
    return _either_way(file, request, lambda batches: whole_table(batches(), file.schema, request))


def delimited_chunks(path: Path, request: Request) -> Iterator[pd.DataFrame]:
    """The file in pieces. A first pass checks every row and settles each column's type."""
    file = _inspect(path, request)

    def first_pass(batches: Callable[[], Iterable[Batch]]) -> Iterable[pd.DataFrame]:
        kinds: Kinds = {}
        shapes, complete = set(), True
        for batch in batches():
            found = survey(batch, file.schema, request)
            kinds = {name: found[name] | kinds.get(name, set()) for name in found}
            part = typed_table(batch, found, file.schema, request)
            shapes.add("z" in part)
            complete &= not any({"blank", "absent"} & found.get(name, set()) for name in ids)
        if len(shapes) > 1 or not complete:
            return [whole_table(batches(), file.schema, request)]
        return (typed_table(batch, kinds, file.schema, request) for batch in batches())

    ids = [name for name in file.schema.names if role_of(name, request) == "particle"]
    if needs_all_rows(file.schema.names, request):
        yield _either_way(file, request, lambda batches: whole_table(batches(), file.schema, request))
    else:
        yield from _either_way(file, request, first_pass)


def _either_way(file: TextFile, request: Request, work: Callable[[Callable[[], Iterable[Batch]]], T]) -> T:
    if file.regular:
        try:
            return work(lambda: _arrow_batches(file, request))
        except (pa.ArrowInvalid, PathlineError):
            pass
    return work(lambda: header.batches_of(_numbered_rows(file), file.schema, request))


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as stream:
        compressed = stream.read(2) == b"\x1f\x8b"
    return gzip.open(path) if compressed else path.open("rb")  # type: ignore[return-value]


def _encoding(path: Path, request: Request) -> str:
    """By the user's word, a byte-order mark or the zero bytes of UTF-16; else UTF-8 if it fits."""
    with _open(path) as stream:
        head = stream.read(4096)
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        if request.encoding:
            return request.encoding
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
            return "utf-16-le" if odd > even else "utf-16-be"
        if even or odd:
            raise request.refusal("this is not a table; give CSV, Parquet, Excel, HDF5, XML, GEFF or ptv_is")
    if _decodes(path, "utf-8"):
        return "utf-8"
    encoding = "cp1252" if _decodes(path, "cp1252") else "latin-1"
    log.warning(
        f"{request.name} is not UTF-8, and was read as {encoding}. The numbers are safe; "
        "if the text looks wrong, name the code page with `pathline convert --encoding`."
    )
    return encoding


def _decodes(path: Path, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        with _open(path) as stream:
            while block := stream.read(BLOCK_BYTES):
                decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _lines(path: Path, encoding: str) -> Iterator[str]:
    with io.TextIOWrapper(_open(path), encoding, newline="") as stream:
        while line := stream.readline(LONGEST_LINE):
            if len(line) == LONGEST_LINE:
                raise csv.Error(f"a line is longer than {LONGEST_LINE} characters")
            yield line


def _cells(line: str, separator: str) -> Row:
    """One line's cells. ThunderSTORM's header may be quoted whole, and NumPy's starts with a hash."""
    line = line.strip() if separator == " " else line.rstrip("\r\n")
    try:
        row = next(csv.reader([line.removeprefix("# ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return _cells(row[0], separator) if len(row) == 1 and separator in row[0] and '""' in line else row


def _records(lines: list[str], separator: str) -> list[Row]:
    """A row for each line. A record whose quoted cell runs over several lines leaves the later ones empty."""
    rows: list[Row] = []
    while (start := len(rows)) < len(lines):
        span = 1
        if lines[start].count('"') % 2:
            reader = csv.reader(lines[start:], delimiter=separator, strict=True)
            with suppress(csv.Error):
                next(reader)
                span = reader.line_num
        rows += [_cells("".join(lines[start : start + span]), separator), *[[]] * (span - 1)]
    return rows


def _inspect(path: Path, request: Request) -> TextFile:
    encoding = _encoding(path, request)
    lines = list(islice(_lines(path, encoding), SAMPLE_ROWS))
    if not "".join(lines).strip():
        raise request.refusal("the file is empty; export the table again")
    declared = re.fullmatch(r'"?sep=([,;\t|])"?\s*', lines[0], re.IGNORECASE)
    marks = declared[1] if declared else [mark for mark in SEPARATORS if mark in "".join(lines)] or ","
    samples = {mark: _records(lines, mark) for mark in marks}

    def rank(mark: str) -> tuple[bool, int, bool, int]:
        found = header.likeliest_header(samples[mark], request)
        return found.has_data, found.roles, found.width > 1 and mark != " ", found.width

    separator = max(samples, key=rank)
    rows = samples[separator]
    schema = header.find_schema(rows, request)
    if not any(re.search(r"\d[.,]\d", cell) for row in rows[schema.start :] for cell in row):
        rows = rows + _rows_with_fractions(path, encoding, separator)
    decimal = header.decimal_mark(rows, schema, request, separator == ";")
    schema = schema._replace(decimal=decimal, guarded=True)
    body = [line for line in lines[schema.start :] if line.strip()]
    places = header.numeric_places(schema.names, request)
    places += [k for k, name in enumerate(schema.names) if role_of(name, request)]
    padded = separator == " " or any(_is_padded(line, separator, places) for line in body)
    # Arrow's rows are trusted only where a blank one would fail a check.
    lenient = request.skip_bad_rows or not set(needed(schema.names, request)) & set(NUMERIC_ROLES)
    lenient = lenient or bool(programs.recognise(schema.names, request))
    regular = encoding.startswith("utf-8") and bool(body) and not (padded or lenient)
    return TextFile(path, encoding, separator, padded, regular, schema)


def _rows_with_fractions(path: Path, encoding: str, separator: str) -> list[Row]:
    """A file that starts with whole numbers may show its decimal mark only later."""
    fraction = re.compile(r'\d\.\d|"[^"]*\d,\d' if separator == "," else r"\d[.,]\d")
    found = filter(fraction.search, islice(_lines(path, encoding), SAMPLE_ROWS, None))
    return [_cells(line, separator) for line in islice(found, SAMPLE_ROWS)]


def _is_padded(line: str, separator: str, places: list[int]) -> bool:
    """Spaces around a coordinate show that the file's spaces are for the eye, and belong to no cell."""
    cells = re.sub(r'"[^"]*"', '""', line.rstrip("\r\n")).split(separator)
    return any("" != cells[k].strip() != cells[k] for k in places if k < len(cells))


def _arrow_batches(file: TextFile, request: Request) -> Iterator[Batch]:
    names, numeric = file.schema.names, numeric_columns(file.schema, request)
    types = {name: pa.float64() if name in numeric else pa.string() for name in names}
    above = "".join(islice(_lines(file.path, "utf-8"), file.schema.start)).encode()
    with _open(file.path) as stream:
        stream.seek(len(above))
        while block := stream.read(BLOCK_BYTES):
            block += stream.readline(LONGEST_LINE)
            if (b'"' in block and block.count(b'"') % 2) or (not block.endswith(b"\n") and stream.read(1)):
                raise pa.ArrowInvalid("a row runs over the end of the block")
            table = arrow_csv.read_csv(
                pa.BufferReader(block),
                arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
                arrow_csv.ParseOptions(delimiter=file.separator, newlines_in_values=b'"' in block),
                arrow_csv.ConvertOptions(column_types=types, decimal_point=file.schema.decimal),
            )
            yield Batch([column.combine_chunks() for column in table.columns], None)


def _numbered_rows(file: TextFile) -> Iterator[tuple[int, Row]]:
    lines: Iterable[str] = islice(_lines(file.path, file.encoding), file.schema.start, None)
    if file.separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=file.separator, skipinitialspace=file.padded, strict=not file.padded)
    try:
        for row in reader:
            yield file.schema.start + reader.line_num, [cell.strip() for cell in row] if file.padded else row
    except csv.Error as error:
        raise csv.Error(
            f"a quotation mark is unmatched by line {file.schema.start + reader.line_num}"
        ) from error
