"""Cameras from OpenCV's parameters: FileStorage's YAML, XML or JSON, NumPy's .npz, or OpenLPT's text."""

import json
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from defusedxml import ElementTree

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.rigs.stored import DISTORTION_LENGTHS
from pathline.formats.rigs.text import numbers, read_text

# OpenCV fixes no names. These are those of its samples and tutorials, in lower case with no punctuation.
NAMES = {
    "matrix": ("cameramatrix", "intrinsicmatrix", "intrinsics", "mtx", "k", "m"),
    "distortion": ("distortioncoefficients", "distortioncoeffs", "distcoeffs", "distortion", "dist", "d"),
    "rotation": ("rvec", "rvecs", "rotationvector", "rotationmatrix", "rotation", "r"),
    "translation": ("tvec", "tvecs", "translationvector", "translation", "t"),
    "size": ("imagesize", "size"),
}

DISTORTION = re.compile("dist(?!ance|ortionmodel)|^kc")
LOOSE_TERM = re.compile(r"[kp]\d|xi|(radial|tangential).*")

Fields = dict[str, str]


def read_opencv(paths: list[Path]) -> list[dict[str, Any]]:
    """Read the cameras' entries in a rig: one for each file, or two for the files of a stereo calibration."""
    files = [_fields(path) for path in paths]
    merged = {name: text for fields in files for name, text in fields.items()}
    if _find(merged, "matrix", "2") is not None:
        still = {"rotation": "0 0 0", "translation": "0 0 0"}
        return [_camera(merged, paths[0], "cam1", "1", still), _camera(merged, paths[-1], "cam2", "2", {})]
    return [_camera(fields, path, path.stem, "", {}) for fields, path in zip(files, paths, strict=True)]


def _find(fields: Fields, part: str, suffix: str) -> str | None:
    return next((fields[name + suffix] for name in NAMES[part] if name + suffix in fields), None)


def _camera(fields: Fields, path: Path, name: str, suffix: str, given: Fields) -> dict[str, Any]:
    entry: dict[str, Any] = {"name": name, "kind": "camera"}
    model = fields.get("distortionmodel", "").strip(" \r\n\"'").lower()
    if re.search("fisheye|equidistant|kannala", model) or re.search(
        "1|true", fields.get("fisheyemodel", "").lower()
    ):
        entry["fisheye"] = True
    elif not re.fullmatch("|plumb.?bob|rational.?polynomial|rad.?tan|brown.*|none", model):
        raise PathlineError(f"{path} uses the distortion model {model[:30]}; calibrate with one of OpenCV's.")
    for part in NAMES:
        # In a stereo calibration R1 and R2 rectify; the pose is R and T.
        text = given.get(part) or _find(fields, part, suffix if part in ("matrix", "distortion") else "")
        if text is not None:
            values = numbers(text, path)
            square = (
                len(values) == 9
                and part in ("matrix", "rotation")
                and not (part == "rotation" and "rvecs" in fields)
            )
            entry[part] = (values.reshape(3, 3) if square else values).tolist()
        elif part in ("matrix", "rotation", "translation"):
            raise PathlineError(
                f"{path} holds no {part}; save the camera's camera_matrix, and its pose as rvec and tvec."
            )
    if "distortion" not in entry:
        entry["distortion"] = _unnamed_distortion(fields, path, suffix)
    if loose := [key for key in fields if LOOSE_TERM.fullmatch(key) and _nonzero(fields[key]) in (1, 2, 3)]:
        raise PathlineError(
            f"{path} has a distortion under {loose[0]}, whose meaning varies between programs; put OpenCV's "
            "k1, k2, p1, p2, k3 under dist_coeffs instead."
        )
    if len(entry["translation"]) > 3:
        raise PathlineError(f"{path} holds several poses; keep the one rvec and tvec that define the world.")
    if "imagewidth" in fields and "imageheight" in fields:
        entry["size"] = numbers(f"{fields['imagewidth']} {fields['imageheight']}", path).tolist()
    elif "imagesizenrowncol" in fields:
        entry["size"] = numbers(fields["imagesizenrowncol"], path)[::-1].tolist()
    return entry


def _nonzero(text: str) -> int:
    """Count a value's numbers. The count is 0 if they are all 0, or if it is words."""
    try:
        values = numbers(text, Path())
    except PathlineError:
        return 0
    return len(values) if values.any() else 0


def _unnamed_distortion(fields: Fields, path: Path, suffix: str) -> list[float]:
    """Find the one field whose name and length say that it is the distortion; warn if there is none."""
    found = [
        key for key in fields if DISTORTION.search(key) and key.endswith(suffix) and _nonzero(fields[key])
    ]
    if len(found) == 1 and _nonzero(fields[found[0]]) in DISTORTION_LENGTHS:
        log.info(f"{path}: {found[0]} is taken for the distortion, in OpenCV's order.")
        return numbers(fields[found[0]], path).tolist()
    if found:
        raise PathlineError(f"{path} may have a distortion under {found[0]}; put OpenCV's under dist_coeffs.")
    if not any(DISTORTION.search(key) and not re.search("[1-9]", fields[key]) for key in fields):
        log.warning(f"{path} names no distortion, so none is used. If it has one, put it under dist_coeffs.")
    return []


def _fields(path: Path) -> Fields:
    """Return the text of each top-level value, by its simplified name."""
    try:
        found = _from_npz(path) if path.suffix.lower() == ".npz" else _from_text(read_text(path).strip())
    except (
        ValueError,
        SyntaxError,
        OSError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise PathlineError(
            f"{path} is not a calibration that can be read ({error}); save it again."
        ) from error
    return {re.sub("[^a-z0-9]", "", name.lower()): text for name, text in found.items()}


def _from_npz(path: Path) -> Fields:
    with zipfile.ZipFile(path) as archive:
        arrays = {
            Path(name).stem: np.lib.format.read_array(archive.open(name)) for name in archive.namelist()
        }
    return {name: " ".join(map(str, array.ravel().tolist())) for name, array in arrays.items()}


def _from_text(text: str) -> Fields:
    if text.startswith("<"):
        return {node.tag: node.findtext("data") or node.text or "" for node in ElementTree.fromstring(text)}
    if text.startswith("{"):
        values = json.loads(text).items()
        return {name: json.dumps(v.get("data") if isinstance(v, dict) else v) for name, v in values}
    if text.startswith("# Camera Model"):
        return dict(re.findall(r"^#([^\n]*)\n([^#]*)", text, re.MULTILINE))
    _, *parts = re.split(r"^(\w+) *:", re.sub("#.*", "", text), flags=re.MULTILINE)
    bodies = [re.sub(r"-\s", " ", body.rpartition("data:")[2]) for body in parts[1::2]]
    return dict(zip(parts[::2], bodies, strict=True))
