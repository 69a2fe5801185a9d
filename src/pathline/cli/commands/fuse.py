"""`pathline fuse`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Context, Option

from pathline.cli.long_runs import Resume, Scheduler, Workers, long_run

Method = Literal["auto", "exact", "relaxed", "tracks", "first-fit", "hinge", "andrews", "ml"]
METHOD_HELP = (
    "auto, exact, relaxed: each frame alone. tracks, first-fit, hinge: pair each sensor's own tracks. "
    "andrews, ml: sightings that carry a tag."
)


def fuse(
    context: Context,
    sightings: Annotated[
        Path, Argument(help="A table: sensor, frame, and x, y or azimuth and perhaps elevation.")
    ],
    output: Annotated[Path, Option("--output", "-o", help="Where to write the points.")],
    rig: Annotated[
        Path | None, Option(help="The rig file. Tagged bearings with positions need none.")
    ] = None,
    method: Annotated[Method, Option(help=METHOD_HELP)] = "auto",
    min_probability: Annotated[
        float, Option(help="Leave out points less likely than this to be real.")
    ] = 0.5,
    refine_rig: Annotated[
        Path | None, Option(help="Correct the pointing first, and save the better rig here.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
) -> None:
    """Find positions from the angles or pixels of several sensors."""
    from pathline.errors import PathlineError
    from pathline.formats.tables import check_table_output, write_table
    from pathline.pipeline.fuse import fuse as fuse_sightings

    check_table_output(output, [sightings, rig])
    if refine_rig is not None and refine_rig.resolve() == output.resolve():
        raise PathlineError(f"{output} is named for both the points and the rig; choose two names.")
    with long_run(context, output, [sightings, rig]):
        points = fuse_sightings(
            sightings, rig, method=method, min_probability=min_probability, refine_rig=refine_rig
        )
        write_table(points, output)
