"""Finds where the table stands among rows of cells: its header, its units and its decimal mark."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pathline.feedback import log
from pathline.formats.tables.columns import programs
from pathline.formats.tables.columns.cells import ABSENT_WORDS, is_number, marks_shown, number_in, unguarded
from pathline.formats.tables.columns.names import NUMERIC_ROLES, choose_columns, distinct, heading, role_of
from pathline.formats.tables.request import Request, quoted
from pathline.formats.units import unit_of

SAMPLE_ROWS = 400  # rows that are looked at; the header must be among them
MOST_SUBHEADERS = 3  # TrackMate puts names, short names and units below its header
MOST_COLUMNS = 16_384  # a spreadsheet's limit
# Besides units and the names of columns: what is in brackets, a rule, or a type.
_SUBHEADING = re.compile(r"[(\[].*[)\]]|[-=_:]{3,}|a\.u\.|u?int(eger|\d*)|float\d*|double|real|numeric")

Row = list[str]


class HeaderCandidate(NamedTuple):
    """A row that might be the header. The greatest is the likeliest."""

    has_data: bool
    roles: int
    width: int
    earliness: int


class Schema(NamedTuple):
    """The table's columns; `start` counts the rows above its data."""

    header: Row
    names: list[str]
    units: dict[str, str]
    start: int
    decimal: str = "."
    guarded: bool = False  # whether an apostrophe before a formula only marks it as text


class CellBatch(NamedTuple):
    """Columns of text, and each row's line in the file."""

    columns: Sequence[pa.Array]
    lines: np.ndarray


def is_blank(row: Row) -> bool:
    """Tell whether no cell holds anything."""
    return not "".join(row).strip()


def likeliest_header(rows: Sequence[Row], request: Request) -> HeaderCandidate:
    """Find the row that names most of the columns we know, above numbers; failing that, the widest."""
    best = HeaderCandidate(False, 0, 0, 0)
    for place, row in enumerate(rows):
        if is_blank(row) or len(row) > MOST_COLUMNS:
            continue
        if any(map(is_number, row)) and not request.columns and best.has_data:
            break
        roles = {} if all(map(is_number, row)) else {k: role_of(cell, request) for k, cell in enumerate(row)}
        numeric = numeric_places([cell.strip() for cell in row], request) if roles else []
        below = islice(filter(None, rows[place + 1 :]), 2 * MOST_SUBHEADERS + 2 if numeric else 0)
        has_data = any(
            len(other) > max(numeric) and any(is_number(other[k]) for k in numeric) for other in below
        )
        known = len(set(roles.values()) - {None}) + sum(roles[k] is None for k in numeric)
        found = HeaderCandidate(has_data, known, 0 if known else len(row), -place)
        best = max(best, found)
    return best


def find_schema(rows: Sequence[Row], request: Request) -> Schema:
    """Find the header and the rows of units below it. Columns with no header are called 1, 2, 3..."""
    found = likeliest_header(rows, request)
    place = -found.earliness
    if not (found.roles or found.width):
        raise request.refusal(f"no table was found; it needs a header, and at most {MOST_COLUMNS} columns")
    header = rows[place]
    if all(is_number(cell) for cell in header if cell.strip()):
        body = [row for row in rows[place:] if not is_blank(row)]
        names = None if request.columns else programs.mot_names(body)
        return Schema([], names or [str(k + 1) for k in range(len(header))], {}, place)
    names = distinct(unguarded(pa.array([cell.strip() for cell in header], pa.string())).to_pylist())
    levels = {row[0].strip(): [cell.strip() for cell in row] for row in rows[: place + 1] if row}
    if names[0] == "coords" and "bodyparts" in levels:
        names = _deeplabcut(levels, rows[place + 1 :])
    start, numeric = place + 1, numeric_places(names, request)
    units: dict[str, str] = {}
    filled = (k for k in range(start, len(rows)) if not is_blank(rows[k]))
    for below in islice(filled, MOST_SUBHEADERS if found.has_data else 0):
        if not _is_subheader(rows[below], numeric, request):
            break
        units |= {
            name: unit for name, cell in zip(names, rows[below], strict=False) if (unit := unit_of(cell))
        }
        start = below + 1
    while start < len(rows) and not rows[start]:  # a cell of several lines ends here
        start += 1
    if skipped := sum(not is_blank(row) for row in rows[:start]) - 1:
        log.info(f"{request.name}: took {skipped} row(s) around the header for titles or units.")
    _say_guesses(names, request)
    return Schema(header, names, units, start)


def numeric_places(names: Sequence[str], request: Request) -> list[int]:
    program = programs.recognise(names, request)
    coordinates = set(program.numeric if program else ())
    return [
        k for k, name in enumerate(names) if name in coordinates or role_of(name, request) in NUMERIC_ROLES
    ]


def _is_subheader(row: Row, numeric: list[int], request: Request) -> bool:
    """Tell whether a row says something about the columns.

    A row of data whose numbers are missing does not.
    """
    cells = [cell.strip() for cell in row]
    under = [cells[k] for k in numeric if k < len(cells) and cells[k]]
    if any(map(is_number, cells)) or any(cell in ABSENT_WORDS or cell.lower() == "nan" for cell in under):
        return False
    if len(cells) == 1 or cells[0].startswith("#"):  # a remark
        return True
    if all(cell in ("", "-") or unit_of(cell) for cell in cells):
        return True
    return any(unit_of(c) or role_of(c, request) or _SUBHEADING.fullmatch(c.lower()) for c in under or cells)


def _deeplabcut(levels: dict[str, Row], body: Sequence[Row]) -> list[str]:
    """Name DeepLabCut's columns. Those before the points count the frames, or name a labelled picture."""
    names = programs.deeplabcut_names(dict(levels))
    last = next((k for k, name in enumerate(names) if name), 1) - 1
    first = next((row[last] for row in body if len(row) > last and not is_blank(row)), "0")
    names[last] = "frame" if is_number(first) else "image"
    return distinct(names)


def _say_guesses(names: list[str], request: Request) -> None:
    if programs.recognise(names, request):
        return
    chosen = choose_columns(names, request).items()
    if guesses := [f"{name} for {role}" for role, name in chosen if heading(name).key != role]:
        log.info(f"{request.name}: took {', '.join(guesses)}.")


def decimal_mark(rows: Sequence[Row], schema: Schema, request: Request, semicolons: bool = False) -> str:
    """Find the mark that the coordinates show, or else the other columns. 1,234 alone shows neither."""
    if request.decimal:
        return request.decimal
    body = [row for row in rows[schema.start :] if len(row) >= len(schema.names)]
    places = numeric_places(schema.names, request)
    cells = [row[k] for row in body for k in places]
    marks = marks_shown(cells) or marks_shown(cell for row in body for cell in row)
    if len(marks) == 1:
        return marks.pop()
    commas, points = ([cell for cell in cells if mark in cell and is_number(cell)] for mark in ",.")
    if not commas and not (semicolons and points):
        return "."
    # Marks between thousands come and go with the size of the number; a fixed decimal mark does not.
    columns = ([row[k] for row in body] for k in places if role_of(schema.names[k], request) != "frame")
    steady = all(len({"," in cell or "." in cell for cell in column if cell}) < 2 for column in columns)
    if semicolons and steady and not (commas and points):
        return "," if commas else "."
    if commas and points:
        cause = f"it has both {quoted(points[0])} and {quoted(commas[0])}, so the decimal mark is unclear"
    else:
        cell = (commas or points)[0]
        cause = f"{quoted(cell)} could be {number_in(cell, ','):g} or {number_in(cell, '.'):g}"
    raise request.doubt(cause, "give the decimal mark, ',' or '.',", "--decimal ,", "decimal=','")


def batch_of(rows: dict[int, Row], schema: Schema) -> CellBatch:
    """Gather rows of the table's width, by their lines, into columns."""
    columns = zip(*rows.values(), strict=True) if rows else [()] * len(schema.names)
    return CellBatch([pa.array(column, pa.string()) for column in columns], np.array(list(rows), np.int64))


class RowCheck:
    """A filter that tells rows of data from others below a header, and counts what a warning must mention."""

    def __init__(self, schema: Schema, request: Request) -> None:
        self.schema, self.request = schema, request
        self._noted: dict[str, list[int]] = defaultdict(list)

    def data_rows(self, rows: Iterable[tuple[int, Row]]) -> Iterator[tuple[int, Row]]:
        """Yield the numbered rows that hold data, at the table's width."""
        width, names = len(self.schema.names), [name.strip() for name in self.schema.header]
        for line, row in rows:
            if is_blank(row):
                continue
            is_comment = row[0].startswith(("#", "```")) and len(row) != width
            if is_comment or [cell.strip() for cell in row] == names:
                self._noted["skipped {} comment(s) or repeated header(s)"].append(line)
            elif len(row) > width and not is_blank(row[width:]):
                if not self.request.skip_bad_rows:
                    cause = f"line {line} has {len(row)} cells but the header has {width} (unquoted commas?)"
                    raise self.request.doubt(cause, "mend it, or drop such rows", "--skip-bad-rows", "")
                self._noted["dropped {} row(s) with more cells than the header"].append(line)
            else:
                if len(row) < width and not is_blank(names[len(row) :]):
                    self._noted["{} row(s) end early, and their last cells count as empty"].append(line)
                yield line, row[:width] + [""] * (width - len(row))

    def warn(self) -> None:
        """Log what was skipped or filled up."""
        for words, lines in self._noted.items():
            log.warning(f"{self.request.name}: {words.format(len(lines))}; the first is line {lines[0]}.")
