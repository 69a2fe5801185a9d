import numpy as np
import pytest
from scipy import ndimage

from pathline.imaging.psf import render
from pathline.restoration.noise import defects, impulses, stripes
from pathline.simulation.pictures import leaves

CLEAN = 60 + 120 * leaves(np.random.default_rng(0), 128)


def noisy(deviation=3.0, seed=1):
    return np.random.default_rng(seed).normal(CLEAN, deviation)


def hit(share, seed=2):
    return np.random.default_rng(seed).random(CLEAN.shape) < share


def particles(seed, width, flux):
    return render(CLEAN.shape, np.random.default_rng(seed).uniform(0, 128, (40, 2)), width, flux)


def test_hot_and_dead_pixels_are_found_and_nothing_else():
    hot, picture = hit(0.005), noisy()
    picture[hot] += np.random.default_rng(3).choice([-150, 100, 400], hot.sum())
    learned = impulses.learn([picture])
    found = learned.found(picture)
    assert not found[~hot].any()
    assert found[hot].mean() > 0.9
    assert np.std((learned.removed(picture) - CLEAN)[found]) < 5


@pytest.mark.parametrize(
    ("share", "deviation", "least"), [(0.01, 3, 0.99), (0.35, 3, 0.97), (0.05, 20, 0.95)]
)
def test_salt_and_pepper_are_found_even_in_clumps_and_in_noise(share, deviation, least):
    salted = hit(share)
    picture = np.where(salted, 255.0 * hit(0.5, 4), noisy(deviation).clip(0, 255))
    found = impulses.learn([picture]).found(picture)
    assert found[salted].mean() > least
    assert found[~salted].mean() < 0.002


def test_saturated_spots_among_salt_keep_their_cores():
    places, widths = np.array([[30.0, 30], [90, 60], [50, 100]]), np.array([[1.3], [1.3], [0.9]])
    picture = np.random.default_rng(1).normal(100, 3, CLEAN.shape) + render(
        CLEAN.shape, places, widths, np.array([4000, 4000, 1000])
    )
    cores, salted = picture >= 255, hit(0.01)
    picture = np.where(salted | cores, 255, picture)
    assert not impulses.learn([picture]).found(picture)[cores].any()


def test_in_a_sequence_only_what_stays_is_a_hot_pixel():
    hot, moving = hit(0.005), [hit(0.001, seed) for seed in range(5, 9)]
    frames = [noisy(seed=k) + 200 * hot + 150 * each for k, each in enumerate(moving)]
    found = impulses.learn(frames).found(frames[0])
    assert found[hot].mean() > 0.9
    assert not found[~hot].any()
    assert impulses.learn([frame - 200 * hot for frame in frames]) is None


def lines():
    picture = noisy()
    picture[::16], picture[:, 0] = 255, 0
    return picture


def photomultiplier():
    rng = np.random.default_rng(9)
    photons = rng.poisson(np.where(np.arange(128) < 100, 0.01, 6) * np.ones((128, 1)))
    return rng.normal(rng.gamma(2 * photons, 10), 1)


@pytest.mark.parametrize(
    "picture",
    [
        noisy(),
        noisy(40).clip(0, 255),
        noisy() + particles(1, 0.5, 800),
        (noisy() + particles(2, 0.7, 1200)).clip(0, 255),
        np.random.default_rng(3).poisson(CLEAN / 400).astype(float),
        np.random.default_rng(4).poisson(CLEAN / 60).astype(float),
        photomultiplier(),
        lines(),
        noisy() + 200 * hit(0.03) * (np.hypot(*np.mgrid[:128, :128]) < 50),
    ],
    ids=["noise", "clipped", "sharp", "saturated", "sparse", "photons", "multiplier", "lines", "clumped"],
)
def test_a_subject_is_no_defect(picture):
    assert defects.learn([picture[..., None]]) == defects.NO_DEFECTS


@pytest.mark.parametrize("axes", [(0,), (1,), (0, 1)])
def test_stripes_go_along_their_own_axes_and_holes_stay(axes):
    rng = np.random.default_rng(5)
    offsets = sum(np.expand_dims(rng.normal(0, 8, 128), axis) for axis in axes)
    picture = np.where(hit(0.1), np.nan, np.rint(noisy() + offsets))
    assert stripes.learn([picture]) == axes
    left = stripes.removed(picture, axes) - noisy()
    assert (np.isnan(left) == hit(0.1)).all()
    assert np.nanstd(left) < 0.47 * offsets.std()


def test_upright_edges_and_bars_are_no_stripes():
    bars = ndimage.gaussian_filter1d(np.random.default_rng(6).uniform(0, 200, 32).repeat(4), 1)
    for profile in (bars, 50.0 * (np.arange(128) // 20)):
        assert stripes.learn([noisy() + profile]) == ()
