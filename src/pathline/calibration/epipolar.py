"""Two cameras' relative pose from the points that both see (Hartley and Zisserman, chapters 9 and 11)."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from pathline.calibration.observations import sum_by
from pathline.calibration.resection import SOFTENING, normalised, robust_null_vector
from pathline.sensors.rays import dot, unit

PLENTY = 24  # points; fewer give a poor linear estimate, and cannot show which of them are wrong
ROTATIONS = 3000  # that are searched instead: every rotation is within about 15 degrees of one
SEARCHED = 2  # of them are kept
LEAST_AHEAD = 0.75  # the share of the points that must lie before both cameras
QUARTER_TURN = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1.0]])


def epipolar_weights(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Weigh pairs of pixels: near 1 if one fundamental matrix explains them, and near 0 if not."""
    if len(first) < PLENTY:
        return np.ones(len(first))
    error = epipolar_errors(first, second)
    return 1 / (1 + (error / (3 * np.median(error) + SOFTENING)) ** 2)


def epipolar_errors(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Measure how far each pair of pixels is from the robust fundamental matrix, in the pixels' spreads."""
    a, b = normalised(first)[0], normalised(second)[0]

    def errors(vectors: np.ndarray, items: np.ndarray) -> np.ndarray:
        """Return Sampson's distance."""
        matrices = vectors.reshape(-1, 3, 3)
        right, left = matrices @ a[items].T, matrices.transpose(0, 2, 1) @ b[items].T
        return np.abs((right * b[items].T).sum(axis=1)) / np.sqrt((right**2 + left**2)[:, :2].sum(axis=1))

    design = (b[:, :, None] * a[:, None]).reshape(-1, 1, 9)
    return np.nan_to_num(errors(robust_null_vector(design, errors)[None], np.arange(len(a)))[0])


def relative_poses(
    first: np.ndarray, second: np.ndarray, weight: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the second camera's rotation and position, and the points, in the first camera's axes.

    The cameras stand one unit apart. There may be several answers, or none.
    """
    one, other = (unit(np.column_stack([slopes, np.ones(len(slopes))])) for slopes in (first, second))
    rotations = _eight_point(first, second, weight)
    if len(first) < PLENTY:
        rotations = np.concatenate([rotations, _all_rotations()])
    back = other @ rotations
    normals = np.cross(one, back) * weight[:, None]  # of the epipolar planes, which all hold the baseline
    misses, vectors = np.linalg.eigh(normals.swapaxes(1, 2) @ normals)
    baseline, cosine = vectors[:, None, :, 0], dot(one, back)
    near, far = dot(baseline, one), dot(baseline, back)
    depths = np.array([near - cosine * far, cosine * near - far]) / np.maximum(1 - cosine**2, 1e-12)
    sign = np.sign(np.median(depths[0], axis=1))
    ahead = np.flatnonzero((depths * sign[:, None] > 0).all(axis=0).mean(axis=1) >= LEAST_AHEAD)
    for n in [*ahead[ahead < 2], *sorted(ahead[ahead >= 2], key=lambda n: misses[n, 0])[:SEARCHED]]:
        points = (depths[0, n, :, None] * one + baseline[n] + depths[1, n, :, None] * back[n]) / 2
        yield rotations[n], sign[n] * baseline[n, 0], sign[n] * points


def _eight_point(first: np.ndarray, second: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the two rotations of the essential matrix."""
    (a, before), (b, after) = normalised(first), normalised(second)
    design = (b[:, :, None] * a[:, None]).reshape(-1, 9) * (weight / np.sqrt(dot(a, a) * dot(b, b)))[:, None]
    left, _, right = np.linalg.svd(
        after.T @ np.linalg.eigh(design.T @ design)[1][:, 0].reshape(3, 3) @ before
    )
    return np.array([left @ turn @ right for turn in (QUARTER_TURN, QUARTER_TURN.T)]) * np.linalg.det(
        left @ right
    )


@cache
def _all_rotations() -> np.ndarray:
    return Rotation.from_quat(np.random.default_rng(0).normal(size=(ROTATIONS, 4))).as_matrix()


def intersect(
    mark: np.ndarray, origins: np.ndarray, directions: np.ndarray, weight: np.ndarray | float = 1.0
) -> np.ndarray:
    """Find the point nearest to each mark's rays."""
    across = (np.eye(3) - directions[:, :, None] * directions[:, None]) * np.reshape(weight, (-1, 1, 1))
    normal, pull = (sum_by(mark, each, mark.max() + 1) for each in (across, dot(across, origins[:, None])))
    return dot(np.linalg.pinv(normal, hermitian=True), pull[:, None])
