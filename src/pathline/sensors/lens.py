"""From directions in a camera's own axes to pixels, and back, with distortion as OpenCV orders it."""

from dataclasses import dataclass, field

import numpy as np

COEFFICIENTS = 14  # k1 k2 p1 p2 k3 k4 k5 k6 s1 s2 s3 s4 tau_x tau_y
NEWTON_STEPS = 20
FISHEYE_COEFFICIENTS = 4  # k1 k2 k3 k4
TOLERANCE = 1e-10  # pixels: near rounding, because rays are differenced afterwards
DIFFERENCE_STEP = 1e-4  # pixels


@dataclass(frozen=True, eq=False)
class Lens:
    """A map from slopes to pixels. A slope is (x / z, y / z) in the axes x right, y down and z forward.

    `decentre` is added to the slope before distortion, which is how OpenPTV places its principal point.
    Before that the slope is multiplied by `stretch`, a 2 x 2 matrix, where a program measures its distortion
    with another camera matrix than that of its projection, as flydra does. `warp` (2, 5) is MyPTV's
    correction: the pixel (x, y) stands for that pixel plus warp @ (x, y, x^2, y^2, x y).
    The distortion is Brown's, or for a `fisheye` that of Kannala and Brandt: a ray at the angle t from
    the axis lands at the radius t (1 + k1 t^2 + k2 t^4 + k3 t^6 + k4 t^8).
    """

    matrix: np.ndarray
    distortion: np.ndarray = field(default_factory=lambda: np.zeros(0))
    decentre: np.ndarray = field(default_factory=lambda: np.zeros(2))
    fisheye: bool = False
    stretch: np.ndarray | None = None
    warp: np.ndarray | None = None

    @property
    def is_linear(self) -> bool:
        """Tell whether the matrix alone takes slopes to pixels."""
        return not (self.fisheye or self.distortion.any()) and self.warp is None

    def centred(self, slopes: np.ndarray) -> np.ndarray:
        """Return the slopes in the axes in which they are distorted."""
        return (slopes if self.stretch is None else slopes @ self.stretch.T) + self.decentre

    def uncentred(self, centred: np.ndarray) -> np.ndarray:
        """Undo `centred`."""
        slopes = centred - self.decentre
        return slopes if self.stretch is None else slopes @ np.linalg.inv(self.stretch).T

    def pixels(self, slopes: np.ndarray) -> np.ndarray:
        """Return the pixels (n, 2) at which the slopes appear."""
        slopes = self.centred(slopes)
        if self.fisheye:
            radius = np.hypot(*slopes.T)
            slopes = (
                slopes * np.divide(np.arctan(radius), radius, np.ones_like(radius), where=radius > 0)[:, None]
            )
        ideal = pixels = _mapped(self._homography(), self._distorted(slopes))
        if self.warp is None:
            return ideal
        with np.errstate(all="ignore"):
            for _ in range(NEWTON_STEPS):  # the warp is slight, so substitution converges
                last, pixels = pixels, ideal - self._warped(pixels)
            return np.where(np.abs(pixels - last) < DIFFERENCE_STEP, pixels, np.nan)

    def _warped(self, pixels: np.ndarray) -> np.ndarray | float:
        x, y = pixels.T
        return 0.0 if self.warp is None else np.column_stack([x, y, x * x, y * y, x * y]) @ self.warp.T

    def slopes(self, pixels: np.ndarray) -> np.ndarray:
        """Undo `pixels`. The result is NaN where the distortion has no inverse."""
        wanted = _mapped(np.linalg.inv(self._homography()), pixels + self._warped(pixels))
        slopes = self._undistorted(wanted) if self.distortion.any() else wanted
        if self.fisheye:
            angle = np.hypot(*slopes.T)
            slopes = (
                slopes * np.where(angle < np.pi / 2, np.sinc(angle / np.pi) / np.cos(angle), np.nan)[:, None]
            )
        return self.uncentred(slopes)

    def folded(self, pixels: np.ndarray) -> np.ndarray:
        """Tell which pixels lie beyond where the distortion turns back."""
        return np.isnan(self._undistorted(_mapped(np.linalg.inv(self._homography()), pixels))[:, 0])

    def _coefficients(self) -> np.ndarray:
        return np.concatenate([self.distortion, np.zeros(COEFFICIENTS - len(self.distortion))])

    def _homography(self) -> np.ndarray:
        """Return the camera matrix, after the tilt of a Scheimpflug mount."""
        if len(self.distortion) < COEFFICIENTS:
            return self.matrix
        tilt = self.distortion[12:]
        (cx, cy), (sx, sy) = np.cos(tilt), np.sin(tilt)
        return self.matrix @ np.array([[cx, 0, 0], [-sx * sy, cy, 0], [sy, -cy * sx, cy * cx]])

    def _distorted(self, slopes: np.ndarray) -> np.ndarray:
        if not self.distortion.any():
            return slopes
        k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4 = self._coefficients()[:12]
        x, y = slopes.T
        q = x * x + y * y
        if self.fisheye:
            return slopes * np.polyval([*self._coefficients()[FISHEYE_COEFFICIENTS - 1 :: -1], 1], q)[:, None]
        radial = (1 + q * (k1 + q * (k2 + q * k3))) / (1 + q * (k4 + q * (k5 + q * k6)))
        return np.column_stack(
            [
                x * radial + 2 * p1 * x * y + p2 * (q + 2 * x * x) + q * (s1 + q * s2),
                y * radial + 2 * p2 * x * y + p1 * (q + 2 * y * y) + q * (s3 + q * s4),
            ]
        )

    def _undistorted(self, wanted: np.ndarray) -> np.ndarray:
        """Invert the distortion by Newton's method, for all the points at once."""
        slopes, pixel = wanted.copy(), 1 / abs(self.matrix[0, 0])
        step = DIFFERENCE_STEP * pixel
        with np.errstate(all="ignore"):
            for _ in range(NEWTON_STEPS):
                now = self._distorted(slopes)
                u, v = (wanted - now).T
                if not (np.abs(u) + np.abs(v) > TOLERANCE * pixel).any():
                    break
                (a, c), (b, d) = ((self._distorted(slopes + step * e) - now).T / step for e in np.eye(2))
                slopes += np.column_stack([d * u - b * v, a * v - c * u]) / (a * d - b * c)[:, None]
            slopes[~(np.abs(u) + np.abs(v) < step)] = np.nan
        return slopes


def _mapped(homography: np.ndarray, points: np.ndarray) -> np.ndarray:
    mapped = points @ homography[:, :2].T + homography[:, 2]
    return mapped[:, :2] / mapped[:, 2:]
