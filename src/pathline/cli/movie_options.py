"""The options of the commands that find spots."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

MOVIE_HELP = "A TIFF stack, a video, an instrument's file, or a folder or quoted pattern of pictures."

Channel = Annotated[int | None, Option(help="The channel to read, from 0, where there are several.")]
Axes = Annotated[str | None, Option(help="The file's axes, such as TYX or TZYX, if it names them wrongly.")]
FalseAlarms = Annotated[float, Option(help="How many objects pure noise may give in a frame.")]
Dark = Annotated[
    bool | None,
    Option("--dark/--bright", help="What the objects are. Learned if not given.", show_default=False),
]
Size = Annotated[
    float | None, Option(help="A spot's standard deviation, or a quarter of a body's width, in pixels.")
]
SkipBadFrames = Annotated[bool, Option("--skip-bad-frames", help="Go past frames that cannot be read.")]
Series = Annotated[str | None, Option(help="The position, series or scene to read, from 0 or by name.")]
Examples = Annotated[
    list[str] | None,
    Option("--example", metavar="X,Y[,FRAME]", help="The middle of a thing of the wanted kind. Repeatable."),
]
Region = Annotated[list[str] | None, Option(metavar="LEFT,TOP,RIGHT,BOTTOM", help="Look only here.")]
Mask = Annotated[list[Path] | None, Option(help="Look only where this picture is not 0.")]
Objects = Annotated[
    Literal["spots", "bodies", "circles"] | None,
    Option(help="Gaussian spots; bodies with any outline; or round ones, found by their rims."),
]
BothPolarities = Annotated[bool, Option("--both-polarities", help="Find bright and dark bodies at once.")]
Background = Annotated[
    Literal["local", "level", "scenery"] | None,
    Option(help="What bodies are seen against: their surroundings, one level, or what stays put."),
]
Split = Annotated[float | None, Option(help="From 0 to 1: how readily touching bodies come apart.")]
MinContrast = Annotated[
    float | None, Option(help="The least contrast of a body, in the movie's intensities.")
]
