"""`pathline detect`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pathline.cli.movie_options import MOVIE_HELP, Axes, Channel, Dark, FalseAlarms, Size


def detect(
    movie: Annotated[str, Argument(help=MOVIE_HELP)],
    output: Annotated[Path, Option("--output", "-o", help="Where to write the spots.")],
    channel: Channel = None,
    axes: Axes = None,
    false_alarms: FalseAlarms = 0.01,
    dark: Dark = None,
    size: Size = None,
) -> None:
    """Find the spots in each frame, to a fraction of a pixel."""
    import pathline
    from pathline.formats.movies import open_movie
    from pathline.formats.tables import check_table_output, write_table

    opened = open_movie(movie, channel=channel, axes=axes)
    check_table_output(output, opened.files)
    write_table(pathline.detect(opened, false_alarms=false_alarms, dark=dark, size=size), output)
