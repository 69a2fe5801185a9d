import numpy as np
import pytest

from pathline.simulation.waveforms import band_noise
from pathline.waveforms.spectra import resample
from pathline.waveforms.surface import coefficient, correlation_surface


def direct_sum(x, y, lag, doppler):
    t = np.array([t for t in range(len(x)) if 0 <= t + lag < len(y)])
    total = np.sum(x[t].conj() * y[t + lag] * np.exp(-2j * np.pi * doppler * t))
    return abs(total) / np.sqrt(np.sum(abs(x[t]) ** 2) * np.sum(abs(y[t + lag]) ** 2))


@pytest.mark.parametrize(
    ("count", "max_lag", "max_doppler"),
    [(301, 9, 0), (3000, 5, 0), (301, 9, 1e-4), (301, 9, 0.003), (200, 30, 0.04), (64, 3, 0.2), (50, 3, 0.4)],
)
def test_the_surface_equals_the_direct_sum(count, max_lag, max_doppler):
    rng = np.random.default_rng(count)
    x, y = band_noise(rng, count), band_noise(rng, count) * np.linspace(0.2, 3, count)
    height, lags, dopplers = correlation_surface(x, y, max_lag, max_doppler)
    expected = [[direct_sum(x, y, lag, doppler) for lag in lags] for doppler in dopplers]
    np.testing.assert_allclose(height, expected, atol=1e-7)
    assert dopplers[-1] >= max_doppler
    assert coefficient(x, y, -max_lag, dopplers[0]) == pytest.approx(expected[0][0])


@pytest.mark.parametrize(
    ("first", "step"), [(100, 1), (100.3, 1), (90.7, 1.00001), (80.2, 48000 / 44100), (90, 3)]
)
@pytest.mark.parametrize("real", [False, True])
def test_resampling_gives_the_tone_between_the_samples(first, step, real):
    tone = np.exp(2j * np.pi * 0.11 * np.arange(4000))
    found = resample(tone.real if real else tone, first, step, 1000)
    np.testing.assert_allclose(found, np.exp(2j * np.pi * 0.11 * (first + step * np.arange(1000))), atol=0.02)


def test_resampling_removes_what_would_alias():
    assert abs(resample(np.exp(2j * np.pi * 0.3 * np.arange(4000)), 200, 3, 1000)).max() < 0.02
