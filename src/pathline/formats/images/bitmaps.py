"""PNG, JPEG, BMP, GIF and the other pictures that Pillow reads."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image

from pathline.formats.images.axes import Choice, lay_out
from pathline.formats.images.movie import check_size, decoding

SUFFIXES = {".bmp", ".gif", ".jp2", ".jpeg", ".jpg", ".pbm", ".pgm", ".png", ".pnm", ".ppm", ".webp"}
PLAIN_MODES = {"1", "L", "LA", "I", "I;16", "I;16B", "I;16L", "F", "RGB", "RGBA"}


class PictureReader:
    """One picture, or the frames of an animated one."""

    def __init__(self, path: Path, choice: Choice) -> None:
        self.name, self.files, self.choice = str(path), [path], Choice(choice.channel)
        with decoding(path), Image.open(path) as picture:
            check_size(path, picture.size)
            self.count: int = getattr(picture, "n_frames", 1)

    def read(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        with decoding(self.name):
            picture = Image.open(self.files[0])
        with picture:
            for index in indices:
                with decoding(self.name, index):
                    pixels = self._pixels(picture, index)
                layout = lay_out(self.name, pixels.shape, pixels.dtype, "YXS"[: pixels.ndim], self.choice)
                yield layout.grey(pixels)

    def _pixels(self, picture: Image.Image, index: int) -> np.ndarray:
        if picture.format == "PNG" and picture.mode in ("RGB", "RGBA") and self.count == 1:
            return imagecodecs.png_decode(self.files[0].read_bytes())  # Pillow would cut 16-bit colour to 8
        picture.seek(index)
        return np.asarray(picture if picture.mode in PLAIN_MODES else picture.convert("RGBA"))
