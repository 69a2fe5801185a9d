"""`pathline track`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from pathline.cli.link_options import Corrections, MaxGap, MaxStep, Model
from pathline.cli.long_runs import Resume, Scheduler, Workers, long_run
from pathline.cli.movie_options import MOVIE_HELP, Axes, Channel, Dark, FalseAlarms, Size, SkipBadFrames
from pathline.cli.options import Fps, PixelSize, RefineRig


def track(
    context: Context,
    movies: Annotated[
        list[str], Argument(metavar="MOVIE...", help=f"{MOVIE_HELP} With --rig, one for each camera.")
    ],
    output: Annotated[Path, Option("--output", "-o", help="Where to write the tracks.")],
    rig: Annotated[Path | None, Option(help="The cameras' rig file, for tracks in 3-D.")] = None,
    refine_rig: RefineRig = None,
    report: Annotated[Path | None, Option(help="Also write a report on the tracks, as HTML.")] = None,
    pixel_size: PixelSize = None,
    fps: Fps = None,
    channel: Channel = None,
    axes: Axes = None,
    false_alarms: FalseAlarms = 0.01,
    dark: Dark = None,
    size: Size = None,
    denoise: Annotated[bool, Option("--denoise", help="Denoise the frames first.")] = False,
    model: Model = None,
    corrections: Corrections = None,
    max_step: MaxStep = None,
    max_gap: MaxGap = None,
    skip_bad_frames: SkipBadFrames = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
) -> None:
    """Follow the spots of a movie, with nothing to tune."""
    from pathline.errors import PathlineError
    from pathline.formats.output import check_distinct
    from pathline.formats.tables import check_table_output, write_chunks
    from pathline.pipeline.tracking.detect import Search
    from pathline.pipeline.tracking.track import Linking, open_in_time, track_chunks
    from pathline.tables import concatenated

    if len(movies) > 1 and rig is None:
        raise PathlineError(
            f"{movies[0]} is one of {len(movies)} movies. Give --rig if they are cameras; "
            "if they are frames, give their folder, or put the pattern in quotes."
        )
    opened = [open_in_time(movie, channel, axes) for movie in movies]
    inputs = [*(file for movie in opened for file in movie.files), rig, model, corrections]
    check_table_output(output, inputs)
    check_distinct(output, refine_rig, report)
    if report:
        from pathline.pages.document import check_page_output

        check_page_output(report, inputs)
    search, linking = (
        Search(false_alarms, dark, size, skip_bad_frames),
        Linking(model, corrections, max_step, max_gap),
    )
    with long_run(context, output, inputs):
        chunks = track_chunks(opened, rig, refine_rig, search, denoise, linking, pixel_size, fps)
        tracks = concatenated(chunks) if report else None
        write_chunks(chunks if tracks is None else [tracks], output)
    if report:
        from pathline.pages.report import report as write_report

        write_report(tracks, report, pixel_size=pixel_size, fps=fps, title=Path(movies[0]).name)
