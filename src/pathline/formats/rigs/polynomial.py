"""The cameras of MyPTV and proPTV. Soloff's polynomials have no rays, so they are sampled, to be fitted."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from pathline.errors import PathlineError
from pathline.formats.rigs.stored import FORMAT, VERSION, checked_rig
from pathline.formats.rigs.text import exactly, numbers, read_text
from pathline.sensors.camera import Camera

MYPTV = ("Tsai model", "extendedZolof model")  # how its files begin
SOLOFF = re.compile(r"soloff_(c\d+)x\.txt")
# Each program's monomials, in the order of its coefficients.
PROPTV_TERMS = "1 x y z xx yy xy xz yz xxx yyy xxy xyy xyz xxz yyz zz xzz yzz"
MYPTV_TERMS = "1 x y z xx yy zz xy yz xz xyz xyy xzz xxy yzz xxz yyz xxx yyy"
SIDE = 7  # samples along each axis


class SampledCamera(NamedTuple):
    """Points, and the pixels at which another program's camera sees them."""

    name: str
    points: np.ndarray
    pixels: np.ndarray


def _monomials(terms: str, values: np.ndarray) -> np.ndarray:
    return np.column_stack(
        [values[:, ["xyz".index(a) for a in t.strip("1")]].prod(axis=1) for t in terms.split()]
    )


def _grid(box: np.ndarray | None, path: Path) -> np.ndarray:
    if box is None:
        raise PathlineError(
            f"{path} holds a polynomial, which is true only where it was calibrated; give that box like "
            "--volume=0,100,0,100,-20,20."
        )
    return np.stack(np.meshgrid(*np.linspace(box[:, 0], box[:, 1], SIDE).T), axis=-1).reshape(-1, len(box))


def read_proptv(paths: list[Path], volume: np.ndarray | None) -> list[SampledCamera]:
    """Read the cameras c0, c1 and so on, from each soloff_cNx.txt and the soloff_cNy.txt beside it."""
    cameras = []
    for number, path in sorted((int(m[1][1:]), path) for path in paths if (m := SOLOFF.fullmatch(path.name))):
        files, points = (path, path.with_name(f"soloff_c{number}y.txt")), _grid(volume, path)
        terms = np.array([exactly(read_text(file), len(PROPTV_TERMS.split()), file) for file in files])
        cameras.append(SampledCamera(f"c{number}", points, _monomials(PROPTV_TERMS, points) @ terms.T))
    return cameras


def read_myptv(path: Path, volume: np.ndarray | None) -> Camera | SampledCamera:
    """Read a camera of the Tsai model or of the extended Soloff model."""
    model, name, body = [*read_text(path).strip().split("\n", 2), "", ""][:3]
    if model.startswith(MYPTV[0]):
        return _tsai(name.strip(), exactly(body, 26, path), path)
    found = {
        (int(i), int(j)): numbers(v, path)[:1]
        for i, j, v in re.findall(r"^A (\d\d?) ([01])\s+(\S+)", body, re.M)
    }
    count = len(found) // 2
    if not model.startswith(MYPTV[1]) or count not in (17, 19) or sorted(found) != [*np.ndindex(count, 2)]:
        raise PathlineError(f"{path} is not a camera of MyPTV's; give only its camera files.")
    terms, points = np.reshape([found[key] for key in sorted(found)], (count, 2)), _grid(volume, path)
    return SampledCamera(name.strip(), points, _monomials(MYPTV_TERMS, points)[:, :count] @ terms)


def _tsai(name: str, values: np.ndarray, path: Path) -> Camera:
    """Build Tsai's camera, whose pixel p has the ray (p - size / 2 - centre + warp(p), f) R."""
    size, origin, angles, (focal,), centre, warp = np.split(values, [2, 5, 8, 9, 11])
    (x, y), rotation = size / 2 + centre, Rotation.from_euler("XYZ", angles).as_matrix()
    if warp[10:].any():
        raise PathlineError(
            f"{path} corrects its focal length in its last row; calibrate with a newer MyPTV."
        )
    matrix = np.array([[focal, 0, x], [0, focal, y], [0, 0, 1]]) @ rotation * -np.sign(rotation[2] @ origin)
    entry: dict[str, Any] = {"name": name, "kind": "camera", "size": size.tolist()}
    entry["projection"] = np.column_stack([matrix, -matrix @ origin]).tolist()
    entry["warp"] = warp[:10].reshape(2, 5).tolist() if warp.any() else None
    (camera,) = checked_rig({"format": FORMAT, "version": VERSION, "sensors": [entry]}, str(path)).sensors
    assert isinstance(camera, Camera)
    return camera
