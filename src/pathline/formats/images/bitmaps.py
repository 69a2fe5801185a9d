"""Reads PNG, JPEG, BMP, GIF and the other pictures that Pillow reads."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image

from pathline.formats.images.axes import grey_picture, picture_axes
from pathline.formats.images.metadata import MovieMetadata
from pathline.formats.images.movie import check_size, decoding
from pathline.formats.images.source import Source

SUFFIXES = {".bmp", ".gif", ".jp2", ".jpeg", ".jpg", ".pbm", ".png", ".pnm", ".webp"}
SIGNATURES = (b"\x89PNG",)
PLAIN_MODES = {"1", "L", "LA", "I", "I;16", "I;16B", "I;16L", "F", "RGB", "RGBA"}
AS_STORED = "Its pictures ask to be shown turned or mirrored; x and y are those of the pixels as stored."


class Bitmap(Source):
    """One picture, or the frames of an animated one."""

    def __init__(self, path: Path) -> None:
        self.name, self.files = str(path), [path.absolute()]
        with decoding(path), Image.open(path) as picture:
            check_size(path, picture.size)
            # A phone's JPEG may carry a depth map or a preview as further pictures.
            count = 1 if picture.format == "MPO" else getattr(picture, "n_frames", 1)
            self.mode = picture.mode if picture.mode in PLAIN_MODES else "RGBA"
            self.maybe_deep = picture.format == "PNG" and picture.mode in ("RGB", "RGBA") and count == 1
            colours = (
                4 if self.maybe_deep and "transparency" in picture.info else Image.getmodebands(self.mode)
            )
            self.axes = picture_axes(count, picture.height, picture.width, colours)
            if "exif" in picture.info and picture.getexif().get(ExifTags.Base.Orientation, 1) > 1:
                self.metadata = MovieMetadata(remarks=(AS_STORED,))

    def read(self, indices: Sequence[int], channel: int | None) -> Iterator[np.ndarray]:
        with decoding(self.name):
            picture = Image.open(self.files[0])
        with picture:
            for index in indices:
                with decoding(self.name, index):
                    pixels = self._pixels(picture, index)
                yield grey_picture(self.name, pixels, channel)

    def _pixels(self, picture: Image.Image, index: int) -> np.ndarray:
        if self.maybe_deep:
            return imagecodecs.png_decode(self.files[0].read_bytes())  # Pillow would cut 16-bit colour to 8
        picture.seek(index)
        return np.asarray(picture if picture.mode == self.mode else picture.convert(self.mode))
