import numpy as np
import pytest
from scipy import linalg

from pathline.restoration.block import full_plane, ranges
from pathline.restoration.block.full_plane import HEIGHT, KEPT, RUN_IN, STATE
from pathline.restoration.windows import Estimate
from pathline.simulation.pictures import leaves, square_on_plane


def dense_estimate(model, strip, pixel):
    """A pixel's posterior given the strip up to two columns ahead, from the joint Gaussian of all of it."""
    columns = np.pad(strip[:, : pixel + 3], [(0, 0), (RUN_IN, 0)], constant_values=np.nan).T.ravel()
    whitener = np.eye(STATE + len(columns))
    for start in range(STATE, len(whitener), HEIGHT):
        whitener[start : start + HEIGHT, start - KEPT : start] = -model.A
    colouring = np.linalg.inv(whitener)
    C = colouring @ linalg.block_diag(model.P, *[model.Q] * (len(columns) // HEIGHT)) @ colouring.T
    seen, wanted = STATE + np.flatnonzero(~np.isnan(columns)), len(C) - STATE + HEIGHT // 2
    weights = np.linalg.solve(C[np.ix_(seen, seen)] + np.eye(len(seen)), C[seen, wanted])
    return weights @ columns[seen - STATE], C[wanted, wanted] - weights @ C[seen, wanted]


def test_a_strip_agrees_with_the_dense_solution():
    strip = np.random.default_rng(0).normal(size=(HEIGHT, 12))
    strip[0, 3] = strip[3, 6:8] = np.nan
    model = full_plane.strip_model(0.2, 0.05, 1.5)
    found = full_plane.filter_strips(strip, strip * 0, model)
    for pixel in (0, 4, 9):
        assert (found.mean[2, pixel], found.variance[2, pixel]) == pytest.approx(
            dense_estimate(model, strip, pixel), abs=1e-6
        )


def test_the_surer_of_two_scans_counts_for_more():
    one = np.ones((1, 1))
    assert full_plane.fused(Estimate(0 * one, one), Estimate(8 * one, 3 * one)) == pytest.approx((2, 1.5))


def test_roughness_is_estimated_through_the_noise():
    rng = np.random.default_rng(1)
    walks = np.cumsum(rng.normal(0, 0.2, 1500)) + np.cumsum(rng.normal(0, 0.4, (1500, 1)), axis=0)
    down, across, exponent = full_plane.identify(walks + rng.normal(size=walks.shape), np.zeros_like(walks))
    assert exponent == 1
    assert (down, across) == pytest.approx((0.4**2 / 2, 0.2**2 / 2), rel=0.25)


@pytest.mark.parametrize("method", [full_plane, ranges])
@pytest.mark.parametrize("height", [10, 1000])
def test_a_step_stays_sharp_and_no_pixel_flies(method, height):
    clean = square_on_plane(64, height)
    noisy = np.float32(clean + np.random.default_rng(2).normal(size=clean.shape))
    estimate = method.restore(noisy, np.ones(clean.shape, bool))
    error = estimate.mean - clean
    assert error.std() < 0.22
    assert np.abs(error).max() < 1.5
    assert 0.6 < error.std() / np.sqrt(estimate.variance.mean()) < 1.6


def test_range_images_are_told_from_photographs():
    rng, known = np.random.default_rng(3), np.ones((128, 128), bool)
    assert ranges.is_range_image(square_on_plane() + rng.normal(size=known.shape), known)
    for contrast in (0, 10, 40, 200):
        assert not ranges.is_range_image(contrast * leaves(rng) + rng.normal(size=known.shape), known)
