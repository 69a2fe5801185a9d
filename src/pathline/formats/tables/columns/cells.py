"""Turns cells of text into numbers, where nothing is lost by it."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pathline.formats.text import MINUS_SIGNS, plain_signs

ABSENT_WORDS = ["NA", "N/A", "n/a", "#N/A", "None", "null", "NULL"]
_TRUE = ["True", "TRUE", "true"]
_FALSE = ["False", "FALSE", "false"]
_CODE = r"^\+|^-?0[0-9xX]"  # codes that only look like numbers: 007, +44, 0x1F
_LONG_CODE = r"^-?[0-9]{16,}$|^[0-9]{2,}[eE]"  # more digits than a float holds, and wells such as 12E45
_FORMULA = r"^'*[=+\-@\t\r]"  # a spreadsheet runs a cell that starts so
_GUARDED = r"^'('*[=+\-@\t\r])"  # an apostrophe before it keeps it text
_SIGNED = r"^[+-][0-9.]*$"  # a plain number needs none


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{thousands} '\u2019][0-9]{{3}})+"
    digits = rf"(?:(?:{grouped}|[0-9]+)(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return re.compile(rf"[+-]?{digits}(?:[eE][+-]?[0-9]+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def number_in(cell: str, decimal: str) -> float | None:
    """Read a number under this decimal mark, with thousands marks and typographic signs; or None."""
    text = plain_signs(unicodedata.normalize("NFKC", cell).strip())
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[^0-9eE+\-{decimal}]", "", text).replace(",", "."))


def is_number(cell: str) -> bool:
    """Tell whether the cell is a number under either decimal mark."""
    return any(number_in(cell, decimal) is not None for decimal in _NUMBER)


def marks_shown(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks without which some cell would be no number."""
    readings = ([mark for mark in _NUMBER if number_in(cell, mark) is not None] for cell in cells if cell)
    return {marks[0] for marks in readings if len(marks) == 1}


def as_numbers(cells: pa.Array, decimal: str) -> np.ndarray:
    """Parse floats, correctly rounded, with NaN for each cell that is no number."""
    if (numbers := _cast(_pointed(_blank_as_null(cells), decimal), pa.float64())) is not None:
        return np.array(numbers.to_numpy(zero_copy_only=False))
    return np.array([number_in(cell or "", decimal) for cell in cells.to_pylist()], float)


def kinds_in(cells: pa.Array, decimal: str) -> set[str]:
    """Tell what a column holds: any of blank, absent (such as NA), whole, real, flag and text."""
    kinds = set()
    for kind, words in (("blank", [""]), ("absent", ABSENT_WORDS)):
        if pc.any(found := pc.is_in(cells, pa.array(words))).as_py():
            kinds.add(kind)
            cells = cells.filter(pc.invert(found))
    return kinds | {_kind(cells, decimal)} if len(cells) else kinds


def as_column(cells: pa.Array, kinds: set[str], decimal: str) -> pd.Series:
    """Return the column in the narrowest type that holds all these kinds."""
    if kinds == {"flag"}:
        return pc.is_in(cells, pa.array(_TRUE)).to_pandas()
    if kinds & {"text", "flag"} or kinds - {"blank"} == {"absent"}:
        return _blank_as_null(cells).to_pandas()
    cells = _pointed(pc.if_else(pc.is_in(cells, pa.array(["", *ABSENT_WORDS])), None, cells), decimal)
    if "whole" in kinds and "real" not in kinds:
        nullable = None if kinds == {"whole"} else {pa.int64(): pd.Int64Dtype()}.get
        return cells.cast(pa.int64()).to_pandas(types_mapper=nullable)
    return cells.cast(pa.float64()).to_pandas()


def guarded(cells: pa.Array) -> pa.Array:
    """Put an apostrophe before whatever a spreadsheet would run as a formula."""
    risky = pc.and_not(pc.match_substring_regex(cells, _FORMULA), pc.match_substring_regex(cells, _SIGNED))
    return pc.if_else(risky, pc.utf8_replace_slice(cells, 0, 0, "'"), cells)


def unguarded(cells: pa.Array) -> pa.Array:
    """Take off the apostrophes that `guarded` adds."""
    if not pc.any(pc.starts_with(cells, "'")).as_py():
        return cells
    return pc.replace_substring_regex(cells, _GUARDED, r"\1")


def _kind(cells: pa.Array, decimal: str) -> str:
    pointed = _pointed(cells, decimal)
    for kind, numeric, codes in (
        ("whole", pa.int64(), _CODE),
        ("real", pa.float64(), f"{_CODE}|{_LONG_CODE}"),
    ):
        if _cast(pointed, numeric) is not None:
            return "text" if pc.any(pc.match_substring_regex(pointed, codes)).as_py() else kind
    return "flag" if pc.all(pc.is_in(cells, pa.array(_TRUE + _FALSE))).as_py() else "text"


def _blank_as_null(cells: pa.Array) -> pa.Array:
    blank = pc.equal(cells, "")
    return pc.if_else(blank, None, cells) if pc.any(blank).as_py() else cells


def _pointed(cells: pa.Array, decimal: str) -> pa.Array:
    """Write numbers with a hyphen and a decimal point. Other points are spoilt, so no cast takes them."""
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        cells = pc.replace_substring_regex(cells, MINUS_SIGNS, "-")
    return cells if decimal == "." else pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")


def _cast(cells: pa.Array | pa.ChunkedArray, numeric: pa.DataType) -> pa.Array | None:
    try:
        cells[:100].cast(numeric)  # a failing cast is slow, so fail on a few
        return cells.cast(numeric)
    except pa.ArrowInvalid:
        return None
