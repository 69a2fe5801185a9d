"""Cameras from the 11 coefficients of the direct linear transformation (Abdel-Aziz and Karara, 1971).

x = (L1 X + L2 Y + L3 Z + L4) / (L9 X + L10 Y + L11 Z + 1), and y likewise from L5 to L8.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.rigs.distorted import ProjectiveCamera, rig_of
from pathline.formats.rigs.text import numbers, read_text
from pathline.formats.text import plain_signs
from pathline.sensors.camera import Camera
from pathline.sensors.rig import Rig

COEFFICIENTS = 11


def read_dlt(paths: list[Path], volume: np.ndarray | None) -> Rig:
    """Read the cameras cam1, cam2 and so on.

    A file has a column for each camera, as DLTdv writes it, or a row; or it is one camera's 3 x 4 matrix.
    """
    for path in paths:
        stem = re.sub("dltCoefs$", "", path.stem)
        if beside := [
            f.name for f in path.parent.glob("*.mat") if stem != path.stem and f.name.startswith(stem)
        ]:
            log.warning(
                f"DLT coefficients hold no distortion, and {min(beside)} beside them may; unless the "
                "sightings are undistorted, convert easyWand's *_easyWandData.mat instead."
            )
    log.info("DLT coefficients hold no distortion: they are for pixels that have none, or had it removed.")
    matrices = np.vstack([_coefficients(path) for path in paths]).reshape(-1, 3, 4)
    cameras = [
        ProjectiveCamera(f"cam{number}", None, matrix, None) for number, matrix in enumerate(matrices, 1)
    ]
    return with_row_order(rig_of(cameras, ", ".join(map(str, paths)), volume, signed=True))


def with_row_order(rig: Rig) -> Rig:
    """Mark cameras that all see the world mirrored as counting their rows from the bottom."""
    cameras = [camera for camera in rig.sensors if isinstance(camera, Camera)]
    mirrored = [camera.name for camera in cameras if camera.is_mirrored]
    if len(mirrored) == len(cameras):
        log.warning(
            "These cameras count rows from the bottom, as DLTdv may, or else the world's axes are "
            "left-handed. `track` allows for that; a table for `fuse` must count rows as the calibration did."
        )
        return replace(rig, sensors=tuple(replace(camera, y_up=True) for camera in cameras))
    if mirrored:
        log.warning(
            f"Only {', '.join(mirrored)} of the cameras see the world mirrored. Unless they look into a "
            "mirror, check that all count their rows from the same edge."
        )
    return rig


def _coefficients(path: Path) -> np.ndarray:
    text = plain_signs(read_text(path))
    if "." not in text and re.search(r"\d,\d+\s*[;\t]", text):  # a spreadsheet with decimal commas
        text = text.replace(",", ".")
    lines = [line for line in text.splitlines() if re.search(r"\d", line) and not line.startswith("#")]
    if lines and re.search("[A-DF-Za-df-z]", lines[0]):
        lines = lines[1:]
    rows = [numbers(line, path) for line in lines]
    widths = {len(row) for row in rows}
    if widths == {4} and len(rows) == 3:
        return np.reshape(rows, (1, 12))
    if len(widths) != 1 or (len(rows) == COEFFICIENTS) == (COEFFICIENTS in widths):
        raise PathlineError(
            f"{path} is not a table of DLT coefficients; give {COEFFICIENTS} rows with a column for each "
            f"camera (for {COEFFICIENTS} cameras, use two files), or a 3 x 4 matrix."
        )
    table = np.array(rows).T if len(rows) == COEFFICIENTS else np.array(rows)
    return np.column_stack([table, np.ones(len(table))])
