"""`pathline learn`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def learn(
    tracks: Annotated[Path, Argument(help="Verified tracks: frame, x, y, perhaps z, and particle.")],
    output: Annotated[Path, Option("--output", "-o", help="Where to write the model, as JSON.")],
    corrections: Annotated[Path | None, Option(help="Corrections to apply to the tracks first.")] = None,
) -> None:
    """Learn a motion model from verified tracks."""
    import pathline
    from pathline.formats.output import check_output

    check_output(output, [tracks, corrections])
    pathline.learn(tracks, corrections=corrections).save(output)
