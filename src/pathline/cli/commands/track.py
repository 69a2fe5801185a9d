"""`pathline track`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from pathline.cli.link_options import LinkFlags, ModelFlags
from pathline.cli.long_runs import LongRunFlags, long_run
from pathline.cli.movie_options import MOVIE_HELP, DetectionFlags, LabelFlags, ReadingFlags, UnitFlags
from pathline.cli.options import RefineRig
from pathline.options import gathered, keywords_of


@keywords_of(UnitFlags, ReadingFlags, DetectionFlags, LinkFlags, ModelFlags, LabelFlags, LongRunFlags)
def track(
    context: Context,
    movies: Annotated[
        list[str], Argument(metavar="MOVIE...", help=f"{MOVIE_HELP} With --rig, one for each camera.")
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
    denoise: Annotated[bool, Option("--denoise", help="Denoise the frames first.")] = False,
    **options: Any,
) -> None:
    """Follow the spots or bodies of a movie, with nothing to tune."""
    from pathline.errors import PathlineError
    from pathline.formats.output import check_distinct
    from pathline.formats.tables import check_table_output
    from pathline.pipeline.tracking.options import TrackOptions
    from pathline.pipeline.tracking.written import write_tracks

    if len(movies) > 1 and rig is None:
        raise PathlineError(
            f"{movies[0]} is one of {len(movies)} movies. Use `pathline batch` to track each. "
            "Give --rig if they are cameras; "
            "if they are frames, give their folder, or put the pattern in quotes."
        )
    job = gathered(TrackOptions, dict(options, rig=rig, refine_rig=refine_rig, dense=dense, denoise=denoise))
    opened = job.opened(movies)
    inputs = job.inputs(opened)
    check_table_output(output, inputs)
    check_distinct(output, refine_rig, report, options["masks"], options["save_model"])
    if report:
        from pathline.pages.document import check_page_output

        check_page_output(report, inputs)
    with long_run(context, output, inputs):
        written = write_tracks(opened, job, output)
        if report:
            from pathline.execution.tracks.by_track import GroupedTracks
            from pathline.pages.report import write_report

            # With --raw, the last movie is that one, and not the labels.
            write_report(GroupedTracks(*written), report, Path(movies[0]).name, None if rig else opened[-1])
