"""The place and shape of labelled regions, from their moments."""

from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_kernel

PIXEL_VARIANCE = 1 / 12  # of a uniform distribution over one pixel
AXIS_PER_SIGMA = 4.0  # a filled ellipse's axis is four times its standard deviation along it


class Moments(NamedTuple):
    """A row for each region: its weight, its centroid, and its second central moments in the plane."""

    area: np.ndarray
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    xx: np.ndarray
    yy: np.ndarray
    xy: np.ndarray
    mean: np.ndarray  # of the picture over the region

    def take(self, rows: np.ndarray) -> "Moments":
        """Select these regions."""
        return Moments._make(column[rows] for column in self)

    def unbinned(self, binning: tuple[int, ...]) -> "Moments":
        """Convert to the pixels of a frame that was binned by so much along z, y and x."""
        z, y, x = binning
        centre = ((at + 0.5) * step - 0.5 for at, step in ((self.x, x), (self.y, y), (self.z, z)))
        return Moments._make(
            (self.area * x * y * z, *centre, self.xx * x * x, self.yy * y * y, self.xy * x * y, self.mean)
        )

    def axes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Length, width and orientation of the ellipse with the same moments.

        The orientation is that of the long axis, in radians from +x towards +y, within a quarter turn of 0.
        """
        middle, split = (self.xx + self.yy) / 2, np.hypot((self.xx - self.yy) / 2, self.xy)
        length, width = AXIS_PER_SIGMA * np.sqrt(np.maximum([middle + split, middle - split], 0))
        return length, width, np.arctan2(2 * self.xy, self.xx - self.yy) / 2


@lean_kernel
def _add_up(
    at: np.ndarray, region: np.ndarray, weight: np.ndarray, picture: np.ndarray, sums: np.ndarray
) -> None:
    _, height, width = picture.shape
    start, y, z = 0, 0, 0
    for k in range(len(at)):
        w = weight[k] * 1.0
        if w > 0:
            if not 0 <= at[k] - start < width:  # dividing is slow, and most pixels are in the last one's row
                start, y, z = at[k] // width * width, at[k] // width % height, at[k] // (width * height)
            x = at[k] - start
            terms = (w, w * x, w * y, w * z, w * x * x, w * y * y, w * x * y, w * picture[z, y, x])
            for j in range(len(terms)):
                sums[region[k], j] += terms[j]


def moments_of(
    at: np.ndarray, region: np.ndarray, count: int, picture: np.ndarray, weight: np.ndarray | None = None
) -> Moments:
    """Measure `count` regions, given each pixel's flat index, region (from 0) and weight.

    A pixel counts as a filled square, so that a line one pixel wide has a width.
    """
    sums = np.zeros((count, len(Moments._fields)))
    weight = np.ones(len(at), np.float32) if weight is None else np.asarray(weight, np.float32)
    volume = np.ascontiguousarray(picture, np.float32).reshape(-1, *picture.shape[-2:])
    _add_up(np.asarray(at, np.int64), np.asarray(region, np.int32), weight, volume, sums)
    raw = Moments._make(sums.T / np.maximum(sums[:, 0], np.finfo(float).tiny))
    return raw._replace(
        area=sums[:, 0],
        xx=raw.xx - raw.x**2 + PIXEL_VARIANCE,
        yy=raw.yy - raw.y**2 + PIXEL_VARIANCE,
        xy=raw.xy - raw.x * raw.y,
    )


def united(parts: Moments, whole: np.ndarray) -> Moments:
    """Combine the moments of parts, given each part's region (from 0)."""
    area = np.bincount(whole, parts.area)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(whole, parts.area * values) / area

    x, y = mean(parts.x), mean(parts.y)
    dx, dy = parts.x - x[whole], parts.y - y[whole]
    spreads = mean(parts.xx + dx * dx), mean(parts.yy + dy * dy), mean(parts.xy + dx * dy)
    return Moments(area, x, y, mean(parts.z), *spreads, mean(parts.mean))


def region_columns(
    moments: Moments, dimensions: int, error: np.ndarray, brightness: np.ndarray
) -> dict[str, np.ndarray]:
    """Make a table's columns for these regions. `error` is a centre's standard error: (n,) or (axes, n)."""
    length, width, orientation = moments.axes()
    axes = "xyz"[:dimensions]
    errors = np.broadcast_to(error, (dimensions, len(length)))
    return {
        **{axis: getattr(moments, axis) for axis in axes},
        **{f"{axis}_error": errors[k].copy() for k, axis in enumerate(axes)},
        "brightness": brightness,
        "size": np.sqrt(length * width) / AXIS_PER_SIGMA,
        "area": moments.area,
        "length": length,
        "width": width,
        "orientation": orientation,
    }
