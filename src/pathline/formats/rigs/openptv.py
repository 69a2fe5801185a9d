"""A rig from an OpenPTV folder: parameters/ptv.par and criteria.par, and each camera's .ori and .addpar.

OpenPTV puts pixel centres at +0.5 and pathline at whole numbers; the camera matrix takes that up.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from pathline.errors import PathlineError
from pathline.formats.rigs.stored import FORMAT, VERSION, checked_rig
from pathline.formats.rigs.text import exactly, numbers, read_text
from pathline.sensors.camera import Camera
from pathline.sensors.rig import Rig

SETTINGS = 12  # the numbers that follow the cameras' names in ptv.par
DEPTH_MARGIN = 0.05  # of the depth range, on each side: its limits are round guesses at the lit volume
NO_DISTORTION = np.array([0, 0, 0, 0, 0, 1.0, 0])


class _Settings(NamedTuple):
    bases: list[str]
    size: np.ndarray
    pixel: np.ndarray
    indices: np.ndarray
    thickness: float


def parameter_file(source: Path) -> Path | None:
    """Find the ptv.par that the path names or holds, if any."""
    places = [source / "parameters" / "ptv.par", source / "ptv.par"] if source.is_dir() else [source]
    return next((place for place in places if place.name == "ptv.par" and place.is_file()), None)


def read_openptv(parameters: Path) -> Rig:
    """Read the rig that a ptv.par describes. Its cameras are named cam1, cam2 and so on."""
    settings = _settings(parameters)
    sensors = [
        {"name": f"cam{number}", **_camera(_calibration(parameters, base), settings)}
        for number, base in enumerate(settings.bases, 1)
    ]
    rig = checked_rig({"format": FORMAT, "version": VERSION, "sensors": sensors}, str(parameters))
    criteria = parameters.with_name("criteria.par")
    return replace(rig, volume=_volume(rig, criteria)) if criteria.is_file() else rig


def _settings(path: Path) -> _Settings:
    lines = [line.strip() for line in read_text(path).splitlines() if line.strip()]
    count = int(lines[0]) if lines and lines[0].isdecimal() and len(lines[0]) < 3 else 0
    # Some versions list four cameras whatever their number.
    if not count or len(lines) - 1 - SETTINGS not in (2 * count, max(2 * count, 8)):
        raise PathlineError(
            f"{path} should hold the number of cameras, two names for each, and {SETTINGS} numbers, "
            "one to a line; save it again from OpenPTV."
        )
    values = exactly(" ".join(lines[-SETTINGS:]), SETTINGS, path)
    if values[7]:
        raise PathlineError(f"{path} is for interlaced fields; calibrate on whole frames (field 0).")
    if (values[5:7] <= 0).any():
        raise PathlineError(f"{path}: the size of a pixel must be above 0; correct it.")
    return _Settings(lines[2 : 2 * count + 1 : 2], values[3:5], values[5:7], values[8:11], values[11])


def _calibration(parameters: Path, base: str) -> Path:
    """Find the camera's .ori file. The name may come from Windows, or from a folder that has since moved."""
    name, home = Path(base.replace("\\", "/").replace("\0", "") + ".ori"), parameters.absolute().parent
    places = [home.parent / name, home / name, home.parent / "cal" / name.name]
    return next((place for place in places if len(name.name) < 256 and place.is_file()), places[0])


def _camera(ori: Path, settings: _Settings) -> dict[str, Any]:
    values, addpar = exactly(read_text(ori), 21, ori), ori.with_suffix(".addpar")
    extra = exactly(read_text(addpar), 7, addpar) if addpar.is_file() else NO_DISTORTION
    (k1, k2, k3, p1, p2, scale, shear), (xh, yh, c) = extra, values[15:18]
    if not c or not values[18:].any():
        raise PathlineError(f"{ori}: neither the focal length nor the window's vector may be 0; correct it.")
    # OpenPTV's camera has y up and looks along -z.
    rotation = np.diag([1, -1, -1]) @ Rotation.from_euler("XYZ", values[3:6]).as_matrix().T
    (fx, fy), (cx, cy) = scale * c / settings.pixel, settings.size / 2 - 0.5
    return {
        "kind": "camera",
        "size": settings.size.tolist(),
        "matrix": [[fx, fx * np.sin(shear), cx], [0, fy * np.cos(shear), cy], [0, 0, 1]],
        "distortion": [k1 * c**2, k2 * c**4, -p2 * c, p1 * c, k3 * c**6],
        "decentre": [xh / c, -yh / c],
        "rotation": rotation.tolist(),
        "translation": (-rotation @ values[:3]).tolist(),
        "index": settings.indices[0],
        "walls": _window(values[18:], settings),
    }


def _window(wet: np.ndarray, settings: _Settings) -> list[dict[str, Any]]:
    outside, glass, fluid = settings.indices
    if outside == fluid and (glass == fluid or not settings.thickness):
        return []
    normal = wet / np.linalg.norm(wet)
    faces = [(wet + settings.thickness * normal, glass)] if settings.thickness else []
    return [
        {"shape": "flat", "point": point.tolist(), "normal": normal.tolist(), "index": index}
        for point, index in [*faces, (wet, fluid)]
    ]


def _volume(rig: Rig, criteria: Path) -> np.ndarray:
    """Work out the observed volume. OpenPTV limits z alone, so x and y reach as far as two cameras see."""
    values = numbers(read_text(criteria), criteria)
    if len(values) < 6 or np.ptp(values[[1, 2, 4, 5]]) == 0:
        raise PathlineError(
            f"{criteria} should begin with X, Zmin and Zmax, twice; save it again from OpenPTV."
        )
    depths = values[[1, 2, 4, 5]]
    depths = np.array([depths.min(), depths.max()]) + DEPTH_MARGIN * np.ptp(depths) * np.array([-1, 1])
    fields = np.array([_field(camera, depths) for camera in rig.sensors if isinstance(camera, Camera)])
    second = min(1, len(fields) - 1)
    low, high = np.sort(fields[:, 0], axis=0)[second], -np.sort(-fields[:, 1], axis=0)[second]
    if not (np.isfinite(high - low).all() and (low < high).all()):
        raise PathlineError(
            f"{criteria}: the cameras see nothing between these depths; check the calibration."
        )
    return np.vstack([np.column_stack([low, high]), depths])


def _field(camera: Camera, depths: np.ndarray) -> np.ndarray:
    """Return the least and the greatest (x, y) that the camera sees between two values of z."""
    origin, direction = camera.trace(camera.grid(5))
    ends = np.vstack([origin + (z - origin[:, 2:]) / direction[:, 2:] * direction for z in depths])[:, :2]
    return np.array([np.fmin.reduce(ends), np.fmax.reduce(ends)])
