"""Reads PGM and PPM files, gzipped or not, with their values as stored (Pillow would rescale them)."""

import gzip
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from pathline.formats.images.axes import grey_picture, picture_axes
from pathline.formats.images.movie import check_size, decoding
from pathline.formats.images.source import Source

ENDINGS = tuple(kind + packed for kind in (".pgm", ".ppm") for packed in ("", ".gz"))
LONGEST_HEADER = 2**16
# Bytes that a written-out sample and the space after it may take.
LONGEST_NUMBER = 16
_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_HEADER = re.compile(rb"P([2356])" + (_GAP + rb"(\d{1,9})") * 3 + rb"\s")


class Header(NamedTuple):
    """A picture's shape (y, x, channel), its greatest allowed value, and the comment lines."""

    shape: tuple[int, int, int]
    greatest: int
    comments: bytes
    is_text: bool

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.uint8 if self.greatest < 256 else np.uint16)


def is_pnm(path: str | Path) -> bool:
    return str(path).lower().endswith(ENDINGS)


def _opened(path: Path) -> IO[bytes] | gzip.GzipFile:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")


def _header(file: IO[bytes] | gzip.GzipFile, path: Path) -> Header:
    """Read the header, and leave the file at the first pixel."""
    found = _HEADER.match(file.read(LONGEST_HEADER))
    if not found or not 0 < int(found[4]) < 2**16:
        raise ValueError("it has no PGM or PPM header")
    kind, width, height, greatest = map(int, found.groups())
    check_size(path, (height, width))
    file.seek(found.end())
    comments = b"".join(re.findall(rb"#[^\r\n]*[\r\n]", found[0]))
    return Header((height, width, 3 if kind in (3, 6) else 1), greatest, comments, kind in (2, 3))


class PnmFile(Source):
    """A PGM or PPM file of one picture."""

    def __init__(self, path: Path) -> None:
        self.name, self.files = str(path), [path.absolute()]
        with decoding(path), _opened(path) as file:
            self.header = _header(file, path)
        self.axes = picture_axes(1, *self.header.shape)

    def read(self, indices: Sequence[int], channel: int | None) -> Iterator[np.ndarray]:
        for _ in indices:
            with decoding(self.name), _opened(self.files[0]) as file:
                header = _header(file, self.files[0])
                size = math.prod(header.shape)
                if header.is_text:
                    values = np.array(file.read(size * LONGEST_NUMBER).split()[:size]).astype(np.int64)
                else:
                    # Asking for one byte more makes gzip reach its checksum.
                    data = file.read(size * header.dtype.itemsize + 1)
                    values = np.frombuffer(data, header.dtype.newbyteorder(">"), size)
                if values.min() < 0 or values.max() > np.iinfo(header.dtype).max:
                    raise ValueError("a value is out of range")
                pixels = values.reshape(header.shape).astype(header.dtype)
            yield grey_picture(self.name, pixels, channel)


def encode(picture: np.ndarray, like: Header | None, packed: bool) -> bytes:
    """Encode a picture (y, x, channel) of uint8 or uint16, with the comments of `like`."""
    height, width, channels = picture.shape
    greatest, comments = int(np.iinfo(picture.dtype).max), like.comments if like else b""
    if like and like.dtype == picture.dtype:
        greatest = max(like.greatest, int(picture.max()))
    head = b"P%d\n%b%d %d\n%d\n" % (5 if channels == 1 else 6, comments, width, height, greatest)
    data = head + picture.astype(picture.dtype.newbyteorder(">")).tobytes()
    return gzip.compress(data, mtime=0) if packed else data
