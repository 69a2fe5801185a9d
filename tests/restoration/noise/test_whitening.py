import numpy as np
import pytest

from pathline.restoration.noise import whitening
from pathline.simulation.pictures import leaves

RAMP = np.tile(np.linspace(0, 1, 256), (256, 1))


def learned(picture):
    return whitening.learn([np.atleast_3d(picture)], whitening.Assumed())


@pytest.mark.parametrize("deviation", [0.02, 0.1, 0.5])
def test_even_noise_is_measured_among_edges(deviation):
    rng = np.random.default_rng(0)
    found = learned(leaves(rng, 192) + rng.normal(0, deviation, (192, 192)))
    assert found.deviations() == [pytest.approx((deviation, deviation), rel=0.06)]
    assert found.spectra[0].crosstalk == (0, 0)


def test_holes_clipped_parts_and_hot_pixels_do_not_reach_the_estimate():
    rng = np.random.default_rng(1)
    picture = rng.normal(50, 2, (200, 200))
    picture[:90], picture[150:, :70] = 255, np.nan
    picture[rng.random(picture.shape) < 0.001] = 1e30
    assert learned(picture).deviations()[0] == pytest.approx((2, 2), rel=0.04)


def test_shot_noise_is_evened_out_and_means_come_back_true():
    rng, photons = np.random.default_rng(2), 3 + 200 * RAMP**2
    noisy = 100.0 + 7 * rng.poisson(photons)
    found = learned(noisy)
    (plane,), _ = found.forward(noisy[..., None])
    assert plane.std(axis=0).reshape(8, -1).mean(axis=1) == pytest.approx(np.ones(8), rel=0.12)
    back = found.back(np.tile(plane.mean(axis=0), (1, 256, 1)))[0]
    assert abs((back - noisy)[:, :64].mean()) < 0.08 * 7


@pytest.mark.parametrize("kind", ["shot", "clipped"])
def test_a_quiet_dark_corner_does_not_set_the_noise_of_a_busy_picture(kind):
    rng = np.random.default_rng(5)
    clean = 40 + 170 * leaves(rng, 192)
    clean[:60, :60] = 1
    noisy = rng.poisson(clean) if kind == "shot" else rng.normal(clean, 10).clip(0, 255)
    found = learned(np.float64(noisy))
    assert found.stabilisers[0].deviation(100) * found.spectra[0].deviation == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("crosstalk", [0.13, 0.25, 0.35, -0.15])
def test_correlated_noise_is_made_white_and_the_filter_is_undone(crosstalk):
    white = np.random.default_rng(3).normal(size=(256, 256))
    filtering = np.eye(256) + crosstalk * (np.eye(256, k=1) + np.eye(256, k=-1))
    noisy = white @ (filtering if crosstalk > 0 else np.linalg.inv(filtering))
    found = learned(noisy)
    planes, _ = found.forward(noisy[..., None])
    assert found.spectra[0].crosstalk == pytest.approx((0, crosstalk), abs=0.02)
    assert found.deviations()[0] == pytest.approx((noisy.std(),) * 2, rel=0.07)
    assert planes.std() == pytest.approx(1, abs=0.04)
    assert abs(np.mean(planes[..., 1:] * planes[..., :-1])) < 0.04
    assert found.back(planes)[0] == pytest.approx(noisy, abs=1e-4)


def test_a_nearly_black_part_does_not_lower_the_noise_of_a_colour_picture():
    rng = np.random.default_rng(6)
    photons = (5 + 25 * leaves(rng, 192))[..., None] * [1, 0.8, 0.6]
    photons[:70] = 0.3
    noisy = rng.poisson(photons).astype(float)
    found = learned(noisy)
    planes = found.forward(noisy)[0] - found.forward(photons)[0]
    assert planes[:, 70:].std(axis=(1, 2)) == pytest.approx(np.ones(3), rel=0.15)


def test_each_channel_has_its_own_noise_and_a_constant_one_has_none():
    noisy = RAMP[..., None] * [1, 1, 1, 0] + np.random.default_rng(4).normal(size=(256, 256, 4)) * [
        1,
        2,
        4,
        0,
    ]
    found = learned(noisy)
    assert found.channels == [0, 1, 2]
    assert np.array(found.deviations())[:, 0] == pytest.approx([1, 2, 4], rel=0.05)
    assert found.back(found.forward(noisy)[0]) == pytest.approx(np.moveaxis(noisy, 2, 0)[:3], abs=1e-4)
