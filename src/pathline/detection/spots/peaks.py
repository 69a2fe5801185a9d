"""Local maxima of a filtered frame: the first guess at where the spots are."""

import math

import numpy as np

from pathline import lanes
from pathline.compiled import lean_inner, lean_kernel

# A peak lies on a ridge, such as a wall or a fibre, if it curves this little along its flattest direction,
RIDGE_CURVATURE = 0.25
RIDGE_REACH = 4.0  # and this many spot widths away on both sides
RIDGE_HEIGHT = 0.5  # the response still has this share of its height.


@lean_inner
def _is_highest(response: np.ndarray, z: int, y: int, x: int) -> bool:
    """Say whether no neighbour is higher. Of equal ones, the first in memory wins."""
    depth, height, width = response.shape
    value, earlier = response[z, y, x], True
    for k in range(max(z - 1, 0), min(z + 2, depth)):
        for j in range(max(y - 1, 0), min(y + 2, height)):
            for i in range(max(x - 1, 0), min(x + 2, width)):
                if k == z and j == y and i == x:
                    earlier = False
                elif response[k, j, i] > value or (earlier and response[k, j, i] == value):
                    return False
    return True


@lean_inner
def _on_ridge(plane: np.ndarray, y: int, x: int, spot_width: float) -> bool:
    height, width = plane.shape
    y, x = min(max(y, 1), height - 2), min(max(x, 1), width - 2)
    xx = 2 * plane[y, x] - plane[y, x - 1] - plane[y, x + 1]
    yy = 2 * plane[y, x] - plane[y - 1, x] - plane[y + 1, x]
    xy = (plane[y - 1, x + 1] + plane[y + 1, x - 1] - plane[y - 1, x - 1] - plane[y + 1, x + 1]) / 4
    mean, split = (xx + yy) / 2, np.sqrt((xx - yy) ** 2 / 4 + xy**2)
    if mean - split > RIDGE_CURVATURE * (mean + split):
        return False
    steepest = np.arctan2(2 * xy, xx - yy) / 2
    reach = RIDGE_REACH * spot_width
    for side in (-reach, reach):
        j, i = round(y + side * np.cos(steepest)), round(x - side * np.sin(steepest))
        if 0 <= j < height and 0 <= i < width and plane[j, i] < RIDGE_HEIGHT * plane[y, x]:
            return False
    return True


@lean_inner
def _vertex(top: float, before: float, after: float) -> float:
    """Return the offset of the top of a parabola through the logarithms of three heights."""
    before, after = np.log(max(before / top, 0.01)), np.log(max(after / top, 0.01))
    return (before - after) / (2 * min(before + after, -1e-6))


@lean_kernel
def _list_peaks(response: np.ndarray, least: float, spot_width: float, peaks: np.ndarray) -> int:
    """List the peaks. Only pixels over `least` and not under those above and below are examined."""
    depth, height, width = response.shape
    count = 0
    for z in range(depth):
        for y in range(height):
            for x in range(0, width, lanes.COUNT):
                values = lanes.load_within(response, (z, y, x))
                marks = lanes.bits(values > least)
                if not marks:
                    continue
                above = lanes.load_within(response, (z, max(y - 1, 0), x))
                below = lanes.load_within(response, (z, min(y + 1, height - 1), x))
                marks &= ~lanes.bits(lanes.maximum(above, below) > values)
                while marks:
                    at, marks = x + lanes.first_bit(marks), marks & (marks - 1)
                    if (
                        at < width
                        and _is_highest(response, z, y, at)
                        and not _on_ridge(response[z], y, at, spot_width)
                    ):
                        peaks[count] = (z * height + y) * width + at
                        count += 1
    return count


def find_peaks(response: np.ndarray, least: float, spot_width: float) -> np.ndarray:
    """Return the flat indices of the local maxima above `least`, without those on ridges.

    With a `spot_width` of 0, the curvature alone makes a ridge, which then need not be straight.
    """
    if min(response.shape[1:]) < 3:
        return np.zeros(0, np.int64)
    room = np.empty(math.prod((length + 1) // 2 for length in response.shape), np.int64)  # no two touch
    response = np.ascontiguousarray(response, np.float32)
    return room[: _list_peaks(response, float(least), float(spot_width), room)]


@lean_kernel
def refine_peaks(response: np.ndarray, peaks: np.ndarray, positions: np.ndarray) -> None:
    """Fill in the peaks' positions (x, y, z), to a fraction of a pixel."""
    values = response.flat
    for k in range(len(peaks)):
        flat, stride = peaks[k], 1
        for axis in range(3):
            length = response.shape[2 - axis]
            at = positions[k, axis] = flat // stride % length
            if 0 < at < length - 1:
                positions[k, axis] += _vertex(values[flat], values[flat - stride], values[flat + stride])
            stride *= length
