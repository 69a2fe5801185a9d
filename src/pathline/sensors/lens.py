"""From directions in a camera's own axes to pixels, and back: Brown's distortion as OpenCV orders it."""

from dataclasses import dataclass, field

import numpy as np

COEFFICIENTS = 14  # k1 k2 p1 p2 k3 k4 k5 k6 s1 s2 s3 s4 tau_x tau_y
NEWTON_STEPS = 20
TOLERANCE = 1e-13  # in focal lengths: near rounding, because rays are differenced afterwards
DIFFERENCE_STEP = 1e-7


@dataclass(frozen=True, eq=False)
class Lens:
    """A slope is (x / z, y / z) in the camera's axes: x right, y down, z forward.

    `decentre` is added to the slope before distortion, which is how OpenPTV places its principal point.
    """

    matrix: np.ndarray
    distortion: np.ndarray = field(default_factory=lambda: np.zeros(0))
    decentre: np.ndarray = field(default_factory=lambda: np.zeros(2))

    def pixels(self, slopes: np.ndarray) -> np.ndarray:
        """The pixels (n, 2) at which the slopes appear."""
        return _mapped(self._homography(), self._distorted(slopes + self.decentre))

    def slopes(self, pixels: np.ndarray) -> np.ndarray:
        """The inverse of `pixels`; NaN where the distortion has none."""
        wanted = _mapped(np.linalg.inv(self._homography()), pixels)
        return (self._undistorted(wanted) if self.distortion.any() else wanted) - self.decentre

    def _coefficients(self) -> np.ndarray:
        return np.concatenate([self.distortion, np.zeros(COEFFICIENTS - len(self.distortion))])

    def _homography(self) -> np.ndarray:
        """The camera matrix, after the tilt of a Scheimpflug mount."""
        tilt = self._coefficients()[12:]
        (cx, cy), (sx, sy) = np.cos(tilt), np.sin(tilt)
        return self.matrix @ np.array([[cx, 0, 0], [-sx * sy, cy, 0], [sy, -cy * sx, cy * cx]])

    def _distorted(self, slopes: np.ndarray) -> np.ndarray:
        if not self.distortion.any():
            return slopes
        k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4 = self._coefficients()[:12]
        x, y = slopes.T
        q = x * x + y * y
        radial = (1 + q * (k1 + q * (k2 + q * k3))) / (1 + q * (k4 + q * (k5 + q * k6)))
        return np.column_stack(
            [
                x * radial + 2 * p1 * x * y + p2 * (q + 2 * x * x) + q * (s1 + q * s2),
                y * radial + 2 * p2 * x * y + p1 * (q + 2 * y * y) + q * (s3 + q * s4),
            ]
        )

    def _undistorted(self, wanted: np.ndarray) -> np.ndarray:
        slopes = wanted.copy()
        with np.errstate(all="ignore"):
            for _ in range(NEWTON_STEPS):
                now = self._distorted(slopes)
                u, v = (wanted - now).T
                if not (np.abs(u) + np.abs(v) > TOLERANCE).any():
                    break
                (a, c), (b, d) = (
                    (self._distorted(slopes + DIFFERENCE_STEP * e) - now).T / DIFFERENCE_STEP
                    for e in np.eye(2)
                )
                slopes += np.column_stack([d * u - b * v, a * v - c * u]) / (a * d - b * c)[:, None]
            slopes[~(np.abs(u) + np.abs(v) < DIFFERENCE_STEP)] = np.nan
        return slopes


def _mapped(homography: np.ndarray, points: np.ndarray) -> np.ndarray:
    mapped = points @ homography[:, :2].T + homography[:, 2]
    return mapped[:, :2] / mapped[:, 2:]
