"""Reads Phantom cine files, by Vision Research's "Cine File Format".

FFmpeg ignores their time stamps and unpacks packed pixels wrongly, and pims does not open packed colour.
"""

import struct
from typing import IO, Any, NamedTuple

import imagecodecs
import numpy as np
from scipy import ndimage

from pathline.errors import PathlineError
from pathline.formats.images.axes import Orientation, Selection, Series
from pathline.formats.images.metadata import MovieMetadata
from pathline.formats.images.source import ArrayFile, gathered
from pathline.formats.images.timeline import from_stamps

SIGNATURE = b"CI,\0"
JPEG = 1  # the file header's Compression, for pictures that are not read
MOSAIC = 2  # the header's Compression, for colour that is not yet interpolated
PACKED_BITS = {256: 10, 1024: 12}  # by the bitmap header's biCompression
TIME_BLOCK = 1002  # the tagged block of each picture's time
TICKS = 2**32  # of its clock, in a second
# The colour (red 0, green 1, blue 2) of the top left 2 x 2 pixels, by the setup's CFA.
BAYER = {3: [[1, 2], [0, 1]], 4: [[0, 1], [1, 2]]}
# The place and type of each field of the SETUP structure that is needed. Old files end before the last.
SETUP_FIELDS = {
    "flip_x": (756, "i"),
    "flip_y": (760, "i"),
    "rate": (768, "I"),
    "colour_filter": (808, "I"),
    "rotation": (884, "i"),
    "decimation": (1556, "I"),
}
SETUP_LENGTH_AT = 142


class CineHeader(NamedTuple):
    """The facts that are needed to decode a cine file's pictures. `places` are theirs in the file."""

    height: int
    width: int
    bits: int  # to a pixel, with all its colours
    is_packed: bool
    mosaic: list[list[int]] | None
    orientation: Orientation
    places: np.ndarray
    interval: float | None
    ticks: np.ndarray  # each picture's time, if the file has them


class CineFile(ArrayFile):
    """A Phantom movie as linear light, flipped and turned as the camera's program shows it."""

    def _open(self) -> Any:
        return self.path.open("rb")

    def _series(self, file: Any) -> list[Series]:
        self.header = header = _header(file, self.name)
        count, size = len(header.places), header.height * header.width * header.bits // 8
        if count and header.places.max() + size > self.path.stat().st_size:
            raise PathlineError(f"{self.name} is cut short or damaged; copy or export it again.")
        sides = (header.height, header.width)[:: -1 if header.orientation.transposed else 1]
        colour = (3,) if header.mosaic or header.bits in (24, 48) else ()
        dtype = np.dtype("u1" if header.bits in (8, 24) else "u2")
        return [Series("TYX" + "S" * len(colour), (count, *sides, *colour), dtype)]

    def _block(self, file: Any, selection: Selection) -> np.ndarray:
        return gathered(self.series.shape, selection, 1, lambda place: self._picture(file, place[0]))

    def _picture(self, file: IO[bytes], index: int) -> np.ndarray:
        header, place = self.header, int(self.header.places[index])
        (annotation,) = _unpacked(file, place, "I")
        (size,) = _unpacked(file, place + annotation - 4, "I")
        data = file.read(size)
        if header.is_packed:
            codes = imagecodecs.packints_decode(data, np.uint16, header.bits)[: header.height * header.width]
            pixels = (_linear_light()[codes] if header.bits == 10 else codes).reshape(header.height, -1)
        else:  # as in a BMP file: from the bottom up, blue first, and rows may be padded
            rows = np.frombuffer(data, self.series.dtype.newbyteorder("<")).reshape(header.height, -1)[::-1]
            if header.bits in (24, 48):
                pixels = rows[:, : 3 * header.width].reshape(header.height, -1, 3)[..., ::-1]
            else:
                pixels = rows[:, : header.width]
        return header.orientation.apply(_demosaiced(pixels, header.mosaic) if header.mosaic else pixels)

    def _metadata(self, file: Any) -> MovieMetadata:
        header = self.header
        remarks = ("It is flipped or turned as its settings ask.",) if any(header.orientation) else ()
        ticks = header.ticks
        timeline = from_stamps(self.count, (ticks - ticks[:1]) / TICKS, header.interval)
        return MovieMetadata(
            timeline=timeline, taken_at=ticks[0] / TICKS if len(ticks) else None, remarks=remarks
        )


def _unpacked(file: IO[bytes], place: int, layout: str) -> tuple[Any, ...]:
    file.seek(place)
    return struct.unpack(f"<{layout}", file.read(struct.calcsize(f"<{layout}")))


def _header(file: IO[bytes], name: str) -> CineHeader:
    compression, version, count, bitmap_at, setup_at, places_at = _unpacked(file, 4, "2H12x4I")
    width, height, bits, packing = _unpacked(file, bitmap_at, "4x2i2xHI")
    (length,) = _unpacked(file, setup_at + SETUP_LENGTH_AT, "H")
    setup = {
        field: _unpacked(file, setup_at + at, layout)[0] if at < length else 0
        for field, (at, layout) in SETUP_FIELDS.items()
    }
    mosaic = BAYER.get(setup["colour_filter"] & 0xFFFFFF) if compression == MOSAIC else None
    is_known = packing in PACKED_BITS if packing else bits in (8, 16, 24, 48)
    if compression == JPEG or (compression == MOSAIC and not mosaic) or not is_known:
        raise PathlineError(
            f"{name} is a cine file with a compression or a colour filter that is not read; "
            "save it as Cine Raw or as TIFF with the camera's program."
        )
    file.seek(places_at)
    kind = np.dtype("<i8" if version else "<u4")
    places = np.frombuffer(file.read(count * kind.itemsize), kind, count)
    return CineHeader(
        height,
        width,
        PACKED_BITS.get(packing, bits),
        bool(packing),
        mosaic,
        _orientation(bool(setup["flip_x"]), bool(setup["flip_y"]), round(setup["rotation"] / 90) % 4),
        places,
        max(setup["decimation"], 1) / setup["rate"] if setup["rate"] else None,
        _ticks(file, setup_at + length, places_at),
    )


def _orientation(flip_x: bool, flip_y: bool, turns: int) -> Orientation:
    """Combine the flips with the quarter turns, anticlockwise, that follow them."""
    for _ in range(turns):
        flip_x, flip_y = flip_y, not flip_x
    return Orientation(turns % 2 == 1, flip_x, flip_y)


def _ticks(file: IO[bytes], start: int, stop: int) -> np.ndarray:
    """Find the pictures' times among the tagged blocks."""
    while start + 8 <= stop:
        size, tag = _unpacked(file, start, "IH2x")
        if not 8 <= size <= stop - start:
            break
        if tag == TIME_BLOCK:
            return np.frombuffer(file.read(size - 8), "<i8")
        start += size
    return np.zeros(0, np.int64)


def _linear_light() -> np.ndarray:
    """Return the 12-bit level of each 10-bit code.

    The codes follow the transfer curve of ITU-R BT.709, from black at 64 to white at 1014, which is the
    level 4064. This is within 2 levels of the format's table.
    """
    signal = (np.arange(1024) - 64) / (1014 - 64)
    light = np.where(signal < 0.081, signal / 4.5, ((signal + 0.099) / 1.099) ** 2.22)
    return np.where(signal > 1, 4095, np.rint(64 + (4064 - 64) * light)).astype(np.uint16)


def _demosaiced(pixels: np.ndarray, mosaic: list[list[int]]) -> np.ndarray:
    """Interpolate each colour bilinearly between the pixels that measured it."""
    colours = np.zeros((*pixels.shape, 3), np.float32)
    for (row, column), colour in np.ndenumerate(mosaic):
        colours[row::2, column::2, colour] = pixels[row::2, column::2]
    tent, cross = np.outer([1, 2, 1], [1, 2, 1]) / 4, np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4
    filled = [ndimage.convolve(colours[..., k], w, mode="mirror") for k, w in enumerate((tent, cross, tent))]
    return np.rint(np.stack(filled, axis=-1)).astype(pixels.dtype)
