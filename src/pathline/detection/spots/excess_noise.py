"""Noise at the scale of a spot: more than white noise where pixels are correlated or there is texture.

Everything here takes responses of the matched filter, in units in which white noise has variance 1.
"""

from typing import NamedTuple

import numpy as np

from pathline.imaging.filters import cell_means
from pathline.imaging.noise import inner_sample, trimmed_variance
from pathline.kalman.robust import robust_spread

TILE_CELLS = 8  # the side, in cells of the background, of a tile of the map of excess variance
NOISY_TILE = 1.6  # a tile with this many times the usual variance gets a variance of its own
MISFIT = 0.3  # the share of their height that spots which are not Gaussian may leave behind
QUIET = 0.2  # is added to a variance before its logarithm is taken
LOG_MEAN_BIAS = 1.4  # the mean of the cells' variances over their geometric mean
FLAT = 0.01  # a response below this comes from pixels without noise: a mask, a margin or a drawing
LEAST_LIVE = 0.3  # the share of pixels with noise below which the picture is taken to have none
VOID_SHARE = 0.1  # of the pixels, the darkest, which lie between the spots


class Voids(NamedTuple):
    """The variance of the response, and of its slope over that of white noise, between the spots."""

    variance: float
    slope_variance: float


def in_voids(response: np.ndarray, widths: np.ndarray) -> Voids:
    """Measure the noise where the response is lowest. This needs no fit, and holds in a crowd of spots.

    In a Gaussian field the slopes and the twist at a point do not depend on the value there, so choosing low
    values does not bias them. Where the covariance is separable, the variances of the two slopes multiply
    to those of the value and the twist.
    """
    values, row = response.ravel(), response.shape[2]
    at = inner_sample(response.shape)
    live = at[abs(values[at + 1] - values[at - 1]) > FLAT]
    if len(live) <= max(LEAST_LIVE * len(at), 1 / VOID_SHARE):
        return Voids(1.0, 1.0)
    heights, rank = values[live], int(VOID_SHARE * (len(live) - 1))
    at = live[heights <= np.partition(heights, rank)[rank]]
    across, down = (robust_spread(values[at + step] - values[at - step]) ** 2 for step in (1, row))
    twist = (
        robust_spread(
            values[at + row + 1] - values[at + row - 1] - values[at - row + 1] + values[at - row - 1]
        )
        ** 2
    )
    white_down, white_across = 2 - 2 * np.exp(-1 / widths[1:] ** 2)
    variance = across * down / max(twist, white_down * white_across)
    return Voids(float(max(variance, 1)), float(max(across / white_across, down / white_down, 1)))


def usual_excess(residuals: list[np.ndarray]) -> float:
    """Return the variance of the filtered residuals, flat parts left out."""
    values = np.concatenate([residual.ravel()[inner_sample(residual.shape)] for residual in residuals])
    live = values[abs(values) > FLAT]
    if len(live) <= LEAST_LIVE * len(values):
        return 1.0
    return max(min(trimmed_variance(live, 0.0), (1.05 * robust_spread(live)) ** 2), 1.0)


def excess_tiles(
    residuals: list[np.ndarray], spots: list[np.ndarray], cell: tuple[int, ...], usual: float, measured: float
) -> np.ndarray | None:
    """Return a map of the variance, if some tiles are much rougher in every frame than the `measured` whole.

    `spots` holds the height of the fitted spots around each cell, whose misfit is not excess variance.
    """
    # A mean of logarithms, so that one ill-fitted spot does not make its whole tile rough.
    logs = [
        np.log(cell_means(residual * residual, cell) / (1 + (MISFIT * heights) ** 2 / measured) + QUIET)
        for residual, heights in zip(residuals, spots, strict=True)
    ]
    tiles = np.exp(np.min([cell_means(cells, (TILE_CELLS,) * 3) for cells in logs], axis=0))
    rough = tiles > NOISY_TILE * measured
    if not rough.any():
        return None
    return np.where(rough, tiles * LOG_MEAN_BIAS, usual).astype(np.float32)
