"""The parts of the sliding-window estimator, each against brute force."""

import numpy as np
import pytest
from scipy import ndimage, stats

from pathline.restoration import mixture, smoothing, windows
from pathline.restoration.switching import groups, matching, motion, sequence


def test_fusing_is_the_weighted_mean_of_overlapping_windows():
    rng = np.random.default_rng(0)
    at = windows.corners(np.arange(0, 7, 3), np.arange(0, 9, 2), 16)
    values, variance, weight = np.float32(rng.normal(size=(len(at), 64))), *rng.uniform(1, 2, (2, len(at)))
    sums, taper = np.zeros((3, 14, 16)), np.outer(np.kaiser(8, 2), np.kaiser(8, 2))
    for (row, column), *each in zip(np.transpose(np.divmod(at, 16)), values, variance, weight, strict=True):
        for total, part in zip(sums, (each[0].reshape(8, 8), each[1], 1), strict=True):
            total[row : row + 8, column : column + 8] += each[2] * taper * part
    bands = [
        windows.paste(values[some], variance[some], weight[some], at[some], 16) for some in np.s_[:5, 5:]
    ]
    assert np.array(windows.fuse(bands, (14, 16), 0)) == pytest.approx(sums[:2] / sums[2], abs=1e-5)


def test_likelihoods_and_updates_of_modes_equal_the_dense_ones():
    rng = np.random.default_rng(1)
    parts = [(np.linalg.qr(rng.normal(size=(9, rank)))[0].T, rng.uniform(1, 9, rank)) for rank in (0, 2, 5)]
    modes, seen = mixture.assemble(parts, np.ones(3)), np.float32(rng.normal(0, 2, (6, 9)))
    noise, labels = np.float32([0.25, 0.5, 1, 1, 2, 4]), np.arange(6) % 3
    costs, (estimates, gains) = (
        mixture.negative_log_likelihoods(modes, seen, noise),
        mixture.wiener(modes, labels, seen, noise),
    )
    for n, window in enumerate(seen):
        totals = [modes.covariance(k) + noise[n] * np.eye(9) for k in range(3)]
        exact = np.array([-stats.multivariate_normal(cov=S).logpdf(window) for S in totals])
        K = modes.covariance(labels[n]) @ np.linalg.inv(totals[labels[n]])
        assert costs[:, n] == pytest.approx(exact - exact[0], abs=1e-3)
        assert np.r_[estimates[n], gains[n]] == pytest.approx(np.r_[K @ window, np.trace(K)], abs=1e-4)


def test_principal_variances_are_free_of_the_noise():
    rng = np.random.default_rng(2)
    samples = rng.normal(size=(60, 256, 64)) * np.sqrt(np.r_[1 + 3.0, np.ones(63)])
    found = [mixture.principal_components(each.T @ each / 256, 256, 1.0, 64)[1] for each in samples]
    assert np.mean([variances[0] for variances in found]) == pytest.approx(3, abs=0.15)
    assert np.mean([len(variances) for variances in found]) < 1.3


@pytest.mark.parametrize("side", [1, 4, 8])
def test_windows_are_cut_up_to_the_last_corner(side):
    picture = np.float32(np.random.default_rng(6).normal(size=(13, 9))).T
    every = np.lib.stride_tricks.sliding_window_view(picture, (side, side)).reshape(-1, side * side)
    assert (windows.cut(picture, windows.scattered(picture.shape, 1000, side), side) == every).all()


@pytest.mark.parametrize("shape", [(1, 3), (24, 25), (70, 50)])
@pytest.mark.parametrize("width", [0.5, 6.0])
def test_a_blur_averages_the_pixels_that_there_are(shape, width):
    picture = np.random.default_rng(7).normal(size=shape)
    total, weight = (
        ndimage.gaussian_filter(each, width, mode="constant", radius=int(np.ceil(3 * width)))
        for each in (picture, np.ones(shape))
    )
    assert smoothing.blurred(picture, width) == pytest.approx(total / weight, abs=1e-5)


@pytest.mark.parametrize("reach", [2, 6, 12])
def test_nearest_windows_are_those_of_a_full_search(reach):
    picture = np.float32(np.random.default_rng(3).normal(size=(44, 44)))
    found = matching.nearest_shifts(
        matching.cell_distances(picture, picture, range(3, 6), range(3, 7), reach), reach
    )
    for best, corner in zip(found, 4 * windows.corners(range(3, 5), range(3, 6), 44), strict=True):
        candidates = windows.cut(picture, corner + matching.shifts_within(reach) @ [44, 1])
        own = candidates[len(candidates) // 2]
        assert list(best) == list(np.argsort(((candidates - own) ** 2).sum(axis=1))[:16])


def test_of_equal_windows_the_nearest_are_taken_and_the_window_itself_first():
    flat = np.ones((44, 44), np.float32)
    (best,) = matching.nearest_shifts(matching.cell_distances(flat, flat, range(3, 5), range(3, 5), 12), 12)
    lengths = (matching.shifts_within(12) ** 2).sum(axis=1)
    assert list(lengths[best]) == sorted(lengths)[:16]


def haar(size):
    if size == 1:
        return np.ones((1, 1))
    return np.r_[np.kron(haar(size // 2), [1, 1]), np.kron(np.eye(size // 2), [1, -1])] / np.sqrt(2)


def test_a_group_is_updated_as_by_dense_matrices():
    rng = np.random.default_rng(4)
    measured, pilot = np.float32(rng.normal(size=(2, 20, 20)))
    members, noise = rng.integers(0, 12, (3, 16, 2)) @ [20, 1], np.float32([0.5, 1, 2])
    estimates, variances = groups.update_groups(np.dstack([measured, pilot]), members, noise)
    basis = np.kron(haar(16), np.kron(haar(8), haar(8)))
    for at, R, estimate, variance in zip(members, noise, estimates, variances, strict=True):
        prior = (basis @ windows.cut(pilot, at).ravel()) ** 2
        gain = np.r_[1, (prior / (prior + R))[1:]]
        assert estimate == pytest.approx(
            basis.T @ (gain * (basis @ windows.cut(measured, at).ravel())), abs=1e-4
        )
        assert variance == pytest.approx(R * gain.mean(), rel=1e-4)


@pytest.mark.parametrize("shape", [(1, 2), (21, 24), (22, 23), (23, 22), (24, 21)])
def test_the_searches_stay_inside_the_margin_whatever_the_size(shape):
    ones = np.ones(shape, np.float32)
    belief, padded = windows.Estimate(5 * ones, ones), windows.mirrored(ones)
    assert sequence.merge(belief, belief).mean == pytest.approx(belief.mean, abs=1e-3)
    assert groups.refine(5 * padded, padded, 5 * padded).mean == pytest.approx(belief.mean, abs=1e-3)


def test_motion_is_found_and_undone_to_a_fraction_of_a_pixel():
    here = np.float32(40 * ndimage.gaussian_filter(np.random.default_rng(5).normal(size=(80, 80)), 1.5))
    there, cells = ndimage.shift(here, (-3.3, 6.6), order=5), range(7, 11)
    shifts = motion.find(here, there, cells, cells)
    assert np.median(shifts[1], axis=0) == pytest.approx([-3.3, 6.6], abs=0.1)
    at = windows.corners(4 * np.array(cells), 4 * np.array(cells), 80)
    moved = motion.moved(there, at, np.tile([-3.3, 6.6], (len(at), 1)))
    assert np.std(moved - windows.cut(here, at)) < 0.03 * here.std()
