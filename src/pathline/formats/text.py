"""Turns the bytes of a user's text file into text."""

import math
import re

from charset_normalizer import CharsetMatch, from_bytes

# Files of numbers hold too few letters to tell other code pages apart, so the user must name those.
# Latin-1 decodes any bytes.
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
MINUS_SIGNS = "[\u2212\u2010-\u2013\ufe63\uff0d]"  # the minus, and the dashes that editors put for it


def encoding_of(data: bytes) -> str:
    """Return the name of the codec that reads these bytes. Valid UTF-8 is UTF-8, however odd its text."""
    matches = from_bytes(data, cp_isolation=ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    best = min(matches, key=_oddness)
    return "utf-8-sig" if "utf_8" in best.could_be_from_charset else best.encoding


def _oddness(match: CharsetMatch) -> tuple[bool, bool, bool]:
    """Rank the readings that the library found. It ranks by how like prose they are, and tables are not."""
    return (
        "\0" in str(match),
        "utf_8" not in match.could_be_from_charset,
        match.encoding.startswith("utf_16_"),
    )


def decoded(data: bytes) -> str:
    """Return the text, in whichever encoding an editor saved it."""
    return data.decode(encoding_of(data))


def plain_signs(text: str) -> str:
    """Replace a typographic minus before each number by a hyphen."""
    return re.sub(rf"{MINUS_SIGNS}(?=[.,]?\d)", "-", text)
