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
    Path | None, typer.Option(help="Fit the rig to the matches first, and save the better rig here.")
]
Volume = Annotated[
    str | None, typer.Option(metavar="X0,X1,Y0,Y1,Z0,Z1", help="For a rig: where the particles are.")
]
