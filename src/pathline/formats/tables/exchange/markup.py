"""Holds what the XML formats share: a safe walk over elements, and rows as attributes."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import pandas as pd
from defusedxml.ElementTree import iterparse

from pathline.formats.tables.request import Request

DEEPEST = 64  # TrackMate nests six deep
DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")

Element = tuple[str, dict[str, str]]


def elements(path: Path, request: Request) -> Iterator[Element]:
    """Yield each element's tag and attributes, in the order of the file. Entities are refused."""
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


def attribute_name(column: object, reserved: Sequence[str]) -> str:
    """Spell a column's name as XML allows: what is forbidden or taken becomes _xHHHH_, as in SQL/XML."""
    name = str(column)
    unfit = r"^[^A-Za-z_]|^x(?=ml)|[^A-Za-z0-9_.-]|_(?=x[0-9A-F]{4})" + "|^." * (name in reserved)
    return re.sub(unfit, lambda match: f"_x{ord(match[0]):04X}_", name) or "_"


def column_name(attribute: str) -> str:
    """Undo `attribute_name`."""
    return re.sub(r"_x([0-9A-F]{4,5})_", lambda match: chr(int(match[1], 16)), attribute)


def attributes(table: pd.DataFrame) -> list[str]:
    """Write each row as ` name="value"` pairs, without the missing values."""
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
