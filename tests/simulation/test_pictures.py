import numpy as np
import pytest

from pathline.simulation import pictures


def test_clouds_change_only_in_the_quarters_that_move_quickly():
    frames, quick = pictures.clouds(np.random.default_rng(0), 40)
    change = (np.diff(frames, axis=0).reshape(-1, 2, 16, 2, 16) ** 2).mean(axis=(2, 4))
    assert change[quick[1:]].mean() > 10 * change[~quick[1:]].mean()


def test_a_pan_moves_by_its_velocity():
    first, second = pictures.panning(np.random.default_rng(0), 2, 32, (1, 3))
    assert second[:-1, :-3] == pytest.approx(first[1:, 3:])
