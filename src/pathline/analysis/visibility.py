"""Tells whether a table's objects can be seen in a movie, and so whether the two belong together."""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import gaussian_gradient_magnitude, map_coordinates, uniform_filter
from scipy.spatial import KDTree

RADII = np.array([2.0, 4, 8, 16, 32, 64])  # pixels; the objects' size need not be known
CENTRE = 0.25  # of the radius: the part that is taken for the object's middle
DIRECTIONS = np.exp(2j * np.pi * np.arange(12) / 12)
PLAINER = 1.05  # times the contrast; more than bleaching takes from one frame to the next
DECOYS = 200  # places in each frame that show what there is to see anywhere
TEXTURED_RADIUS = 64  # pixels; objects that lie closer together than this are judged by contrast alone
LEAST_BETWEEN = 20  # decoys that lie clear of all objects; fewer say nothing of texture


def contrasts(frame: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return, for each point (x, y) and each radius, its middle's grey less that of a ring around it."""
    rings = (points @ [1, 1j])[:, None, None, None] + np.multiply.outer(
        np.outer(RADII, [CENTRE, 1]), DIRECTIONS
    )
    greys = map_coordinates(
        np.nan_to_num(frame.astype(np.float32)), [rings.imag, rings.real], order=1, mode="mirror"
    )
    return -np.diff(greys.mean(axis=-1))[..., 0]


def visibility(views: Iterable[tuple[np.ndarray, np.ndarray]]) -> float:
    """Say how well points stand out in their frames: near 0 if no better than any place, and at most 1.

    It is 2 A - 1, where A is the chance that a point outdoes a random place, by the measure that serves best.
    That is its contrast at one of the radii, of either sign or of both; or its texture, which is all that
    sets cells apart in interference contrast.
    """
    rng, by_contrast, by_texture = np.random.default_rng(0), [], []
    for frame, points in views:
        decoys = rng.uniform(0, np.array(frame.shape[::-1]) - 1, (DECOYS, 2))
        found = contrasts(frame, np.concatenate([points, decoys]))
        found = np.column_stack([found, np.abs(found)])
        by_contrast.append(np.sign(found[: len(points), None] - found[len(points) :]).mean(axis=1))
        by_texture.append(_texture_wins(frame, points, decoys))
    contrast, texture = (np.concatenate(shares).mean(axis=0) for shares in (by_contrast, by_texture))
    return float(max(np.abs(contrast).max(), texture))


def _texture_wins(frame: np.ndarray, points: np.ndarray, decoys: np.ndarray) -> np.ndarray:
    """Return for each point the share of the decoys that are smoother than it, less that of the rougher ones.

    Large objects may cover most of the frame, so only the decoys that lie between them count.
    """
    tree, places = KDTree(points), np.concatenate([points, decoys])
    between = tree.query(decoys)[0] > TEXTURED_RADIUS
    if between.sum() < LEAST_BETWEEN or np.median(tree.query(points, [2])[0]) < TEXTURED_RADIUS:
        return np.zeros(len(points))
    slopes = gaussian_gradient_magnitude(np.nan_to_num(frame.astype(np.float32)), 1.0)
    texture = map_coordinates(
        uniform_filter(slopes, TEXTURED_RADIUS), places.T[::-1], order=0, mode="nearest"
    )
    return np.sign(texture[: len(points), None] - texture[len(points) :][between]).mean(axis=1)


def is_plainer(these: np.ndarray, those: np.ndarray) -> bool:
    """Say whether points stand out clearly more in some frames than in others, from their `contrasts`."""
    ours, theirs = np.abs(these).max(axis=1), np.abs(those).max(axis=1)
    wins = np.count_nonzero(ours > theirs)
    return bool(wins >= len(ours) / 2 + np.sqrt(len(ours)) and np.median(ours - PLAINER * theirs) > 0)
