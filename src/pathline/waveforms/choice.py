"""The choice between directions and positions, and the errors that the sources show together."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pathline.waveforms.geometry import ReceiverArray
from pathline.waveforms.grouping import Tdoa
from pathline.waveforms.location import Fix, Propagation, direction_of, position_of, speed_that_fits

KINDS = ("auto", "direction", "position")
COMPACT_WIDTHS = 6  # half-widths of a peak, within which an array may be compact
COMPACT_WAVELENGTHS = 10  # within which it may be too, as echoes bend that wavefront more than nearness
# A source outside the array is placed if its error is within this share of its distance.
PLACED_SHARE = 0.1


class LocatedSources(NamedTuple):
    """The sources' directions or positions: a fix for each, or None where none fits.

    `speed` is the wave's as the sources show it, if most of them reject the stated one.
    """

    kind: str
    fixes: list[Fix | None]
    speed: float | None


def locate(
    groups: list[list[Tdoa]], medium: Propagation, kind: str, real: bool, shortenings: Sequence[float] = ()
) -> LocatedSources:
    """Fit each source. With `kind` "auto" they get positions if most of them can be placed.

    `real` says that the recordings are real. I/Q is timed by its envelope alone, so an array that shows
    any delay is many wavelengths wide. Echoes may have shortened each source's delays by its share in
    `shortenings`, which to a direction is an error of the speed.
    """
    media = [medium] * len(groups)
    echoing = [
        medium._replace(speed_error=float(np.hypot(medium.speed_error, s))) for s in shortenings
    ] or media
    if kind == "auto" and (not groups or (real and _is_compact(groups, medium))):
        kind = "direction"
    if kind == "direction":
        return LocatedSources(kind, _fixes(direction_of, groups, echoing), None)
    fixes = _fixes(position_of, groups, media)
    if (
        kind == "auto"
        and sum(_is_placed(fix, medium.array) for fix in fixes if fix) <= sum(map(bool, fixes)) / 2
    ):
        directions = _fixes(direction_of, groups, echoing)
        if any(directions) and sum(map(bool, directions)) >= sum(map(bool, fixes)) / 2:
            return LocatedSources("direction", directions, None)
    speeds = [
        fix.speed if fix else speed_that_fits(group, medium) for fix, group in zip(fixes, groups, strict=True)
    ]
    shown = [speed for speed in speeds if speed]
    return LocatedSources(
        "position", fixes, float(np.median(shown)) if len(shown) > len(speeds) / 2 else None
    )


def _fixes(
    method: Callable[..., Fix | None], groups: list[list[Tdoa]], media: list[Propagation]
) -> list[Fix | None]:
    """Fit each source. One that shows less misfit than most, or can show none, gets the array's errors."""
    fixes = [method(group, medium) for group, medium in zip(groups, media, strict=True)]
    shown = [fix.misfit for fix in fixes if fix and np.isfinite(fix.misfit)]
    if not shown or not (usual := float(np.median(shown))):
        return fixes
    return [
        method(group, medium, usual) if fix and not fix.misfit >= usual else fix
        for fix, group, medium in zip(fixes, groups, media, strict=True)
    ]


def _is_compact(groups: list[list[Tdoa]], medium: Propagation) -> bool:
    crossing = medium.array.aperture / medium.speed
    width, frequency = np.median([(t.delay_width, t.frequency) for group in groups for t in group], axis=0)
    return bool(crossing < COMPACT_WIDTHS * width and crossing * frequency < COMPACT_WAVELENGTHS)


def _is_placed(fix: Fix, array: ReceiverArray) -> bool:
    """Tell whether a fix is sharp, or among the receivers, where a source has no direction."""
    axes = slice(array.dimensions)
    distance = float(np.linalg.norm(fix.belief.mean[axes] - array.centre))
    error = np.sqrt(np.trace(fix.belief.covariance[axes, axes]))
    return bool(distance < array.radius or error < PLACED_SHARE * max(distance, array.aperture))
