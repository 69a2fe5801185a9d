"""Quick geometric searches that propose sightings for a tuple. They may propose too many, never too few.

Two rays can meet only if their hinge angles about the sensors' baseline agree (Klein, 10.4.2). A further
sensor is searched in a chart of its directions. In both, a ray fills the box that its chord through the
volume covers, so rays that are bent by walls or start from different places need no special care.

The boxes differ in size and are sought by overlap, which SciPy's trees cannot do. A grid holds them.
"""

from typing import NamedTuple

import numpy as np

from pathline.compiled import inner, kernel
from pathline.fusion.intersect import ACROSS, DIRECTION, FAR, NEAR, ORIGIN, Fits, Sightlines
from pathline.sensors.rays import meeting_point

APEX_RAYS = 100  # enough to place the point from which a sensor seems to look
WIDE = 0.3  # radians; a search wider than this is not linear, and takes the whole chart

# The columns of a grid's `scales`, which has a row for x and one for y.
LOW, CELLS_PER_UNIT, CELLS, WIDEST_BOX = range(4)
BLUR = 6  # the column of a chart's `ends` that follows the two ends


class Grid(NamedTuple):
    """Boxes (x from, x to, y from, y to) filed by the cell of their low corner, in cell order."""

    rows: np.ndarray
    boxes: np.ndarray
    starts: np.ndarray
    scales: np.ndarray


class Chart(NamedTuple):
    """A sensor's rays by two components of their unit vectors from its apex."""

    rows: np.ndarray
    apex: np.ndarray
    axes: np.ndarray  # (3, 3): the chart's two axes, then which of x, y, z the sensor perceives
    facing: np.ndarray  # the rays' mean direction
    ends: np.ndarray  # (n, 7): the near and the far end of each chord, from the apex, and its blur in radians
    grid: Grid

    def among(self, wanted: np.ndarray) -> "Chart":
        """Keep the rows that the mask wants."""
        own, filed = wanted[self.rows], wanted[self.grid.rows]
        grid = _grid(self.grid.rows[filed], self.grid.boxes[filed], 2)
        return self._replace(rows=self.rows[own], ends=self.ends[own], grid=grid)


def _grid(rows: np.ndarray, boxes: np.ndarray, axes: int) -> Grid:
    """File the boxes in a grid of about four cells to a box, over one axis or two."""
    side, scales = int(2 * np.sqrt(len(rows))), np.zeros((2, 4))
    scales[:, CELLS] = side * side if axes == 1 else side, 1 if axes == 1 else side
    grid = Grid(np.empty_like(rows), np.empty_like(boxes), np.zeros(side * side + 2, np.int64), scales)
    _file(rows, boxes, *grid)
    return grid


@kernel
def _file(
    rows: np.ndarray,
    boxes: np.ndarray,
    filed_rows: np.ndarray,
    filed: np.ndarray,
    starts: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Sort the boxes into their cells by counting."""
    for axis in range(2):
        low, high = np.inf, -np.inf
        for n in range(len(rows)):
            low, high = min(low, boxes[n, 2 * axis]), max(high, boxes[n, 2 * axis])
            scales[axis, WIDEST_BOX] = max(
                scales[axis, WIDEST_BOX], boxes[n, 2 * axis + 1] - boxes[n, 2 * axis]
            )
        scales[axis, LOW], scales[axis, CELLS_PER_UNIT] = low, scales[axis, CELLS] / (high - low + 1e-12)
    for placing in range(2):
        for n in range(len(rows)):
            cell = _cell(scales, np.int64(1), boxes[n, 2]) * int(scales[0, CELLS]) + _cell(
                scales, np.int64(0), boxes[n, 0]
            )
            if placing:
                filed_rows[starts[cell + 1]] = rows[n]
                for k in range(4):
                    filed[starts[cell + 1], k] = boxes[n, k]
            starts[cell + 2 - placing] += 1
        for cell in range(2, 0 if placing else len(starts)):
            starts[cell] += starts[cell - 1]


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
    ends, boxes = np.empty((len(rows), 7)), np.empty((len(rows), 4))
    _chart(lines.packed, rows, reach * lines.width[rows], apex, axes, ends, boxes)
    return Chart(rows, apex, axes, facing, ends, _grid(rows, boxes, 2))


@kernel
def _chart(
    packed: np.ndarray,
    rows: np.ndarray,
    width: np.ndarray,
    apex: np.ndarray,
    axes: np.ndarray,
    ends: np.ndarray,
    boxes: np.ndarray,
) -> None:
    for n in range(len(rows)):
        i, over = rows[n], 0.0
        for end in range(2):
            depth = max(packed[i, NEAR + end], 1e-6 * packed[i, FAR])
            for k in range(3):
                ends[n, 3 * end + k] = packed[i, ORIGIN + k] - apex[k] + depth * packed[i, DIRECTION + k]
            x, y, z = ends[n, 3 * end], ends[n, 3 * end + 1], ends[n, 3 * end + 2] * axes[2, 2]
            over = 1 / np.sqrt(x * x + y * y + z * z)
            for k in range(2):
                boxes[n, 2 * k + end] = (axes[k, 0] * x + axes[k, 1] * y + axes[k, 2] * z) * over
        ends[n, BLUR] = width[n] * over
        # Between its ends a chord bows out by less than the square of its length in the chart.
        pad = ends[n, BLUR] + (boxes[n, 0] - boxes[n, 1]) ** 2 + (boxes[n, 2] - boxes[n, 3]) ** 2
        for k in range(0, 4, 2):
            first, second = boxes[n, k], boxes[n, k + 1]
            boxes[n, k], boxes[n, k + 1] = min(first, second) - pad, max(first, second) + pad


def hinge_boxes(first: Chart, second: Chart) -> tuple[np.ndarray, Grid]:
    """Return the ranges of hinge angle of the first sensor's rays, and a grid of the second's."""
    base = second.apex - first.apex
    axes, boxes = _perpendicular(base, first.facing), []
    for chart in (first, second):
        boxes.append(np.tile([-np.pi, np.pi, 0, 0], (len(chart.rows), 1)))
        if chart.axes[2, 2] and base.any():
            _narrow(chart.ends, axes, boxes[-1])
    return boxes[0], _grid(second.rows, boxes[1], 1)


@kernel
def _narrow(ends: np.ndarray, axes: np.ndarray, boxes: np.ndarray) -> None:
    """Narrow each ray's range of angles. One near the baseline or the angle's seam keeps the whole circle."""
    for n in range(len(ends)):
        low, high = np.inf, -np.inf
        for k in range(0, 6, 3):
            x, y, z = ends[n, k], ends[n, k + 1], ends[n, k + 2]
            u, v = (
                axes[0, 0] * x + axes[0, 1] * y + axes[0, 2] * z,
                axes[1, 0] * x + axes[1, 1] * y + axes[1, 2] * z,
            )
            angle, blur = (
                np.arctan2(v, u),
                ends[n, BLUR] * np.sqrt((x * x + y * y + z * z) / (u * u + v * v + 1e-100)),
            )
            low, high = min(low, angle - blur), max(high, angle + blur)
        if low > -np.pi and high < np.pi and high - low < 1:
            boxes[n, 0], boxes[n, 1] = low, high


def overlaps(boxes: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Pair each box's number with each of the grid's rows that it overlaps."""
    found = np.empty((4 * len(boxes) + 100_000, 2), np.int64)
    while (count := _overlaps(boxes, *grid, found)) > len(found):
        found = np.empty((count, 2), np.int64)
    return found[:count, 0], found[:count, 1]


@inner
def _cell(scales: np.ndarray, axis: np.int64, value: float) -> int:
    place = (value - scales[axis, LOW]) * scales[axis, CELLS_PER_UNIT]
    return int(min(place, scales[axis, CELLS] - 1)) if place > 0 else 0


@kernel
def _overlaps(
    queries: np.ndarray,
    rows: np.ndarray,
    boxes: np.ndarray,
    starts: np.ndarray,
    scales: np.ndarray,
    found: np.ndarray,
) -> int:
    count, across, x, y = 0, int(scales[0, CELLS]), np.int64(0), np.int64(1)
    for n in range(len(queries)):
        left, right, top, bottom = queries[n, 0], queries[n, 1], queries[n, 2], queries[n, 3]
        first, last = _cell(scales, x, left - scales[0, WIDEST_BOX]), _cell(scales, x, right)
        for line in range(_cell(scales, y, top - scales[1, WIDEST_BOX]), _cell(scales, y, bottom) + 1):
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


@kernel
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


@kernel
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
