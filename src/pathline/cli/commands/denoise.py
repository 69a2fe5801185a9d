"""`pathline denoise`."""

from dataclasses import fields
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
        typer.Option(
            help="The standard deviation of white noise, in the data's units. Left out, the noise is "
            "estimated, and hot pixels and stripes are repaired."
        ),
    ] = None,
    nodata: Annotated[
        float | None, typer.Option(help="The value that marks a missing pixel, besides NaN and inf.")
    ] = None,
    fill: Annotated[bool, typer.Option("--fill", help="Estimate the missing pixels too.")] = False,
    dtype: Annotated[
        str | None, typer.Option(help="The result's type, float32 or float64, in place of the input's.")
    ] = None,
    errors: Annotated[
        Path | None, typer.Option(help="Also write each pixel's standard error to this file.")
    ] = None,
    axes: Annotated[
        str | None, typer.Option(help="The input's axes, such as TYX or CYX, if it misstates them.")
    ] = None,
    series: Annotated[
        str | None, typer.Option(help="The position, series or scene to read, from 0 or by name.")
    ] = None,
    form: Annotated[
        str | None,
        typer.Option(
            help="The method's form, the default first. reduced-update: chain, bank, constant. "
            "block: guided, published. switching: patches, windowed, sliding."
        ),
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
    psf: Annotated[
        Path | None, typer.Option(help="block: a picture of the point-spread function, whose blur is undone.")
    ] = None,
    bound: Annotated[
        float | None,
        typer.Option(help="block, published: the innovation's bound, in deviations of the noise."),
    ] = None,
    window: Annotated[
        int | None, typer.Option(help="switching, windowed or sliding: a window's side, in pixels.")
    ] = None,
    skip_bad_frames: SkipBadFrames = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
) -> None:
    """Take the noise out of a picture, a range image or a sequence."""
    from pathline.formats.images.pictures import open_pictures
    from pathline.pipeline.denoising.denoise import denoise_file, read_psf
    from pathline.pipeline.denoising.stream import Options

    asked = {"form": form, "order": order, "scans": scans, "bound": bound, "window": window}
    settings = _method(method, {**asked, "psf": psf and read_psf(psf, [output, errors])})
    options = Options(settings, noise, nodata, fill, dtype=dtype)
    pictures = open_pictures(source, axes, series)
    with long_run(context, output, [*pictures.files, psf]):
        denoise_file(pictures, output, options, errors=errors, models=models, skip_bad_frames=skip_bad_frames)


def _method(name: str, asked: dict[str, Any]) -> Any:
    """Return the method with the settings that were given, or its name if there are none."""
    from pathline.errors import PathlineError
    from pathline.restoration import METHODS

    given = {setting: value for setting, value in asked.items() if value is not None}
    for setting in given:
        owners = [each for each, kind in METHODS.items() if setting in [field.name for field in fields(kind)]]
        if name not in owners:
            raise PathlineError(f"--{setting} does not belong to {name}; add --method {' or '.join(owners)}.")
    return METHODS[name](**given) if given else name
