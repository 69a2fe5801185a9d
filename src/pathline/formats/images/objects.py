"""Reads movies that other libraries have open: pims readers, and xarray, h5py, Zarr and other arrays."""

from typing import Any

import numpy as np

from pathline.errors import PathlineError
from pathline.formats.images.arrays import ArraySource, FrameSequence
from pathline.formats.images.axes import COLOUR_SIZES, SourceOptions, named_letters
from pathline.formats.images.instruments.containers import Hdf5Container, ZarrContainer
from pathline.formats.images.metadata import MovieMetadata, micrometres, pixel_size, seconds
from pathline.formats.images.source import Source
from pathline.formats.images.timeline import from_stamps

EVEN = 1e-3  # of a step: coordinates that stray further are no grid of pixels


def library_source(source: Any, choice: SourceOptions) -> Source | None:
    """Return the reader for an object of one of these libraries, without importing any of them."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if "h5py" in libraries:
        return Hdf5Container(source, choice)
    if "zarr" in libraries:
        return ZarrContainer(source, choice)
    if libraries & {"pims", "slicerator"} and not isinstance(source, np.ndarray):
        return FrameSequence(source, choice._replace(axes=choice.axes or _bundled(source)))
    if not (hasattr(source, "shape") and hasattr(source, "dtype")):
        return None
    if "xarray" not in libraries:
        return ArraySource(source, choice)
    opened = ArraySource(source, choice, named_letters(source.dims, source.shape))
    opened.metadata = _coordinates(source, opened)
    return opened


def _bundled(reader: Any) -> str | None:
    """Return the axes of a pims reader's frames, where it has named axes and the user has bundled some."""
    while not hasattr(reader, "bundle_axes"):
        if (reader := getattr(reader, "_ancestor", None)) is None:  # that which was sliced
            return None
    sizes, bundled = reader.sizes, list(reader.bundle_axes)
    running = [axis for axis in reader.iter_axes if sizes[axis] > 1]
    if len(running) > 1 or (sizes.get("t", 1) > 1 and running != ["t"]):
        raise PathlineError(
            f"The pims reader runs through the axes {list(reader.iter_axes)}, not through time alone; "
            "set its iter_axes to 't'."
        )
    letters = named_letters(bundled, tuple(sizes[axis] for axis in bundled))
    return letters.replace("XC", "XS") if sizes.get("c") in COLOUR_SIZES else letters


def _coordinates(array: Any, opened: Source) -> MovieMetadata:
    """Read the scale from an xarray's coordinates, where they have a `units` attribute or are times."""
    named = zip(opened.axes.letters, array.dims, strict=True)
    along = {letter: array.coords[name] for letter, name in named if name in array.coords}
    x, y, z = (_step(along.get(axis)) for axis in "XYZ")
    stamps = None
    if (time := along.get("T")) is not None:
        if time.dtype.kind in "mM":
            stamps = (time.values - time.values[0]) / np.timedelta64(1, "s")
        elif unit := seconds(1, time.attrs.get("units")):
            stamps = time.values * unit
    return MovieMetadata(pixel_size(x, y), z, from_stamps(opened.count, stamps, None))


def _step(coordinate: Any) -> float | None:
    if coordinate is None or coordinate.dtype.kind not in "uif" or len(coordinate) < 2:
        return None
    steps = np.diff(coordinate.values.astype(float))
    even = np.ptp(steps) <= EVEN * abs(steps.mean())
    return micrometres(abs(steps.mean()), coordinate.attrs.get("units")) if even else None
