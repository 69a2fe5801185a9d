"""`pathline flow`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from pathline.cli.long_runs import Scheduler, Workers
from pathline.cli.options import Fps, PixelSize
from pathline.errors import PathlineError

Statistic = Literal["autocorrelation", "structure", "dispersion", "acceleration"]


def flow(
    tracks: Annotated[Path, Argument(help="A table of tracks, in 2-D or 3-D.")],
    output: Annotated[
        Path, Option("--output", "-o", help="Where to write: .vti for ParaView, .nc for xarray, or a table.")
    ],
    at: Annotated[Path | None, Option(help="A table of frame, x, y, [z]: give the field there.")] = None,
    frames: Annotated[str | None, Option(metavar="FIRST[:LAST]", help="Use only these frames.")] = None,
    spacing: Annotated[float | None, Option(help="The grid's, in the units of the result.")] = None,
    mean: Annotated[bool, Option("--mean", help="Give the mean flow and the Reynolds stresses.")] = False,
    over: Annotated[str, Option(metavar="AXES", help="Average along these axes too, as in xz.")] = "",
    pipe: Annotated[bool, Option("--pipe", help="Average by the distance from a pipe's axis.")] = False,
    axis: Annotated[
        str | None, Option(metavar="X,Y,Z,DX,DY,DZ", help="The pipe's axis; by default it is found.")
    ] = None,
    lagrangian: Annotated[
        Statistic | None, Option(help="Give this statistic along the tracks instead.")
    ] = None,
    max_lag: Annotated[int, Option(help="The longest lag of that statistic, in frames.")] = 50,
    incompressible: Annotated[
        bool | None,
        Option(
            "--incompressible/--compressible",
            help="By default a 3-D field is free of divergence, unless the tracks show otherwise.",
        ),
    ] = None,
    pixel_size: PixelSize = None,
    fps: Fps = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Fit the velocity, vorticity and pressure to tracks."""
    from pathline.execution.cluster import cluster
    from pathline.formats.fields import check_field_output, write_fields
    from pathline.formats.tables import check_table_output, write_chunks, write_table
    from pathline.pipeline.flow.flow import FlowOptions, flow_tables
    from pathline.pipeline.flow.lagrangian import lagrangian as statistics

    about = pipe if axis is None else _numbers(axis, ",", float, "--axis", "0,0,0,1,0,0")
    span = None if frames is None else _numbers(frames, ":", int, "--frames", "10 or 10:20")
    if span and len(span) > 2:
        raise PathlineError(f"--frames is {frames!r}; give numbers, as in 10 or 10:20.")
    chosen = range(span[0], span[-1] + 1) if span else None
    options = FlowOptions(at, chosen, spacing, mean, over, about, incompressible, pixel_size, fps)
    if lagrangian and options != FlowOptions(pixel_size=pixel_size, fps=fps):
        raise PathlineError("--lagrangian follows all the tracks; leave out the options of fields and means.")
    (check_table_output if at or lagrangian else check_field_output)(output, [tracks, at])
    spread = workers is not None or scheduler is not None
    with cluster(workers=workers, scheduler=scheduler) if spread else nullcontext():
        attrs: dict[str, Any] = {}
        if lagrangian:
            write_table(
                statistics(tracks, max_lag=max_lag, pixel_size=pixel_size, fps=fps)[lagrangian], output
            )
        elif at:
            write_chunks(flow_tables(tracks, options, attrs), output)
        else:
            write_fields(flow_tables(tracks, options, attrs), output, attrs)


def _numbers(text: str, between: str, kind: type, flag: str, example: str) -> list[Any]:
    try:
        return [kind(part) for part in text.split(between)]
    except ValueError:
        raise PathlineError(f"{flag} is {text!r}; give numbers, as in {example}.") from None
