"""The choice between directions and positions."""

import numpy as np

from pathline.waveforms.geometry import ReceiverArray
from pathline.waveforms.grouping import Tdoa
from pathline.waveforms.location import Fix, direction_of, position_of

KINDS = ("auto", "direction", "position")
# An array that a wave crosses within this many half-widths of a peak is compact whatever the fits say:
# echoes bend so short a wavefront more than the source's nearness does.
COMPACT_WIDTHS = 6
# Receivers are spread if they place most sources to within this share of their distance.
PLACED_SHARE = 0.1


def locate(
    groups: list[list[Tdoa]], array: ReceiverArray, speed: float, kind: str
) -> tuple[str, list[Fix | None]]:
    """Whether the answers are directions or positions, and one for each source that has one."""
    if kind == "auto" and groups:
        width = speed * np.median([tdoa.delay_width for group in groups for tdoa in group])
        kind = "direction" if array.aperture < COMPACT_WIDTHS * width else kind
    if kind == "position" or (kind == "auto" and groups):
        fixes = [position_of(group, array, speed) for group in groups]
        placed = sum(_is_placed(fix, array) for fix in fixes if fix)
        if kind == "position" or placed > sum(map(bool, fixes)) / 2:
            return "position", fixes
    return "direction", [direction_of(group, array, speed) for group in groups]


def _is_placed(fix: Fix, array: ReceiverArray) -> bool:
    axes = slice(array.dimensions)
    distance = max(float(np.linalg.norm(fix.belief.mean[axes] - array.centre)), array.aperture)
    return bool(np.trace(fix.belief.covariance[axes, axes]) < (PLACED_SHARE * distance) ** 2)
