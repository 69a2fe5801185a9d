"""What the XML formats share: a safe walk over elements, and rows as attributes."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import pandas as pd
from defusedxml.ElementTree import iterparse

from pathline.feedback import log
from pathline.formats.tabular.request import Request

DEEPEST = 64  # TrackMate nests six deep
DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")

Element = tuple[str, dict[str, str]]


def elements(path: Path, request: Request) -> Iterator[Element]:
    """Each element's tag and attributes, in the order of the file. Entities are refused."""
    depth = 0
    with path.open("rb") as stream:
        for event, element in iterparse(stream, events=("start", "end")):
            depth += 1 if event == "start" else -1
            if depth > DEEPEST:
                raise request.refusal(f"its elements nest over {DEEPEST} deep; give TrackMate or ISBI XML")
            if event == "start":
                yield element.tag, dict(element.attrib)
            else:
                element.clear()


def storable(table: pd.DataFrame, format_name: str, reserved: Sequence[str], text: bool) -> list[str]:
    """Those of the user's other columns that can be attributes. A warning names the rest."""
    names = [name for name in table if name not in ("frame", "x", "y", "z", "particle")]
    kept = [
        name
        for name in names
        if re.fullmatch(r"(?!xml)[A-Za-z_][A-Za-z0-9_.-]*", str(name))
        and name not in reserved
        and (text or pd.api.types.is_numeric_dtype(table[name]))
    ]
    if lost := [str(name) for name in names if name not in kept]:
        log.warning(f"{format_name} has no place for the column(s) {', '.join(lost)}; they are left out.")
    return kept


def attributes(table: pd.DataFrame) -> list[str]:
    """Each row as ` name="value"` pairs, without the missing values."""
    columns = [
        [
            "" if absent else f" {name}={_value(value)}"
            for value, absent in zip(c.tolist(), c.isna(), strict=True)
        ]
        for name, c in table.items()
    ]
    return ["".join(pairs) for pairs in zip(*columns, strict=True)]


def _value(value: object) -> str:
    if isinstance(value, int | float):
        return f'"{value}"'.replace("inf", "Infinity")  # as Java spells it
    return quoteattr(_FORBIDDEN.sub("\ufffd", str(value)))
