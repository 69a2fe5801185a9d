"""Reads what MetaMorph and MetaXpress state in their TIFF files: MetaSeries descriptions and STK tags."""

import re
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from pathline.formats.images.metadata import MovieMetadata, micrometres, pixel_size
from pathline.formats.images.timeline import from_stamps

EVEN = 0.25  # of a step: the stage's positions in a z stack are reported no worse than this
LEAST_Z_STEP = 0.02  # µm; a stage that moves less from plane to plane is holding the focus


class Planes(NamedTuple):
    """The scale that a file states, and when and at what depth each of its planes was taken."""

    pixel_size: tuple[float, float] | None
    times: np.ndarray  # seconds on the microscope's clock, or NaN
    depths: np.ndarray  # µm, or NaN

    def per_volume(self) -> int:
        """Count the planes of the even sweep through depth that the file repeats; 1 if there is none."""
        steps = np.diff(self.depths)
        if not (len(steps) and abs(steps[0]) >= LEAST_Z_STEP):
            return 1
        count = 1 + int(np.argmin([*(np.abs(steps / steps[0] - 1) < EVEN), False]))
        if len(self.depths) % count:
            return 1
        sweeps = np.diff(self.depths.reshape(-1, count)) / steps[0]
        return count if (np.abs(sweeps - 1) < EVEN).all() else 1

    def metadata(self, count: int) -> MovieMetadata:
        """Describe the planes as `count` frames."""
        depth, times = self.per_volume(), self.times[:: max(len(self.times) // count, 1)]
        z_step = micrometres(abs(self.depths[depth - 1] - self.depths[0]) / max(depth - 1, 1))
        taken_at = float(times[0]) if np.isfinite(times[0]) else None
        return MovieMetadata(self.pixel_size, z_step, from_stamps(count, times, None), taken_at=taken_at)


def planes_of(tiff: Any) -> Planes | None:
    """Read the planes' facts, if MetaMorph wrote the file."""
    if tiff.is_stk and not tiff.is_metaseries:
        return _stk(tiff.stk_metadata)
    if not tiff.pages.first.description.startswith("<MetaData>"):
        return None
    planes = [_properties(page.aspage().description) for page in tiff.pages]
    first = planes[0]
    unit = first.get("spatial-calibration-units") if first.get("spatial-calibration-state") != "off" else None
    return Planes(
        pixel_size(*(micrometres(first.get(f"spatial-calibration-{axis}"), unit) for axis in "xy")),
        np.array([_seconds(plane.get("acquisition-time-local", "")) for plane in planes]),
        np.array([plane.get("z-position") or "nan" for plane in planes], float),
    )


def _properties(description: str) -> dict[str, str]:
    """Match the properties in a description, whose users' notes are not always well-formed XML."""
    return dict(re.findall(r'<prop id="([^"]*)" type="[^"]*" value="([^"]*)"', description))


def _seconds(stamp: str) -> float:
    """Read a time such as 20240816 09:49:42.978. Its end counts milliseconds, as in Bio-Formats."""
    if not (found := re.fullmatch(r"(\d{8} \d+:\d+:\d+)(?:\.(\d+))?", stamp)):
        return np.nan
    whole = datetime.strptime(found[1], "%Y%m%d %H:%M:%S") - datetime(2000, 1, 1)
    return whole.total_seconds() + float("0." + (found[2] or "").zfill(3))


def _stk(said: dict[str, Any]) -> Planes:
    count, unit = (
        said["NumberPlanes"],
        said.get("CalibrationUnits") if said.get("SpatialCalibration") else None,
    )
    created = said.get("DatetimeCreated")
    times = (
        np.full(count, np.nan)
        if created is None
        else (created - np.datetime64("2000")) / np.timedelta64(1, "s")
    )
    size = pixel_size(*(micrometres(said.get(f"{axis}Calibration"), unit) for axis in "XY"))
    return Planes(size, times, np.cumsum(said.get("ZDistance", np.zeros(count))))
