"""Particles so close in space that their spots merge in every camera: when are they one, and when two?

Spots a and b that lie d apart differ from one spot at their centroid by a b / (a + b) d^2 / 2 times the
spot's second derivative along d. For a Gaussian its squared norm is 3 / (4 width^4) of the spot's own.
"""

import numpy as np
from scipy.spatial import KDTree

from pathline.reconstruction.shaking import AA, Particles, Pictures

SIDE = 2.7  # spot widths each way, within which the residual's second moments are taken
NEW_PAIR = 25.0  # the fall in chi-squared for which two new particles stay apart
TRACKED_PAIR = 4.0  # the fall that two need if their tracks foresaw them
CLOSE = 3.0  # spot widths within which two particles may be one
CLUSTERING = 1.5  # times as many close pairs as chance gives are believed


def to_merge(
    particles: Particles, rows: np.ndarray, tracked: np.ndarray, spot_length: float, width: float
) -> np.ndarray:
    """Find the pairs (n, 2) among these rows that are one particle, the brighter first.

    Two spots also fit a misshapen one better than one does. But in space close pairs are rare: a seventh
    as many as lie up to twice as far apart. Of any more, those that explain least are merged.
    """
    tree = KDTree(particles.position[rows], balanced_tree=False)
    pairs = rows[tree.query_pairs(2 * CLOSE * spot_length, output_type="ndarray")]
    close = np.linalg.norm(np.diff(particles.position[pairs], axis=1)[:, 0], axis=1) < CLOSE * spot_length
    pairs, chance = pairs[close], (np.count_nonzero(~close) + 1) / 7
    cost = merging_cost(particles, pairs, width) / np.where(
        tracked[pairs].all(axis=1), TRACKED_PAIR, NEW_PAIR
    )
    order = np.argsort(-cost, kind="stable")
    pairs = pairs[order[min(np.count_nonzero(cost >= 1), round(CLUSTERING * chance + 3 * np.sqrt(chance))) :]]
    return np.take_along_axis(pairs, np.argsort(-particles.mean_brightness[pairs], axis=1, kind="stable"), 1)


def merging_cost(particles: Particles, pairs: np.ndarray, width: float) -> np.ndarray:
    """Compute the rise in chi-squared if each pair (n, 2) were one particle."""
    a, b = particles.mean_brightness[pairs].T
    apart = np.nan_to_num(np.square(np.diff(particles.pixel[pairs], axis=1)[:, 0]).sum(axis=2))
    information = particles.terms[pairs, :, AA].mean(axis=1)
    return 3 / 16 * (a * b / (a + b)) ** 2 * (information * apart**2).sum(axis=1) / width**4


def elongation(
    particles: Particles, pictures: Pictures, border: int, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """Test each particle for a hidden twin, by a score test.

    Return the direction in space along which its spots most need lengthening, scaled to be a pixel long, and
    the fall in chi-squared that this would bring.
    """
    seen, reach = np.isfinite(particles.pixel[..., 0]), round(SIDE * width)
    pixel = np.where(seen[..., None], particles.pixel, 0) + border
    cells = np.rint(pixel).astype(int)[..., None] + np.arange(-reach, reach + 1)
    at = np.arange(seen.shape[1])[:, None, None], cells[..., 1, :, None], cells[..., 0, None, :]
    x, y = np.moveaxis((cells - pixel[..., None]) / width, 2, 0)
    x, y = x[..., None, :], y[..., :, None]
    spot = (
        np.exp(-x * x / 2)
        * np.exp(-y * y / 2)
        * particles.brightness[..., None, None]
        * seen[..., None, None]
    )
    weighted = spot * pictures.weight[at]
    pull = weighted * pictures.residual[at]
    xx, yy, xy = ((pull * part).sum(axis=(2, 3)) for part in (x * x - 1, y * y - 1, x * y))
    moments, J = (
        np.stack([xx, xy, xy, yy], axis=-1).reshape(*xx.shape, 2, 2),
        np.nan_to_num(particles.jacobian),
    )
    scores, directions = np.linalg.eigh((J.swapaxes(2, 3) @ moments @ J).sum(axis=1))
    score, direction = np.maximum(scores[:, -1], 0), directions[..., -1]
    shifts = np.einsum("ncki,ni->nck", J, direction)[..., None, None]
    u, v = shifts[:, :, 0], shifts[:, :, 1]
    variance = (weighted * spot * ((x * u + y * v) ** 2 - u * u - v * v) ** 2).sum(axis=(1, 2, 3))
    longest = np.sqrt((u * u + v * v).max(axis=(1, 2, 3)))
    return direction / longest[:, None], score**2 / (variance + 1e-300)
