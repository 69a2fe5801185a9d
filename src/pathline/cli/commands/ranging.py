"""`pathline ranging`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def ranging(
    bearings: Annotated[Path, Argument(help="time; the observer's x, y [, z]; azimuth [, elevation].")],
    output: Annotated[Path, Option("--output", "-o", help="The source's range, position and velocity.")],
    noise: Annotated[
        float | None, Option(help="A bearing's standard deviation, in degrees.  [default: learned]")
    ] = None,
    bias_error: Annotated[
        float, Option(help="The standard deviation of an offset that all bearings share, in degrees.")
    ] = 0.0,
    smooth: Annotated[
        bool | None,
        Option(help="Let each row use the later bearings too.  [default: if the source manoeuvres]"),
    ] = None,
) -> None:
    """Find a source's range and velocity from the bearings of one moving observer."""
    from pathline.formats.tables import check_table_output, write_table
    from pathline.pipeline.ranging import ranging

    check_table_output(output, [bearings])
    write_table(ranging(bearings, noise=noise, bias_error=bias_error, smooth=smooth), output)
