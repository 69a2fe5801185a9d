"""`pathline summary`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pathline.cli.options import Fps, PixelSize


def summary(
    tracks: Annotated[Path, Argument(help="A table of tracks.")],
    output: Annotated[Path, Option("--output", "-o", help="A row for each track.")],
    pixel_size: PixelSize = None,
    fps: Fps = None,
) -> None:
    """Measure each track: duration, distance, speed, straightness, turning, diffusion and lineage."""
    from pathline.formats.tables import check_table_output, write_table
    from pathline.pipeline.results.summary import summary

    check_table_output(output, [tracks])
    write_table(summary(tracks, pixel_size=pixel_size, fps=fps), output)
