from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from pathline.calibration.bundle import NU, Bundle, adjust, lengths, linearise, student_loss
from pathline.calibration.observations import Poses, observed, point_poses
from pathline.calibration.parameters import COUNT, PINHOLE, model_about
from pathline.calibration.selection import block_folds, held_out_residuals
from pathline.sensors.walls import Flat
from pathline.simulation.views import camera_arc

CAMERAS = camera_arc(3).sensors


def one_camera(count):
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 100, (count, 3))
    pixels = CAMERAS[0].project(points) + 0.3 * rng.standard_t(NU, (count, 2))
    seen = observed(np.zeros(count, int), np.arange(count), 0 * points, pixels)
    model = model_about(CAMERAS[0], points, pixels)
    return Bundle((model,), np.zeros((1, COUNT)), seen, point_poses(points), floating=False)


def test_no_terms_give_the_base_camera():
    lens = replace(
        CAMERAS[1].lens, distortion=np.array([-0.2, 0.1, 1e-3, 0, 0]), decentre=np.array([0.02, -0.01])
    )
    wall = Flat(np.array([0, -50.0, 0]), np.array([0, 1.0, 0]), 1.33)
    base = replace(CAMERAS[1], lens=replace(lens, stretch=np.array([[1.1, 0.01], [0, 0.9]])), walls=(wall,))
    points = np.random.default_rng(0).uniform(0, 60, (9, 3))
    same = model_about(base, points, base.project(points)).sensor(np.zeros(COUNT))
    assert same.project(points) == pytest.approx(base.project(points), abs=1e-8)


def test_the_minimum_is_that_of_a_general_optimiser():
    bundle = adjust(replace(one_camera(60), values=np.pad(np.full((1, 7), 0.02), ((0, 0), (0, COUNT - 7)))))
    noise = bundle.noise(bundle.residuals())

    def loss(step):
        moved = replace(bundle, values=bundle.values + np.pad(step / 1000, (0, COUNT - len(PINHOLE))))
        return student_loss(lengths(moved.residuals()) / noise).sum() + (moved.prior()[0] ** 2).sum()

    assert loss(np.zeros(7)) - minimize(loss, np.zeros(7), options={"gtol": 0.01}).fun < 0.1
    assert noise == pytest.approx(0.35, abs=0.06)


def test_eliminating_the_bodies_gives_the_step_of_a_dense_solve():
    rng = np.random.default_rng(1)
    poses = Poses(Rotation.random(6, random_state=0).as_matrix(), rng.uniform(20, 80, (6, 3)))
    sensor, body, corner = np.mgrid[:3, :6, :4].reshape(3, -1)
    seen = observed(sensor, body, rng.uniform(-20, 20, (4, 3))[corner], np.zeros((72, 2)))
    points = poses.points(seen)
    pixels = np.vstack([camera.project(points[sensor == n]) for n, camera in enumerate(CAMERAS)])
    models = tuple(model_about(camera, points, pixels) for camera in CAMERAS)
    seen = seen._replace(measured=rng.normal(pixels, 1))
    bundle = Bundle(models, np.zeros((3, COUNT)), seen, poses, floating=True)

    def residuals(step):
        values = np.pad(step[:21].reshape(3, 7), ((0, 0), (0, COUNT - 7)))
        return replace(bundle, values=values, poses=poses.moved(step[21:].reshape(6, 6))).residuals().ravel()

    jacobian = linearise(bundle, noise=100.0)  # so that the prior holds the world's axes firmly
    root = np.sqrt(jacobian.weight).repeat(2)
    dense = np.column_stack([(residuals(h) - residuals(-h)) / 2e-5 for h in 1e-5 * np.eye(57)])
    design = np.vstack([dense * root[:, None], np.eye(21, 57)])
    wanted = np.linalg.lstsq(design, np.append(-residuals(np.zeros(57)) * root, np.zeros(21)), rcond=None)[0]
    step = jacobian.solve(reduced := jacobian.reduced())
    assert np.append(step, reduced.bodies(step)) == pytest.approx(wanted, rel=0.01, abs=1e-4)


def test_held_out_residuals_are_those_of_a_fit_without_the_fold():
    bundle, folds = adjust(one_camera(24)), np.arange(24) % 4
    quick = held_out_residuals(linearise(bundle), folds)
    slow = np.zeros_like(quick)
    for fold in range(4):
        without = adjust(bundle.among(folds != fold))
        slow[folds == fold] = replace(bundle, values=without.values).residuals()[folds == fold]
    assert np.abs(quick - slow).mean() < 0.4 * np.abs(bundle.residuals() - slow).mean()


def test_blocks_are_compact_and_even():
    points = np.mgrid[:8, :8, :1].reshape(3, -1).T.astype(float)
    folds = block_folds(points)
    assert all(np.ptp(points[folds == fold], axis=0).tolist() == [1, 1, 0] for fold in range(16))
