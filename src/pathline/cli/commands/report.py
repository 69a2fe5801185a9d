"""`pathline report`."""

from pathlib import Path
from typing import Annotated

import typer

from pathline.cli.movie_options import Axes, Channel, Series
from pathline.cli.options import Fps, PixelSize


def report(
    tracks: Annotated[Path, typer.Argument(help="A table of tracks.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The HTML page to write.")],
    pixel_size: PixelSize = None,
    fps: Fps = None,
    movie: Annotated[Path | None, typer.Option(help="The movie, to show the objects on its frames.")] = None,
    channel: Channel = None,
    axes: Axes = None,
    series: Series = None,
) -> None:
    """Write a page of charts about the tracks, with warnings where something looks wrong."""
    from pathline.pages.report import report

    report(
        tracks, output, pixel_size=pixel_size, fps=fps, movie=movie, channel=channel, axes=axes, series=series
    )
