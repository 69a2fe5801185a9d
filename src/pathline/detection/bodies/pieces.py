"""Long bodies that the watershed has cut, joined again.

A band-pass stresses the ends of a rod, so a slight neck parts it. Two things that merely touch, end to end,
have a deep neck in the picture itself, and are seldom in line.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from pathline.detection.bodies.segmentation import Candidates
from pathline.detection.regions import united

SHALLOW = 0.3  # of the contrast: the deepest neck within one body
KEEN = 0.8  # the split at which a neck may not dip below the pieces' mean level at all
IN_LINE, SLENDER = 1.3, 3.2  # the whole's width over its wider piece's, at most; its elongation, at least
OBLONG, NEAREST = 1.3, 4  # the least elongation of a piece; and the neighbours that are tried
ALONG = np.linspace(0, 1, 13)


def _necked_pairs(
    bodies: Candidates, picture: np.ndarray, step: int, depth: float, least: float
) -> np.ndarray:
    """Rows of two candidates, which are one."""
    m, (length, width, _) = bodies.moments, bodies.moments.axes()
    rows = np.flatnonzero((length > OBLONG * width) & (bodies.contrast > least))
    if len(rows) < 2:
        return np.zeros((0, 2), int)
    places = np.column_stack([m.x, m.y])[rows]
    distance, near = KDTree(places).query(places, list(range(2, min(len(rows), NEAREST + 1) + 1)))
    pairs = np.column_stack([rows.repeat(near.shape[1]), rows[near.ravel()]])
    pairs = pairs[distance.ravel() < length[pairs].mean(axis=1)]
    long, wide, _ = united(m.take(pairs.ravel()), np.arange(pairs.size) // 2).axes()
    pairs = pairs[(wide < IN_LINE * width[pairs].max(axis=1)) & (long > SLENDER * wide)]
    path = [
        (np.outer(at[pairs[:, 0]], ALONG) + np.outer(at[pairs[:, 1]], 1 - ALONG) + 0.5) / step - 0.5
        for at in (m.y, m.x)
    ]
    neck = ndimage.map_coordinates(picture, path, order=1, mode="nearest").min(axis=1)
    return pairs[(neck[:, None] > m.mean[pairs] - depth * bodies.contrast[pairs]).all(axis=1)]


def rejoined(bodies: Candidates, picture: np.ndarray, step: int, split: float, least: float) -> Candidates:
    """`picture` is the plane in which they were measured, binned by `step`.

    Pieces have the `least` contrast, as chance lines up fainter ones. A high `split` joins fewer.
    """
    pairs = _necked_pairs(bodies, picture, step, min(SHALLOW, 2 * (KEEN - split)), least)
    pairs = np.unique(np.sort(pairs, axis=1), axis=0)
    pairs = pairs[(np.bincount(pairs.ravel())[pairs] == 1).all(axis=1)]  # a chain is rather a file of things
    whole = np.arange(len(bodies.peak))
    whole[pairs[:, 1]] = pairs[:, 0]
    first, whole = np.unique(whole, return_inverse=True)
    return bodies.take(first)._replace(
        moments=united(bodies.moments, whole), cut=np.bincount(whole, bodies.cut) > 0
    )
