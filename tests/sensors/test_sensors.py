from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from pathline.sensors.bearing import Bearing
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


def test_pointing_predicts_a_small_turn():
    turn, pixels = np.array([0.01, -0.02, 0.05]), PLAIN.project(POINTS)
    assert PLAIN.turned(turn).project(POINTS) == pytest.approx(
        pixels + PLAIN.pointing(pixels) @ turn, abs=0.002
    )
