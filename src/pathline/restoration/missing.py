"""Between pixels as they are stored, with their own type and marks for holes, and measurements with NaN."""

import numpy as np

from pathline.restoration.block import epsilon


def holes(frame: np.ndarray, nodata: float | None) -> np.ndarray:
    """Tell where nothing was measured: NaN, infinities, and `nodata` as the frame's type would hold it."""
    if frame.dtype.kind != "f":
        return np.zeros(frame.shape, bool) if nodata is None else frame == nodata
    found = ~np.isfinite(frame)
    with np.errstate(over="ignore"):
        return found if nodata is None else found | (frame == frame.dtype.type(nodata))


def measured(frame: np.ndarray, nodata: float | None) -> np.ndarray:
    """Copy a frame to floating point without loss, with NaN in the holes."""
    values = frame.astype(np.result_type(frame.dtype, np.float32))
    values[holes(frame, nodata)] = np.nan
    return values


def stored(
    values: np.ndarray, frame: np.ndarray, nodata: float | None, fill: bool, diffused: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return estimates (z, y, x, channel) in the type of the frame they came from, and the holes that remain.

    Whole numbers are the nearest, unless the rounding errors are to be `diffused`.
    """
    remaining = holes(frame, nodata)
    if fill:
        for plane in (values[z, ..., channel] for z, channel in np.ndindex(len(values), values.shape[3])):
            if 0 < np.count_nonzero(known := ~np.isnan(plane)) < plane.size:  # a channel without noise
                plane[:] = epsilon.nearest(plane, known)
        remaining = np.isnan(values)
    # What did not change is copied, because 64-bit integers do not survive floating point.
    kept = remaining | (values == frame)
    result = frame.copy()
    if frame.dtype.kind == "f":
        greatest = np.finfo(frame.dtype).max
        np.copyto(result, values.clip(-greatest, greatest), "unsafe", ~kept)
    else:
        limits = np.iinfo(frame.dtype)
        values = np.where(kept, 0, values.clip(limits.min, np.nextafter(limits.max, 0.0)))
        np.copyto(result, _diffused(values) if diffused else np.rint(values), "unsafe", ~kept)
    if nodata is not None:
        _step_aside(result, holes(result, nodata) & ~remaining, frame, nodata)
    return result, remaining


def _diffused(values: np.ndarray) -> np.ndarray:
    """Round each value up or down, and carry the error to the next pixel, so that sums are kept."""
    whole = np.floor(values)
    carried = np.rint(np.cumsum((values - whole).reshape(-1, values.shape[-1]), axis=0))
    return np.minimum(whole + np.diff(carried, axis=0, prepend=0).reshape(values.shape), np.ceil(values))


def _step_aside(result: np.ndarray, clashing: np.ndarray, frame: np.ndarray, nodata: float) -> None:
    """Move estimates that landed on the mark for holes by the least step, towards what was measured."""
    if not clashing.any():
        return
    measurements = frame[clashing]
    upwards = np.where(holes(measurements, nodata), nodata <= 0, measurements > nodata)
    if result.dtype.kind == "f":
        result[clashing] = np.nextafter(
            result[clashing], np.where(upwards, np.inf, -np.inf).astype(result.dtype)
        )
    else:
        result[clashing] = int(nodata) + np.where(upwards, 1, -1)


def unmasked(image: np.ma.MaskedArray) -> np.ndarray:
    """Convert a masked array to floating point, with NaN under the mask."""
    return np.ma.filled(image.astype(float), np.nan)


def remasked(picture: np.ndarray, image: np.ma.MaskedArray, dtype: np.dtype) -> np.ma.MaskedArray:
    """Return the estimate of an `unmasked` image in this type, masked where it is still missing."""
    mask = np.isnan(picture) & np.ma.getmaskarray(image)
    values = np.where(mask, image.data, picture)
    if dtype.kind in "iu":
        values = np.rint(values).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return np.ma.MaskedArray(values.astype(dtype), mask)
