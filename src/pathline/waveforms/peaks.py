"""The peaks of a surface that are sources, and not the sidelobes of stronger ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pathline.waveforms.surface import Surface

# A parabola lifts a peak by less than this between the cells of a surface sampled twice over.
BETWEEN_CELLS = 0.75
# Only the highest local maxima are looked at; a periodic source makes them without end.
MOST_CANDIDATES = 200
# A flat band's sidelobes reach 0.53 half-widths over the distance; this leaves room for other shapes.
SIDELOBE_REACH = 0.8
# A peak has a twin if the surface at its mirror image is this share of its height.
TWIN_SHARE = 0.5


class Peak(NamedTuple):
    """A peak and its half-widths at half height, in samples and cycles a sample."""

    delay: float
    doppler: float
    height: float
    delay_width: float
    doppler_width: float


def find_peaks(
    surface: Surface,
    threshold: np.ndarray,
    most: int,
    repeats: Callable[[Peak, Peak], bool],
    settle: Callable[[Peak], Peak],
) -> list[Peak]:
    """Find up to `most` peaks above their column's threshold, the highest first, each moved by `settle`.

    A peak must clear the threshold by the sidelobes that higher peaks can have there. A source that
    repeats itself has higher sidelobes still, which stand in pairs about its peak; so a peak with
    such a twin is dropped if `repeats(higher, peak)` finds that the waveforms do repeat so.
    """
    found: list[Peak] = []
    for row, column in _local_maxima(surface.height, BETWEEN_CELLS * threshold):
        peak = _interpolated(surface, row, column)
        if peak.height <= threshold[column] + sum(_sidelobe(higher, peak) for higher in found):
            continue
        if any(_may_have_twin(surface, higher, peak) and repeats(higher, peak) for higher in found):
            continue
        peak = settle(peak)
        if all(_sidelobe(higher, peak) < higher.height for higher in found):
            found.append(peak)
        if len(found) == most:
            break
    return found


def _local_maxima(height: np.ndarray, floor: np.ndarray) -> list[tuple[int, int]]:
    """List the maxima above the floor. The surface's rim serves only as their neighbours."""
    inside = height > floor
    inside[:, [0, -1]] = False
    if len(height) > 1:
        inside[[0, -1]] = False
    rows, columns = np.nonzero(inside)
    for down in (-1, 0, 1) if len(height) > 1 else (0,):
        for across in (-1, 0, 1):
            keep = height[rows, columns] >= height[rows + down, columns + across]
            rows, columns = rows[keep], columns[keep]
    order = np.argsort(-height[rows, columns], kind="stable")[:MOST_CANDIDATES]
    return list(zip(rows[order], columns[order], strict=True))


def _interpolated(surface: Surface, row: int, column: int) -> Peak:
    delay, lift, delay_width = _vertex(surface.height[row], column, surface.delays)
    doppler, more, doppler_width = 0.0, 1.0, np.inf
    if len(surface.dopplers) > 1:
        doppler, more, doppler_width = _vertex(surface.height[:, column], row, surface.dopplers)
    return Peak(delay, doppler, surface.height[row, column] * lift * more, delay_width, doppler_width)


def _vertex(line: np.ndarray, index: int, axis: np.ndarray) -> tuple[float, float, float]:
    """Fit a parabola to three cells.

    Return its top's place, its height over the middle, and its half-width.
    """
    # The square root of a sinc is far nearer to a parabola than the sinc or its logarithm.
    before, top, after = np.sqrt(line[index - 1 : index + 2] / line[index])
    curvature = max(2 * top - before - after, 1e-12)
    offset = (after - before) / (2 * curvature)
    # A sinc falls to half at 0.77 / sqrt(curvature). A cusp on a wide base is wider than its top says.
    drops = [np.argmax(side < line[index] / 2) for side in (line[index:], line[index::-1])]
    width = max(0.77 / np.sqrt(curvature), min(drops) - 1)
    step = axis[1] - axis[0]
    return axis[index] + offset * step, (top + curvature * offset**2 / 2) ** 2, width * step


def _sidelobe(higher: Peak, peak: Peak) -> float:
    """Return the most that the skirts of the higher peak add at the other."""
    along = abs(peak.delay - higher.delay) / (SIDELOBE_REACH * higher.delay_width)
    across = abs(peak.doppler - higher.doppler) / (SIDELOBE_REACH * higher.doppler_width)
    return higher.height / (max(along, 1) * max(across, 1))


def _may_have_twin(surface: Surface, higher: Peak, peak: Peak) -> bool:
    """Tell whether the surface is high at the peak's mirror image about the higher one, or ends before it."""
    place = []
    for axis, mirror in (
        (surface.dopplers, 2 * higher.doppler - peak.doppler),
        (surface.delays, 2 * higher.delay - peak.delay),
    ):
        if not axis[0] <= mirror <= axis[-1]:
            return True
        place.append([(mirror - axis[0]) / (axis[1] - axis[0]) if len(axis) > 1 else 0.0])
    return ndimage.map_coordinates(surface.height, place, order=1)[0] > TWIN_SHARE * peak.height
