"""`pathline denoise`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from pathline.cli.long_runs import Resume, Scheduler, Workers, long_run
from pathline.cli.movie_options import SkipBadFrames


def denoise(
    context: typer.Context,
    source: Annotated[
        str,
        typer.Argument(
            metavar="IN", help="A picture, a TIFF stack, a video, a .npy file, or a folder of frames."
        ),
    ],
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", help="The result: .tif or .npy; for one picture also .png, .pgm or .jpg."
        ),
    ],
    method: Annotated[
        str,
        typer.Option(
            help="auto; reduced-update (quickest); block (range images); or switching (best, and uses time)."
        ),
    ] = "auto",
    noise: Annotated[
        float | None,
        typer.Option(help="The noise's standard deviation, in the data's units. Estimated if left out."),
    ] = None,
    nodata: Annotated[
        float | None, typer.Option(help="The value that marks a missing pixel, besides NaN and inf.")
    ] = None,
    fill: Annotated[bool, typer.Option("--fill", help="Estimate the missing pixels too.")] = False,
    errors: Annotated[
        Path | None, typer.Option(help="Also write each pixel's standard error to this file.")
    ] = None,
    axes: Annotated[
        str | None, typer.Option(help="The input's axes, such as TYX or CYX, if it misstates them.")
    ] = None,
    form: Annotated[
        str | None, typer.Option(help="reduced-update: constant, bank or chain (the default).")
    ] = None,
    order: Annotated[
        int | None, typer.Option(help="reduced-update: the model's order, 1 (the default) or 2.")
    ] = None,
    scans: Annotated[
        int | None, typer.Option(help="reduced-update: directions averaged, 1, 2 or 4 (the default).")
    ] = None,
    models: Annotated[
        Path | None, typer.Option(help="reduced-update: also write the map of chosen models.")
    ] = None,
    skip_bad_frames: SkipBadFrames = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
) -> None:
    """Take the noise out of a picture, a range image or a sequence."""
    from pathline.errors import PathlineError
    from pathline.formats.images.pictures import open_pictures
    from pathline.pipeline.denoising.denoise import denoise_file
    from pathline.pipeline.denoising.stream import Options
    from pathline.restoration import ReducedUpdate

    asked: dict[str, Any] = {"form": form, "order": order, "scans": scans}
    settings = {name: value for name, value in asked.items() if value is not None}
    if settings and method != "reduced-update":
        raise PathlineError(
            f"--{next(iter(settings))} belongs to the reduced update; add --method reduced-update."
        )
    options = Options(ReducedUpdate(**settings) if settings else method, noise, nodata, fill)
    with long_run(context, output, open_pictures(source, axes).files):
        denoise_file(
            source, output, options, axes=axes, errors=errors, models=models, skip_bad_frames=skip_bad_frames
        )
