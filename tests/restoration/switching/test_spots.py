import numpy as np
import pytest
from scipy import ndimage, optimize

from pathline.imaging.psf import render
from pathline.restoration.switching import spots
from pathline.restoration.switching.faint_light import restored_light
from pathline.restoration.windows import Estimate
from pathline.simulation.pictures import leaves

DOWN, ACROSS = np.mgrid[:64, :64]


def fitted(picture, variance=1.0):
    return spots.fit(
        np.float32(picture), np.full(picture.shape, variance, "f4"), np.ones(picture.shape, bool)
    )


def bell(height, row, column, width):
    return height * np.exp(-((DOWN - row) ** 2 + (ACROSS - column) ** 2) / (2 * width**2))


@pytest.mark.parametrize("true", [(6, 30.3, 25.6, 1.0), (-3, 30.5, 25.1, 2.2), (5, 1.2, 25.4, 1.5)])
def test_a_spot_is_the_least_squares_fit(true):
    picture = np.random.default_rng(0).normal(bell(*true) + 0.05 * ACROSS)
    near = np.hypot(DOWN - round(true[1]), ACROSS - round(true[2])) < spots.REACH + 0.5
    best = optimize.least_squares(
        lambda p: (bell(*p[:4]) + p[4] + p[5] * DOWN + p[6] * ACROSS - picture)[near], [*true, 0, 0, 0]
    )
    found = fitted(picture)
    assert found.mean == pytest.approx(bell(*best.x[:4]), abs=0.05 * abs(true[0]))
    assert found.variance.sum() == pytest.approx(4, rel=0.15)


def test_neighbours_do_not_take_each_others_light():
    clean = bell(20, 30, 25, 1.4) + bell(12, 33, 30, 1.4)
    assert fitted(np.random.default_rng(1).normal(clean, 2), 4).mean == pytest.approx(clean, abs=2.5)


def test_the_dark_ring_that_the_search_sees_around_a_bright_spot_is_not_held_against_it():
    clean = bell(60, 30, 25, 1.6)
    assert fitted(np.random.default_rng(1).normal(clean)).mean == pytest.approx(clean, abs=1.5)


def test_faint_spots_keep_their_light():
    rng = np.random.default_rng(2)
    clean = render((160, 160), rng.uniform(5, 155, (30, 2)), 1.4, 40)
    assert fitted(rng.normal(clean)).mean.sum() == pytest.approx(clean.sum(), rel=0.07)


@pytest.mark.parametrize("contrast", [0, 5, 20])
def test_noise_and_texture_have_no_spots(contrast):
    rng = np.random.default_rng(3)
    assert not fitted(rng.normal(contrast * leaves(rng, 160))).mean.any()


@pytest.mark.parametrize(("grain", "share"), [(0, 1), (1.2, 0)])
def test_light_is_put_back_only_where_the_noise_is_white(grain, share):
    rng = np.random.default_rng(4)
    clean = render((200, 200), rng.uniform(5, 195, (100, 2)), 1.4, 14)
    measured = np.float32(clean + ndimage.gaussian_filter(rng.normal(size=clean.shape), grain))
    zeros, ones = np.zeros_like(measured), np.ones_like(measured)
    restored = restored_light(Estimate(zeros, ones), zeros, Estimate(measured, ones), ones > 0)
    assert restored.mean.sum() / measured.sum() == pytest.approx(share, abs=0.1)
