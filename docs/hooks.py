"""Makes a site of pages that are written to be read in the repository. mkdocs.yml names this file."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import pathline

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
GUESTS = {ROOT / "CONTRIBUTING.md": "contributing.md"}  # pages from outside docs/
LINK = re.compile(r"\[([^\]]*)\]\((?!https?:)([^)#]+)(#[^)]*)?\)")
EQUATION = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', re.S)
ITEM = re.compile(r"(?:[-*]|\d+\.) ")


def on_files(files, config):
    """Add the guests and the API reference, and give every page a place in the navigation."""
    for path, name in GUESTS.items():
        text = path.read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, name, content=text))
    entries = "".join(f"::: pathline.{name}\n\n" for name in sorted(pathline.__all__, key=str.swapcase))
    head = (
        "# API reference\n\nThe examples assume `numpy as np`, `pandas as pd` and `from pathline import *`."
    )
    files.append(File.generated(config, "reference.md", content=f"{head}\n\n{entries}"))

    sections = {title.lower(): pages for entry in config.nav for title, pages in entry.items()}
    placed = {page for pages in sections.values() for page in ([pages] if isinstance(pages, str) else pages)}
    for page in sorted({file.src_uri for file in files.documentation_pages()} - placed):
        sections.get(page.partition("/")[0], sections["guide"]).append(page)
    return files


def on_page_markdown(markdown, page, **_):
    """Follow a forge's Markdown where Python's differs, and keep links within the site."""
    here = Path(page.file.src_uri).parent

    def relinked(link):
        target = (DOCS / here / link[2]).resolve()
        if target in GUESTS:
            return f"[{link[1]}]({'../' * len(here.parts)}{GUESTS[target]}{link[3] or ''})"
        return link[1] if target.exists() and not target.is_relative_to(DOCS) else link[0]

    parts = re.split(r"(^```.*?^```)", markdown, flags=re.S | re.M)
    parts[::2] = [_spaced(LINK.sub(relinked, prose)) for prose in parts[::2]]
    return "".join(parts)


def on_page_content(content, **_):
    """Typeset the equations as MathML, which a browser shows with no script and no network."""

    def typeset(equation):
        math = convert(html.unescape(equation[2]), display="block" if equation[1] == "[" else "inline")
        return math.replace('display="block"', 'display="block" style="padding: 0.5em 0"')  # or it scrolls

    return EQUATION.sub(typeset, content)


def _spaced(prose):
    """Python's Markdown wants a blank line before a list or a table, and four spaces before an inner list."""
    lines, block = [], None
    for line in prose.split("\n"):
        kind = "list" if ITEM.match(line) else "table" if line.startswith("|") else None
        if kind and block not in (None, kind):
            lines.append("")
        if block == "list" and re.match(f" {{2,3}}{ITEM.pattern}", line):
            line = "    " + line.lstrip()
        block = (kind or block or "text") if line.strip() else None
        lines.append(line)
    return "\n".join(lines)
