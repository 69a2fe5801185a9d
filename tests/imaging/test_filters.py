import numpy as np
import pytest
from scipy import ndimage

from pathline.detection.spots.excess_noise import in_voids
from pathline.detection.spots.peaks import find_peaks
from pathline.imaging.background import _opening, background_of
from pathline.imaging.filters import blur, cell_means, smooth, spread_cells
from pathline.imaging.noise import as_gaussian, as_skewed, fit_noise, peak_rate, sample_differences


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


@pytest.mark.parametrize("shape", [(1, 30, 41), (9, 20, 17), (1, 3, 2), (2, 7, 150)])
def test_blur_is_scipys_normalised_at_the_border(shape):
    volume, widths = noise(*shape), (1.0, 2.0, 4 / 3)
    ours, ones = (
        ndimage.gaussian_filter(v, widths, mode="constant", truncate=3) for v in (volume, np.ones(shape))
    )
    assert np.allclose(blur(volume, widths, "level"), ours / ones, atol=1e-5)


def test_the_matched_filter_keeps_white_noise_at_one_even_in_a_corner():
    impulses = np.eye(63, dtype=np.float32).reshape(63, 1, 7, 9)
    assert np.allclose(sum(blur(impulse, (1, 1.5, 1.5), "noise") ** 2 for impulse in impulses), 1, atol=1e-5)


def test_a_slope_survives_cells_smoothing_and_interpolation():
    z, y, x = np.mgrid[:8, :40, :52]
    slope = (0.3 * z + 0.5 * y - 0.2 * x).astype(np.float32)
    cells = smooth(cell_means(slope, (2, 4, 4)), 3.0)
    assert np.allclose(spread_cells(cells, (2, 4, 4), slope.shape, extrapolate=True), slope, atol=1e-3)


def test_the_background_follows_a_hill_and_ignores_spots_however_bright():
    y, x = np.mgrid[:64, :64]
    hill = (60 * np.exp(-((x - 30) ** 2 + (y - 20) ** 2) / 500))[None].astype(np.float32)
    cells = hill + noise(1, 64, 64)
    cells[0, 3::7, 2::9] += 10_000
    level, _ = background_of(cells, np.ones_like(cells))
    assert np.sqrt(np.mean((level - hill) ** 2)) < 0.5


def test_the_opening_is_scipys_away_from_the_border():
    cells = noise(3, 20, 23)
    assert (_opening(cells) == ndimage.grey_opening(cells, (1, 5, 5)))[:, 4:-4, 4:-4].all()


@pytest.mark.parametrize("shape", [(2, 7, 19), (1, 1, 6), (1, 2, 2), (1, 3, 4)])
def test_the_opening_at_the_border_is_that_of_every_square_that_holds_more_than_a_corner(shape):
    cells, wanted = noise(*shape), np.full(shape, -np.inf)
    for z, top, left in np.ndindex(*np.add(shape, (0, 4, 4))):
        square = z, slice(max(top - 4, 0), top + 1), slice(max(left - 4, 0), left + 1)
        if cells[square].size >= min(5, cells[0].size):
            wanted[square] = np.maximum(wanted[square], cells[square].min())
    assert (_opening(cells) == wanted).all()


def test_peaks_are_the_local_maxima_and_as_many_as_theory_says():
    response = blur(noise(1, 1000, 1000), (1, 2, 2), "noise")
    peaks = find_peaks(response, 3.2, 2.0)
    maxima = np.flatnonzero((ndimage.maximum_filter(response, 3) == response) & (response > 3.2))
    assert set(peaks) <= set(maxima)
    assert len(peaks) > 0.93 * len(maxima)
    assert len(peaks) == pytest.approx(1e6 * peak_rate(np.array(3.2), np.array([2.0, 2.0])), rel=0.25)


def test_shot_noise_is_told_from_read_noise():
    rng = np.random.default_rng(0)
    photons = np.linspace(5, 400, 300) * np.ones((1, 300, 1))
    counts = 100 + 2.5 * rng.poisson(photons) + rng.normal(0, 4, photons.shape)
    fitted = fit_noise([sample_differences(counts.astype(np.float32))], 0.1)
    assert fitted.variance(100 + 2.5 * np.array([20, 300])) == pytest.approx(
        16 + 6.25 * np.array([20, 300]), rel=0.08
    )


def test_correlated_noise_is_measured_in_the_voids():
    widths = np.array([1, 1.5, 1.5])
    response = blur(ndimage.gaussian_filter(10 * noise(1, 400, 400), 1.2), widths, "noise")
    assert in_voids(response, widths).variance == pytest.approx(response.var(), rel=0.2)


def test_the_correction_for_skew_inverts():
    assert as_gaussian(np.array(as_skewed(5.0, 0.4)), 0.4) == pytest.approx(5.0)


@pytest.mark.parametrize("with_level", [False, True])
def test_sampled_differences_are_a_convolution_where_all_nine_pixels_are_known(with_level):
    values, known = noise(2, 12, 15), np.ones((2, 12, 15), bool)
    level, weights = (values[::-1] + 5 if with_level else None), np.outer([1, -2, 1], [1, -2, 1])[None] / 6
    known[1, 4, 6] = False
    usable = ndimage.minimum_filter(known, (1, 3, 3), mode="constant")
    levels, differences = sample_differences(values, level, known)
    means = ndimage.convolve(level, weights**2) if with_level else ndimage.uniform_filter(values, (1, 3, 3))
    assert levels == pytest.approx(means[usable], abs=1e-5)
    assert differences == pytest.approx(ndimage.convolve(values, weights)[usable], abs=1e-5)
