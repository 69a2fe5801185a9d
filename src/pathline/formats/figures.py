"""Writes Matplotlib's figures."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from pathline.errors import PathlineError
from pathline.formats.output import check_output, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def check_figure_output(path: str | Path, inputs: Iterable[object] = ()) -> None:
    """Refuse, before any work is done, a name that a figure should not be written to."""
    check_output(path, inputs)
    if Path(path).suffix.lower() not in SUFFIXES:
        raise PathlineError(f"{path} will be a picture; end its name in one of {', '.join(SUFFIXES)}.")


def write_figure(figure: "Figure", path: str | Path) -> None:
    """Write the figure whole or not at all, in the format that the name's ending asks for."""
    check_figure_output(path)
    with replacing(path) as temporary:
        figure.savefig(temporary)
