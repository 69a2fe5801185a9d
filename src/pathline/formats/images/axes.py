"""Which axis is time, depth, channel or colour, and how a block of pixels becomes one grey frame."""

from typing import NamedTuple

import numpy as np

from pathline.errors import PathlineError
from pathline.formats.images.movie import check_size

LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601, as Pillow and most video use
COLOUR_SIZES = (3, 4)  # RGB and RGBA


class Choice(NamedTuple):
    """What the user said about a source: the channel to read, and axes that replace the file's own."""

    channel: int | None = None
    axes: str | None = None


class Layout(NamedTuple):
    """Axes, from T (time), Z (depth), C (channel), Y, X and S (colour sample), with their lengths."""

    axes: str
    shape: tuple[int, ...]
    channel: int | None

    def length(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    def selection(self, frame: int) -> tuple[int | slice, ...]:
        """The index that takes one frame's block from the whole; it leaves Z, Y, X and S."""
        chosen = {"T": frame, "C": self.channel or 0}
        return tuple(chosen.get(axis, slice(None)) for axis in self.axes)

    def grey(self, block: np.ndarray) -> np.ndarray:
        """One frame, (y, x) or (z, y, x), from the block that `selection` took."""
        axes = [axis for axis in self.axes if axis not in "TC"]
        block = block.transpose([axes.index(axis) for axis in "ZYXS" if axis in axes])
        if "S" in axes:
            if self.channel is not None and self.length("C") == 1:
                block = block[..., self.channel]
            else:
                block = luma(block) if block.shape[-1] >= len(LUMA) else block[..., 0]
        if "Z" in axes and len(block) == 1:
            block = block[0]
        return np.ascontiguousarray(block, np.uint8 if block.dtype == bool else block.dtype.newbyteorder("="))


def luma(colours: np.ndarray) -> np.ndarray:
    """Grey from red, green and blue on the last axis. A grey pixel keeps its value exactly."""
    red, green, blue = (colours[..., k].astype(np.float32) for k in range(3))
    return green + LUMA[0] * (red - green) + LUMA[2] * (blue - green)


def usual_axes(shape: tuple[int, ...]) -> str:
    """The axes of an array with no metadata. No frame is 3 or 4 pixels wide, so such an axis is colour."""
    colour = "S" if len(shape) > 2 and shape[-1] in COLOUR_SIZES else ""
    return {2: "YX", 3: "TYX", 4: "TZYX"}.get(len(shape) - len(colour), "") + colour


def lay_out(name: object, shape: tuple[int, ...], dtype: np.dtype, axes: str, choice: Choice) -> Layout:
    """Check a source's type, axes and channels against the user's choice."""
    if dtype.kind not in "buif":
        raise PathlineError(f"{name} holds values of type {dtype}; give real numbers.")
    axes = choice.axes.upper() if choice.axes else axes
    if not (len(axes) == len(set(axes)) == len(shape) and set("YX") <= set(axes) <= set("TZCYXS")):
        raise PathlineError(
            f"{name} has shape {shape}, which the axes {axes!r} do not describe as a movie; name each axis "
            "with --axes, from T (time), Z (depth), C (channel), Y, X and S (colour), such as TYX."
        )
    layout = Layout(axes, shape, choice.channel)
    check_size(name, [layout.length(axis) for axis in "ZYX" if axis in axes])
    if choice.channel is None and layout.length("C") > 1:
        raise PathlineError(
            f"{name} has {layout.length('C')} channels; choose one with --channel, from 0 to "
            f"{layout.length('C') - 1}"
            + ("." if "T" in axes else f", or give --axes {axes.replace('C', 'T')} if they are frames.")
        )
    channels = layout.length("C") if layout.length("C") > 1 else layout.length("S")
    if choice.channel is not None and not 0 <= choice.channel < channels:
        raise PathlineError(
            f"{name} has no channel {choice.channel}; give --channel from 0 to {channels - 1}."
        )
    return layout
