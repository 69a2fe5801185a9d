"""The options of the commands that link."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

Model = Annotated[Path | None, Option(help="A model from --save-model or `pathline learn`.")]
Corrections = Annotated[Path | None, Option(help="Corrections from the review page.")]
MaxStep = Annotated[float | None, Option(help="The farthest a particle moves in a frame.")]
MaxGap = Annotated[int | None, Option(help="The most frames a track may skip.")]


@dataclass
class LinkFlags:
    """The flags for `LinkOptions`, and for the columns and rows that may be added to tracks."""

    model: Model = None
    corrections: Corrections = None
    max_step: MaxStep = None
    max_gap: MaxGap = None
    smooth: Annotated[
        bool, Option("--smooth", help="Add smoothed positions, velocities and accelerations.")
    ] = False
    fill_gaps: Annotated[bool, Option("--fill-gaps", help="Add flagged rows where tracks skip frames.")] = (
        False
    )
    divisions: Annotated[bool, Option("--divisions", help="Objects may divide; adds the column parent.")] = (
        False
    )
    merges: Annotated[bool, Option("--merges", help="Objects may merge; adds the column into.")] = False


@dataclass
class ModelFlags:
    """The flag that keeps what was learned."""

    save_model: Annotated[Path | None, Option(help="Write the detector and the motion, for --model.")] = None
