"""Cameras from the calibration.toml of anipose, which SLEAP-anipose and FreeMoCap write too."""

import re
import tomllib
from pathlib import Path
from typing import Any

from pathline.errors import PathlineError
from pathline.formats.rigs.text import read_text

KEYS = {key: key for key in ("name", "size", "matrix", "rotation", "translation", "fisheye")}
KEYS["distortions"] = "distortion"
REPEATS = ("world_position", "world_orientation")  # FreeMoCap's copy of the pose


def read_anipose(path: Path) -> list[dict[str, Any]]:
    """Read the cameras' entries in a rig, under anipose's names for them."""
    try:
        tables = tomllib.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise PathlineError(f"{path} is not valid TOML ({error}); save it again.") from error
    cameras = {
        key: table for key, table in tables.items() if re.match("cam", key) and isinstance(table, dict)
    }
    if not cameras:
        raise PathlineError(f"{path} holds no [cam_0]; give anipose's calibration.toml.")
    entries = []
    for section, table in cameras.items():
        if unknown := [key for key in table if key not in (*KEYS, *REPEATS)]:
            raise PathlineError(
                f"{path}: [{section}] has {unknown[0]}, which is not anipose's and may be a distortion; "
                "put OpenCV's coefficients under distortions, and take it out."
            )
        entries.append(
            {"name": section, "kind": "camera"} | {KEYS[k]: v for k, v in table.items() if k in KEYS}
        )
    return entries
