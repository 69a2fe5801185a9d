"""Noise whose size changes over the picture, as after flat-field correction or in parallel MRI.

In flat windows, log variance = f(level) + g(row, column) is fitted by penalised least squares, with f and g
piecewise linear. Only g is penalised, so whatever brightness can explain is left to the stabiliser.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from pathline.restoration import windows
from pathline.restoration.noise import estimation
from pathline.restoration.windows import SIDE

# Nodes of g along each axis, and of f.
NODES = 9
LEVELS = 8
# A window is flat if its low frequencies have no more than this multiple of the power of its high ones.
FLAT = 1.6
# Nor may it hold a pattern: the geometric mean of its powers over their mean is 0.28 for white noise.
LEAST_FLATNESS = 0.21
FEWEST = 200
# The log variance of a window of even noise scatters by 0.27; at less than this, no fit is tried.
LEAST_SCATTER = 0.34
# The penalty on the differences of neighbouring nodes counts as much as this many windows.
STIFFNESS = 1.0
# A map is used if, over the middle nine tenths of the windows, its variance changes by this factor.
UNEVEN = 2.5


class VarianceMap(NamedTuple):
    """The logarithm of the noise's relative variance, at a grid of nodes that spans the picture."""

    nodes: np.ndarray

    def over(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return the relative variance of each pixel."""
        down, across = (_hats(np.linspace(0, 1, length), NODES) for length in shape[:2])
        return np.exp(down @ self.nodes @ across.T).astype(np.float32)

    def evened(self, picture: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Cut the windows with these corners, and scale each about its mean to take the map out."""
        found = windows.cut(picture, at)
        means = found.mean(axis=1, keepdims=True)
        scales = np.exp(-0.5 * _places(at, picture.shape) @ self.nodes.ravel()).astype(np.float32)
        return means + (found - means) * scales[:, None]


def learn(channels: Sequence[Sequence[np.ndarray]]) -> VarianceMap | None:
    """Learn one map for all channels, from some pictures with NaN in their holes; None for even noise."""
    fits = [_fitted(pictures) for pictures in channels]
    found = [fit for fit in fits if fit is not None]
    return VarianceMap(np.mean(found, axis=0)) if 2 * len(found) > len(fits) else None


def _fitted(pictures: Sequence[np.ndarray]) -> np.ndarray | None:
    at = windows.scattered(pictures[0].shape, estimation.FEW)
    found = np.concatenate([windows.cut(p, at[k :: len(pictures)]) for k, p in enumerate(pictures)])
    at = np.concatenate([at[k :: len(pictures)] for k in range(len(pictures))])
    power = estimation.powers(found)
    low, high = estimation.low_and_high(power)
    flat = np.flatnonzero(low < FLAT * high)
    if len(flat) < FEWEST or np.log(high[flat]).std() < LEAST_SCATTER:
        return None
    with np.errstate(divide="ignore"):
        flatness = np.exp(np.log(power[flat, 1:]).mean(axis=1)) / power[flat, 1:].mean(axis=1)
    flat = flat[(flatness > LEAST_FLATNESS) & estimation.is_noisy(found[flat])]
    if len(flat) < FEWEST:
        return None
    logs, places = np.log(high[flat]), _places(at[flat], pictures[0].shape)
    levels = found[flat].mean(axis=1)
    ranks = np.argsort(np.argsort(levels)) / (len(levels) - 1)
    design = np.hstack(
        [places, _hats(ranks, LEVELS), _hats((levels - levels.min()) / (np.ptp(levels) or 1), 2)]
    )
    penalty = 1e-6 * np.eye(design.shape[1])  # the constant is in both f and g
    penalty[: NODES**2, : NODES**2] += STIFFNESS * _roughness()
    nodes = np.linalg.solve(design.T @ design + penalty, design.T @ logs)[: NODES**2]
    least, middle, most = np.quantile(places @ nodes, [0.05, 0.5, 0.95])
    return (nodes - middle).reshape(NODES, NODES) if most - least > np.log(UNEVEN) else None


def _hats(places: np.ndarray, count: int) -> np.ndarray:
    """Return the weights (place, node) of linear interpolation between nodes spread from 0 to 1."""
    return np.maximum(1 - abs(places[:, None] * (count - 1) - np.arange(count)), 0)


def _places(at: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the weights (window, node) that interpolate the grid at the windows' centres."""
    down, across = (
        _hats((corner + (SIDE - 1) / 2) / (length - 1), NODES)
        for corner, length in zip(np.divmod(at, shape[1]), shape, strict=True)
    )
    return (down[:, :, None] * across[:, None, :]).reshape(len(at), NODES**2)


@cache
def _roughness() -> np.ndarray:
    """Return the quadratic form that sums the squared differences of neighbouring nodes."""
    difference = np.diff(np.eye(NODES), axis=0)
    line = difference.T @ difference
    return np.kron(line, np.eye(NODES)) + np.kron(np.eye(NODES), line)
