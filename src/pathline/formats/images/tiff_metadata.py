"""Reads the pixel size, the z step and the times, in the ways that programs put them into a TIFF."""

from typing import Any

import tifffile
from defusedxml import ElementTree

from pathline.formats.images.bitmaps import AS_STORED
from pathline.formats.images.metadata import MovieMetadata, micrometres, pixel_size, seconds
from pathline.formats.images.timeline import from_stamps

# Most programs fill the resolution tags for a printer. Only a microscope has pixels finer than a scanner's.
FINEST_SCAN = 2.5  # µm: 10,000 dots to the inch
UNITS = {
    tifffile.RESUNIT.INCH: "inch",
    tifffile.RESUNIT.CENTIMETER: "cm",
    tifffile.RESUNIT.MILLIMETER: "mm",
    tifffile.RESUNIT.MICROMETER: "um",
}


def stated_metadata(tiff: Any, page: Any, image: int, count: int) -> MovieMetadata:
    """Read the metadata of the file's `image`-th image, which has `count` frames and starts at `page`."""
    if (pixels := ome_pixels(tiff, image)) is not None:
        metadata = _ome(pixels, count)
    elif tiff.is_lsm:
        metadata = _lsm(tiff.lsm_metadata, count)
    elif tiff.imagej_metadata:
        metadata = _imagej(tiff.imagej_metadata, page, count)
    elif tiff.is_ome:  # without its XML, the resolution tags hold a default
        metadata = MovieMetadata()
    else:
        unit = UNITS.get(page.tags.valueof("ResolutionUnit"))
        size = pixel_size(*_sides(page, unit, unit))
        metadata = MovieMetadata(size if size and (max(size) < FINEST_SCAN or unit in ("mm", "um")) else None)
    return metadata._replace(remarks=(AS_STORED,) * (page.tags.valueof("Orientation", 1) in range(2, 9)))


def ome_pixels(tiff: Any, image: int) -> Any:
    """Return the Pixels element of one image of an OME-TIFF, or None."""
    try:
        found = ElementTree.fromstring(tiff.ome_metadata or "").findall("{*}Image/{*}Pixels")
    except (ElementTree.ParseError, ValueError):
        return None
    return found[image] if image < len(found) else None


def _ome(pixels: Any, count: int) -> MovieMetadata:
    x, y, z = (
        micrometres(pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um"))
        for axis in "XYZ"
    )
    stamps = {
        int(plane.get("TheT", 0)): float(plane.get("DeltaT")) * unit
        for plane in pixels.findall("{*}Plane[@DeltaT]")
        if (plane.get("TheZ", "0"), plane.get("TheC", "0")) == ("0", "0")
        and (unit := seconds(1, plane.get("DeltaTUnit", "s")))
    }
    interval = seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    return MovieMetadata(
        pixel_size(x, y or x), z, from_stamps(count, [stamps[t] for t in sorted(stamps)], interval)
    )


def _lsm(said: dict[str, Any], count: int) -> MovieMetadata:
    x, y, z = (micrometres(said.get(f"VoxelSize{axis}"), "m") for axis in "XYZ")
    return MovieMetadata(
        pixel_size(x, y), z, from_stamps(count, said.get("TimeStamps"), said.get("TimeIntervall"))
    )


def _imagej(said: dict[str, Any], page: Any, count: int) -> MovieMetadata:
    """Read ImageJ's description. Its `fps` is only the speed of its animation."""
    unit = said.get("unit")
    return MovieMetadata(
        pixel_size(*_sides(page, unit, said.get("yunit", unit))),
        micrometres(said.get("spacing"), said.get("zunit", unit)),
        from_stamps(count, None, seconds(said.get("finterval"), said.get("tunit", "s"))),
    )


def _sides(page: Any, x_unit: object, y_unit: object) -> list[float | None]:
    """Return a pixel's sides in µm, from the tags that hold pixels to the unit as a fraction."""
    fractions = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
    return [
        micrometres(part[1] / part[0], unit)
        if isinstance(part, tuple) and len(part) == 2 and part[0]
        else None
        for part, unit in zip(fractions, (x_unit, y_unit), strict=True)
    ]
