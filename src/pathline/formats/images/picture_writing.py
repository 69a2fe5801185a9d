"""Writes pictures and sequences a frame at a time, in the shape of the source that they came from."""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.images import pnm
from pathline.formats.images.notes import EXIF_MARK, UPRIGHT, PictureMetadata
from pathline.formats.images.pictures import Pictures
from pathline.formats.output import check_output, replacing

ANY_SHAPE = (".tif", ".tiff", ".npy")
# Formats for one picture: the types and the numbers of channels that each can hold.
ONE_PICTURE = {
    ".png": (("uint8", "uint16"), (1, 2, 3, 4)),
    ".pgm": (("uint8", "uint16"), (1,)),
    ".pgm.gz": (("uint8", "uint16"), (1,)),
    ".ppm": (("uint8", "uint16"), (3,)),
    ".ppm.gz": (("uint8", "uint16"), (3,)),
    ".bmp": (("uint8",), (1, 3)),
    ".jpg": (("uint8",), (1, 3)),
    ".jpeg": (("uint8",), (1, 3)),
}
JPEG_QUALITY = 97
TIFF = (".tif", ".tiff")
TAGGED = (*TIFF, ".png", ".jpg", ".jpeg")  # these can hold notes beside the pixels
# OME-TIFF would otherwise get a new identifier, and so different bytes, on every run.
NO_UUID = "urn:uuid:00000000-0000-0000-0000-000000000000"
# A classic TIFF ends at 4 GB; this leaves room for its directories.
CLASSIC_TIFF_BYTES = 2**32 - 2**28
INCHES = {tifffile.RESUNIT.INCH: 1.0, tifffile.RESUNIT.CENTIMETER: 1 / 2.54}
METRES_PER_INCH = 0.0254
PNG_HEADER_BYTES = 33


def _check(path: str | Path, like: Pictures, dtype: np.dtype) -> None:
    """Refuse, before any work, an output that cannot hold these pictures or would replace one of them."""
    check_output(path, like.files)
    ending = _ending(path)
    if ending in ANY_SHAPE:
        return
    if ending is None:
        raise PathlineError(f"{path}: its kind is not known; end the name in .tif, .npy, .png or .pgm.")
    types, channels = ONE_PICTURE[ending]
    if len(like) > 1 or len(like.channels[0].shape) > 2:
        raise PathlineError(f"{path}: a {ending} file holds one picture, not a sequence; use .tif or .npy.")
    if dtype.name not in types or len(like.channels) not in channels:
        raise PathlineError(
            f"{path}: a {ending} file cannot hold {len(like.channels)}-channel {dtype}; use .tif or .npy."
        )


def _warn_of_losses(path: str | Path, notes: PictureMetadata) -> None:
    ending = _ending(path)
    lost = {
        "orientation flag": notes.orientation != UPRIGHT and ending not in TAGGED,
        "colour profile": notes.icc_profile and ending not in TAGGED,
        "place on the map": notes.geotiff and ending not in TIFF,
    }
    if named := [what for what, is_lost in lost.items() if is_lost]:
        log.warning(f"{path}: a {ending} file cannot keep the input's {' or '.join(named)}; a .tif can.")


def _ending(path: str | Path) -> str | None:
    return next((ending for ending in (*ANY_SHAPE, *ONE_PICTURE) if str(path).lower().endswith(ending)), None)


@contextmanager
def writing(path: str | Path, like: Pictures, dtype: np.dtype) -> Iterator[Callable[[int, np.ndarray], None]]:
    """Yield a function that stores a frame (z, y, x, channel) by its index. The file appears at the end."""
    _check(path, like, dtype)
    _warn_of_losses(path, like.notes)
    with replacing(path) as temporary:
        if _ending(path) not in ANY_SHAPE:
            yield lambda _, frame: _write_one(temporary, frame[0].astype(dtype), like.notes)
            return
        start = (_begin_npy if _ending(path) == ".npy" else _begin_tiff)(temporary, like, dtype)
        # Axes that come before time cut a frame into several runs of bytes.
        runs = math.prod(like.shape[: max(like.axes.find(like.time_axis), 0)])
        with temporary.open("r+b") as file:

            def write(index: int, frame: np.ndarray) -> None:
                for number, run in enumerate(like.arranged(frame).astype(dtype).reshape(runs, -1)):
                    file.seek(start + (number * len(like) + index) * run.nbytes)
                    file.write(run.tobytes())

            yield write


def _begin_npy(path: Path, like: Pictures, dtype: np.dtype) -> int:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": dtype.str, "fortran_order": False, "shape": like.shape}
        )
        return file.tell()


def _begin_tiff(path: Path, like: Pictures, dtype: np.dtype) -> int:
    """Write a TIFF with room for the pixels, and return where they start."""
    notes, axes = like.notes, like.axes
    samples = like.shape[axes.index("S")] if "S" in axes else 1
    usual = [axis for axis in "TZCYXS" if axis in axes] == list(axes)
    imagej = notes.dialect == "imagej" and usual and dtype.char in ("B" if samples > 1 else "BHhf")
    ome = notes.dialect == "ome" and dtype.name not in ("float16", "int64", "uint64")
    large = math.prod(like.shape) * dtype.itemsize > CLASSIC_TIFF_BYTES
    metadata = {key: value for key, value in (notes.metadata or {}).items() if imagej or key != "LUTs"}
    planar = None if samples == 1 else {"YXS": "contig", "SYX": "separate"}.get(axes[-3:])
    tags: list[Any] = [(*tag, True) for tag in notes.geotiff]
    if notes.orientation != UPRIGHT:
        tags.append((ExifTags.Base.Orientation, "H", 1, notes.orientation, False))
    placed = tifffile.imwrite(
        path,
        shape=like.shape,
        dtype=dtype,
        imagej=imagej,
        ome=ome,
        bigtiff=large and not imagej,
        truncate=large and imagej,
        photometric="rgb" if planar and samples in (3, 4) else "minisblack",
        planarconfig=planar,
        resolution=notes.resolution,
        resolutionunit=notes.unit,
        metadata={**metadata, "axes": axes, **({"UUID": NO_UUID} if ome else {})},
        iccprofile=notes.icc_profile or None,
        extratags=tags,
        returnoffset=True,
    )
    assert placed is not None  # pixels that are not compressed lie in one run
    return placed[0]


def _write_one(path: Path, picture: np.ndarray, notes: PictureMetadata) -> None:
    ending = _ending(path)
    plain = np.ascontiguousarray(picture[..., 0] if picture.shape[2] == 1 else picture)
    if pnm.is_pnm(path):
        path.write_bytes(pnm.encode(picture, notes.pnm_header, path.suffix.lower() == ".gz"))
    elif ending == ".png":  # Pillow cannot write 16-bit colour
        data = bytes(imagecodecs.png_encode(plain))
        path.write_bytes(data[:PNG_HEADER_BYTES] + _png_chunks(notes) + data[PNG_HEADER_BYTES:])
    else:
        exif = _exif(notes)
        said = {
            "dpi": _dots_per_inch(notes),
            "exif": exif and EXIF_MARK + exif,
            "icc_profile": notes.icc_profile,
        }
        kept = {key: value for key, value in said.items() if value}
        Image.fromarray(plain).save(path, None, quality=JPEG_QUALITY, subsampling=0, **kept)


def _exif(notes: PictureMetadata) -> bytes:
    """Return the input's own EXIF block, or one with just the orientation of a TIFF."""
    if notes.exif or notes.orientation == UPRIGHT:
        return notes.exif
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = notes.orientation
    return exif.tobytes().removeprefix(EXIF_MARK)


def _dots_per_inch(notes: PictureMetadata) -> list[float]:
    if notes.resolution is None or notes.unit not in INCHES:
        return []
    dots = (part[0] / part[1] if isinstance(part, tuple) else float(part) for part in notes.resolution)
    return [each / INCHES[tifffile.RESUNIT(notes.unit)] for each in dots]


def _png_chunks(notes: PictureMetadata) -> bytes:
    """Encode the resolution, in pixels to the metre, the colour profile and EXIF."""
    dots = [min(round(each / METRES_PER_INCH), 2**31 - 1) for each in _dots_per_inch(notes)]
    contents = {
        b"pHYs": struct.pack(">IIB", *dots, 1) if dots else b"",
        b"iCCP": notes.icc_profile and b"ICC profile\0\0" + zlib.compress(notes.icc_profile),
        b"eXIf": _exif(notes),
    }
    return b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in contents.items()
        if data
    )
