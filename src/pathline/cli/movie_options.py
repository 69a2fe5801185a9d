"""The options of the commands that find spots."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from pathline.cli.link_options import Model
from pathline.cli.options import Fps, PixelSize

MOVIE_HELP = "A TIFF stack, a video, an instrument's file, or a folder or quoted pattern of pictures."

Channel = Annotated[int | None, Option(help="The channel to read, from 0, where there are several.")]
Axes = Annotated[str | None, Option(help="The file's axes, such as TYX or TZYX, if it names them wrongly.")]
Series = Annotated[str | None, Option(help="The position, series or scene to read, from 0 or by name.")]
SkipBadFrames = Annotated[bool, Option("--skip-bad-frames", help="Go past frames that cannot be read.")]


@dataclass
class UnitFlags:
    """The flags for `UnitOptions`."""

    pixel_size: PixelSize = None
    fps: Fps = None


@dataclass
class ReadingFlags:
    """The flags for `ReadingOptions`."""

    channel: Channel = None
    axes: Axes = None
    series: Series = None


@dataclass
class DetectionFlags:
    """The flags for `DetectionOptions`."""

    examples: Annotated[
        list[str] | None,
        Option(
            "--example", metavar="X,Y[,FRAME]", help="The middle of a thing of the wanted kind. Repeatable."
        ),
    ] = None
    count: Annotated[int | None, Option(help="There are so many objects, and they stay.")] = None
    unwanted: Annotated[
        list[str] | None,
        Option("--not", metavar="X,Y[,FRAME]", help="The middle of a thing that is not wanted. Repeatable."),
    ] = None
    teach: Annotated[
        Path | None,
        Option(
            help="All the objects of a frame or a few, as points, label images or a review's corrections."
        ),
    ] = None
    region: Annotated[list[str] | None, Option(metavar="LEFT,TOP,RIGHT,BOTTOM", help="Look only here.")] = (
        None
    )
    mask: Annotated[list[Path] | None, Option(help="Look only where this picture is not 0.")] = None
    objects: Annotated[
        Literal["spots", "bodies", "circles"] | None,
        Option(help="Gaussian spots; bodies with any outline; or round ones, found by their rims."),
    ] = None
    dark: Annotated[
        bool | None,
        Option("--dark/--bright", help="What the objects are. Learned if not given.", show_default=False),
    ] = None
    both_polarities: Annotated[
        bool, Option("--both-polarities", help="Find bright and dark bodies at once.")
    ] = False
    size: Annotated[
        float | None, Option(help="A spot's standard deviation, or a quarter of a body's width, in pixels.")
    ] = None
    background: Annotated[
        Literal["local", "level", "scenery"] | None,
        Option(help="What bodies are seen against: their surroundings, one level, or what stays put."),
    ] = None
    split: Annotated[float | None, Option(help="From 0 to 1: how readily touching bodies come apart.")] = None
    min_contrast: Annotated[
        float | None, Option(help="The least contrast of a body, in the movie's intensities.")
    ] = None
    false_alarms: Annotated[float, Option(help="How many objects pure noise may give in a frame.")] = 0.01
    skip_bad_frames: SkipBadFrames = False
    model: Model = None


@dataclass
class LabelFlags:
    """The flags for label images, read or written."""

    labels: Annotated[
        bool, Option("--labels", help="The movie holds a segmenter's label images or masks.")
    ] = False
    label_kind: Annotated[
        Literal["labels", "mask"] | None,
        Option(help="With --labels: an object is all the pixels of one number, or each connected piece."),
    ] = None
    raw: Annotated[str | None, Option(help="With --labels: the movie itself, to measure brightness in.")] = (
        None
    )
    masks: Annotated[
        Path | None,
        Option(help="Write the outlines numbered by track, as a .tif, or as a folder NAME_RES."),
    ] = None
