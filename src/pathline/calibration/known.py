"""Cameras from marks whose places are known. Nothing ties the cameras together, so each is fitted alone."""

from collections.abc import Sequence

import numpy as np

from pathline.calibration.bundle import Bundle
from pathline.calibration.observations import View, observed, point_poses
from pathline.calibration.parameters import picture_of
from pathline.calibration.resection import FLAT, principal_axes, resect
from pathline.calibration.selection import select
from pathline.errors import PathlineError
from pathline.feedback import progress

FEWEST_MARKS = 6  # as for the direct linear transformation
SIDE = 6  # points along each edge of the box in which the cameras are judged


def known_bundle(
    views: Sequence[View], sensor: np.ndarray, points: np.ndarray, pixels: np.ndarray, lens: str
) -> Bundle:
    """The adjusted cameras. Each mark is one body, and each row's `error` is its camera's noise."""
    rows = [np.flatnonzero(sensor == number) for number in range(len(views))]
    for view, own in zip(views, rows, strict=True):
        _check(view, points[own], pixels[own])
    box = np.stack(np.meshgrid(*np.linspace(*np.quantile(points, [0.01, 0.99], axis=0), SIDE).T), axis=-1)
    alone = [
        _camera(view, points[own], pixels[own], lens, box)
        for view, own in progress(zip(views, rows, strict=True), "Calibrating", len(views))
    ]
    places, body = np.unique(points, axis=0, return_inverse=True)
    seen = observed(sensor, body.ravel(), np.zeros_like(points), pixels)
    noise = np.array([each.noise(each.residuals()) for each in alone])
    return Bundle(
        tuple(each.models[0] for each in alone),
        np.vstack([each.values for each in alone]),
        seen._replace(error=seen.error * noise[sensor, None]),
        point_poses(places),
        floating=False,
    )


def _camera(view: View, points: np.ndarray, pixels: np.ndarray, lens: str, box: np.ndarray) -> Bundle:
    """One camera, whose optics must hold for all that it sees of the box around every camera's marks."""
    first, region = resect(view, points, pixels), box.reshape(-1, 3)
    centre, radius = picture_of(view.size, pixels)
    seen = np.linalg.norm(first.sensors()[0].project(region) - centre, axis=1) < radius
    return select(first, lens, region[seen])


def _check(view: View, points: np.ndarray, pixels: np.ndarray) -> None:
    if (count := len(np.unique(points, axis=0))) < FEWEST_MARKS:
        raise PathlineError(f"{view.name} has {count} marks; give at least {FEWEST_MARKS}, and better 30.")
    for spread in (principal_axes(points)[0], principal_axes(pixels)[0]):
        if spread[1] <= FLAT * spread[0]:
            raise PathlineError(f"the marks of {view.name} lie on one line; give marks that fill a volume.")
