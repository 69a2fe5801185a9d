"""Makes one self-contained page from a template and its assets."""

from collections.abc import Iterable
from html import escape
from pathlib import Path
from string import Template

from pathline.errors import PathlineError
from pathline.formats.output import check_output
from pathline.formats.pages import read_asset


def check_page_output(path: str | Path, inputs: Iterable[object] = ()) -> None:
    """Refuse, before any work is done, a name that a page should not be written to."""
    check_output(path, inputs)
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise PathlineError(f"{path} will be a web page; end its name in .html.")


def title_of(source: object, title: str | None) -> str:
    """Return the given title, or else the name of the tracks' file."""
    return title or (Path(source).name if isinstance(source, str | Path) else "Tracks")


def document(name: str, title: str, **parts: str) -> str:
    """Fill the template `name`.html. The title is text; the parts are HTML already."""
    style = read_asset("base.css") + read_asset(f"{name}.css")
    body = Template(read_asset(f"{name}.html")).substitute(parts, title=escape(title))
    return Template(read_asset("page.html")).substitute(
        name=name, title=escape(title), style=style, body=body
    )
