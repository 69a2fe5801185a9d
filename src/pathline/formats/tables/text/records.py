"""Splits delimited text into records of cells. Arrow's CSV parser does all the splitting."""

import re
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from pathline.formats.tables.text.header import MOST_COLUMNS, CellBatch, Row

BLOCK_LENGTH = 1 << 22  # characters that are parsed at a time
LONGEST_RECORD = 1 << 22  # characters
_QUOTED = r'"(?:[^"]++|"")*+"'


class Records(NamedTuple):
    """The records of the usual width as columns, and the others as rows, each with its first line."""

    usual: CellBatch
    others: dict[int, Row]


def line_count(text: str) -> int:
    """Count the line ends, of any system."""
    return text.count("\n") + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)


def blocks(stream: IO[str], separator: str, padded: bool, line: int) -> Iterator[tuple[int, str]]:
    """Yield the rest of the stream in whole records, each block with the number of its first line."""
    while raw := _whole_lines(stream, BLOCK_LENGTH):
        limit = len(raw) + LONGEST_RECORD
        while (
            at := unmatched_quote(text := unpadded(raw, separator) if padded else raw, separator)
        ) is not None:
            if len(raw) > limit or not (more := _whole_lines(stream, BLOCK_LENGTH)):
                raise ValueError(f"a quotation mark is unmatched in line {line + line_count(text[:at])}")
            raw += more
        yield line, text
        line += line_count(text)


def _whole_lines(stream: IO[str], length: int) -> str:
    start, rest = stream.read(length), stream.readline(LONGEST_RECORD)
    if len(rest) == LONGEST_RECORD:
        raise ValueError(f"a line is longer than {LONGEST_RECORD} characters")
    return start + rest


def unmatched_quote(text: str, separator: str) -> int | None:
    """Find the first quotation mark that opens a cell and would swallow the lines below it."""
    if '"' not in text:
        return None
    within = f"[^{separator}\r\n]"
    closed = rf'{_QUOTED}(?!{within})|"(?:[^"\r\n]|"")*+"'
    sound = re.match(rf'(?:[^"]++|(?<={within})"|{closed})*+', text)
    return sound.end() if sound and sound.end() < len(text) else None


def unpadded(text: str, separator: str) -> str:
    """Remove the spaces around cells. Where spaces are the separator, one is left between two cells."""
    text = text.replace("\t", " ") if separator == " " else text
    gap = " " if separator == "\t" else "[ \t]"
    leading, trailing = f"(?<![^{separator.strip(' ')}\r\n]){gap}+", f"(?<!{gap}){gap}+(?![^{separator}\r\n])"
    if '"' not in text:
        return re.sub(f"{leading}|{trailing}", "", text)
    return re.sub(rf"((?<![^\s{separator}]){_QUOTED})|{leading}|{trailing}", r"\1", text)


def parsed(text: str, separator: str, width: int, line: int = 0) -> Records:
    """Split text with no unmatched quote, which begins at that line. An empty line has empty cells."""
    table, odd = _table(text, separator, width)
    places = np.array([row.number - 1 for row in odd], np.int64)
    is_usual = np.ones(len(table) + len(odd), bool)
    is_usual[places] = False
    spans = np.ones(len(is_usual), np.int64)
    if '"' in text and line_count(text) + (text[-1] not in "\r\n") > len(spans):
        spans[places] += np.array([line_count(row.text) for row in odd], np.int64)
        spans[is_usual] += sum(pc.count_substring_regex(c, "\r\n?|\n").to_numpy() for c in table.columns)
    lines = line + np.cumsum(spans) - spans
    usual = CellBatch([column.combine_chunks() for column in table.columns], lines[is_usual])
    return Records(usual, dict(zip(lines[places].tolist(), _rows(odd, separator), strict=True)))


def rows_of(text: str, separator: str) -> dict[int, Row]:
    """Return every record by its first line, from 0, whatever its width."""
    usual, others = parsed(text, separator, 1)
    single = {
        line: [cell] for line, cell in zip(usual.lines.tolist(), usual.columns[0].to_pylist(), strict=True)
    }
    return dict(sorted((single | others).items()))


def _table(text: str, separator: str, width: int) -> tuple[pa.Table, list[csv.InvalidRow]]:
    """Return the records of that width, and the text of the others."""
    names, odd = [str(place) for place in range(width)], []

    def set_aside(row: csv.InvalidRow) -> str:
        odd.append(row)
        return "skip"

    data = text.encode() or b"\n"
    table = csv.read_csv(
        pa.BufferReader(data),
        csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=b'"' in data,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    return table, odd


def _rows(odd: list[csv.InvalidRow], separator: str) -> list[Row]:
    """Split records of any widths. Arrow wants one width, so they are filled up to a power of two."""
    # Of a row that is far too wide for any table, only the count of cells matters.
    rows = [["?"] * row.actual_columns if row.actual_columns > 2 * MOST_COLUMNS else [] for row in odd]
    groups: dict[int, list[int]] = {}
    for k, row in enumerate(odd):
        if not rows[k]:
            groups.setdefault(1 << (row.actual_columns - 1).bit_length(), []).append(k)
    for width, members in groups.items():
        text = "".join(odd[k].text + separator * (width - odd[k].actual_columns) + "\n" for k in members)
        columns = (column.to_pylist() for column in _table(text, separator, width)[0].columns)
        for k, cells in zip(members, zip(*columns, strict=True), strict=True):
            rows[k] = list(cells[: odd[k].actual_columns])
    return rows
