"""Reads what a picture's file says beside its pixels, so that a denoised copy can say it too."""

from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from PIL import ExifTags, Image

from pathline.formats.images import pnm
from pathline.formats.images.axes import Axes
from pathline.formats.images.bitmaps import Bitmap
from pathline.formats.images.file_sequence import FileSequence
from pathline.formats.images.metadata import MovieMetadata
from pathline.formats.images.movie import decoding
from pathline.formats.images.source import Source
from pathline.formats.images.tiff import TiffFile
from pathline.formats.images.tiff_metadata import ome_pixels

IMAGEJ_KEYS = ("unit", "yunit", "zunit", "spacing", "finterval", "fps", "tunit", "mode", "LUTs", "Info")
OME_PREFIXES = ("PhysicalSize", "TimeIncrement")
OME_CHANNEL_PREFIXES = ("Name", "Color", "Fluor", "EmissionWavelength", "ExcitationWavelength")
GDAL_NODATA = 42113
# Pixel scale, tie points, transformation, the three of the keys, GDAL's two, and a camera's polynomials.
GEOTIFF_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, GDAL_NODATA, 50844)
UPRIGHT = 1
EXIF_MARK = b"Exif\0\0"  # before the block in a JPEG, but not in a PNG


class PictureMetadata(NamedTuple):
    """The facts that a picture's file holds beside its pixels.

    `resolution` is in pixels to a TIFF `unit`, across and down. `metadata` is in tifffile's terms.
    """

    resolution: tuple[Any, Any] | None = None
    unit: int | None = None
    dialect: str | None = None
    metadata: dict[str, Any] | None = None
    pnm_header: pnm.Header | None = None
    orientation: int = UPRIGHT  # as in EXIF and TIFF
    exif: bytes = b""
    icc_profile: bytes = b""
    geotiff: tuple[tuple[Any, ...], ...] = ()  # each tag's code, type, count and value

    @property
    def nodata(self) -> float | None:
        """Return the value that a GeoTIFF gives to pixels with no measurement."""
        for code, _, _, value in self.geotiff:
            with suppress(ValueError):
                if code == GDAL_NODATA:
                    return float(value)
        return None


def notes_of(source: Source) -> PictureMetadata:
    first = source.first if isinstance(source, FileSequence) else source
    with decoding(first.name):
        if isinstance(first, pnm.PnmFile):
            return PictureMetadata(pnm_header=first.header)
        if isinstance(first, Bitmap):
            return _bitmap_notes(first.files[0])
        notes = _tiff_notes(first) if isinstance(first, TiffFile) else _scale_notes(first)
    if notes.dialect != "ome":
        return notes
    axes = source.axes.of_one_position()
    said = (notes.metadata or {}) | _plane_times(source.metadata, axes)
    if len(said.get("Channel", ())) != axes.length("C"):  # the user has named the axes otherwise
        said.pop("Channel", None)
    return notes._replace(metadata=said)


def _bitmap_notes(path: Path) -> PictureMetadata:
    with Image.open(path) as picture:
        dpi, exif = picture.info.get("dpi", (0, 0)), picture.getexif()
        # A profile for inks does not describe the colours that they are read as.
        profile = b"" if picture.mode == "CMYK" else picture.info.get("icc_profile") or b""
        notes = PictureMetadata(dpi, tifffile.RESUNIT.INCH) if min(dpi) > 0 else PictureMetadata()
        return notes._replace(
            orientation=_orientation(exif.get(ExifTags.Base.Orientation)),
            exif=picture.info.get("exif", b"").removeprefix(EXIF_MARK),
            icc_profile=profile,
        )


def _orientation(value: Any) -> int:
    return int(value) if value in range(1, 9) else UPRIGHT


def _tiff_notes(source: TiffFile) -> PictureMetadata:
    with tifffile.TiffFile(source.path, **source.options) as tiff:
        tags = (page := tiff.series[source.places[source.index]].keyframe).tags
        resolution = tags.valueof("XResolution"), tags.valueof("YResolution")
        stated = all(isinstance(part, tuple) and len(part) == 2 and min(part) > 0 for part in resolution)
        notes = (
            PictureMetadata(resolution, int(page.resolutionunit)) if stated else PictureMetadata()
        )._replace(
            orientation=_orientation(tags.valueof("Orientation")),
            icc_profile=bytes(tags.valueof("InterColorProfile", b"")),
            geotiff=tuple(_as_stored(tiff, tags[code]) for code in GEOTIFF_TAGS if code in tags),
        )
        if (pixels := ome_pixels(tiff, source.image)) is not None:
            channels = [_beginning(each, OME_CHANNEL_PREFIXES) for each in pixels.findall("{*}Channel")]
            return notes._replace(
                dialect="ome", metadata=_beginning(pixels, OME_PREFIXES) | {"Channel": channels}
            )
        if said := tiff.imagej_metadata:
            return notes._replace(dialect="imagej", metadata={k: said[k] for k in IMAGEJ_KEYS if k in said})
        if source.metamorph:
            return _scale_notes(source)
        shaped: Any = tiff.shaped_metadata or [{}]
        said = shaped[min(source.image, len(shaped) - 1)]
        return notes._replace(
            metadata={k: v for k, v in said.items() if k not in ("shape", "axes", "truncated")}
        )


def _as_stored(tiff: Any, tag: Any) -> tuple[Any, ...]:
    """Return a tag as it is stored. Text is taken as bytes, as other tags point into it by position."""
    if tag.dtype != tifffile.DATATYPE.ASCII:
        return tag.code, int(tag.dtype), tag.count, tag.value
    tiff.filehandle.seek(tag.valueoffset)
    return tag.code, int(tag.dtype), 0, tiff.filehandle.read(tag.count).rstrip(b"\0")


def _beginning(element: Any, prefixes: tuple[str, ...]) -> dict[str, str]:
    return {key: value for key, value in element.items() if key.startswith(prefixes)}


def _scale_notes(source: Source) -> PictureMetadata:
    """State an instrument's scale in OME's terms.

    The rate at which a video plays is not passed on as a fact.
    """
    stated = source.metadata
    x, y = stated.pixel_size or (None, None)
    sizes = {"PhysicalSizeX": x, "PhysicalSizeY": y, "PhysicalSizeZ": stated.z_step}
    said = {
        key: value for key, value in (sizes | {"TimeIncrement": stated.timeline.interval}).items() if value
    }
    fits = source.axes.letters.removesuffix("S").endswith("YX")
    known = (said or stated.timeline.times is not None) and not stated.rate_is_playback
    return PictureMetadata(dialect="ome", metadata=said) if known and fits else PictureMetadata()


def _plane_times(stated: MovieMetadata, axes: Axes) -> dict[str, Any]:
    """State the frames' interval as measured; or, with holes or uneven steps, a time for each plane."""
    line = stated.timeline
    said: dict[str, Any] = {"TimeIncrement": line.interval, "TimeIncrementUnit": "s"} if line.interval else {}
    times = line.numbers * line.interval if line.numbers is not None and line.interval else line.times
    if times is None:
        return said
    outer = [(letter, size) for letter, size in zip(axes.letters, axes.shape, strict=True) if letter in "TZC"]
    along_time = times.reshape([size if letter == "T" else 1 for letter, size in outer])
    return said | {
        "Plane": {"DeltaT": np.broadcast_to(along_time, [size for _, size in outer]).ravel().tolist()}
    }
