"""Quick geometric searches that propose sightings for a tuple. They may propose too many, never too few.

Two rays can meet only if their hinge angles about the sensors' baseline agree (Klein, 10.4.2). A further
sensor is searched in a chart of its directions. In both, a ray fills the box that its chord through the
volume covers, so rays that are bent by walls or start from different places need no special care.

The boxes differ in size and are sought by overlap, which SciPy's trees cannot do. A grid holds them.
"""

from typing import NamedTuple

import numpy as np

from pathline.compiled import as_int, lean_inner, lean_kernel
from pathline.fusion.intersect import ACROSS, DIRECTION, FAR, NEAR, ORIGIN, Fits, Sightlines
from pathline.sensors.rays import dot, meeting_point

APEX_RAYS = 100  # enough to place the point from which a sensor seems to look
WIDE = 0.3  # radians; a search wider than this is not linear, and takes the whole chart


class Ruler(NamedTuple):
    """The cells along one axis of a grid, and the width of its widest box."""

    low: float
    cells_per_unit: float
    cells: int
    widest_box: float


class Grid(NamedTuple):
    """Boxes (x from, x to, y from, y to) filed by the cell of their low corner, in cell order."""

    rows: np.ndarray
    boxes: np.ndarray
    starts: np.ndarray
    x: Ruler
    y: Ruler


class Chart(NamedTuple):
    """A sensor's rays by two components of their unit vectors from its apex."""

    rows: np.ndarray
    apex: np.ndarray
    axes: np.ndarray  # (3, 3): the chart's two axes, then which of x, y, z the sensor perceives
    facing: np.ndarray  # the rays' mean direction
    ends: np.ndarray  # (2, n, 3): the near and the far end of each chord, from the apex
    blur: np.ndarray  # the half-width of each ray, in radians
    grid: Grid

    def among(self, wanted: np.ndarray) -> "Chart":
        """Keep the rows that the mask wants."""
        own, filed = wanted[self.rows], wanted[self.grid.rows]
        grid = _grid(self.grid.rows[filed], self.grid.boxes[filed], 2)
        return self._replace(rows=self.rows[own], ends=self.ends[:, own], blur=self.blur[own], grid=grid)


def _grid(rows: np.ndarray, boxes: np.ndarray, axes: int) -> Grid:
    """File the boxes in a grid of about four cells to a box, over one axis or two."""
    side, rulers, cell = int(2 * np.sqrt(len(rows))), [], np.zeros(len(rows), np.int64)
    for axis, cells in ((1, side if axes == 2 else 1), (0, side if axes == 2 else side * side)):
        low, high = boxes[:, 2 * axis], boxes[:, 2 * axis + 1]
        least = np.fmin.reduce(low)
        ruler = Ruler(least, cells / (np.fmax.reduce(low) - least + 1e-12), cells, np.fmax.reduce(high - low))
        cell = cell * cells + np.fmin((low - least) * ruler.cells_per_unit, cells - 1).astype(np.int64)
        rulers.append(ruler)
    order = np.sort(cell * len(rows) + np.arange(len(rows))) % len(rows)  # quicker than a stable argsort
    starts = np.bincount(cell + 1, minlength=side * side + 1).cumsum()
    return Grid(rows[order], boxes.take(order, axis=0), starts, *rulers[::-1])


def _perpendicular(axis: np.ndarray, towards: np.ndarray) -> np.ndarray:
    """Return two unit vectors across the axis, the first as nearly along `towards` as can be."""
    x, y, z = axis / np.sqrt(axis @ axis) if axis.any() else (0, 0, 1)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    second = cross @ towards
    if not second @ second > 1e-12 * (towards @ towards):
        second = cross[:, np.abs([x, y, z]).argmin()]
    return np.array([second @ cross, second]) / np.sqrt(second @ second)


def chart_of(lines: Sightlines, rows: np.ndarray, reach: float) -> Chart:
    """Build the chart of one sensor's rows, each widened by `reach` standard deviations."""
    some = rows[:: 1 + len(rows) // APEX_RAYS]
    origin, direction = lines.rays.origin[some], lines.rays.direction[some]
    apex = meeting_point(origin, direction) if (origin != origin[0]).any() else origin[0]
    azimuth_only, facing = lines.measures[rows].min() == 1, direction.mean(axis=0)
    axes = np.vstack(
        [np.eye(2, 3) if azimuth_only else _perpendicular(facing, np.eye(3)[0]), [1, 1, not azimuth_only]]
    )
    packed = lines.packed.take(rows, axis=0)
    depths = np.maximum(packed[:, [NEAR, FAR]].T, 1e-6 * packed[:, FAR])[..., None]
    ends = packed[:, ORIGIN:DIRECTION] - apex + depths * packed[:, DIRECTION:ACROSS]
    distances = np.sqrt((ends * ends) @ axes[2])
    (near_x, near_y), (far_x, far_y) = (axes[:2] * axes[2]) @ ends.swapaxes(1, 2) / distances[:, None]
    blur = reach * lines.width[rows] / distances[1]
    # Between its ends a chord bows out by less than the square of its length in the chart.
    pad = blur + (near_x - far_x) ** 2 + (near_y - far_y) ** 2
    boxes = np.column_stack([*_spanned(near_x, far_x, pad), *_spanned(near_y, far_y, pad)])
    return Chart(rows, apex, axes, facing, ends, blur, _grid(rows, boxes, 2))


def _spanned(one: np.ndarray, other: np.ndarray, pad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.minimum(one, other) - pad, np.maximum(one, other) + pad


def hinge_boxes(first: Chart, second: Chart) -> tuple[np.ndarray, Grid]:
    """Return the ranges of hinge angle of the first sensor's rays, and a grid of the second's."""
    base = second.apex - first.apex
    axes, boxes = _perpendicular(base, first.facing), []
    for chart in (first, second):
        boxes.append(np.tile([-np.pi, np.pi, 0, 0], (len(chart.rows), 1)))
        if chart.axes[2, 2] and base.any():
            _narrow(chart, axes, boxes[-1])
    return boxes[0], _grid(second.rows, boxes[1], 1)


def _narrow(chart: Chart, axes: np.ndarray, boxes: np.ndarray) -> None:
    """Narrow each ray's range of angles. One near the baseline or the angle's seam keeps the whole circle."""
    u, v = (chart.ends @ axis for axis in axes)
    angle, blur = (
        np.arctan2(v, u),
        chart.blur * np.sqrt(dot(chart.ends, chart.ends) / (u * u + v * v + 1e-100)),
    )
    low, high = np.minimum(*(angle - blur)), np.maximum(*(angle + blur))
    narrow = (low > -np.pi) & (high < np.pi) & (high - low < 1)
    boxes[narrow, 0], boxes[narrow, 1] = low[narrow], high[narrow]


def overlaps(boxes: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Pair each box's number with each of the grid's rows that it overlaps."""
    found = np.empty((4 * len(boxes) + 100_000, 2), np.int64)
    while (count := _overlaps(boxes, *grid, found)) > len(found):
        found = np.empty((count, 2), np.int64)
    return found[:count, 0], found[:count, 1]


@lean_inner
def _cell(ruler: Ruler, value: float) -> int:
    place = (value - ruler.low) * ruler.cells_per_unit
    return as_int(place if place < ruler.cells - 1 else ruler.cells - 1) if place > 0 else 0


@lean_kernel
def _overlaps(
    queries: np.ndarray,
    rows: np.ndarray,
    boxes: np.ndarray,
    starts: np.ndarray,
    x: Ruler,
    y: Ruler,
    found: np.ndarray,
) -> int:
    count, across = 0, x.cells
    for n in range(len(queries)):
        left, right, top, bottom = queries[n, 0], queries[n, 1], queries[n, 2], queries[n, 3]
        first, last = _cell(x, left - x.widest_box), _cell(x, right)
        for line in range(_cell(y, top - y.widest_box), _cell(y, bottom) + 1):
            for k in range(starts[line * across + first], starts[line * across + last + 1]):
                if (
                    (boxes[k, 0] <= right)
                    & (boxes[k, 1] >= left)
                    & (boxes[k, 2] <= bottom)
                    & (boxes[k, 3] >= top)
                ):
                    if count < len(found):
                        found[count, 0], found[count, 1] = n, rows[k]
                    count += 1
    return count


def search_boxes(fits: Fits, chart: Chart, reach: float) -> np.ndarray:
    """Find where in the chart each tuple's point may appear, to `reach` standard deviations."""
    boxes = np.empty((len(fits.point), 4))
    _search_boxes(fits.point, fits.covariance, chart.apex, chart.axes, reach, boxes)
    return boxes


@lean_kernel
def _search_boxes(
    point: np.ndarray, C: np.ndarray, apex: np.ndarray, axes: np.ndarray, reach: float, boxes: np.ndarray
) -> None:
    for n in range(len(point)):
        x, y, z = point[n, 0] - apex[0], point[n, 1] - apex[1], (point[n, 2] - apex[2]) * axes[2, 2]
        over = 1 / np.sqrt(x * x + y * y + z * z)
        x, y, z = x * over, y * over, z * over
        wide = reach * reach * (C[n, 0] + C[n, 1] + C[n, 2] * axes[2, 2]) * over * over > WIDE**2
        for k in range(2):
            place = axes[k, 0] * x + axes[k, 1] * y + axes[k, 2] * z
            a, b, c = axes[k, 0] - place * x, axes[k, 1] - place * y, axes[k, 2] - place * z
            variance = a * a * C[n, 0] + b * b * C[n, 1] + c * c * C[n, 2]
            variance += 2 * (a * b * C[n, 3] + a * c * C[n, 4] + b * c * C[n, 5])
            half = 2.0 if wide else reach * np.sqrt(variance) * over
            boxes[n, 2 * k], boxes[n, 2 * k + 1] = place - half, place + half


def crossings(lines: Sightlines, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the pairs of rays that come closest within the volume, and where; mid-chord if parallel."""
    kept, point = np.empty(len(first), np.int64), np.empty((len(first), 3))
    count = _crossings(lines.packed, np.ascontiguousarray(first), np.ascontiguousarray(second), kept, point)
    return kept[:count], point[:count]


@lean_kernel
def _crossings(
    packed: np.ndarray, first: np.ndarray, second: np.ndarray, kept: np.ndarray, point: np.ndarray
) -> int:
    count = 0
    for n in range(len(first)):
        i, j = first[n], second[n]
        if packed[i, ACROSS + 7] == 0 and packed[i, ACROSS + 6] == 0 and packed[i, ACROSS + 5] == 0:
            i, j = j, i  # follow the ray that has an elevation, if either has
        # The depth along ray i at which ray j's offsets are least, and how well that depth is known.
        slope, offset = 0.0, 0.0
        for row in range(ACROSS, NEAR, 5):
            rate, start = 0.0, 0.0
            for k in range(3):
                rate += packed[j, row + k] * packed[i, DIRECTION + k]
                start += packed[j, row + k] * (packed[i, ORIGIN + k] - packed[j, ORIGIN + k])
            slope, offset = slope + rate * rate, offset + rate * start
        near, far = packed[i, NEAR], packed[i, FAR]
        doubt = 6 * abs(packed[j, ACROSS + 3] + packed[j, ACROSS + 4] * packed[j, FAR]) / np.sqrt(slope)
        depth = -offset / slope if doubt < 2 * (far - near) else (near + far) / 2
        if near - doubt <= depth <= far + doubt:
            depth = min(max(depth, near + 0.001 * (far - near)), far)
            for k in range(3):
                point[count, k] = packed[i, ORIGIN + k] + depth * packed[i, DIRECTION + k]
            kept[count] = n
            count += 1
    return count
