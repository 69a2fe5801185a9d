"""`pathline overlay`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pathline.cli.movie_options import MOVIE_HELP, Axes, Channel, Series


def overlay(
    tracks: Annotated[Path, Argument(help="A table of tracks.")],
    movie: Annotated[str, Option(help=MOVIE_HELP)],
    output: Annotated[Path, Option("--output", "-o", help="The video to write: .mp4, .mov or .webm.")],
    trail: Annotated[int, Option(help="The trails' length, in frames.")] = 20,
    numbers: Annotated[bool, Option("--numbers", help="Write each object's particle beside it.")] = False,
    first: Annotated[int | None, Option(help="The first frame to show.")] = None,
    last: Annotated[int | None, Option(help="The last frame to show.")] = None,
    rate: Annotated[float | None, Option(help="Frames a second at which the video plays.")] = None,
    pixel_size: Annotated[
        str | None, Option(metavar="MICROMETRES", help="A pixel's width, for the scale bar.")
    ] = None,
    fps: Annotated[float | None, Option(help="Frames a second as filmed, for the time.")] = None,
    channel: Channel = None,
    axes: Axes = None,
    series: Series = None,
) -> None:
    """Write a video of the movie with its objects, their trails, a scale bar and the time."""
    from pathline.pages.overlay import overlay

    shown = {"trail": trail, "numbers": numbers, "first": first, "last": last, "rate": rate}
    reading = {"pixel_size": pixel_size, "fps": fps, "channel": channel, "axes": axes, "series": series}
    overlay(tracks, output, movie=movie, **shown, **reading)  # type: ignore[arg-type]
