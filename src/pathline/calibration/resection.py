"""A first camera from known points, with no guess and in spite of wrong marks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pathline.calibration.bundle import Bundle, adjust, misfit
from pathline.calibration.observations import UncalibratedCamera, observed, point_poses
from pathline.calibration.parameters import (
    AXIS,
    COUNT,
    PINHOLE,
    TELECENTRIC,
    model_about,
    picture_of,
    turning,
)
from pathline.errors import PathlineError
from pathline.sensors.camera import Camera
from pathline.sensors.lens import Lens
from pathline.sensors.rays import unit

SAMPLES = 300  # with a third of the marks wrong, some twenty samples of six are clean
MOST_SCORED = 400  # marks by which the samples are judged
REWEIGHTINGS = 4
SOFTENING = 1e-3  # of the picture's spread: smaller errors are all as good
FLAT = 0.01  # thickness over width, below which marks are taken as a plane for a first camera
FIELDS = (0.1, 0.5)  # the half-diagonal's slopes to start from, where a plane hides the perspective
WEAK_PERSPECTIVE = 0.05  # a half-diagonal's slope under which noise may reverse the sense of depth
FIRST_STEPS = 15


def normalised(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return homogeneous points about their median at unit spread, and the matrix that makes them."""
    middle = np.median(points, axis=0)
    spread = np.linalg.norm(points - middle, axis=1).mean() or 1.0
    matrix = np.eye(len(middle) + 1)
    matrix[:-1] = np.column_stack([np.eye(len(middle)), -middle]) / spread
    return np.column_stack([points, np.ones(len(points))]) @ matrix.T, matrix


def robust_null_vector(
    design: np.ndarray, errors: Callable[[np.ndarray, np.ndarray], np.ndarray], samples: int = SAMPLES
) -> np.ndarray:
    """Solve design @ v = 0 for most items, with |v| = 1: the best of minimal samples, then reweighted.

    `design` is (items, equations, unknowns). errors(vectors, items) gives (vectors, items).
    """
    count, equations, unknowns = design.shape
    rng, everything = np.random.default_rng(0), np.arange(count)
    scored = rng.permutation(count)[:MOST_SCORED]
    picks = scored[rng.random((samples, len(scored))).argsort(axis=1)[:, : -((1 - unknowns) // equations)]]
    drawn = design[picks].reshape(samples, -1, unknowns)

    def null(rows: np.ndarray) -> np.ndarray:
        return np.linalg.eigh(rows.swapaxes(-1, -2) @ rows)[1][..., 0]

    def measured(vectors: np.ndarray, items: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.fmin(errors(vectors, items), 1)

    vectors = np.vstack([null(drawn), null(design.reshape(-1, unknowns))])
    best = vectors[np.log(measured(vectors, scored) + SOFTENING).sum(axis=1).argmin()]
    for _ in range(REWEIGHTINGS):
        error = measured(best[None], everything)[0]
        weight = 1 / (1 + (error / (3 * np.median(error) + SOFTENING)) ** 2)
        best = null((design * weight[:, None, None]).reshape(-1, unknowns))
    return best


def fit_projective(points: np.ndarray, pixels: np.ndarray, samples: int = SAMPLES) -> np.ndarray:
    """Fit the direct linear transformation robustly: 3 x 4 for points in space, 3 x 3 for a plane."""
    (source, before), (target, after) = normalised(points), normalised(pixels)
    rows = np.concatenate([np.tile(np.eye(2), (len(source), 1, 1)), -target[:, :2, None]], axis=2)
    design = (rows[..., None] * source[:, None, None]).reshape(len(source), 2, -1)

    def errors(vectors: np.ndarray, items: np.ndarray) -> np.ndarray:
        mapped = vectors.reshape(len(vectors), 3, -1) @ source[items].T
        return np.linalg.norm(mapped[:, :2] / mapped[:, 2:] - target[items, :2].T, axis=1)

    return np.linalg.solve(after, robust_null_vector(design, errors, samples).reshape(3, -1) @ before)


def principal_axes(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute the points' r.m.s. extents, widest first, and the rotation whose rows are their directions."""
    variances, axes = np.linalg.eigh(np.cov(points.T))
    axes = axes.T[::-1]
    return np.sqrt(np.abs(variances[::-1])), axes * np.linalg.det(axes)


def is_flat(points: np.ndarray) -> bool:
    """Tell whether the points lie in one plane, as far as a camera can tell."""
    extents = principal_axes(points)[0]
    return bool(extents[2] <= FLAT * extents[0])


def first_cameras(
    view: UncalibratedCamera,
    points: np.ndarray,
    pixels: np.ndarray,
    focal: float | None = None,
    samples: int = SAMPLES,
) -> list[Camera]:
    """Return cameras with square pixels and a central principal point that may have taken this picture.

    The projective map's derivative at the marks' middle gives the rotation and the magnification. For a
    plane it leaves the sign of the tilt open (Collins and Bartoli, 2014), so both are returned.
    """
    pivot, axes, flat = np.median(points, axis=0), principal_axes(points)[1], is_flat(points)
    matrix = fit_projective((points - pivot) @ axes[: 3 - flat].T, pixels, samples)
    matrix = matrix / matrix[2, -1]
    image, recession = matrix[:2, -1], matrix[2, :-1]
    derivative, (centre, radius) = matrix[:2, :-1] - np.outer(image, recession), picture_of(view.size, pixels)
    left, scales, right = np.linalg.svd(derivative, full_matrices=False)
    if flat:
        hidden, scale = left[:, 1] * np.sqrt(1 - (scales[1] / scales[0]) ** 2), scales[0]
        planes = [np.column_stack([derivative / scale, sign * hidden]) for sign in (1, -1)]
    else:
        planes, scale = [left @ right, left @ right * [[1], [-1]]], scales.mean()
    cameras = []
    for number, plane in enumerate(planes):
        sight, handedness = np.vstack([plane, np.cross(*plane)]), -1 if number and not flat else 1
        forward = sight[2, : len(recession)]
        field = radius / scale * (recession @ forward) / max(forward @ forward, FLAT)
        if focal:
            fields = [radius / focal]
        elif flat:
            fields = [field, *FIELDS] if field > 0 else list(FIELDS)
        else:
            fields = [max(field, TELECENTRIC)] if field > -WEAK_PERSPECTIVE else []
        for each in fields:
            focals = radius / each * np.array([1, handedness])
            ray = np.append((image - centre) / focals, 1)
            lens = Lens(np.column_stack([np.diag([*focals, 0])[:, :2], [*centre, 1]]))
            position = pivot - focals[0] / scale * np.linalg.norm(ray) * sight[2] @ axes
            cameras.append(
                Camera(view.name, view.size, lens, turning(AXIS, unit(ray)) @ sight @ axes, position)
            )
    return cameras


def resect(view: UncalibratedCamera, points: np.ndarray, pixels: np.ndarray) -> Bundle:
    """Fit one camera to its known points, as a pinhole with k1."""
    count = len(points)
    seen = observed(np.zeros(count, int), np.arange(count), np.zeros((count, 3)), pixels)
    bundles = []
    for camera in first_cameras(view, points, pixels):
        model = replace(model_about(camera, points, pixels), free=(*PINHOLE, "k1"))
        start = Bundle((model,), np.zeros((1, COUNT)), seen, point_poses(points), floating=False)
        bundles.append(adjust(start, steps=FIRST_STEPS))
    if not bundles:
        raise PathlineError(f"no camera fits the marks of {view.name}; check their names and the columns.")
    return min(bundles, key=misfit)
