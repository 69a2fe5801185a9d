"""`pathline link`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option


def link(
    spots: Annotated[Path, Argument(help="A table with the columns frame, x, y and perhaps z.")],
    output: Annotated[Path, Option("--output", "-o", help="Where to write the tracks.")],
    model: Annotated[Path | None, Option(help="A motion model from `pathline learn`.")] = None,
    corrections: Annotated[Path | None, Option(help="Corrections from the review page.")] = None,
    max_step: Annotated[float | None, Option(help="The farthest a particle moves in a frame.")] = None,
    max_gap: Annotated[int | None, Option(help="The most frames a track may skip.")] = None,
    smooth: Annotated[
        bool, Option("--smooth", help="Add smoothed positions, velocities and accelerations.")
    ] = False,
    fill_gaps: Annotated[
        bool, Option("--fill-gaps", help="Add flagged rows where tracks skip frames.")
    ] = False,
    method: Annotated[Literal["auto", "crowe"], Option(help="crowe: the machine of Crowe (1977).")] = "auto",
) -> None:
    """Link spots into tracks, in 2-D or 3-D."""
    import pathline
    from pathline.formats.output import check_output
    from pathline.formats.tables import write_table

    check_output(output, [spots, model, corrections])
    tracks = pathline.link(
        spots,
        model=model,
        corrections=corrections,
        max_step=max_step,
        max_gap=max_gap,
        smooth=smooth,
        fill_gaps=fill_gaps,
        method=method,
    )
    write_table(tracks, output)
