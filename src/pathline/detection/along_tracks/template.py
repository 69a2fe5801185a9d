"""A particle's own image: a Gaussian of any height, size and orientation.

    g(p) = exp(h - |L d|² / 2),   d = (p - position) / usual width

L is upper triangular, with exp(-s) on its diagonal. A particle's unknowns are, in this order, its position
(x, y, [z]), its log height h, and its shape: s for each axis, then L's other entries (xy, [xz, yz]).
A shape of zeros is the movie's usual spot.
"""

import numpy as np


def unknown_count(axes: int) -> int:
    return axes + 1 + axes * (axes + 1) // 2


def log_widths(unknowns: np.ndarray, axes: int) -> np.ndarray:
    """Return the columns s. Their sum is the log of a particle's volume over the usual one."""
    return unknowns[..., axes + 1 : 2 * axes + 1]


def covariances(shapes: np.ndarray, axes: int) -> np.ndarray:
    """Return the Gaussians' covariances (L'L)⁻¹, in usual widths."""
    factor, (i, j), x = np.zeros((len(shapes), axes, axes)), np.triu_indices(axes, 1), np.arange(axes)
    factor[:, x, x], factor[:, i, j] = np.exp(-shapes[:, :axes]), shapes[:, axes:]
    return np.linalg.inv(factor.transpose(0, 2, 1) @ factor)


def merged(pairs: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Make one particle with the flux, centre and covariance of each pair (2, pairs, unknowns)."""
    axes = len(widths)
    flux = np.exp(pairs[..., axes] + log_widths(pairs, axes).sum(axis=-1))
    share = (flux / flux.sum(axis=0))[..., None]
    centre = (share * pairs[..., :axes]).sum(axis=0)
    offset = (pairs[..., :axes] - centre) / widths
    own = np.array([covariances(part[:, axes + 1 :], axes) for part in pairs])
    covariance = (share[..., None] * (own + offset[..., None] * offset[..., None, :])).sum(axis=0)
    factor, (i, j) = np.linalg.cholesky(np.linalg.inv(covariance)), np.triu_indices(axes, 1)
    s = -np.log(factor.diagonal(0, 1, 2))
    return np.column_stack([centre, np.log(flux.sum(axis=0)) - s.sum(axis=1), s, factor[:, j, i]])
