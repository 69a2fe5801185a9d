"""A rig from flydra and Braid: their XML, or a folder of MultiCamSelfCal with .Pmat.cal and .rad files."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from defusedxml import ElementTree

from pathline.errors import PathlineError
from pathline.formats.rigs.distorted import ProjectiveCamera, rig_of
from pathline.formats.rigs.text import exactly, number_rows, read_text
from pathline.sensors.camera import Camera
from pathline.sensors.lens import Lens
from pathline.sensors.rig import Rig
from pathline.sensors.walls import Flat

ROOT = "multi_camera_reconstructor"
MATRIX = [f"K{row}{column}" for row in "123" for column in "123"]
COEFFICIENTS = ["k1", "k2", "p1", "p2", "k3"]
LENS = ["fc1", "fc2", "cc1", "cc2"]
RAD = ["kc1", "kc2", "kc3", "kc4", "kc5"]


def read_flydra_folder(folder: Path) -> Rig:
    """Read the cameras of cameraN.Pmat.cal, basenameN.rad, Res.dat and camera_order.txt."""
    count = len(list(folder.glob("camera*.Pmat.cal")))
    order, resolutions = folder / "camera_order.txt", folder / "Res.dat"
    names = read_text(order).split() if order.is_file() else [f"cam{n + 1}" for n in range(count)]
    sizes = number_rows(resolutions) if resolutions.is_file() else None
    if len(names) != count or (sizes is not None and len(sizes) != count):
        raise PathlineError(
            f"{folder} has {count} cameras; give camera_order.txt and Res.dat a line for each."
        )
    cameras = []
    for number, name in enumerate(names):
        matrix = folder / f"camera{number + 1}.Pmat.cal"
        rads = [
            path for path in folder.glob("*.rad") if re.findall(r"\d+", path.stem)[-1:] == [f"{number + 1}"]
        ]
        if len(rads) > 1 or (not rads and any(folder.glob("*.rad"))):
            raise PathlineError(
                f"{folder} needs one .rad file for camera {number + 1}; add it, or remove others."
            )
        projection = exactly(read_text(matrix), 12, matrix).reshape(3, 4)
        size = None if sizes is None else sizes[number].tolist()
        cameras.append(ProjectiveCamera(name, size, projection, _rad(rads[0]) if rads else None))
    return rig_of(cameras, str(folder))


def _rad(path: Path) -> Lens:
    values = _values(dict(re.findall(r"(\w+)\s*=\s*(\S+)", read_text(path))), MATRIX + RAD[:4], RAD, path)
    matrix = np.array([values[name] for name in MATRIX]).reshape(3, 3)
    return Lens(matrix, np.array([values.get(name, 0.0) for name in RAD]))


def _values(texts: dict[str, str], needed: list[str], optional: list[str], path: Path) -> dict[str, float]:
    values = {name: float(exactly(text, 1, path)[0]) for name, text in texts.items()}
    if missing := [name for name in needed if name not in values]:
        raise PathlineError(f"{path} lacks {missing[0]} of a lens; save it again.")
    if unknown := [name for name, value in values.items() if value and name not in needed + optional]:
        raise PathlineError(f"{path} has the unknown lens parameter {unknown[0]}; calibrate without it.")
    return values


def read_flydra_xml(path: Path) -> Rig:
    """Read the cameras, and the water's surface at z = 0 if there is one."""
    try:
        root = next(ElementTree.fromstring(read_text(path).strip()).iter(ROOT))
    except (SyntaxError, ValueError, StopIteration) as error:
        raise PathlineError(f"{path} is not flydra's XML ({error}); save it again.") from error
    rig = rig_of([_camera(node, path) for node in root.findall("single_camera_calibration")], str(path))
    if (water := root.findtext("water")) is None:
        return rig
    surface = Flat(np.zeros(3), np.array([0, 0, 1.0]), float(exactly(water, 1, path)[0]))
    return Rig(tuple(replace(each, walls=(surface,)) for each in rig.sensors if isinstance(each, Camera)))


def _camera(node: Any, path: Path) -> ProjectiveCamera:
    projection = exactly(node.findtext("calibration_matrix", ""), 12, path).reshape(3, 4)
    size, lens = exactly(node.findtext("resolution", ""), 2, path).tolist(), None
    if len(parameters := node.findall("non_linear_parameters/*")):
        primed = [f"{name}p" for name in LENS]  # the matrix of the undistorted pixels, where it is another
        v = _values(
            {p.tag: p.text or "" for p in parameters}, LENS, [*COEFFICIENTS, *primed, "alpha_c"], path
        )
        matrix = np.array(
            [[v["fc1"], v.get("alpha_c", 0) * v["fc1"], v["cc1"]], [0, v["fc2"], v["cc2"]], [0, 0, 1]]
        )
        if any(v.get(f"{name}p", v[name]) != v[name] for name in LENS):
            raise PathlineError(
                f"{path} rectifies its pictures (fc1p differs from fc1); save it without that."
            )
        lens = Lens(matrix, np.array([v.get(name, 0.0) for name in COEFFICIENTS]))
    return ProjectiveCamera(node.findtext("cam_id", "").strip(), size, projection, lens)
