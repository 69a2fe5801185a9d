"""A camera as a vector of nearly independent, dimensionless terms, which are all 0 for its base camera.

The usual parameters lie in long curved valleys: focal length against distance, principal point against
rotation, a window's tilt against both. Here the camera orbits a pivot amid the marks, and every term but
the shift leaves the pivot's image in place. Perspective is a term of its own, so a telecentric lens is an
ordinary limit. Shifts and distortions are in units of the picture's half-diagonal, at its corner.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pathline.sensors.camera import Camera
from pathline.sensors.lens import COEFFICIENTS, FISHEYE_COEFFICIENTS, Lens
from pathline.sensors.rays import unit
from pathline.sensors.rig import Sensor
from pathline.sensors.walls import Flat

# The half-diagonal's slope for a telecentric lens. A point a whole field nearer grows by 1 part in 100,000.
TELECENTRIC = 5e-6
WATER = 1.333
CLEARANCE = 0.02  # of the camera's distance, between a window and the nearest mark
ALIKE_LENS = 0.01  # how lenses of one make differ, in focal length and in distortion
ALIKE_CENTRE = 0.03  # how far the axes of such lenses miss the middle of the picture
AXIS = np.array([0, 0, 1.0])
# Each of OpenCV's coefficients multiplies the slope to this power, over and above the first.
BROWN_POWERS = np.array([2, 4, 1, 1, 6, 2, 4, 6, 1, 3, 1, 3, 0, 0])
FISHEYE_POWERS = np.array([2, 4, 6, 8])


class Terms(NamedTuple):
    """A camera's terms, with the standard deviations of priors that settle only what the data leave open."""

    shift_x: float = 1.0
    shift_y: float = 1.0
    roll: float = 1.0
    pitch: float = 1.0
    yaw: float = 1.0
    magnification: float = 1.0  # its logarithm
    perspective: float = 1.0  # added to the half-diagonal's slope
    centre_x: float = 0.3
    centre_y: float = 0.3
    aspect: float = 0.01
    skew: float = 0.01
    k1: float = 0.5
    k2: float = 0.5
    k3: float = 0.5
    k4: float = 0.5  # of a fisheye
    p1: float = 0.02
    p2: float = 0.02
    s1: float = 0.02
    s3: float = 0.02
    window_pitch: float = 0.5
    window_yaw: float = 0.5
    window_place: float = 1.5  # the logit of its share of the way from the marks to the camera
    window_index: float = 0.05  # added to that of water


PRIOR = np.array(Terms())
COUNT = len(PRIOR)
POINTING = ("shift_x", "shift_y", "roll")
POSE = (*POINTING, "pitch", "yaw", "magnification")
PINHOLE = (*POSE, "perspective")
CENTRE = ("centre_x", "centre_y")
AFFINITY = ("aspect", "skew")
RADIAL = ("k1", "k2", "k3", "k4")
TANGENTIAL = ("p1", "p2")
PRISM = ("s1", "s3")
WINDOW = ("window_pitch", "window_yaw", "window_place", "window_index")


@cache
def mask_of(names: tuple[str, ...]) -> np.ndarray:
    """Tell which of the terms have these names."""
    return np.isin(Terms._fields, names)


@dataclass(frozen=True, eq=False)
class CameraModel:
    """The cameras near `base` that the `free` terms reach. `marks` are points that it sees."""

    base: Camera
    marks: np.ndarray
    pivot: np.ndarray
    radius: float  # the picture's half-diagonal, in pixels
    free: tuple[str, ...] = PINHOLE
    telecentric: bool = False
    alike: bool = False  # its lens is of one make with the others that say so
    window: np.ndarray | None = None  # the normal of a window to be added, before its pitch and yaw

    def field(self, values: np.ndarray) -> float:
        """Return the half-diagonal over the focal length, in the marks' medium."""
        slope = self.radius / abs(self.base.lens.matrix[0, 0]) + Terms(*values).perspective
        return TELECENTRIC if self.telecentric else max(slope, TELECENTRIC)

    def focal(self, values: np.ndarray) -> float:
        """Return the focal length in pixels, in the marks' medium."""
        return self.radius / self.field(values) * np.exp(Terms(*values).magnification)

    def index(self, values: np.ndarray) -> float:
        """Return the refractive index beyond the added window, or 1 without one."""
        return 1.0 if self.window is None else WATER + Terms(*values).window_index

    def sensor(self, values: np.ndarray) -> Camera:
        """Return the camera with these terms."""
        terms, base = Terms(*values), self.base
        own = base.rotation @ (self.pivot - base.position)
        zoom = self.radius / abs(base.lens.matrix[0, 0]) / self.field(values)
        lens = self._lens(terms, zoom / self.index(values))
        offset = base.lens.matrix[:2, :2] @ base.lens.centred(own[:2] / own[2])
        offset += self.radius * np.array([terms.shift_x - terms.centre_x, terms.shift_y - terms.centre_y])
        ray = np.append(lens.uncentred(np.linalg.solve(lens.matrix[:2, :2], offset)), 1)
        turn = _rotation(terms.pitch, terms.yaw, terms.roll)
        sight = turn @ turning(unit(own), AXIS) @ base.rotation  # its last row points at the pivot
        rotation, distance = turning(AXIS, unit(ray)) @ sight, own[2] * zoom * np.linalg.norm(ray)
        camera = replace(base, lens=lens, rotation=rotation, position=self.pivot - distance * sight[2])
        return camera if self.window is None else self._behind_window(camera, terms, self.window)

    def _lens(self, terms: Terms, zoom: float) -> Lens:
        lens, matrix = self.base.lens, self.base.lens.matrix.copy()
        stretch = np.array([[1 + terms.aspect, terms.skew], [0, 1 - terms.aspect]])
        matrix[:2, :2] = matrix[:2, :2] @ stretch * zoom * np.exp(terms.magnification)
        matrix[:2, 2] += self.radius * np.array([terms.centre_x, terms.centre_y])
        if lens.fisheye:
            powers, added = FISHEYE_POWERS, np.array([terms.k1, terms.k2, terms.k3, terms.k4])
        else:
            powers, added = BROWN_POWERS, np.zeros(COEFFICIENTS)
            added[[0, 1, 2, 3, 4, 8, 10]] = (
                terms.k1,
                terms.k2,
                terms.p1,
                terms.p2,
                terms.k3,
                terms.s1,
                terms.s3,
            )
        distortion = added * (abs(lens.matrix[0, 0]) / self.radius) ** powers
        distortion[: len(lens.distortion)] += lens.distortion
        used = 1 + np.flatnonzero(distortion).max(initial=0)
        length = FISHEYE_COEFFICIENTS if lens.fisheye else min(n for n in (5, 8, 12, 14) if n >= used)
        return replace(lens, matrix=matrix, distortion=(distortion * zoom**powers)[:length])

    def _behind_window(self, camera: Camera, terms: Terms, normal: np.ndarray) -> Camera:
        """Bend the line of sight at the window, and put the camera where it seems to be from inside."""
        normal = unit(normal + np.array([terms.window_yaw, terms.window_pitch]) @ self.base.rotation[:2])
        index, distance = WATER + terms.window_index, np.linalg.norm(self.pivot - camera.position)
        inside = (self.pivot - camera.position) / distance
        cosine = inside @ normal
        with np.errstate(invalid="ignore"):
            outside = index * inside + (np.sqrt(1 - index**2 * (1 - cosine**2)) - index * cosine) * normal
        least = ((self.pivot - self.marks) @ normal).max() / cosine + CLEARANCE * distance
        wet = least + (distance - least) * expit(terms.window_place - 1)
        crossing = self.pivot - wet * inside
        return replace(
            camera,
            rotation=camera.rotation @ turning(outside, inside),
            position=crossing - (distance - wet) / index * outside,
            walls=(Flat(crossing, normal, index),),
        )


@dataclass(frozen=True, eq=False)
class TurningModel:
    """A sensor that only turns where it stands: by the two shifts and the roll, in radians."""

    base: Sensor
    free: tuple[str, ...]

    def sensor(self, values: np.ndarray) -> Sensor:
        """Return the sensor with these terms."""
        return self.base.turned(np.degrees(values[mask_of(POINTING)]))


SensorModel = CameraModel | TurningModel


def prior_residuals(models: Sequence[SensorModel], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the prior as residuals of unit variance, and their derivatives by all the sensors' terms."""
    unit_steps = np.eye(values.size).reshape(*values.shape, -1)
    residuals, derivatives = (
        [(values / PRIOR).ravel()],
        [(unit_steps / PRIOR[:, None]).reshape(values.size, -1)],
    )
    alike = {n: model for n, model in enumerate(models) if isinstance(model, CameraModel) and model.alike}
    if alike:
        own, steps = Terms(*values[list(alike)].T), Terms(*unit_steps[list(alike)].swapaxes(0, 1))
        fields = np.array([model.field(values[n]) for n, model in alike.items()])
        focals = np.log([model.focal(values[n]) for n, model in alike.items()])
        shared = [(focals, steps.magnification - steps.perspective / fields[:, None])]
        shared += [(getattr(own, name), getattr(steps, name)) for name in RADIAL]
        for value, step in shared:
            residuals.append((value - value.mean()) / ALIKE_LENS)
            derivatives.append((step - step.mean(axis=0)) / ALIKE_LENS)
        residuals += [own.centre_x / ALIKE_CENTRE, own.centre_y / ALIKE_CENTRE]
        derivatives += [steps.centre_x / ALIKE_CENTRE, steps.centre_y / ALIKE_CENTRE]
    return np.concatenate(residuals), np.vstack(derivatives)


def model_about(base: Camera, marks: np.ndarray, pixels: np.ndarray) -> CameraModel:
    """Build the model of a camera that saw the marks at these pixels."""
    return CameraModel(base, marks, np.median(marks, axis=0), picture_of(base.size, pixels)[1])


def picture_of(size: tuple[int, int] | None, pixels: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the centre and half-diagonal of the picture, or without a size of the part that is used."""
    low, high = (
        (np.full(2, -0.5), np.array(size) - 0.5) if size else np.quantile(pixels, [0.01, 0.99], axis=0)
    )
    return (low + high) / 2, float(np.linalg.norm(high - low) / 2)


def _rotation(x: float, y: float, z: float) -> np.ndarray:
    """Return Cayley's rotation, by 2 atan(|v| / 2) about v = (x, y, z): far quicker to make than SciPy's."""
    skew = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return np.eye(3) + (skew + skew @ skew / 2) / (1 + (x * x + y * y + z * z) / 4)


def turning(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the least rotation that takes one unit vector to another."""
    skew = np.outer(end, start) - np.outer(start, end)
    return np.eye(3) + skew + skew @ skew / (1 + start @ end)
