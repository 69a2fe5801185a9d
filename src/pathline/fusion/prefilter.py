"""Quick geometric searches that propose sightings for a tuple. They may propose too many, never too few.

Two rays can meet only if their hinge angles about the sensors' baseline agree (Klein, 10.4.2). A further
sensor is searched in a chart of its directions. In both, a ray fills the box that its chord through the
volume covers, so rays that are bent by walls or start from different places need no special care.
"""

from typing import NamedTuple

import numpy as np

from pathline.compiled import inner, kernel
from pathline.fusion.intersect import ACROSS, DIRECTION, FAR, NEAR, ORIGIN, Beams, Fits
from pathline.sensors.rays import dot, meeting_point, unit

WIDE = 0.3  # radians; a search wider than this is not linear, and takes the whole chart


class Grid(NamedTuple):
    """Boxes (x from, x to, y from, y to) filed by the cell of their low corner, in cell order."""

    rows: np.ndarray
    boxes: np.ndarray
    starts: np.ndarray
    layout: np.ndarray  # for x, then y: origin, cells per unit, cells, widest box


class Chart(NamedTuple):
    """A sensor's rays by two components of their unit vectors from its apex."""

    rows: np.ndarray
    apex: np.ndarray
    axes: np.ndarray  # (3, 3): the chart's two axes, then which of x, y, z the sensor perceives
    ends: np.ndarray  # (2, n, 3), from the apex
    blur: np.ndarray  # (n,), radians
    grid: Grid


def _grid(rows: np.ndarray, boxes: np.ndarray) -> Grid:
    low, widest = boxes[:, ::2].min(axis=0), (boxes[:, 1::2] - boxes[:, ::2]).max(axis=0)
    span = np.ptp(boxes[:, ::2], axis=0) + 1e-12
    side = int(2 * np.sqrt(len(rows)))
    cells = np.array([side, side] if boxes[:, 2:].any() else [side * side, 1])
    place = np.minimum(((boxes[:, ::2] - low) * (cells / span)).astype(np.int64), cells - 1)
    cell = place[:, 1] * cells[0] + place[:, 0]
    order = np.argsort(cell, kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(cell, minlength=cells.prod()))])
    return Grid(rows[order], boxes[order], starts, np.column_stack([low, cells / span, cells, widest]))


def _perpendicular(axis: np.ndarray, towards: np.ndarray) -> np.ndarray:
    """Two unit vectors across the axis, the first as nearly along `towards` as can be."""
    second = np.cross(axis, towards)
    if not np.linalg.norm(second) > 1e-6 * np.linalg.norm(towards):
        second = np.cross(axis, np.eye(3)[np.abs(axis).argmin()])
    return unit(np.array([np.cross(second, axis), second]))


def chart_of(beams: Beams, rows: np.ndarray, reach: float) -> Chart:
    """The chart of one sensor's rows, each widened by `reach` standard deviations."""
    packed = beams.packed[rows]
    origin, direction = packed[:, ORIGIN:DIRECTION], packed[:, DIRECTION:ACROSS]
    far = packed[:, FAR]
    depths = np.array([np.maximum(packed[:, NEAR], 1e-6 * far), far])
    apex = meeting_point(origin, direction) if np.ptp(origin, axis=0).any() else origin[0]
    upright = np.isnan(beams.sightings.measured[rows, 1]).any()
    perceived = np.array([1.0, 1.0, not upright])
    ends = origin - apex + depths[..., None] * direction
    facing = direction.sum(axis=0) if direction.sum(axis=0).any() else direction[0]
    axes = np.eye(3)[:2] if upright else _perpendicular(unit(facing), np.eye(3)[0])
    places = unit(ends * perceived) @ axes.T
    blur = reach * beams.width[rows] / np.linalg.norm(ends[1], axis=1)
    bow = np.square(places[0] - places[1]).sum(axis=1)
    low, high = places.min(axis=0) - (blur + bow)[:, None], places.max(axis=0) + (blur + bow)[:, None]
    grid = _grid(rows, np.stack([low, high], axis=2).reshape(-1, 4))
    return Chart(rows, apex, np.vstack([axes, perceived]), ends, blur, grid)


def hinge_boxes(first: Chart, second: Chart) -> tuple[np.ndarray, Grid]:
    """The ranges of hinge angle of the first sensor's rays, and a grid of the second's."""
    base = second.apex - first.apex
    axes = _perpendicular(unit(base) if base.any() else np.eye(3)[0], first.ends[1].mean(axis=0))
    boxes = []
    for chart in (first, second):
        u, v = np.moveaxis(chart.ends @ axes.T, 2, 0)
        angle = np.arctan2(v, u)
        blur = chart.blur * np.sqrt(dot(chart.ends, chart.ends) / (u * u + v * v + 1e-100)).max(axis=0)
        low, high = angle.min(axis=0) - blur, angle.max(axis=0) + blur
        anywhere = (
            (low < -np.pi) | (high > np.pi) | (high - low > 1) | (not chart.axes[2, 2]) | (not base.any())
        )
        low, high = np.where(anywhere, -np.pi, low), np.where(anywhere, np.pi, high)
        boxes.append(np.column_stack([low, high, 0 * low, 0 * low]))
    return boxes[0], _grid(second.rows, boxes[1])


def overlaps(boxes: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Each box's number, with each of the grid's rows that it overlaps."""
    found = np.empty((4 * len(boxes) + 100_000, 2), np.int64)
    while (count := _overlaps(boxes, *grid, found)) > len(found):
        found = np.empty((count, 2), np.int64)
    return found[:count, 0], found[:count, 1]


@inner
def _cell(layout: np.ndarray, axis: int, value: float) -> int:
    place = (value - layout[axis, 0]) * layout[axis, 1]
    return int(min(place, layout[axis, 2] - 1)) if place > 0 else 0


@kernel
def _overlaps(
    queries: np.ndarray,
    rows: np.ndarray,
    boxes: np.ndarray,
    starts: np.ndarray,
    layout: np.ndarray,
    found: np.ndarray,
) -> int:
    count, across, x, y = 0, int(layout[0, 2]), np.int64(0), np.int64(1)
    for n in range(len(queries)):
        left, right, top, bottom = queries[n, 0], queries[n, 1], queries[n, 2], queries[n, 3]
        first, last = _cell(layout, x, left - layout[0, 3]), _cell(layout, x, right)
        for line in range(_cell(layout, y, top - layout[1, 3]), _cell(layout, y, bottom) + 1):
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
    """Where in the chart each tuple's point may appear, to `reach` standard deviations."""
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


def crossings(beams: Beams, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which pairs of rays come closest within the volume, and where; the middle of the chord if parallel."""
    kept, point = np.empty(len(first), np.int64), np.empty((len(first), 3))
    count = _crossings(beams.packed, np.ascontiguousarray(first), np.ascontiguousarray(second), kept, point)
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
