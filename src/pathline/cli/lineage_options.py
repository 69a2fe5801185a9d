"""The options for objects that divide or merge, and for label images."""

from pathlib import Path
from typing import Annotated

from typer import Option

Divisions = Annotated[bool, Option("--divisions", help="Objects may divide; adds the column parent.")]
Merges = Annotated[bool, Option("--merges", help="Objects may merge; adds the column into.")]
Labels = Annotated[bool, Option("--labels", help="The movie holds a segmenter's label images or masks.")]
Raw = Annotated[str | None, Option(help="With --labels: the movie itself, to measure brightness in.")]
Masks = Annotated[
    Path | None,
    Option(help="With --labels: write the masks numbered by track, as a .tif, or as a folder NAME_RES."),
]
