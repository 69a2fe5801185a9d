"""`pathline detect`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from pathline.cli import movie_options as given
from pathline.cli.long_runs import Resume, Scheduler, Workers, long_run
from pathline.cli.options import Fps, PixelSize


def detect(
    context: Context,
    movie: Annotated[str, Argument(help=given.MOVIE_HELP)],
    output: Annotated[Path, Option("--output", "-o", help="Where to write the spots.")],
    pixel_size: PixelSize = None,
    fps: Fps = None,
    channel: given.Channel = None,
    axes: given.Axes = None,
    series: given.Series = None,
    examples: given.Examples = None,
    region: given.Region = None,
    mask: given.Mask = None,
    objects: given.Objects = None,
    dark: given.Dark = None,
    both_polarities: given.BothPolarities = False,
    size: given.Size = None,
    background: given.Background = None,
    split: given.Split = None,
    min_contrast: given.MinContrast = None,
    false_alarms: given.FalseAlarms = 0.01,
    skip_bad_frames: given.SkipBadFrames = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
) -> None:
    """Find the spots or bodies in each frame, to a fraction of a pixel."""
    from pathline.formats.images import open_movie
    from pathline.formats.tables import check_table_output, write_chunks
    from pathline.pipeline.tracking.detect import detect_chunks
    from pathline.pipeline.tracking.search import Search

    search = Search.of(locals())
    opened = open_movie(movie, channel=channel, axes=axes, series=series)
    check_table_output(output, inputs := [*opened.files, *search.files])
    with long_run(context, output, inputs):
        write_chunks(detect_chunks(opened, search, pixel_size, fps), output)
