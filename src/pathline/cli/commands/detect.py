"""`pathline detect`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from pathline.cli.long_runs import Resume, Scheduler, Workers, long_run
from pathline.cli.movie_options import MOVIE_HELP, Axes, Channel, Dark, FalseAlarms, Size, SkipBadFrames


def detect(
    context: Context,
    movie: Annotated[str, Argument(help=MOVIE_HELP)],
    output: Annotated[Path, Option("--output", "-o", help="Where to write the spots.")],
    channel: Channel = None,
    axes: Axes = None,
    false_alarms: FalseAlarms = 0.01,
    dark: Dark = None,
    size: Size = None,
    skip_bad_frames: SkipBadFrames = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
) -> None:
    """Find the spots in each frame, to a fraction of a pixel."""
    from pathline.formats.images import open_movie
    from pathline.formats.tables import check_table_output, write_chunks
    from pathline.pipeline.tracking.detect import Search, detect_chunks

    opened = open_movie(movie, channel=channel, axes=axes)
    check_table_output(output, opened.files)
    search = Search(false_alarms, dark, size, skip_bad_frames)
    with long_run(context, output, opened.files):
        write_chunks(detect_chunks(opened, search), output)
