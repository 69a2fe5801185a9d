"""`pathline review`."""

from pathlib import Path
from typing import Annotated

import typer

from pathline.cli.movie_options import Axes, Series


def review(
    tracks: Annotated[Path, typer.Argument(help="A table of tracks.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The HTML page to write.")],
    movie: Annotated[Path | None, typer.Option(help="The movie to draw the tracks over.")] = None,
    channel: Annotated[int | None, typer.Option(help="The movie's channel, counted from 0.")] = None,
    axes: Axes = None,
    series: Series = None,
    corrections: Annotated[Path | None, typer.Option(help="Earlier corrections, to go on from.")] = None,
) -> None:
    """Write a page on which to play the tracks and correct them."""
    from pathline.pages.review import review

    review(tracks, output, movie=movie, channel=channel, axes=axes, series=series, corrections=corrections)
