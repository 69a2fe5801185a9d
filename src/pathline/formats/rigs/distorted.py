"""Cameras that come as a 3 x 4 matrix for undistorted pixels, and a distortion with its own camera matrix."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pathline.errors import PathlineError
from pathline.formats.rigs.stored import FORMAT, VERSION, checked_rig
from pathline.sensors.camera import Camera
from pathline.sensors.lens import Lens
from pathline.sensors.rays import meeting_point, unit
from pathline.sensors.rig import Rig


class ProjectiveCamera(NamedTuple):
    """A camera with pixel = lens(K^-1 P X), for a 3 x 4 projection P and an OpenCV lens with the matrix K."""

    name: str
    size: list[float] | None
    projection: np.ndarray
    lens: Lens | None


def rig_of(
    cameras: list[ProjectiveCamera], source: str, volume: np.ndarray | None = None, *, signed: bool = False
) -> Rig:
    """Build the exact rig.

    A matrix and its negative project alike, so the front is the volume's side, or else where the axes meet.
    `signed` matrices have the origin in front, unless only the other side gives them all one handedness.
    """

    def plain(signs: np.ndarray) -> list[Camera]:
        entries = [
            {"name": c.name, "kind": "camera", "size": c.size, "projection": (sign * c.projection).tolist()}
            for c, sign in zip(cameras, signs, strict=True)
        ]
        box = None if volume is None else volume.tolist()
        rig = checked_rig({"format": FORMAT, "version": VERSION, "sensors": entries, "volume": box}, source)
        return [camera for camera in rig.sensors if isinstance(camera, Camera)]

    given = plain(np.ones(len(cameras)))
    origins, axes = np.array([(c.position, c.rotation[2]) for c in given]).transpose(1, 0, 2)
    all_but_parallel = np.linalg.svd(axes, compute_uv=False)[1:].sum() <= 0.1
    if volume is None and not all_but_parallel:
        facing = plain(
            np.where(((meeting_point(origins, unit(axes)) - origins) * axes).sum(axis=1) < 0, -1, 1)
        )
        if not signed or (_one_handedness(facing) and not _one_handedness(given)):
            given = facing
    return Rig(tuple(_distorted(c, own.lens, source) for c, own in zip(given, cameras, strict=True)))


def _one_handedness(cameras: list[Camera]) -> bool:
    return len({camera.is_mirrored for camera in cameras}) == 1


def _distorted(camera: Camera, lens: Lens | None, source: str) -> Camera:
    if lens is None or not lens.distortion.any():
        return camera
    if not (np.abs(np.diag(lens.matrix)) > 1e-6).all():
        raise PathlineError(f"{source}: the distortion of {camera.name} has no focal length; correct it.")
    between = np.linalg.solve(lens.matrix, camera.lens.matrix)
    stretch = None if np.allclose(between[:2, :2], np.eye(2), 0, 1e-9) else between[:2, :2]
    return replace(camera, lens=replace(lens, decentre=between[:2, 2], stretch=stretch))
