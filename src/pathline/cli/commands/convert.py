"""`pathline convert`."""

from pathlib import Path
from typing import Annotated

import typer

from pathline.cli.options import PixelSize, Volume


def convert(
    sources: Annotated[
        list[Path], typer.Argument(metavar="INPUT...", help="A table; or calibrations, to make a rig.")
    ],
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            help="A .csv, .parquet, .xlsx, .xml (TrackMate), .isbi.xml, .geff, .ptv_is or NAME_RES (Cell "
            "Tracking Challenge); .json for a rig.",
        ),
    ],
    to: Annotated[
        str | None,
        typer.Option(
            metavar="FORMAT",
            help="csv, parquet, xlsx, netcdf, vtu, pvd, trackmate, isbi, geff, ptv_is or ctc, "
            "whatever the name.",
        ),
    ] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="ROLE=NAME", help="Which column is which, as in x=XM. Repeatable."),
    ] = None,
    decimal: Annotated[str | None, typer.Option(metavar="MARK", help="The decimal mark: '.' or ','.")] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The code page, such as cp1250.")
    ] = None,
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="The workbook's sheet, or the HDF5 table.")
    ] = None,
    skip_bad_rows: Annotated[
        bool, typer.Option("--skip-bad-rows", help="Drop, and count, the rows whose numbers are missing.")
    ] = False,
    pixel_size: PixelSize = None,
    fps: Annotated[
        float | None,
        typer.Option(help="Frames a second: makes frames from uneven times, and adds the column time_s."),
    ] = None,
    volume: Volume = None,
) -> None:
    """Change a table's format, settle an ambiguous one, or make a rig from calibrations."""
    from pathline.errors import PathlineError

    if output.suffix.lower() == ".json" and to is None:
        from pathline.pipeline.convert_rig import convert_rig

        if any([column, decimal, encoding, sheet, skip_bad_rows, pixel_size, fps]):
            raise PathlineError(f"{output} will be a rig, and the options are for tables; leave them out.")
        convert_rig(sources, output, volume)
        return
    from pathline.pipeline.convert import convert

    if volume:
        raise PathlineError(f"--volume is for a rig, and {output} will be a table; leave it out.")
    if len(sources) > 1:
        raise PathlineError(f"{len(sources)} inputs were given; convert one table at a time.")
    if unpaired := [pair for pair in column or [] if "=" not in pair]:
        raise PathlineError(f"--column {unpaired[0]} lacks its role; write it like --column x=XM.")
    convert(
        sources[0],
        output,
        to=to,
        pixel_size=pixel_size,
        fps=fps,
        columns=dict(pair.split("=", 1) for pair in column or []),
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        skip_bad_rows=skip_bad_rows,
    )
