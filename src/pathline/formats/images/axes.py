"""Says which axis is time, depth, channel, colour or position, and makes grey frames of blocks of pixels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pathline.errors import PathlineError
from pathline.formats.images.movie import check_size

LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601, as Pillow and most video use
COLOUR_SIZES = (3, 4)  # RGB and RGBA
UNKNOWN = "?"  # the letter of an axis that the source names in a way that we do not know
ALL_COLOURS = -(2**31)  # in place of a channel: red, green and blue, on a last axis
MOST_LISTED = 6  # series, in a message
_NAMES = {
    "T": "t time times frame frames timepoint",
    "Z": "z depth plane planes pln slice slices",
    "C": "c ch channel channels band wavelength",
    "Y": "y row rows height",
    "X": "x col cols column columns width",
    "S": "s rgb rgba color colour sample samples",
    "P": "p m v position positions scene series tile fov well",
}
LETTERS = {name: letter for letter, names in _NAMES.items() for name in names.split()}

Selection = tuple[int | slice, ...]


class SourceOptions(NamedTuple):
    """The user's choices for a source: axes that replace its own, and the series, by number or name."""

    axes: str | None = None
    series: int | str | None = None


class Series(NamedTuple):
    """One array of a file, as the file describes it. Each place along its P axes is a movie of its own."""

    letters: str
    shape: tuple[int, ...]
    dtype: np.dtype
    name: str = ""


class Axes(NamedTuple):
    """Letters from T (time), Z (depth), C (channel), Y, X, S (colour sample) and P (position), with lengths.

    `position` counts through the P axes, of which there may be several.
    """

    letters: str
    shape: tuple[int, ...]
    position: int = 0

    def length(self, axis: str) -> int:
        return math.prod(
            size for letter, size in zip(self.letters, self.shape, strict=True) if letter == axis
        )

    @property
    def channels(self) -> int:
        return self.length("C") if self.length("C") > 1 else self.length("S")

    def of_one_position(self) -> "Axes":
        shape = tuple(size for letter, size in zip(self.letters, self.shape, strict=True) if letter != "P")
        return Axes(self.letters.replace("P", ""), shape)

    def selection(self, frame: int, channel: int | None) -> Selection:
        """Return the index that takes one frame's block from the whole; it leaves Z, Y, X and S."""
        lengths = [size for letter, size in zip(self.letters, self.shape, strict=True) if letter == "P"]
        places = iter(np.unravel_index(self.position, lengths) if lengths else ())
        chosen = {"T": frame, "C": (channel or 0) if self.length("C") > 1 else 0}
        return tuple(int(next(places)) if a == "P" else chosen.get(a, slice(None)) for a in self.letters)

    def first_plane(self, frame: int) -> tuple[int, ...]:
        """Return where a frame begins on each axis."""
        return tuple(0 if isinstance(part, slice) else part for part in self.selection(frame, None))

    def last_plane(self, frame: int) -> tuple[int, ...]:
        """Return where a frame ends on each axis."""
        parts = zip(self.selection(frame, None), self.shape, strict=True)
        return tuple(size - 1 if isinstance(part, slice) else part for part, size in parts)

    def grey(self, block: np.ndarray, channel: int | None) -> np.ndarray:
        """Make one frame, (y, x) or (z, y, x), from the block that `selection` took."""
        axes = [axis for axis in self.letters if axis not in "TCP"]
        block = block.transpose([axes.index(axis) for axis in "ZYXS" if axis in axes])
        if "S" in axes:
            if channel == ALL_COLOURS and block.shape[-1] >= len(LUMA):
                block = block[..., : len(LUMA)]
            elif channel not in (None, ALL_COLOURS) and self.length("C") == 1:
                block = block[..., channel]
            else:
                block = luma(block) if block.shape[-1] >= len(LUMA) else block[..., 0]
        if "Z" in axes and len(block) == 1:
            block = block[0]
        return np.ascontiguousarray(block, np.uint8 if block.dtype == bool else block.dtype.newbyteorder("="))

    def check_channel(self, name: object, channel: int | None) -> None:
        """Refuse a channel that there is not, and no channel where there are several."""
        if channel is None and self.length("C") > 1:
            frames = f", or give --axes {self.letters.replace('C', 'T')} if they are frames"
            raise PathlineError(
                f"{name} has {self.channels} channels; choose one with --channel, from 0 to "
                f"{self.channels - 1}{frames * ('T' not in self.letters)}."
            )
        if channel is not None and channel != ALL_COLOURS and not 0 <= channel < self.channels:
            raise PathlineError(
                f"{name} has no channel {channel}; give --channel from 0 to {self.channels - 1}."
            )


class Orientation(NamedTuple):
    """The way to show a stored picture: it is transposed first, and then mirrored."""

    transposed: bool = False
    mirrored_x: bool = False
    mirrored_y: bool = False

    def apply(self, pixels: np.ndarray) -> np.ndarray:
        pixels = pixels.swapaxes(0, 1) if self.transposed else pixels
        return pixels[:: -1 if self.mirrored_y else 1, :: -1 if self.mirrored_x else 1]


def luma(colours: np.ndarray) -> np.ndarray:
    """Make grey from red, green and blue on the last axis. A grey pixel keeps its value exactly."""
    red, green, blue = (colours[..., k].astype(np.float32) for k in range(3))
    return green + LUMA[0] * (red - green) + LUMA[2] * (blue - green)


def grey_picture(name: object, pixels: np.ndarray, channel: int | None) -> np.ndarray:
    """Make one frame from a decoded picture, (y, x) or (y, x, colour)."""
    axes = Axes("YXS"[: pixels.ndim], pixels.shape)
    axes.check_channel(name, channel)
    return axes.grey(pixels, channel)


def picture_axes(count: int, height: int, width: int, colours: int) -> Axes:
    """Return the axes of a video or a picture, without time or colour if it has just one of them."""
    sizes = {"T": count, "Y": height, "X": width, "S": colours}
    letters = "".join(axis for axis, size in sizes.items() if size != 1 or axis in "YX")
    return Axes(letters, tuple(sizes[axis] for axis in letters))


def usual_letters(shape: tuple[int, ...]) -> str:
    """Return the axes of an array with no metadata.

    No frame is 3 or 4 pixels wide, so such an axis is colour.
    """
    colour = "S" if len(shape) > 2 and shape[-1] in COLOUR_SIZES else ""
    return {2: "YX", 3: "TYX", 4: "TZYX"}.get(len(shape) - len(colour), "") + colour


def named_letters(names: Sequence[object], shape: tuple[int, ...]) -> str:
    """Return the axes of an array that names them, as xarray, Zarr and HDF5 can. `dim_0` is no name."""
    words = [str(name or "").lower() for name in names]
    if len(words) != len(shape) or all(not word or "dim_" in word for word in words):
        return usual_letters(shape)
    return "".join(LETTERS.get(word, UNKNOWN) for word in words)


def choose_series(name: object, held: Sequence[Series], choice: SourceOptions) -> tuple[int, Axes]:
    """Find the series that the user means, and check its axes. Positions are counted as series."""
    letters = [_letters(series, choice.axes) for series in held]
    counts = [
        Axes(axes, series.shape).length("P") if len(axes) == len(series.shape) else 1
        for axes, series in zip(letters, held, strict=True)
    ]
    if not sum(counts):
        raise PathlineError(f"{name} holds no pictures; give a movie or a picture.")
    position, index = _series_number(name, held, counts, choice.series), 0
    while position >= counts[index]:
        position, index = position - counts[index], index + 1
    return index, _checked(name, held[index], Axes(letters[index], held[index].shape, position))


def _letters(series: Series, given: str | None) -> str:
    """Return the user's letters, which may leave positions out, or else the series' own.

    An axis of length 1 is idle.
    """
    if not given:
        if len(series.letters) != len(series.shape):
            return series.letters
        sizes = zip(series.letters, series.shape, strict=True)
        return "".join("P" if letter == UNKNOWN and size == 1 else letter for letter, size in sizes)
    if len(given) != len(series.shape) and len(given) == len(series.letters.replace("P", "")):
        rest = iter(given.upper())
        return "".join(letter if letter == "P" else next(rest) for letter in series.letters)
    return given.upper()


def _series_number(name: object, held: Sequence[Series], counts: list[int], asked: int | str | None) -> int:
    total, starts = sum(counts), np.cumsum([0, *counts]).tolist()
    if asked is None and total == 1:
        return 0
    if str(asked).isdecimal() and int(str(asked)) < total:
        return int(str(asked))
    named = [k for k, series in enumerate(held) if series.name and series.name == str(asked).strip("/")]
    if len(named) == 1 and counts[named[0]] == 1:
        return starts[named[0]]
    kind = "positions" if len(held) == 1 else "series"
    listed = [
        f"{start}{f' to {start + count - 1}' * (count > 1)}: {series.name or series.shape}"
        for series, start, count in zip(held[:MOST_LISTED], starts, counts, strict=False)
    ]
    more = "; ..." if len(held) > MOST_LISTED else ""
    names = f" ({'; '.join(listed)}{more})" if len(held) > 1 else ""
    cause = f"holds {total} {kind}" if asked is None else f"has no single series {asked!r}"
    raise PathlineError(f"{name} {cause}; choose one with --series, from 0 to {total - 1}{names}.")


def _checked(name: object, series: Series, axes: Axes) -> Axes:
    if series.dtype.kind not in "buif":
        raise PathlineError(f"{name} holds values of type {series.dtype}; give real numbers.")
    letters = axes.letters.replace("P", "")
    if not (
        len(axes.letters) == len(axes.shape)
        and len(letters) == len(set(letters))
        and set("YX") <= set(letters) <= set("TZCYXS")
    ):
        raise PathlineError(
            f"{name} has shape {axes.shape}, which the axes {axes.letters!r} do not describe as a movie; "
            "name each axis with --axes, from T (time), Z (depth), C (channel), P (position), Y, X and "
            "S (colour), such as TYX."
        )
    check_size(name, [axes.length(axis) for axis in "ZYX" if axis in letters])
    return axes
