"""What a user has said about the objects, in place of what would be learned."""

from typing import Literal, NamedTuple

import numpy as np

FALSE_ALARMS = 0.01  # a frame: one ghost in a hundred empty frames


class Example(NamedTuple):
    """A point on a thing of the wanted kind. `frame` is a place in the sample."""

    x: float
    y: float
    frame: int


class Taught(NamedTuple):
    """What a user has marked in one frame, which is a place in the sample. Places are x + iy."""

    frame: int
    wanted: np.ndarray
    ignored: np.ndarray  # these count neither way
    # Where `wanted` only adds to what is found anyway, this is what to leave out of that; else it is None.
    deleted: np.ndarray | None = None
    size: float | None = None  # the objects' usual width, if they were given as outlines


class Hints(NamedTuple):
    """None leaves a choice to be learned."""

    false_alarms: float = FALSE_ALARMS
    objects: Literal["spots", "bodies", "circles"] | None = None
    dark: bool | None = None
    both_polarities: bool = False
    size: float | None = None
    background: Literal["local", "level", "scenery"] | None = None
    split: float | None = None
    min_contrast: float | None = None
    examples: tuple[Example, ...] = ()
    unwanted: tuple[Example, ...] = ()
    taught: tuple[Taught, ...] = ()
    mask: np.ndarray | None = None  # (y, x): where objects may be
    # How many objects there are, if the same ones stay throughout.
    count: int | None = None  # type: ignore[assignment]

    def allows(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Tell whether the mask lets an object be at each of these places."""
        return np.ones(len(x), bool) if self.mask is None else value_at(self.mask, x, y)

    @property
    def marked(self) -> list[int]:
        """The places in the sample of the frames that the user has clicked on or marked."""
        return [click.frame for click in self.examples + self.unwanted] + [one.frame for one in self.taught]

    @property
    def polarities(self) -> list[int]:
        """Those that may be tried: 1 for bright, and -1 for dark."""
        return [1, -1] if self.dark is None else [-1 if self.dark else 1]

    def area_in(self, shape: tuple[int, ...]) -> int:
        """Count the pixels of a plane of this shape in which objects may be."""
        return shape[-1] * shape[-2] if self.mask is None else int(np.count_nonzero(self.mask))

    def as_options(self) -> str:
        """Spell out the hints as a user would type them."""
        words = {True: ["--dark"], False: ["--bright"], None: ["--both-polarities"] * self.both_polarities}[
            self.dark
        ]
        named = {name: getattr(self, name) for name in ("objects", "size", "background", "split")}
        options = [f"--{name} {value}" for name, value in named.items() if value is not None]
        return " ".join(options[:1] + words + options[1:])


def value_at(picture: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Read the pixels that are nearest to these places."""
    height, width = picture.shape
    return picture[
        np.clip(np.rint(y), 0, height - 1).astype(int), np.clip(np.rint(x), 0, width - 1).astype(int)
    ]
