import numpy as np
import pytest

from pathline.linking.motion.filter import Motion


@pytest.fixture
def one_mode():
    """Makes a motion with a single mode in two axes."""

    def make(persistence, acceleration_gain, process=(0.3, 0.1), noise=(0.2, 0.05)):
        one = np.ones(1)
        return Motion(
            persistence=persistence * one,
            acceleration_gain=acceleration_gain * one,
            flow_gain=0 * one,
            flow_change_gain=0 * one,
            process=np.array([process]),
            noise=np.array([noise]),
            transition=np.ones((1, 1)),
            share=one,
            drift=np.array([1.0, -0.5]),
            initial_velocity=np.array([[4.0, 2.0]]),
            initial_acceleration=np.array([0.5, 0.3]),
            initial_flow_gain=0.0,
            error_weight=1.0,
        )

    return make
