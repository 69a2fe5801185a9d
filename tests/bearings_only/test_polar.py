import numpy as np
import pytest

from pathline.bearings_only.manoeuvres import ManoeuvreDetector
from pathline.bearings_only.polar import advance, relative_motion, state_of


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_step_in_modified_coordinates_is_the_cartesian_step(dimensions):
    position, velocity, change = np.random.default_rng(dimensions).normal(size=(3, dimensions))
    state = state_of(position, velocity, np.ones(1), np.zeros(dimensions - 1))
    assert state.shape == (2 * dimensions,)
    expected = np.append(position + 7 * (velocity - change), velocity - change)
    np.testing.assert_allclose(relative_motion(advance(state, 7, change)), expected)


def test_the_range_drops_out_until_the_observer_accelerates():
    near, far = np.array([0.3, 0.01, -0.02, 1e-2]), np.array([0.3, 0.01, -0.02, 0])
    np.testing.assert_allclose(advance(near, 5, np.zeros(2))[:3], advance(far, 5, np.zeros(2))[:3])
    assert abs(advance(near, 5, np.array([1.0, 0]))[0] - advance(far, 5, np.array([1.0, 0]))[0]) > 0.01


def test_the_alarm_holds_between_its_two_thresholds():
    alarms, states = ManoeuvreDetector(1), []
    for size in (1.5, 3, 1.5, 0.5):
        for sign in (1, -1) * 4:
            alarms.update(np.array([sign * size]))
        states.append(alarms.sudden)
    assert states == [False, True, True, False]
    assert not alarms.drifting


def test_a_small_steady_bias_trips_only_the_drift_test():
    alarms = ManoeuvreDetector(1)
    for _ in range(40):
        alarms.update(np.array([-0.7]))
    assert alarms.drifting
    assert not alarms.sudden
