"""`pathline track`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pathline.cli.movie_options import MOVIE_HELP, Axes, Channel, Dark, FalseAlarms, Size
from pathline.cli.options import Fps, PixelSize


def track(
    movies: Annotated[
        list[str], Argument(metavar="MOVIE...", help=f"{MOVIE_HELP} With --rig, one for each camera.")
    ],
    output: Annotated[Path, Option("--output", "-o", help="Where to write the tracks.")],
    rig: Annotated[Path | None, Option(help="The cameras' rig file, for tracks in 3-D.")] = None,
    report: Annotated[Path | None, Option(help="Also write a report on the tracks, as HTML.")] = None,
    pixel_size: PixelSize = None,
    fps: Fps = None,
    channel: Channel = None,
    axes: Axes = None,
    false_alarms: FalseAlarms = 0.01,
    dark: Dark = None,
    size: Size = None,
    denoise: Annotated[bool, Option("--denoise", help="Denoise the frames first.")] = False,
    model: Annotated[Path | None, Option(help="A motion model from `pathline learn`.")] = None,
    corrections: Annotated[Path | None, Option(help="Corrections from the review page.")] = None,
    max_step: Annotated[float | None, Option(help="The farthest a particle moves in a frame.")] = None,
    max_gap: Annotated[int | None, Option(help="The most frames a track may skip.")] = None,
) -> None:
    """Follow the spots of a movie, with nothing to tune."""
    import pathline
    from pathline.errors import PathlineError
    from pathline.formats.tables import check_table_output, write_table
    from pathline.pipeline.track import open_in_time

    if len(movies) > 1 and rig is None:
        raise PathlineError(
            f"{movies[0]} is one of {len(movies)} movies. Give --rig if they are cameras; "
            "if they are frames, give their folder, or put the pattern in quotes."
        )
    opened = [open_in_time(movie, channel, axes) for movie in movies]
    inputs = [*(file for movie in opened for file in movie.files), rig, model, corrections]
    check_table_output(output, inputs)
    if report:
        from pathline.pages.document import check_page_output

        check_page_output(report, inputs)
    tracks = pathline.track(
        opened if rig else opened[0],
        rig=rig,
        false_alarms=false_alarms,
        dark=dark,
        size=size,
        denoise=denoise,
        model=model,
        corrections=corrections,
        max_step=max_step,
        max_gap=max_gap,
        pixel_size=pixel_size,
        fps=fps,
    )
    write_table(tracks, output)
    if report:
        from pathline.pages.report import report as write_report

        write_report(tracks, report, pixel_size=pixel_size, fps=fps, title=Path(movies[0]).name)
