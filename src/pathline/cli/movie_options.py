"""The options of the commands that find spots."""

from typing import Annotated

from typer import Option

MOVIE_HELP = "A TIFF stack, a video, a .npy file, or a folder or quoted pattern of pictures."

Channel = Annotated[int | None, Option(help="The channel to read, from 0, where there are several.")]
Axes = Annotated[str | None, Option(help="The file's axes, such as TYX or TZYX, if it names them wrongly.")]
FalseAlarms = Annotated[float, Option(help="How many spots pure noise may give in a frame.")]
Dark = Annotated[
    bool | None,
    Option("--dark/--bright", help="What the spots are. Learned if not given.", show_default=False),
]
Size = Annotated[float | None, Option(help="A spot's standard deviation in pixels. Learned if not given.")]
SkipBadFrames = Annotated[bool, Option("--skip-bad-frames", help="Go past frames that cannot be read.")]
