"""A first rig from a flat board that was shown in many poses: each camera alone, then all in one world."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pathline.calibration.bundle import Bundle, adjust, misfit
from pathline.calibration.observations import Observations, Poses, UncalibratedCamera, fitted_pose
from pathline.calibration.parameters import COUNT, PINHOLE, CameraModel, mask_of, model_about, picture_of
from pathline.calibration.resection import fit_projective
from pathline.calibration.selection import cameras_of
from pathline.errors import PathlineError
from pathline.sensors.camera import Camera
from pathline.sensors.lens import Lens

FEWEST_POSES = 3  # Zhang's minimum for a whole camera matrix
FIELDS = ((0.1, False), (0.3, False), (0.8, False), (1.2, True))  # slopes to start from, and if a fisheye's
FIRST_STEPS = 12
MOST_POSES = 12  # on which the starts are compared
SAMPLES = 20  # a detector seldom misnames a corner


def board_bundle(
    views: Sequence[UncalibratedCamera], seen: Observations, turns: Sequence[np.ndarray] = ()
) -> Bundle:
    """Make a first guess of all the cameras. The board lies in its plane z = 0, about its origin.

    `turns` are the rotations under which the board looks the same. Each camera's corners are renamed by
    the turn that agrees with the other cameras.
    """
    alone = [camera_alone(view, seen.take(seen.sensor == number)) for number, view in enumerate(views)]
    shown = [np.unique(seen.body[seen.sensor == number]) for number in range(len(views))]
    count, local = seen.body.max() + 1, seen.local.copy()
    poses = Poses(np.full((count, 3, 3), np.nan), np.full((count, 3), np.nan))
    corners, models = np.unique(seen.local, axis=0), dict[int, CameraModel]()
    while rest := [number for number in range(len(views)) if number not in models]:
        placed = np.isfinite(poses.position[:, 0])
        number = max(rest, key=lambda number: (placed[shown[number]].sum(), len(shown[number])))
        (camera, own), bodies = alone[number], shown[number]
        shared, (rotation, position) = placed[bodies], (np.eye(3), np.zeros(3))
        if models and shared.sum() < 1 + bool(turns):
            raise PathlineError(
                f"{camera.name} sees the board together with another camera {shared.sum()} times; show it "
                "to both at once, in several poses."
            )
        if models:
            known = Poses(*(part[bodies[shared]] for part in poses))
            options = [np.eye(3), *turns]
            rotation, position, chosen = joining_motion(
                Poses(*(part[shared] for part in own)), known, corners, options
            )
            for body, turn in zip(bodies[shared], chosen, strict=True):
                rows = (seen.sensor == number) & (seen.body == body)
                local[rows] = seen.local[rows] @ options[turn].T
        poses.rotation[bodies[~shared]] = rotation @ own.rotation[~shared]
        poses.position[bodies[~shared]] = own.position[~shared] @ rotation.T + position
        rows = seen.sensor == number
        marks = poses.points(seen._replace(local=local).take(rows))
        model = model_about(camera.moved(rotation, position), marks, seen.measured[rows])
        models[number] = replace(model, free=(*PINHOLE, "k1"))
    ordered = tuple(models[number] for number in range(len(views)))
    start = Bundle(ordered, np.zeros((len(views), COUNT)), seen._replace(local=local), poses, floating=True)
    return _without_distortion(adjust(start))


def _without_distortion(bundle: Bundle) -> Bundle:
    """Move each camera's k1 from its base into its terms, where the choice of optics can drop it."""
    models, values = [], np.zeros_like(bundle.values)
    for number, model in enumerate(cameras_of(bundle)):
        camera = model.sensor(bundle.values[number])
        models.append(replace(model, base=replace(camera, lens=replace(camera.lens, distortion=np.zeros(0)))))
        values[number, mask_of(("k1",))] = camera.lens.distortion[0] * models[-1].field(values[number]) ** 2
    return replace(bundle, models=tuple(models), values=values)


def camera_alone(view: UncalibratedCamera, seen: Observations) -> tuple[Camera, Poses]:
    """Calibrate one camera in a world of its own. Return it, and the board's poses in order."""
    seen = seen._replace(sensor=0 * seen.sensor, body=np.unique(seen.body, return_inverse=True)[1])
    if (count := seen.body.max(initial=-1) + 1) < FEWEST_POSES:
        raise PathlineError(
            f"{view.name} shows the board in {count} pictures; give at least {FEWEST_POSES}, and better 20, "
            "with the board tilted in different ways."
        )
    (x, y), radius = picture_of(view.size, seen.measured)
    few = seen.take(np.isin(seen.body, np.linspace(0, count - 1, MOST_POSES).round()))
    few, starts = few._replace(body=np.unique(few.body, return_inverse=True)[1]), []
    for field, fisheye in FIELDS:
        lens = Lens(np.array([[radius / field, 0, x], [0, radius / field, y], [0, 0, 1]]), fisheye=fisheye)
        camera = Camera(view.name, view.size, lens, np.eye(3), np.zeros(3))
        poses = board_poses(camera, few)
        model = replace(model_about(camera, poses.points(few), few.measured), free=(*PINHOLE, "k1"))
        starts.append(adjust(Bundle((model,), np.zeros((1, COUNT)), few, poses, True), steps=FIRST_STEPS))
    best = min(starts, key=misfit)
    camera = cameras_of(best)[0].sensor(best.values[0])
    return camera, board_poses(camera, seen)


def board_poses(camera: Camera, seen: Observations) -> Poses:
    """Find each pose from the board's homography to the slopes, a multiple of (r1 r2 t) (Zhang, 2000)."""
    slopes, found = camera.lens.slopes(seen.measured), []
    slopes = np.where(np.isnan(slopes), Lens(camera.lens.matrix).slopes(seen.measured), slopes)
    for body in range(seen.body.max() + 1):
        local = seen.local[seen.body == body]
        matrix = fit_projective(local[:, :2], slopes[seen.body == body], SAMPLES)
        points = local[:, :2] @ matrix[:, :2].T + matrix[:, 2]
        points *= np.sign(points[0, 2]) / np.linalg.norm(matrix[:, :2], axis=0).mean()
        found.append(fitted_pose(local, points @ camera.rotation + camera.position))
    return Poses(*map(np.array, zip(*found, strict=True)))


def joining_motion(
    own: Poses, known: Poses, corners: np.ndarray, turns: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the motion from a camera's world to the common one that most poses agree on, and their turns."""
    source = own.placed(corners)
    targets = np.array([known.placed(corners @ turn.T) for turn in turns])

    def misses(motion: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return np.linalg.norm(source @ motion[0].T + motion[1] - targets, axis=-1).mean(axis=-1)

    some = range(0, len(source), 1 + len(source) // MOST_POSES)
    motions = [fitted_pose(source[body], target[body]) for target in targets for body in some]
    best = min(motions, key=lambda motion: np.quantile(misses(motion).min(axis=0), 0.6))
    chosen, miss = misses(best).argmin(axis=0), misses(best).min(axis=0)
    good = np.flatnonzero(miss <= 2 * np.median(miss))
    return *fitted_pose(source[good].reshape(-1, 3), targets[chosen[good], good].reshape(-1, 3)), chosen
