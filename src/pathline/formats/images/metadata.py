"""Holds what a source states about its scale and its times, in micrometres and seconds."""

import math
from typing import Any, NamedTuple

from pathline.formats.images.timeline import Timeline
from pathline.formats.units import MICROMETRES, SECONDS, unit_of

# Dots to the inch that programs write when they know nothing, and that converters pass on as a pixel size.
PRINT_RESOLUTIONS = (72, 96, 150, 300, 600, 1200)


class MovieMetadata(NamedTuple):
    """A source's scale and times, with None for what it does not state, and `remarks` for the summary."""

    pixel_size: tuple[float, float] | None = None  # µm, across and down
    z_step: float | None = None  # µm
    timeline: Timeline = Timeline()
    rate_is_playback: bool = False  # a video may have been filmed faster or slower than it plays
    first_number: int | None = None  # in the name of the first of many files
    taken_at: float | None = None  # seconds on the instrument's clock, which other files share
    remarks: tuple[str, ...] = ()


def micrometres(value: Any, unit: Any = "um") -> float | None:
    """Convert a stated length, or None if it is not a positive number with a unit of length."""
    return _converted(value, unit, MICROMETRES)


def seconds(value: Any, unit: Any = "s") -> float | None:
    """Convert a stated duration, or None if it is not a positive number with a unit of time."""
    return _converted(value, unit, SECONDS)


def _converted(value: Any, unit: Any, factors: dict[str, float]) -> float | None:
    try:
        result = float(value) * (factors[unit_of(str(unit)) or ""])
    except (TypeError, ValueError, KeyError):
        return None
    return float(f"{result:.12g}") if 0 < result < math.inf else None


def pixel_size(across: float | None, down: float | None) -> tuple[float, float] | None:
    """Return a pixel's size from its sides in µm, unless one is unknown or they are a printer's."""
    if across is None or down is None:
        return None
    printed = any(math.isclose(MICROMETRES["inch"] / across, dpi, rel_tol=1e-3) for dpi in PRINT_RESOLUTIONS)
    return None if printed else (across, down)
