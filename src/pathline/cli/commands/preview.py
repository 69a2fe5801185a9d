"""`pathline preview`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pathline.cli import movie_options as given


def preview(
    movie: Annotated[str, Argument(help=given.MOVIE_HELP)],
    output: Annotated[Path, Option("--output", "-o", help="The picture to write.")],
    channel: given.Channel = None,
    axes: given.Axes = None,
    series: given.Series = None,
    examples: given.Examples = None,
    region: given.Region = None,
    mask: given.Mask = None,
    objects: given.Objects = None,
    dark: given.Dark = None,
    both_polarities: given.BothPolarities = False,
    size: given.Size = None,
    background: given.Background = None,
    split: given.Split = None,
    min_contrast: given.MinContrast = None,
    false_alarms: given.FalseAlarms = 0.01,
    skip_bad_frames: given.SkipBadFrames = False,
) -> None:
    """See in seconds what would be tracked, beside other readings and the options that select them."""
    arguments = dict(locals())
    from pathline.pages.preview import preview

    preview(**arguments)
