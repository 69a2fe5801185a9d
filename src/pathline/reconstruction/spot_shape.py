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
LEVEL_STEP = 0.12  # between the tabled log widths; a first-order step from the nearest errs by 0.5 %
SPOT, BY_U, BY_V, BY_WIDTH, BY_HEIGHT, ROWS = range(6)  # of a stamp; the last two are by log widths
REACH = 3.6  # standard deviations, at which a Gaussian has fallen to 0.15 %


class SpotShape(NamedTuple):
    """One camera's spot of unit brightness, as its pixels record it."""

    widths: np.ndarray  # s_x and s_y
    coefficients: np.ndarray  # in the order of ORDERS

    def stamps(self, side: int, levels: range = range(1)) -> np.ndarray:
        """Table the spot and its derivatives on side x side pixels: (level, phase of v and u, y, ROWS, x).

        The spot of level k is exp(k LEVEL_STEP) times as wide as the usual.
        """
        return np.array(
            [self._stamps(side, self.widths * np.exp(k * LEVEL_STEP)) for k in levels], np.float32
        )

    def _stamps(self, side: int, widths: np.ndarray) -> np.ndarray:
        offsets = np.arange(side) - (side // 2 - 1) - (np.arange(PHASES)[:, None] + 0.5) / PHASES
        (x, by_u, by_sx), (y, by_v, by_sy) = (_hermite_functions(offsets, width) for width in widths)
        series = np.zeros((ORDER + 1, ORDER + 1))
        series[tuple(np.transpose(ORDERS))] = self.coefficients
        parts = [(x, y), (by_u, y), (x, by_v), (by_sx, y), (x, by_sy)]
        tables = [np.tensordot(np.tensordot(series, down, 1), across, (0, 0)) for across, down in parts]
        return np.stack(tables).transpose(1, 3, 2, 0, 4)

    def moments(self) -> np.ndarray:
        """Compute the standard deviations of the light along x and y."""
        second = self.coefficients[[ORDERS.index((2, 0)), ORDERS.index((0, 2))]] / self.coefficients[0]
        return self.widths * np.sqrt(np.clip(1 + 2 * second, 0.6, 1.6))


def gaussian_spot(size: float) -> SpotShape:
    """Make a round Gaussian that has this standard deviation before the pixels blur it."""
    return SpotShape(np.full(2, np.sqrt(size**2 + PIXEL_VARIANCE)), np.eye(len(ORDERS))[0])


def stamp_side(shapes: Sequence[SpotShape], log_width: float = 0.0) -> int:
    """Return the even number of pixels that holds the widest spot, when it is so much wider than usual."""
    return 2 * int(np.ceil(REACH * np.exp(log_width) * max(shape.widths.max() for shape in shapes)))


def _hermite_functions(offsets: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute f_i(offset / width) / width, and its derivatives by the spot's place and log width."""
    x, order = offsets / width, np.arange(ORDER + 3)[:, None, None]
    f = eval_hermitenorm(order, x) * np.exp(-x * x / 2) / (np.sqrt(2 * np.pi) * width)
    return f[:-2], f[1:-1] / width, f[2:] + (order * f)[:-2]
