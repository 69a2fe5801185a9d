"""`pathline fuse`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Context, Option

from pathline.cli.long_runs import Resume, Scheduler, Workers, long_run
from pathline.cli.options import RefineRig

Method = Literal["auto", "exact", "relaxed", "tracks", "first-fit", "hinge", "andrews", "ml"]
METHOD_HELP = (
    "auto, exact, relaxed: each frame alone. tracks, first-fit, hinge: pair each sensor's own tracks. "
    "andrews, ml: sightings that carry a tag."
)


def fuse(
    context: Context,
    sightings: Annotated[
        list[Path],
        Argument(
            help="A table: sensor, frame, and x, y or azimuth and perhaps elevation. "
            "Or DLTdv's points; or a table for each sensor, such as DeepLabCut's."
        ),
    ],
    output: Annotated[Path, Option("--output", "-o", help="Where to write the points.")],
    rig: Annotated[
        Path | None, Option(help="The rig file. Tagged bearings with positions need none.")
    ] = None,
    method: Annotated[Method, Option(help=METHOD_HELP)] = "auto",
    min_probability: Annotated[
        float, Option(help="Leave out points less likely than this to be real.")
    ] = 0.5,
    refine_rig: RefineRig = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
) -> None:
    """Find positions from the angles or pixels of several sensors."""
    from pathline.formats.output import check_distinct
    from pathline.formats.tables import check_table_output, write_table
    from pathline.pipeline.fuse import fuse as fuse_sightings

    check_table_output(output, [*sightings, rig])
    check_distinct(output, refine_rig)
    with long_run(context, output, [*sightings, rig]):
        points = fuse_sightings(
            sightings, rig, method=method, min_probability=min_probability, refine_rig=refine_rig
        )
        write_table(points, output)
