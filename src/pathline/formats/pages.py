"""Reads the parts of the HTML pages, and writes a finished page."""

from importlib.resources import files
from pathlib import Path

from pathline.formats.output import replacing


def read_asset(name: str) -> str:
    """Read one of the HTML, CSS and JavaScript files that ship in pages/assets."""
    return (files("pathline") / "pages" / "assets" / name).read_text(encoding="utf-8")


def write_page(html: str, path: str | Path) -> None:
    """Write the page whole or not at all. Bytes of a file name that are not UTF-8 become question marks."""
    with replacing(path) as temporary:
        temporary.write_bytes(html.encode("utf-8", "replace"))
