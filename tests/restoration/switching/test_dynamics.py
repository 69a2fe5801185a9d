import numpy as np
import pytest

from pathline.restoration.switching import dynamics


def test_the_modes_of_random_walks_are_learned_through_the_noise():
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(3, 96, 96)) * np.repeat([0, 3], 48)
    learned = dynamics.learn([list(np.float32(rng.normal(steps.cumsum(axis=0))))], sliding=True, window=4)
    variances = sorted(mode.Q.diagonal().mean() for mode in learned.modes)
    assert variances[0] < 0.05
    assert np.mean(variances[1:]) == pytest.approx(9, rel=0.12)
    assert (learned.window, learned.step) == (4, 2)


def test_modes_that_last_are_told_from_modes_that_flicker():
    rng = np.random.default_rng(1)
    wave = 4 * np.sin(np.arange(64) / 2) * (np.arange(64)[:, None] < 32)
    lasting, flickering = (
        dynamics.learn([list(np.float32(rng.normal(np.multiply.outer(times, wave))))], False, 4).stay
        for times in ([0, 1, 2], [0, 1, 1])
    )
    assert lasting > 0.85 > 0.65 > flickering
