import numpy as np
import pytest

from pathline.linking.motion.filter import Motion


@pytest.fixture
def one_mode():
    """Makes a motion with a single mode in two axes."""

    def make(persistence, carry, process=(0.3, 0.1), noise=(0.2, 0.05)):
        one = np.ones(1)
        return Motion(
            persistence=persistence * one, carry=carry * one, follow=0 * one, sway=0 * one,
            process=np.array([process]), noise=np.array([noise]), transition=np.ones((1, 1)), share=one,
            drift=np.array([1.0, -0.5]), first_step=np.array([[4.0, 2.0]]), first_change=np.array([0.5, 0.3]),
            first_follow=0.0, trust=1.0,
        )  # fmt: skip

    return make
