"""`pathline calibrate`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from pathline.cli.options import Volume


def calibrate(
    sources: Annotated[
        list[Path],
        Argument(
            metavar="INPUT...",
            help="A table of sensor, x, y, world_x, world_y, world_z; a wand's; or each camera's pictures.",
        ),
    ],
    output: Annotated[Path, Option("--output", "-o", help="Where to write the rig.")],
    size: Annotated[
        str | None, Option(metavar="WxH", help="The pictures' size, or each camera's with commas between.")
    ] = None,
    wand: Annotated[
        float | None, Option(metavar="LENGTH", help="The table holds the ends of a wand this long.")
    ] = None,
    marks: Annotated[
        Path | None, Option(help="The pictures show a dot plate, and this file lists its marks' x, y, z.")
    ] = None,
    clicks: Annotated[
        Path | None, Option(help="A few of the plate's marks, as known marks or OpenPTV's man_ori.dat.")
    ] = None,
    planes: Annotated[
        str | None, Option(metavar="Z,Z,...", help="How far the plate was moved along z for each picture.")
    ] = None,
    board: Annotated[
        str | None, Option(metavar="NxM", help="The pictures show a chequerboard of so many squares.")
    ] = None,
    square: Annotated[float | None, Option(metavar="LENGTH", help="The side of the board's squares.")] = None,
    marker: Annotated[
        float | None, Option(metavar="LENGTH", help="The side of its markers, if it is a ChArUco board.")
    ] = None,
    lens: Annotated[
        Literal["auto", "perspective", "fisheye", "telecentric"], Option(help="The kind of lens.")
    ] = "auto",
    volume: Volume = None,
    plot: Annotated[Path | None, Option(help="Draw the residuals in this .png, .svg or .pdf.")] = None,
    residuals: Annotated[Path | None, Option(help="Write each mark with its residual to this table.")] = None,
) -> None:
    """Make a rig from known marks, a waved wand, or pictures of a dot plate or a board."""
    from pathline.errors import PathlineError
    from pathline.formats.figures import check_figure_output
    from pathline.formats.output import check_distinct, check_output
    from pathline.formats.tables import check_table_output, write_table
    from pathline.pipeline.calibration.calibrate import calibrate as calibrated

    inputs = [*sources, marks, clicks]
    check_distinct(output, plot, residuals)
    check_output(output, inputs)
    if plot:
        check_figure_output(plot, inputs)
    if residuals:
        check_table_output(residuals, inputs)
    try:
        depths = None if planes is None else [float(word) for word in planes.split(",")]
    except ValueError as error:
        raise PathlineError(f"--planes {planes} is not numbers; write it like --planes=-10,0,10.") from error
    rig = calibrated(
        sources,
        size=size,
        wand=wand,
        marks=marks,
        clicks=clicks,
        planes=depths,
        board=board,
        square=square,
        marker=marker,
        lens=lens,
        volume=volume,
    )
    rig.save(output)
    if plot:
        rig.plot(plot)
    if residuals:
        write_table(rig.marks, residuals)
