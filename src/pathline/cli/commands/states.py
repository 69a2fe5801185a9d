"""`pathline states`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pathline.cli.options import Fps, PixelSize


def states(
    tracks: Annotated[Path, Argument(help="A table of tracks.")],
    output: Annotated[Path, Option("--output", "-o", help="The same rows, each with its state.")],
    table: Annotated[Path | None, Option(help="Save each state's coefficient, share and rates here.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the jumps and their fit in a .png, .pdf or .svg.")] = None,
    count: Annotated[int | None, Option(help="The number of states.  [default: learned]")] = None,
    exposure: Annotated[
        float | None, Option(help="The share of a frame that the shutter is open.  [default: learned]")
    ] = None,
    pixel_size: PixelSize = None,
    fps: Fps = None,
) -> None:
    """Learn the states of diffusion that molecules switch between, and give each row its state."""
    import pandas as pd

    from pathline.formats.figures import check_figure_output, write_figure
    from pathline.formats.output import check_distinct
    from pathline.formats.tables import check_table_output, write_table
    from pathline.pipeline.results.states import states

    check_distinct(output, table, plot)
    for path in filter(None, (output, table)):
        check_table_output(path, [tracks])
    if plot:
        check_figure_output(plot, [tracks])
    found = states(tracks, count=count, exposure=exposure, pixel_size=pixel_size, fps=fps)
    write_table(found, output)
    if table:
        write_table(pd.DataFrame(found.attrs["states"]), table)
    if plot:
        from matplotlib.figure import Figure

        from pathline.pages.jumps import plot_jumps

        figure = Figure((5.5, 3.6), dpi=150, layout="constrained")
        plot_jumps(found, ax=figure.gca())
        write_figure(figure, plot)
