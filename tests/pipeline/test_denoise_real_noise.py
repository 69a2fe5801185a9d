import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from pathline import Block, PathlineError, Switching, denoise, denoise_frames
from pathline.imaging.psf import render
from pathline.simulation.pictures import clouds, leaves, square_on_plane

CLEAN = 60 + 120 * leaves(np.random.default_rng(0), 128)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_a_real_photograph_gains_three_decibels(data):
    noisy, truth = (
        np.array(Image.open(data / f"camera_noise/d800_iso3200_1_{kind}.png").convert("RGB"))
        for kind in ("real", "mean")
    )
    assert rms(denoise(noisy) - truth.astype(float)) < 0.6 * rms(noisy - truth.astype(float))


@pytest.mark.parametrize(("method", "most"), [("auto", 0.36), ("reduced-update", 0.45)])
def test_noise_that_varies_is_removed_with_errors_to_match(method, most):
    deviations = np.linspace(4, 30, 128)
    result = denoise(np.random.default_rng(1).normal(CLEAN, deviations), method=method, details=True)
    assert rms(result.picture - CLEAN) < most * rms(deviations)
    for side in np.s_[:32, -32:]:
        assert 0.6 < rms((result.picture - CLEAN)[:, side]) / rms(result.errors[:, side]) < 1.5


def test_defects_are_repaired_and_named_unless_the_noise_is_given(caplog):
    rng = np.random.default_rng(2)
    hot = rng.random(CLEAN.shape) < 0.005
    picture = rng.normal(CLEAN, 4) + rng.normal(0, 6, 128) + 500 * hot
    with caplog.at_level("INFO", "pathline"):
        assert np.median(abs(denoise(picture) - CLEAN)[hot]) < 4
    assert "column stripes, hot or dead pixels" in caplog.text
    assert (denoise(picture, noise=4) - CLEAN)[hot].min() > 400


@pytest.mark.parametrize("method", ["auto", "switching"])
def test_a_lone_pixel_of_a_range_image_is_a_thin_object(method):
    rng = np.random.default_rng(7)
    thin = rng.random((64, 64)) < 0.004
    clean = square_on_plane(64) - 40 * thin
    assert abs(denoise(rng.normal(clean), method=method) - clean)[thin].max() < 10


def test_few_photons_keep_their_sum_and_a_finer_type_is_offered(caplog):
    counts = np.random.default_rng(3).poisson(CLEAN / 400).astype(np.uint16)
    fine = denoise(counts, dtype="float32")
    assert fine.dtype == np.float32
    assert not caplog.text
    assert rms(fine - CLEAN / 400) < 0.13 * rms(counts - CLEAN / 400)
    assert denoise(counts).sum() == pytest.approx(counts.sum(), rel=0.02)
    assert "--dtype float32" in caplog.text


def test_faint_spots_keep_their_light():
    rng = np.random.default_rng(4)
    light = render((128, 128), rng.uniform(5, 123, (20, 2)), 1.4, 200)
    result = denoise(np.float32(rng.poisson(20 + light)))
    assert (result - 20)[light > 0.3].sum() == pytest.approx(light[light > 0.3].sum(), rel=0.1)


def test_a_depth_cameras_error_halves_near_and_far():
    down, across = np.mgrid[:120, :120]
    clean = np.where(across < 60, 1000 + 2.0 * down + across, 2600 + 3.0 * down + 2 * across)
    wander = 2.5 * ndimage.gaussian_filter(np.random.default_rng(5).normal(size=clean.shape), 1.5)
    noisy = np.rint(348_000 / np.rint(348_000 / clean + wander)).astype(np.uint16)
    result = denoise(noisy, nodata=0)
    for side in np.s_[:60, 60:]:
        assert rms((result - clean)[:, side]) < 0.55 * rms((noisy - clean)[:, side])


@pytest.mark.parametrize(("form", "most"), [("windowed", 0.55), ("sliding", 0.51)])
def test_karimis_filters_learn_their_modes_and_have_no_lag(form, most):
    rng = np.random.default_rng(6)
    clean = clouds(rng, 8)[0]
    frames, method = rng.normal(clean, 0.1), Switching(form)
    result = denoise(frames, method=method, details=True)
    assert rms(result.picture - clean) < most * 0.1
    assert 0.7 < rms(result.picture - clean) / rms(result.errors) < 1.4
    live = np.array(list(denoise_frames(frames, method=method)))
    assert rms(live - clean) < 1.3 * most * 0.1


@pytest.mark.parametrize("psf", [[1, 2, 1], [[0, 0]], [[np.nan]], "wide", np.ones((30, 30))])
def test_a_bad_point_spread_function_is_refused(psf):
    with pytest.raises(PathlineError, match="point-spread function"):
        Block(psf=psf)


def test_spots_too_faint_to_fit_keep_their_light_and_an_empty_picture_stays_smooth():
    rng = np.random.default_rng(6)
    light = render((192, 192), rng.uniform(5, 187, (70, 2)), 1.4, 75)
    noisy, near = np.float32(rng.poisson(20 + light)), light > 0.05
    assert (denoise(noisy) - 20)[near].sum() == pytest.approx((noisy - 20)[near].sum(), rel=0.15)
    assert denoise(np.float32(rng.poisson(20 + 0 * light))).std() < 0.1 * np.sqrt(20)
