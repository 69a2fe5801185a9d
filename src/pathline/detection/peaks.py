"""Local maxima of a filtered frame: the first guess at where the spots are."""

import numpy as np

from pathline.compiled import lean_inner, lean_kernel

# A peak lies on a ridge, such as a wall or a fibre, if it curves this little along its flattest direction,
RIDGE_CURVATURE = 0.25
RIDGE_REACH = 4.0  # and this many spot widths away on both sides
RIDGE_HEIGHT = 0.5  # the response still has this share of its height.


@lean_inner
def _is_highest(response: np.ndarray, z: int, y: int, x: int) -> bool:
    """Whether no neighbour is higher. Of equal ones, the first in memory wins."""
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
    mean, split = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    if mean - split > RIDGE_CURVATURE * (mean + split):
        return False
    steepest = np.arctan2(2 * xy, xx - yy) / 2
    reach = RIDGE_REACH * spot_width
    for side in (-reach, reach):
        j, i = round(y + side * np.cos(steepest)), round(x - side * np.sin(steepest))
        if 0 <= j < height and 0 <= i < width and plane[j, i] < RIDGE_HEIGHT * plane[y, x]:
            return False
    return True


@lean_kernel
def _keep_peaks(response: np.ndarray, candidates: np.ndarray, spot_width: float) -> int:
    """Move the candidates that are peaks to the front, and count them."""
    _, height, width = response.shape
    values, count = response.flat, 0
    for flat in candidates:
        before, after = values[max(flat - width, 0)], values[min(flat + width, response.size - 1)]
        if len(response) == 1 and width <= flat < response.size - width and max(before, after) > values[flat]:
            continue  # most candidates fail here, before the costly divisions
        z, y, x = flat // (height * width), flat // width % height, flat % width
        if _is_highest(response, z, y, x) and not _on_ridge(response[z], y, x, spot_width):
            candidates[count] = flat
            count += 1
    return count


def find_peaks(response: np.ndarray, wanted: np.ndarray, spot_width: float) -> np.ndarray:
    """The flat indices of the local maxima among the wanted pixels, without those on ridges.

    With a `spot_width` of 0, the curvature alone makes a ridge, which then need not be straight.
    """
    if min(response.shape[1:]) < 3:
        return np.zeros(0, np.int64)
    candidates = np.flatnonzero(wanted)
    return candidates[: _keep_peaks(response, candidates, float(spot_width))]


def refine_peaks(response: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Positions (z, y, x), one row for each peak, from a parabola through the logarithm on each axis."""
    positions = np.column_stack(np.unravel_index(peaks, response.shape)).astype(float)
    values, stride = response.ravel(), response.size
    top = values[peaks]
    for axis, length in enumerate(response.shape):
        stride //= length
        if length > 2:
            inside = stride * ((positions[:, axis] > 0) & (positions[:, axis] < length - 1))
            before, after = (
                np.log(np.maximum(values[peaks + step] / top, 0.01)) for step in (-inside, inside)
            )
            positions[:, axis] += (before - after) / (2 * np.minimum(before + after, -1e-6))
    return positions
