"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

PixelSize = Annotated[
    str | None,
    typer.Option(
        metavar="MICROMETRES",
        help="A pixel's width, for results in physical units; or one for each axis, as in 0.1,0.1,0.5.",
    ),
]
Fps = Annotated[float | None, typer.Option(help="Frames a second, for results in physical units.")]
RefineRig = Annotated[
    Path | None, typer.Option(help="Correct the pointing first, and save the better rig here.")
]
