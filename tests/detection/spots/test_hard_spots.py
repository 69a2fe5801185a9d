"""Spots that are narrow, saturated, smeared, or on a rough background."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from pathline.detection.spots import learn_spots
from pathline.imaging.psf import render

SHAPE = (192, 192)


def places(rng, gap, frames):
    grid = np.mgrid[gap // 2 : SHAPE[0] : gap, gap // 2 : SHAPE[1] : gap].reshape(2, -1).T
    return grid + rng.uniform(-1, 1, (frames, *grid.shape))


def measured(movie, truth, radius=4):
    """For each true spot: how many were found within the radius, and the nearest one's miss and error."""
    detector, counts, misses, errors = learn_spots(list(movie), 0.01), [], [], []
    for frame, true in zip(movie, truth, strict=True):
        columns = detector.find(frame).columns
        tree = KDTree(np.c_[columns["x"], columns["y"]])
        nearest = tree.query(true)[1]
        counts.append(tree.query_ball_point(true, radius, return_length=True))
        misses.append(tree.data[nearest] - true)
        errors.append(np.c_[columns["x_error"], columns["y_error"]][nearest])
    return map(np.concatenate, (counts, misses, errors))


@pytest.mark.parametrize(("size", "photons"), [(0.3, 3000), (0.4, 300), (0.5, 1000)])
def test_narrow_spots_state_their_real_errors(size, photons):
    rng = np.random.default_rng(1)
    truth = places(rng, 12, 4)
    _, misses, errors = measured([rng.poisson(20 + render(SHAPE, at, size, photons)) for at in truth], truth)
    assert np.std(misses / errors) == pytest.approx(1, abs=0.15)


def test_a_spot_beside_an_unresolved_one_states_a_larger_error():
    rng = np.random.default_rng(2)
    truth = places(rng, 24, 8)
    haze = [render(SHAPE, rng.uniform(0, 192, (500, 2)), 2.5, 8 / rng.uniform(0.03, 1, 500)) for _ in truth]
    movie = [
        rng.normal(behind + render(SHAPE, at, 2.0, 2000), 0.2) for behind, at in zip(haze, truth, strict=True)
    ]
    _, misses, errors = measured(movie, truth)
    doubtful = errors[:, 0] > np.quantile(errors[:, 0], 0.8)
    assert misses[doubtful].std() > 1.5 * misses[~doubtful].std()
    assert np.std(misses / errors) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("spread", [0, 0.03])
def test_a_saturated_spot_is_one_spot_whatever_each_pixel_holds(spread):
    rng = np.random.default_rng(3)
    truth, full = places(rng, 16, 4), rng.normal(1000, 1000 * spread, SHAPE)
    widths, flux = rng.uniform(0.7, 1.0, (144, 2)), 10 ** rng.uniform(3, 5, 144)
    movie = [np.minimum(rng.poisson(20 + render(SHAPE, at, widths, flux)), full).round() for at in truth]
    counts, misses, _ = measured(movie, truth)
    assert np.mean(counts == 1) > 0.98
    assert misses.std() < 0.06


def test_a_molecule_that_smears_is_one_spot_at_its_mean_place():
    rng = np.random.default_rng(4)
    starts = places(rng, 32, 12)
    steps = np.where(rng.random((12, 36, 1, 1)) < 0.6, 0.7, 0.04) * rng.normal(size=(12, 36, 10, 2))
    paths, flux = starts[:, :, None] + steps.cumsum(axis=2), rng.lognormal(np.log(100), 0.25, (12, 36))
    movie = [
        rng.poisson(5 + render(SHAPE, at.reshape(-1, 2), 0.9, light.repeat(10)))
        for at, light in zip(paths, flux, strict=True)
    ]
    counts, misses, _ = measured(movie, paths.mean(axis=2))
    assert np.mean(counts == 1) > 0.98
    assert misses.std() < 0.2


def test_two_objects_that_keep_together_stay_two():
    rng = np.random.default_rng(5)
    truth = places(rng, 32, 12)
    angle = rng.uniform(0, 7, (12, 12))
    both = np.concatenate([truth, truth[:, :12] + 3.5 * np.stack([np.cos(angle), np.sin(angle)], 2)], axis=1)
    movie = [
        rng.poisson(5 + render(SHAPE, at, rng.lognormal(0, 0.12, (48, 1)), rng.lognormal(7, 0.25, 48)))
        for at in both
    ]
    counts, *_ = measured(movie, both, radius=1)
    assert np.mean(counts == 1) > 0.98
