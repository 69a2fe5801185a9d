"""Each camera's spot shape: the optical transfer function of Schanz et al. (2013), as a Gauss-Hermite series.

    h(x, y) = sum over i + j <= ORDER of c_ij f_i(x / s_x) f_j(y / s_y) / (s_x s_y)

f_i is the standard normal density times the i-th Hermite polynomial. c_00 is the camera's gain. The terms
of first order are left out, so the spot's centroid is the particle's pixel. The others give it a slant,
a skew, a flat top or wings.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import eval_hermitenorm

from pathline.imaging.psf import PIXEL_VARIANCE

ORDER = 4
ORDERS = [(i, n - i) for n in range(ORDER + 1) if n != 1 for i in range(n + 1)]
PHASES = 16  # tabled places within a pixel; a first-order step from the nearest errs by 0.1 % of the peak
REACH = 3.6  # standard deviations, at which a Gaussian has fallen to 0.15 %


class SpotShape(NamedTuple):
    """One camera's spot of unit brightness, as its pixels record it."""

    widths: np.ndarray  # s_x and s_y
    coefficients: np.ndarray  # in the order of ORDERS

    def stamps(self, side: int) -> np.ndarray:
        """(phase of v, phase of u, y, 3, x): h and its derivatives by u and by v, on side x side pixels."""
        offsets = np.arange(side) - (side // 2 - 1) - (np.arange(PHASES)[:, None] + 0.5) / PHASES
        fx, fy = (_hermite_functions(offsets / width) / width for width in self.widths)
        series = np.zeros((ORDER + 1, ORDER + 1))
        series[tuple(np.transpose(ORDERS))] = self.coefficients
        # The derivative of f_i is -f_(i+1), and the offset falls as the spot moves on.
        parts = [(fx[:-1], fy[:-1]), (fx[1:] / self.widths[0], fy[:-1]), (fx[:-1], fy[1:] / self.widths[1])]
        tables = [np.einsum("iux,ivy->vuyx", x, np.tensordot(series, y, 1)) for x, y in parts]
        return np.ascontiguousarray(np.stack(tables, axis=3), np.float32)

    def moments(self) -> np.ndarray:
        """The standard deviations of the light along x and y."""
        second = self.coefficients[[ORDERS.index((2, 0)), ORDERS.index((0, 2))]] / self.coefficients[0]
        return self.widths * np.sqrt(np.clip(1 + 2 * second, 0.6, 1.6))


def gaussian_spot(size: float) -> SpotShape:
    """A round Gaussian of that standard deviation before the pixels blur it."""
    return SpotShape(np.full(2, np.sqrt(size**2 + PIXEL_VARIANCE)), np.eye(len(ORDERS))[0])


def stamp_side(shapes: Sequence[SpotShape]) -> int:
    """The even number of pixels that holds the widest spot."""
    return 2 * int(np.ceil(REACH * max(shape.widths.max() for shape in shapes)))


def _hermite_functions(x: np.ndarray) -> np.ndarray:
    return eval_hermitenorm(np.arange(ORDER + 2)[:, None, None], x) * np.exp(-x * x / 2) / np.sqrt(2 * np.pi)
