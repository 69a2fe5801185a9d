"""What a picture's file says beside its pixels, and a denoised copy shares."""

from pathlib import Path
from typing import Any, NamedTuple

import tifffile
from PIL import Image

from pathline.formats.images import pnm
from pathline.formats.images.bitmaps import Bitmap
from pathline.formats.images.file_sequence import FileSequence
from pathline.formats.images.movie import decoding
from pathline.formats.images.source import Source
from pathline.formats.images.tiff import TiffFile

# What ImageJ and OME files say of sizes and times, which a denoised copy shares.
IMAGEJ_KEYS = ("unit", "yunit", "zunit", "spacing", "finterval", "fps", "tunit", "mode", "LUTs", "Info")
OME_PREFIXES = ("PhysicalSize", "TimeIncrement")


class Notes(NamedTuple):
    """What a file says beside its pixels. `resolution` is pixels to a TIFF `unit`, across and down."""

    resolution: tuple[Any, Any] | None = None
    unit: int | None = None
    dialect: str | None = None
    metadata: dict[str, Any] | None = None
    pnm_header: pnm.Header | None = None


def notes_of(source: Source) -> Notes:
    source = source.first if isinstance(source, FileSequence) else source
    with decoding(source.name):
        if isinstance(source, pnm.PnmFile):
            return Notes(pnm_header=source.header)
        if isinstance(source, TiffFile):
            return _tiff_notes(source.path)
        if isinstance(source, Bitmap):
            with Image.open(source.files[0]) as picture:
                dpi = picture.info.get("dpi", (0, 0))
            return Notes(dpi, tifffile.RESUNIT.INCH) if min(dpi) > 0 else Notes()
    return Notes()


def _tiff_notes(path: Path) -> Notes:
    with tifffile.TiffFile(path) as tiff:
        page = tiff.series[0].keyframe
        resolution = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
        stated = all(isinstance(part, tuple) and len(part) == 2 and min(part) > 0 for part in resolution)
        notes = Notes(resolution, int(page.resolutionunit)) if stated else Notes()
        if tiff.ome_metadata:
            image = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
            pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
            sizes = {key: value for key, value in pixels.items() if key.startswith(OME_PREFIXES)}
            return notes._replace(dialect="ome", metadata=sizes)
        if said := tiff.imagej_metadata:
            return notes._replace(dialect="imagej", metadata={k: said[k] for k in IMAGEJ_KEYS if k in said})
        said = (tiff.shaped_metadata or [{}])[0]
        return notes._replace(
            metadata={k: v for k, v in said.items() if k not in ("shape", "axes", "truncated")}
        )
