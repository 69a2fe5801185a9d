"""A stretch, shear or turn of the whole picture between two frames, found with no links.

A spot and its nearest neighbours form a simplex. Each way of laying it on a simplex of the next frame is an
affine map; those that also bring the other neighbours onto spots are grown outward by least squares.
"""

from itertools import permutations

import numpy as np
from scipy.spatial import KDTree

from pathline.linking.neighbourhood import ball_volume, evenly

# Simplexes are taken round this many spots near the middle.
ORIGINS = 6
# Each is tried on this many spots of the next frame.
PARTNERS = 40
# This many neighbours test a map.
WITNESSES = 10
# This many of the best maps are grown.
GROWN = 3
# No direction is stretched or squeezed by more than this factor.
MOST_STRAIN = 1.4
# A spot is matched if it lands within this share of the spacing from one.
MATCHED = 0.2
# A map must match this share of the spots.
LEAST_MATCHED = 0.3
# A map that does not, once it has grown beyond this many spots, is given up.
TELLING = 80
# A map is grown over this many spots near the middle.
CENTRAL = 200
# It is then grown over this many from all over the picture.
SPREAD = 1800


def affine_step(earlier: np.ndarray, later: np.ndarray, spacing: np.ndarray) -> np.ndarray | None:
    """Find the (axes, axes + 1) matrix whose product with [x, 1] is the step from x, if beyond chance."""
    axes = len(spacing)
    if min(len(earlier), len(later)) < 2 * WITNESSES:
        return None
    centre = np.median(earlier, axis=0)
    before, after = (earlier - centre) / spacing, (later - centre) / spacing
    before = before[np.argsort((before**2).sum(axis=1), kind="stable")]
    before = np.vstack([before[:CENTRAL], evenly(before[CENTRAL:], SPREAD)])
    tree = KDTree(after)
    origin, linear, image = _local_maps(before, tree)
    grown = [_grown(before, tree, *start) for start in zip(origin, linear, image, strict=True)]
    if not grown:
        return None
    # In a lattice several maps match as many spots; the least motion is then the right one.
    most = max(count for count, _ in grown)
    ones = np.column_stack([before, np.ones(len(before))])
    count, matrix = min(
        (g for g in grown if g[0] >= 0.9 * most), key=lambda g: np.abs(ones @ g[1] - before).sum()
    )
    by_chance = len(before) * ball_volume(axes, np.array(MATCHED))
    if count < max(by_chance + 5 * np.sqrt(by_chance) + axes * (axes + 1), LEAST_MATCHED * len(before)):
        return None
    strain = spacing[:, None] * (matrix[:-1].T - np.eye(axes)) / spacing
    return np.column_stack([strain, spacing * matrix[-1] - strain @ centre])


def _local_maps(before: np.ndarray, tree: KDTree) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the best maps x -> (x - origin) @ linear + image, and add the one that moves nothing."""
    axes, after = before.shape[1], tree.data
    origin = before[:ORIGINS]
    spokes = before[KDTree(before).query(origin, 1 + WITNESSES)[1][:, 1:]] - origin[:, None]
    partner = after[tree.query(np.zeros(axes), min(PARTNERS, len(after)))[1]]
    around = after[tree.query(partner, axes + 3)[1][:, 1:]] - partner[:, None]
    laid = around[:, list(permutations(range(axes + 2), axes))]  # (partners, ways, axes, axes)
    linear = np.linalg.pinv(spokes[:, None, None, :axes]) @ laid
    lengths = (
        (linear**2).sum(axis=-1),
        (linear**2).sum(axis=-2),
        np.linalg.det(linear)[..., None].clip(0) ** (2 / axes),
    )
    mild = np.all(
        [((each < MOST_STRAIN**2) & (each > MOST_STRAIN**-2)).all(axis=-1) for each in lengths], axis=0
    )
    which, onto, _ = np.nonzero(mild)
    linear = linear[mild]
    missed = tree.query(
        spokes[which, axes:] @ linear + partner[onto, None], distance_upper_bound=2 * MATCHED
    )[0]
    best = np.argsort((np.minimum(missed, 2 * MATCHED) ** 2).sum(axis=1), kind="stable")[:GROWN]
    return (
        np.vstack([origin[which[best]], origin[:1]]),
        np.vstack([linear[best], np.eye(axes)[None]]),
        np.vstack([partner[onto[best]], origin[:1]]),
    )


def _grown(
    before: np.ndarray, tree: KDTree, origin: np.ndarray, linear: np.ndarray, image: np.ndarray
) -> tuple[int, np.ndarray]:
    """Fit the map to ever more spots round its origin. Returns how many match, and [x, 1]'s matrix."""
    before = before[np.argsort(((before - origin) ** 2).sum(axis=1), kind="stable")]
    ones, matrix = (
        np.column_stack([before, np.ones(len(before))]),
        np.vstack([linear, image - origin @ linear]),
    )
    sizes = 1 + WITNESSES * 2 ** np.arange(int(np.log2(len(before) / WITNESSES)) + 3)
    for size in sizes:
        distance, nearest = tree.query(ones[:size] @ matrix)
        close = distance < min(2 * MATCHED, 3 * np.median(distance) + 0.1 * MATCHED)
        if close.sum() <= len(matrix) or (size > TELLING and np.mean(distance < MATCHED) < LEAST_MATCHED):
            return 0, matrix
        matrix = np.linalg.lstsq(ones[:size][close], tree.data[nearest[close]])[0]
    return len(np.unique(nearest[distance < MATCHED])), matrix
