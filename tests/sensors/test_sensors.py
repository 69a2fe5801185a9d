from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from pathline.sensors.bearing import Bearing
from pathline.sensors.lens import Lens
from pathline.sensors.walls import Cylinder, Flat
from pathline.simulation.views import aimed

Z = np.array([0, 0, 1.0])
PLAIN = aimed("cam", np.array([40.0, -300, 60]), np.zeros(3), 2000)
FRONT = np.array([0, 1.0, 0])
WINDOW = replace(PLAIN, walls=(Flat(-60 * FRONT, FRONT, 1.5), Flat(-50 * FRONT, FRONT, 1.33)))
PIPE = replace(PLAIN, walls=(Cylinder(np.zeros(3), Z, 55, 1.5), Cylinder(np.zeros(3), Z, 50, 1.33)))
POINTS = np.random.default_rng(0).uniform(-25, 25, (5, 3))
SURFACES = {
    WINDOW: lambda u, v, k: np.array([50 * u, (-60, -50)[k], 50 * v]),
    PIPE: lambda u, v, k: np.array([(55, 50)[k] * np.sin(u), -(55, 50)[k] * np.cos(u), 50 * v]),
}


@pytest.mark.parametrize("camera", [WINDOW, PIPE])
def test_refraction_takes_the_quickest_path(camera):
    def time(knots, point):
        path = [camera.position, SURFACES[camera](*knots[:2], 0), SURFACES[camera](*knots[2:], 1), point]
        return np.linalg.norm(np.diff(path, axis=0), axis=1) @ [1, 1.5, 1.33]

    knots = [minimize(time, np.zeros(4), (point,), jac="3-point", tol=1e-9).x for point in POINTS]
    entries = np.array([SURFACES[camera](*k[:2], 0) for k in knots])
    assert camera.project(POINTS) == pytest.approx(PLAIN.project(entries), abs=0.002)


@pytest.mark.parametrize("sensor", [PLAIN, WINDOW, PIPE, Bearing("b", np.array([0, -100.0, -40]))])
def test_a_ray_measures_offsets_in_its_sensors_units(sensor):
    shift = np.array([0.05, -0.03])
    rays = sensor.rays(sensor.project(POINTS) - shift, np.zeros(3))
    assert rays.offsets(POINTS) == pytest.approx(np.tile(shift, (5, 1)), abs=0.001)


def test_no_ray_reaches_a_point_behind_or_outside_the_pipe():
    assert np.isnan(PLAIN.project(np.array([[0, -900.0, 0]]))).all()
    assert np.isnan(PIPE.project(np.array([[0, 200.0, 0]]))).all()


def test_azimuth_runs_clockwise_from_north():
    seen = Bearing("b", np.zeros(3)).project(np.array([[0, 1, 0], [1, 0, 1], [-1, 0, 0.0]]))
    assert seen == pytest.approx(np.array([[0, 0], [90, 45], [270, 0]]))


def test_a_moved_camera_sees_the_moved_points_as_before():
    rotation, shift = Rotation.from_rotvec([0.3, -1, 2]).as_matrix(), np.array([5.0, -70, 9])
    forward = PLAIN.rotation[2]
    walls = (Flat(PLAIN.position + 20 * forward, forward, 1.5), Cylinder(np.zeros(3), np.eye(3)[2], 90, 1.33))
    camera = replace(PLAIN, walls=walls)
    pixels = camera.project(POINTS)
    assert np.isfinite(pixels).all()
    assert camera.moved(rotation, shift).project(POINTS @ rotation.T + shift) == pytest.approx(
        pixels, abs=1e-5
    )


@pytest.mark.parametrize(("around", "beyond"), [(1, 1.33), (1.33, 1), (1.2, 1.4)])
def test_projection_through_a_window_inverts_the_traced_ray(around, beyond):
    normal = np.array([0.3, 1, -0.2])
    camera = replace(
        PLAIN, index=around, walls=(Flat(-60 * FRONT, normal, 1.5), Flat(-50 * FRONT, -normal, beyond))
    )
    pixels = camera.grid(5)
    origin, direction = camera.trace(pixels)
    assert camera.project(origin + 70 * direction) == pytest.approx(pixels, abs=1e-7)
    assert np.isnan(camera.project(origin - direction)).all()


def test_a_fisheye_agrees_with_opencv():
    cv2 = pytest.importorskip("cv2")
    lens = Lens(
        np.array([[400.0, 0, 500], [0, 410, 480], [0, 0, 1]]),
        np.array([0.05, -0.01, 2e-3, -1e-4]),
        fisheye=True,
    )
    slopes = np.vstack([[0, 0], np.random.default_rng(0).normal(0, 2, (50, 2))])
    pixels = cv2.fisheye.distortPoints(slopes[None], lens.matrix, lens.distortion)[0]
    assert lens.pixels(slopes) == pytest.approx(pixels, abs=1e-8)
    assert lens.slopes(pixels) == pytest.approx(slopes, abs=1e-8)
    assert np.isnan(lens.slopes(np.array([[1400.0, 480]]))).all()
