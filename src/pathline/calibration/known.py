"""Cameras from marks whose places are known: each alone, and then together if the places are imperfect."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pathline.calibration.bundle import (
    LEAST_NOISE,
    OUTLIER,
    Bundle,
    ControlPoints,
    adjust,
    lengths,
    linearise,
)
from pathline.calibration.observations import UncalibratedCamera, observed, point_poses
from pathline.calibration.parameters import picture_of
from pathline.calibration.resection import FLAT, principal_axes, resect
from pathline.calibration.selection import select
from pathline.errors import PathlineError
from pathline.feedback import progress
from pathline.sensors.rays import dot

FEWEST_MARKS = 6  # as for the direct linear transformation
FEWEST_SHARED = 30  # marks that two cameras saw, from which the two kinds of error can be told apart
IMPERFECT = 2.0  # the marks' squared error over what the pictures' noise explains
CORE = 0.6  # Student's scale over the marks' typical error: narrow, so that well-placed planes prevail
BLAME = 5.0  # by which the first round understates the pictures' noise
ROUNDS = 3  # each shows the noise of the pictures better
JOINT_STEPS = 8  # of the adjustment, in each round
SIDE = 6  # points along each edge of the box in which the cameras are judged


def known_bundle(
    views: Sequence[UncalibratedCamera], sensor: np.ndarray, points: np.ndarray, pixels: np.ndarray, lens: str
) -> Bundle:
    """Fit and adjust the cameras. Each mark is one body, and each row's `error` is its camera's noise."""
    rows = [np.flatnonzero(sensor == number) for number in range(len(views))]
    for view, own in zip(views, rows, strict=True):
        _check(view, points[own], pixels[own])
    low, high = np.quantile(points, [0.01, 0.99], axis=0)
    box = np.stack(np.meshgrid(*np.linspace(low, high, SIDE).T), axis=-1)
    alone = [
        _camera(view, points[own], pixels[own], lens, box)
        for view, own in progress(zip(views, rows, strict=True), "Calibrating", len(views))
    ]
    places, body = np.unique(points, axis=0, return_inverse=True)
    seen = observed(sensor, body.ravel(), np.zeros_like(points), pixels)
    models, values = tuple(each.models[0] for each in alone), np.vstack([each.values for each in alone])
    bundle = _with_imperfect_marks(Bundle(models, values, seen, point_poses(places), floating=False))
    alone = [replace(each, values=own[None]) for each, own in zip(alone, bundle.values, strict=True)]
    noise = [each.noise(each.residuals()) for each in alone]
    return replace(bundle, seen=seen._replace(error=seen.error * np.array(noise)[sensor, None]))


def _with_imperfect_marks(bundle: Bundle) -> Bundle:
    """Adjust the cameras together, with each mark free to lie a little off its stated place.

    A plate that was moved or bent errs alike for all cameras, and each camera alone bends to it in its own
    way. So the first round blames the marks. If they then prove no worse than the pictures, it is undone.
    """
    joint = bundle
    for done in range(ROUNDS):
        if (errors := _variance_components(joint)) is None:
            return bundle
        noise, explained, whole = errors
        if done and whole < IMPERFECT * explained:
            return bundle
        control = ControlPoints(
            bundle.poses.position, CORE * float(np.sqrt((whole - explained * bool(done)) / 3))
        )
        seen = bundle.seen._replace(error=bundle.seen.error * noise / (1 if done else BLAME))
        fitted = adjust(replace(joint, seen=seen, floating=True, control=control), steps=JOINT_STEPS)
        joint = replace(bundle, values=fitted.values)
    return joint


def _variance_components(bundle: Bundle) -> tuple[float, float, float] | None:
    """Return the pictures' noise, from how the rays miss each other; and the squared distance from a mark to
    where they meet, as that noise would have it and as it is.

    None if too few marks are shared, or all is exact.
    """
    seen, residuals, jacobian = bundle.seen, bundle.residuals(), linearise(bundle)
    kept = lengths(residuals) < OUTLIER * bundle.noise(residuals)
    moves, spread = jacobian.displacements(residuals, kept)
    shared = np.isfinite(moves[:, 0])
    if shared.sum() < FEWEST_SHARED:
        return None
    misses = (residuals + dot(jacobian.point, moves[seen.body, None]))[kept & shared[seen.body]]
    variance = (misses**2).sum() / (misses.size - 3 * shared.sum())
    explained = variance * np.median(np.trace(spread[shared], axis1=1, axis2=2))
    whole = np.median((moves[shared] ** 2).sum(axis=1))
    return (float(np.sqrt(variance)), float(explained), float(whole)) if variance > LEAST_NOISE**2 else None


def _camera(
    view: UncalibratedCamera, points: np.ndarray, pixels: np.ndarray, lens: str, box: np.ndarray
) -> Bundle:
    """Fit one camera, whose optics must hold for all that it sees of the box around every camera's marks."""
    first, region = resect(view, points, pixels), box.reshape(-1, 3)
    centre, radius = picture_of(view.size, pixels)
    seen = np.linalg.norm(first.sensors()[0].project(region) - centre, axis=1) < radius
    return select(first, lens, region[seen])


def _check(view: UncalibratedCamera, points: np.ndarray, pixels: np.ndarray) -> None:
    if (count := len(np.unique(points, axis=0))) < FEWEST_MARKS:
        raise PathlineError(f"{view.name} has {count} marks; give at least {FEWEST_MARKS}, and better 30.")
    for spread in (principal_axes(points)[0], principal_axes(pixels)[0]):
        if spread[1] <= FLAT * spread[0]:
            raise PathlineError(f"the marks of {view.name} lie on one line; give marks that fill a volume.")
