"""Reads and writes Excel workbooks. The old .xls is only read."""

import io
import math
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

import openpyxl
import pandas as pd
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from pathline.errors import PathlineError
from pathline.formats.extras import library
from pathline.formats.tables.request import Request, quoted
from pathline.formats.tables.text import header
from pathline.formats.tables.text.header import SAMPLE_ROWS, Row
from pathline.formats.tables.text.text_table import whole_table

MOST_ROWS = 1_048_575  # Excel's limit, less the header
MOST_BYTES = 4 << 30  # unpacked
MOST_EXACT = 10**15  # Excel rounds longer integers
ICY_TITLE = "track #"

Sheet = Callable[[], Iterable[Sequence[object]]]

# openpyxl warns of styles and extensions that it would not keep; only values are read here.
warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")


def read_spreadsheet(path: Path, request: Request) -> pd.DataFrame:
    """Read the one sheet that holds a table. A formula counts as its saved value."""
    with path.open("rb") as stream:
        is_old = stream.read(2) != b"PK"
        sheets = _old_sheets(path, request) if is_old else _sheets(stream, request)
        values = _without_track_blocks(list(sheets[_choose_sheet(sheets, request)]()))
    schema = header.find_schema(list(_rows(values[:SAMPLE_ROWS], ".")), request)
    width = len(schema.names)
    # Only numbers stored as text have a decimal mark of their own.
    decimal = header.decimal_mark(list(_rows(values, None, width)), schema, request)
    rows = islice(enumerate(_rows(values, decimal, width), 1), schema.start, None)
    check = header.RowCheck(schema, request)
    batch = header.batch_of(dict(check.data_rows(rows)), schema)
    check.warn()
    return whole_table([batch], schema._replace(decimal=decimal), request)


def _sheets(stream: IO[bytes], request: Request) -> dict[str, Sheet]:
    with zipfile.ZipFile(stream) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
            raise request.refusal("the workbook unpacks to more than 4 GB; save the table as CSV")
    sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # some writers declare a wrong size, which would hide rows
    return {sheet.title: partial(sheet.iter_rows, values_only=True) for sheet in sheets}


def _old_sheets(path: Path, request: Request) -> dict[str, Sheet]:
    xlrd = library("xlrd", "xls", request.name, "an old or locked Excel workbook")
    try:
        book = xlrd.open_workbook(file_contents=path.read_bytes(), logfile=io.StringIO())
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError, struct.error, AssertionError) as error:
        raise request.refusal(
            "this workbook is locked or damaged; save it with no password, or as CSV"
        ) from error

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return (
            int(cell.value) if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer() else cell.value
        )

    def rows(sheet: Any) -> Iterator[list[object]]:
        return ([value(cell) for cell in row] for row in sheet.get_rows())

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}


def _choose_sheet(sheets: dict[str, Sheet], request: Request) -> str:
    if request.sheet is not None:
        if request.sheet not in sheets:
            raise request.refusal(f"no sheet is called {quoted(request.sheet)}; it has {', '.join(sheets)}")
        return request.sheet
    tops = {title: list(_rows(islice(sheet(), SAMPLE_ROWS), ".")) for title, sheet in sheets.items()}
    headers = {title: header.likeliest_header(top, request) for title, top in tops.items()}
    tables = [title for title, found in headers.items() if found.has_data and found.roles > 1]
    if len(tables) > 1:
        cause = f"the sheets {', '.join(map(quoted, tables))} all hold tables"
        raise request.doubt(cause, "choose one", "--sheet NAME", "")
    return max(headers, key=headers.__getitem__)


def _without_track_blocks(rows: list[Sequence[object]]) -> list[Sequence[object]]:
    """Join Icy's blocks, each with a title and a header of its own, into one table. Rows stay in place."""
    if not any(map(_is_icy_title, rows[:SAMPLE_ROWS])):
        return rows
    joined: list[Sequence[object]] = []
    track, names = None, None
    for row in rows:
        cells = list(row[2:])
        if _is_icy_title(row):
            track, cells = row[1], []
        elif cells[:1] == ["t"]:
            joined.append([] if names else (names := ["particle", "frame", *cells[1:]]))
            continue
        joined.append([track, *cells] if names and any(cell not in (None, "") for cell in cells) else [])
    if names and names[4:5] == ["z"] and not any(row[4] for row in joined if row[4:] and row is not names):
        return [[*row[:4], *row[5:]] for row in joined]  # Icy always writes a z
    return joined


def _is_icy_title(row: Sequence[object]) -> bool:
    return len(row) > 1 and row[0] == ICY_TITLE and isinstance(row[1], int | float) and not any(row[2:])


def _rows(rows: Iterable[Sequence[object]], decimal: str | None, width: int = 0) -> Iterator[Row]:
    """Yield cells as text, at least `width` to a row.

    Numbers get the given decimal mark, or are left blank.
    """
    for values in rows:
        yield [_text(value, decimal) for value in values] + [""] * (width - len(values))


def _text(value: object, decimal: str | None) -> str:
    if isinstance(value, int | float):
        return repr(value).replace(".", decimal) if decimal else ""
    return "" if value is None else str(value)


def write_spreadsheet(table: pd.DataFrame, path: Path) -> None:
    """Write one sheet. Text is stored as text, whatever it looks like, and floats with all their digits."""
    if len(table) > MOST_ROWS:
        raise PathlineError(f"A sheet holds {MOST_ROWS} rows, not {len(table)}; write CSV or Parquet.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("tracks")
    sheet.freeze_panes = "A2"
    sheet.append([_cell(sheet, str(name)) for name in table.columns])
    for row in table.astype(object).itertuples(index=False):
        sheet.append([_cell(sheet, value) for value in row])
    book.save(path)


def _cell(sheet: Any, value: object) -> object:
    if value is None or value is pd.NA or value != value:
        return None
    if isinstance(value, int) and abs(value) < MOST_EXACT:
        return value
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
    cell.data_type = "n" if isinstance(value, float) and math.isfinite(value) else "s"
    return cell
