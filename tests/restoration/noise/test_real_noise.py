import numpy as np
import pytest
from scipy import fft, ndimage, special

from pathline.imaging.psf import render
from pathline.restoration.noise import pyramid, stabiliser, whitening
from pathline.restoration.noise.spectrum import RINGS, Spectrum
from pathline.simulation.pictures import leaves

SMOOTH = 30 * ndimage.zoom(np.random.default_rng(0).normal(size=(4, 4)), 48)


def learned(picture):
    return whitening.learn([np.atleast_3d(picture)], whitening.Assumed())


def blurred_noise(width, seed=1, shape=SMOOTH.shape):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width, axes=(0, 1))
    return noise / noise.std()


@pytest.mark.parametrize("width", [0.7, 1.0])
def test_noise_that_is_correlated_over_several_pixels_is_measured_whole(width):
    noisy = SMOOTH + 4 * blurred_noise(width)
    found = learned(noisy)
    assert found.deviations()[0] == pytest.approx((4, 4), rel=0.15)
    assert found.back(found.forward(noisy[..., None])[0])[0] == pytest.approx(noisy, abs=1e-2)


def test_a_spectrum_whitens_the_noise_that_it_colours():
    spectrum = Spectrum(3.0, rolloff=(0.2, 0.4, 0.8, 0.9, 1.0))
    white = np.random.default_rng(2).normal(size=(200, 150))
    assert spectrum.coloured(white).var() == pytest.approx(spectrum.variance, rel=0.05)
    assert spectrum.whitened(spectrum.coloured(white)) == pytest.approx(white, abs=1e-5)
    assert spectrum.coloured_variance(np.ones(1)) == pytest.approx(spectrum.variance)
    assert spectrum.coloured_variance(np.array([0.005])) == pytest.approx(0.005 * 3**2, rel=0.03)


def test_a_blur_keeps_its_spectrum_and_a_scene_is_cut_off():
    blur, scene, nowhere = np.exp(-3 * RINGS**2), 1 / RINGS, np.zeros(5, bool)
    assert pyramid.log_concave(blur, nowhere) == pytest.approx(blur)
    assert pyramid.log_concave(scene, ~nowhere) == pytest.approx(scene)
    assert pyramid.log_concave(scene, nowhere) == pytest.approx(0.68 ** ((RINGS - 1) / 0.32))


def test_speckle_that_fills_the_picture_is_left_in_doubt():
    found = learned(20 * blurred_noise(1.0) + np.random.default_rng(3).normal(size=SMOOTH.shape))
    assert found.in_doubt
    assert found.deviations()[0][1] < 10


@pytest.mark.parametrize(("width", "count"), [(0.55, 1500), (1.3, 5000)])
def test_dense_particles_are_not_taken_for_correlated_noise(width, count):
    rng = np.random.default_rng(0)
    clean = render((160, 160), rng.uniform(0, 160, (count, 2)), width, rng.uniform(50, 250, count))
    found = learned(rng.normal(clean, 2))
    assert found.in_doubt
    assert found.deviations()[0][1] < 0.4 * clean.std()


def test_even_texture_that_rises_like_a_scene_is_not_added_to_the_noise():
    rng, frequencies = np.random.default_rng(9), np.hypot(*np.mgrid[1:193, 1:193]) / 192
    texture = fft.idctn(rng.normal(size=SMOOTH.shape) * 1.5 / frequencies**1.6, norm="ortho")
    (spectrum,) = pyramid.broad_spectra([[np.float32(texture + 3 * blurred_noise(0.6))]])
    assert (np.diff(np.diff(np.log(spectrum.rolloff)) / -np.diff(RINGS)) < 1e-6).all()


def test_noise_that_grows_across_the_picture_is_mapped():
    rng, deviations = np.random.default_rng(4), np.linspace(4, 30, 192)
    found = learned(rng.normal(100 * leaves(rng, 192), deviations))
    mapped = found.errors(found.variances(SMOOTH.shape)[None], np.full((1, *SMOOTH.shape), 50.0))[0]
    assert np.median(mapped, axis=0)[24:-8] == pytest.approx(deviations[24:-8], rel=0.15)


def test_noise_that_goes_with_the_level_needs_no_map():
    assert learned(np.random.default_rng(5).poisson(np.exp(4 + SMOOTH / 40)) * 1.0).variance_map is None


def test_particles_a_pixel_wide_are_not_taken_for_shot_noise():
    rng = np.random.default_rng(6)
    picture = render((128, 128), rng.uniform(0, 128, (150, 2)), 0.4, rng.uniform(100, 300, 150))
    assert learned(rng.normal(picture, 2)).deviations()[0] == pytest.approx((2, 2), rel=0.08)


@pytest.mark.parametrize("rate", [0.05, 0.5, 3, 20])
def test_the_inverse_for_sparse_photons_is_unbiased(rate):
    own, _ = stabiliser.for_lattice([100 + 7.0 * np.random.default_rng(7).poisson(0.3, (96, 96))])
    n = np.arange(80)
    expected = np.exp(n * np.log(rate) - rate - special.gammaln(n + 1)) @ own.forward(100 + 7.0 * n)
    assert own.back(np.array([expected])) == pytest.approx(100 + 7 * rate, abs=0.01)


def test_steps_of_disparity_are_told_from_even_steps():
    ranges = np.random.default_rng(8).normal(np.linspace(1000, 2500, 128), 2, (128, 128))
    found = learned(np.rint(348_000 / np.rint(348_000 / ranges)))
    near, far = found.stabilisers[0].deviation(np.array([1000, 2000]))
    assert found.terraced
    assert far / near == pytest.approx(4, rel=0.01)
    assert not learned(10 * np.rint(ranges / 10)).terraced
