"""Excel workbooks (.xlsx)."""

import math
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl
import pandas as pd
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from pathline.errors import PathlineError
from pathline.formats.tables import header
from pathline.formats.tables.header import SAMPLE_ROWS, Row
from pathline.formats.tables.request import Request, quoted
from pathline.formats.tables.text_table import whole_table

MOST_ROWS = 1_048_575  # Excel's limit, less the header
MOST_BYTES = 4 << 30  # unpacked
MOST_EXACT = 10**15  # Excel rounds longer integers

# openpyxl warns of styles and extensions that it would not keep; only values are read here.
warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")


def read_spreadsheet(path: Path, request: Request) -> pd.DataFrame:
    """The one sheet that holds a table. A formula counts as its saved value."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
            raise request.refusal("the workbook unpacks to more than 4 GB; save the table as CSV")
    with path.open("rb") as stream:
        sheet = _choose_sheet(openpyxl.load_workbook(stream, read_only=True, data_only=True), request)
        values = list(sheet.iter_rows(values_only=True))
    schema = header.find_schema(list(_rows(values[:SAMPLE_ROWS], ".")), request)
    width = len(schema.names)
    # Only numbers stored as text have a decimal mark of their own.
    decimal = header.decimal_mark(list(_rows(values, None, width)), schema, request)
    rows = islice(enumerate(_rows(values, decimal, width), 1), schema.start, None)
    return whole_table(header.batches_of(rows, schema, request), schema._replace(decimal=decimal), request)


def _choose_sheet(book: Any, request: Request) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some writers declare a wrong size, which would hide rows
    if request.sheet is not None:
        if request.sheet not in sheets:
            raise request.refusal(f"no sheet is called {quoted(request.sheet)}; it has {', '.join(sheets)}")
        return sheets[request.sheet]
    tops = {title: sheet.iter_rows(max_row=SAMPLE_ROWS, values_only=True) for title, sheet in sheets.items()}
    headers = {title: header.likeliest_header(list(_rows(top, ".")), request) for title, top in tops.items()}
    tables = [title for title, found in headers.items() if found.has_data and found.roles > 1]
    if len(tables) > 1:
        cause = f"the sheets {', '.join(map(quoted, tables))} all hold tables"
        raise request.doubt(cause, "choose one", "--sheet NAME", "")
    return sheets[max(headers, key=headers.__getitem__)]


def _rows(rows: Iterable[Sequence[object]], decimal: str | None, width: int = 0) -> Iterator[Row]:
    """Cells as text, at least `width` to a row. Numbers get the given decimal mark, or are left blank."""
    for values in rows:
        yield [_text(value, decimal) for value in values] + [""] * (width - len(values))


def _text(value: object, decimal: str | None) -> str:
    if isinstance(value, int | float):
        return repr(value).replace(".", decimal) if decimal else ""
    return "" if value is None else str(value)


def write_spreadsheet(table: pd.DataFrame, path: Path) -> None:
    """One sheet. Text is stored as text, whatever it looks like, and floats with all their digits."""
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
