"""The options of the commands that link."""

from pathlib import Path
from typing import Annotated

from typer import Option

Model = Annotated[Path | None, Option(help="A motion model from `pathline learn`.")]
Corrections = Annotated[Path | None, Option(help="Corrections from the review page.")]
MaxStep = Annotated[float | None, Option(help="The farthest a particle moves in a frame.")]
MaxGap = Annotated[int | None, Option(help="The most frames a track may skip.")]
