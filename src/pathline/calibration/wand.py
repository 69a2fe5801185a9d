"""A first rig from a waved wand: the best pair of cameras, and then one camera at a time."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from pathline.calibration.bundle import Bundle, adjust, misfit
from pathline.calibration.epipolar import epipolar_weights, intersect, relative_poses
from pathline.calibration.observations import Observations, Poses, UncalibratedCamera
from pathline.calibration.parameters import COUNT, PINHOLE, model_about, picture_of
from pathline.calibration.resection import is_flat, resect
from pathline.calibration.selection import cameras_of
from pathline.errors import PathlineError
from pathline.sensors.camera import Camera
from pathline.sensors.lens import Lens
from pathline.sensors.rays import unit

FIELDS = 0.04 * 1.6 ** np.arange(9)  # the half-diagonal's slopes that are tried: 5 to 120 degrees across
FISHEYE_FIELDS = (0.8, 1.1, 1.4)  # radians
STARTS = 5  # that are adjusted before one is chosen
FIRST_POSES = 5  # that the first two cameras must share; each gives three equations
FURTHER_POSES = 3  # that a further camera must share with one before it
RESECTION_POINTS = 30  # placed points from which a camera is found by resection alone
FIRST_STEPS = 15
MOST_POSES = 100  # that take part in the search for a pair


def wand_bundle(views: Sequence[UncalibratedCamera], seen: Observations) -> Bundle:
    """Make a first guess of the cameras. A wand's ends lie on its x axis, either side of 0; a point at 0."""
    ends = np.zeros((len(views), seen.body.max() + 1), int)
    np.add.at(ends, (seen.sensor, seen.body), 1)
    shared = (ends == 2).astype(int) @ (ends == 2).T * ~np.eye(len(views), dtype=bool)
    if shared.max() < FIRST_POSES:
        raise PathlineError(
            f"no two cameras see both ends of the wand in {FIRST_POSES} poses; "
            "wave it where their views overlap."
        )
    order = [int(number) for number in np.unravel_index(shared.argmax(), shared.shape)]
    starts = _pairs([views[number] for number in order], _among(seen, order))
    bundle = _best([replace(start, seen=_among(seen, order)) for start in starts], views[order[1]])
    while len(order) < len(views):
        rest = [number for number in range(len(views)) if number not in order]
        order.append(max(rest, key=lambda number: shared[number, order].sum()))
        bundle = _grown(bundle, views, seen, order, shared[order[-1], order[:-1]])
    back = np.argsort(order)
    seen = bundle.seen._replace(sensor=np.array(order)[bundle.seen.sensor])
    return replace(
        bundle, models=tuple(bundle.models[n] for n in back), values=bundle.values[back], seen=seen
    )


def _among(seen: Observations, order: list[int]) -> Observations:
    """Return the marks that two of these cameras see, with the cameras numbered in this order."""
    seen = seen.take(np.isin(seen.sensor, order))
    marks = seen.marks()
    seen = seen.take(np.bincount(marks)[marks] > 1)
    sensor = (seen.sensor[:, None] == order).argmax(axis=1)
    return seen._replace(sensor=sensor, body=np.unique(seen.body, return_inverse=True)[1])


def _best(starts: list[Bundle], view: UncalibratedCamera) -> Bundle:
    if not starts:
        raise PathlineError(
            f"the points of {view.name} fit no camera beside the others; "
            "check that each row holds one instant, and the same end first, in all cameras."
        )
    return min((adjust(_placed(start), steps=FIRST_STEPS) for start in starts), key=misfit)


def _grown(
    bundle: Bundle,
    views: Sequence[UncalibratedCamera],
    seen: Observations,
    order: list[int],
    shared: np.ndarray,
) -> Bundle:
    """Add the last camera of `order` to the bundle: from the placed points, or paired with one camera."""
    marks, view, added = seen.marks(), views[order[-1]], []
    placed = np.full((marks.max() + 1, 3), np.nan)
    placed[marks[np.searchsorted(seen.row, bundle.seen.row)]] = bundle.poses.points(bundle.seen)
    rows = (seen.sensor == order[-1]) & np.isfinite(placed[marks, 0])
    if rows.sum() >= RESECTION_POINTS and not is_flat(placed[marks[rows]]):
        alone = resect(view, placed[marks[rows]], seen.measured[rows])
        added = [(alone.models[0], alone.values[0])]
    elif shared.max() < FURTHER_POSES:
        raise PathlineError(
            f"{view.name} shares only {shared.max()} poses of the wand with another camera, and needs "
            f"{FURTHER_POSES}; wave the wand where their views overlap, or leave that camera out."
        )
    else:
        number = int(shared.argmax())
        known = cameras_of(bundle)[number].sensor(bundle.values[number])
        pairs = _pairs([views[order[number]], view], _among(seen, [order[number], order[-1]]), known)
        added = [(pair.models[1], pair.values[1]) for pair in pairs]
    grown = replace(bundle, seen=_among(seen, order))
    return _best(
        [replace(grown, models=(*grown.models, m), values=np.vstack([grown.values, v])) for m, v in added],
        view,
    )


def _pairs(views: list[UncalibratedCamera], seen: Observations, first: Camera | None = None) -> list[Bundle]:
    """Return the likeliest pairs of cameras.

    Wrong lenses give rays that miss, or wands of unequal lengths.
    """
    whole = np.flatnonzero(np.bincount(seen.body) == 4)
    seen = _among(seen.take(np.isin(seen.body, whole[:: 1 + len(whole) // MOST_POSES])), [0, 1])
    seen = seen.take(np.lexsort((seen.sensor, seen.marks())))
    pixels = [seen.measured[number::2] for number in (0, 1)]
    weight, starts = epipolar_weights(*pixels), []
    for fisheye, fields in ((False, FIELDS), (True, FISHEYE_FIELDS)):
        lenses = [
            [_lens(view, own, f, fisheye) for f in fields] for view, own in zip(views, pixels, strict=True)
        ]
        for one, other in product([first.lens] if first else lenses[0], lenses[1]):
            camera = first or Camera(views[0].name, views[0].size, one, np.eye(3), np.zeros(3))
            slopes = np.nan_to_num(one.slopes(pixels[0])), np.nan_to_num(other.slopes(pixels[1]))
            for rotation, position, points in relative_poses(*slopes, weight):
                length = np.median(np.linalg.norm(points[::2] - points[1::2], axis=1))
                places = np.vstack([position, points]) @ camera.rotation * np.ptp(seen.local[:, 0]) / length
                position, points = camera.position + places[0], camera.position + places[1:]
                second = Camera(views[1].name, views[1].size, other, rotation @ camera.rotation, position)
                models = tuple(
                    replace(model_about(each, points, own), free=(*PINHOLE, "k1"))
                    for each, own in zip((camera, second), pixels, strict=True)
                )
                poses = _poses(seen, points.repeat(2, axis=0))
                starts.append(Bundle(models, np.zeros((2, COUNT)), seen, poses, floating=True))
    return sorted(starts, key=misfit)[:STARTS]


def _lens(view: UncalibratedCamera, pixels: np.ndarray, field: float, fisheye: bool) -> Lens:
    (x, y), radius = picture_of(view.size, pixels)
    return Lens(np.array([[radius / field, 0, x], [0, radius / field, y], [0, 0, 1]]), fisheye=fisheye)


def _placed(bundle: Bundle) -> Bundle:
    """Put the bodies where their rays meet. A ray that misses the others counts for little."""
    seen, marks = bundle.seen, bundle.seen.marks()
    origins, directions = np.empty((2, len(marks), 3))
    for number, camera in enumerate(bundle.sensors()):
        assert isinstance(camera, Camera)
        own = seen.sensor == number
        origins[own], directions[own] = camera.trace(seen.measured[own])
        lost = own & np.isnan(directions[:, 0])  # beyond where a first distortion folds back
        plain = replace(camera, lens=Lens(camera.lens.matrix))
        origins[lost], directions[lost] = plain.trace(seen.measured[lost])
    weight = np.ones(len(marks))
    for _ in range(FIRST_STEPS):
        points = intersect(marks, origins, directions, weight)[marks]
        miss = np.linalg.norm(np.cross(points - origins, directions), axis=1)
        weight = 1 / (1 + (miss / (3 * np.median(miss) or 1)) ** 2)
    return replace(bundle, poses=_poses(seen, points))


def _poses(seen: Observations, points: np.ndarray) -> Poses:
    """Place each body midway between its ends, with its x axis along them."""
    ends = np.full((2, seen.body.max() + 1, 3), np.nan)
    ends[(seen.local[:, 0] > 0).astype(int), seen.body] = points
    along = np.nan_to_num(ends[1] - ends[0])
    along = unit(np.where(along.any(axis=1, keepdims=True), along, [1, 0, 0]))
    across = unit(np.cross(along, np.eye(3)[np.abs(along).argmin(axis=1)]))
    position = np.nanmean(ends, axis=0)
    lone = np.isnan(ends[..., 0].sum(axis=0))[seen.body]
    position[seen.body[lone]] = points[lone] - seen.local[lone]
    return Poses(np.stack([along, across, np.cross(along, across)], axis=2), position)
