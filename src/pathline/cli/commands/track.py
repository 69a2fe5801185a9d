"""`pathline track`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from pathline.cli import movie_options as given
from pathline.cli.lineage_options import Divisions, Labels, Masks, Merges, Raw
from pathline.cli.link_options import Corrections, MaxGap, MaxStep, Model
from pathline.cli.long_runs import Resume, Scheduler, Workers, long_run
from pathline.cli.options import Fps, PixelSize, RefineRig


def track(
    context: Context,
    movies: Annotated[
        list[str], Argument(metavar="MOVIE...", help=f"{given.MOVIE_HELP} With --rig, one for each camera.")
    ],
    output: Annotated[Path, Option("--output", "-o", help="Where to write the tracks.")],
    rig: Annotated[Path | None, Option(help="The cameras' rig file, for tracks in 3-D.")] = None,
    refine_rig: RefineRig = None,
    dense: Annotated[
        bool | None,
        Option(
            help="With --rig: fit particles in the pictures, or match spots. Crowding decides if not given."
        ),
    ] = None,
    report: Annotated[Path | None, Option(help="Also write a report on the tracks, as HTML.")] = None,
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
    denoise: Annotated[bool, Option("--denoise", help="Denoise the frames first.")] = False,
    model: Model = None,
    corrections: Corrections = None,
    max_step: MaxStep = None,
    max_gap: MaxGap = None,
    smooth: Annotated[bool, Option("--smooth", help="Add smoothed positions and velocities.")] = False,
    fill_gaps: Annotated[
        bool, Option("--fill-gaps", help="Add rows for the frames that tracks skip.")
    ] = False,
    divisions: Divisions = False,
    merges: Merges = False,
    labels: Labels = False,
    raw: Raw = None,
    masks: Masks = None,
    skip_bad_frames: given.SkipBadFrames = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
) -> None:
    """Follow the spots or bodies of a movie, with nothing to tune."""
    from pathline.errors import PathlineError
    from pathline.formats.output import check_distinct
    from pathline.formats.tables import check_table_output
    from pathline.pipeline.tracking.job import Job
    from pathline.pipeline.tracking.written import write_tracks

    if len(movies) > 1 and rig is None:
        raise PathlineError(
            f"{movies[0]} is one of {len(movies)} movies. Give --rig if they are cameras; "
            "if they are frames, give their folder, or put the pattern in quotes."
        )
    job = Job.of(locals())
    opened = job.opened(movies, channel, axes, series)
    inputs = job.inputs(opened)
    check_table_output(output, inputs)
    check_distinct(output, refine_rig, report, masks)
    if report:
        from pathline.pages.document import check_page_output

        check_page_output(report, inputs)
    with long_run(context, output, inputs):
        written = write_tracks(opened, job, output)
    if report:
        from pathline.pages.report import write_report
        from pathline.pipeline.results.surveyed import Surveyed

        write_report(Surveyed(*written), report, Path(movies[0]).name, None if rig else opened[0])
