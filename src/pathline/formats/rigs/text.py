"""The small text files in which calibrations come."""

import re
from pathlib import Path

import numpy as np

from pathline.errors import PathlineError
from pathline.formats.text import decoded, plain_signs

MOST_BYTES = 20_000_000  # a calibration with all its image points is a few megabytes


def read_text(path: Path) -> str:
    """Read the file's text, in whichever encoding an editor saved it."""
    try:
        if path.stat().st_size > MOST_BYTES:
            raise PathlineError(f"{path} is too large for a calibration; check the name.")
        raw = path.read_bytes()
    except OSError as error:
        raise PathlineError(f"{path} cannot be read: {error.strerror}; check the name.") from error
    return decoded(raw)


def numbers(text: str, path: Path) -> np.ndarray:
    """Read the finite numbers in a text, which may be parted by spaces, commas, semicolons or brackets."""
    values = []
    for word in re.findall(r"[^\s,;\[\]\"]+", plain_signs(text)):
        try:
            values.append(float(word))
        except ValueError:
            values.append(np.nan)
        if not np.isfinite(values[-1]):
            raise PathlineError(f"{path} holds {word[:30]!r} where a number belongs; correct it.")
    return np.array(values)


def exactly(text: str, count: int, path: Path) -> np.ndarray:
    """Read so many numbers, and refuse any other count."""
    values = numbers(text, path)
    if len(values) != count:
        raise PathlineError(f"{path} holds {len(values)} numbers where {count} belong; save it again.")
    return values


def number_rows(path: Path) -> np.ndarray | None:
    """Read the file as a matrix, or return None if it has words outside its comments."""
    text = re.sub("#.*", "", plain_signs(read_text(path)))
    if re.search("[A-DF-Za-df-z]", text):
        return None
    if "." not in text and re.search(r"\d,\d", text) and re.search(r"\d *[;\t]|\d +[-\d]", text):
        text = text.replace(",", ".")  # decimal commas
    rows = [numbers(line, path) for line in text.splitlines() if re.search(r"\d", line)]
    if len({len(row) for row in rows}) != 1:
        raise PathlineError(f"{path} is empty, or its rows differ in length; correct it.")
    return np.array(rows)
