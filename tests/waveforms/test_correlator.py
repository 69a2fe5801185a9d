import numpy as np
import pytest
from scipy import optimize, signal

from pathline import PathlineError
from pathline.simulation.waveforms import arrivals, band_noise, delay_bound
from pathline.waveforms.correlator import WEIGHTINGS, DelaySearch, correlate_pair
from pathline.waveforms.design import size_correlator
from pathline.waveforms.spectra import resample, tapered

COUNT = 4096


def noisy(rng, waves, power=0.1):
    return (waves + np.sqrt(power) * np.column_stack([band_noise(rng, len(waves)) for _ in range(2)])).T


def estimates(waves, search):
    if search.real:
        waves = [resample(wave.real, 0, 1, len(wave)) for wave in waves]
    return [found.estimate for found in correlate_pair(*waves, search).detections]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_each_weighting_finds_delay_and_doppler_between_the_cells(weighting):
    rng = np.random.default_rng(1)
    waves = noisy(rng, arrivals(rng, COUNT, [0, -17.37], [0, 3.3 / COUNT]))
    (found,) = estimates(waves, DelaySearch(50, 8 / COUNT, weighting))
    assert found.delay == pytest.approx(-17.37, abs=0.03)
    assert found.doppler * COUNT == pytest.approx(3.3, abs=0.02)


@pytest.mark.parametrize(
    ("real", "band", "max_doppler"),
    [(False, (-0.3, 0.3), 1e-3), (True, (0.02, 0.4), 0), (False, (0.1, 0.15), 0)],
)
def test_the_delay_reaches_the_bound_and_the_errors_are_honest(real, band, max_doppler):
    rng = np.random.default_rng(2)
    rows = []
    for _ in range(50):
        delay, doppler = rng.uniform(-20, 20), rng.uniform(-1, 1) * max_doppler
        # The real part of complex noise folds both halves of its band onto the signal's.
        noise = 0.1 / (band[1] - band[0]) / (2 if real else 1)
        waves = noisy(rng, arrivals(rng, COUNT, [0, delay], [0, doppler], band), noise)
        (found,) = estimates(waves, DelaySearch(60, max_doppler, real=real))
        rows.append((found.delay - delay, found.delay_error, found.doppler - doppler, found.doppler_error))
    miss, error, doppler_miss, doppler_error = np.transpose(rows)
    assert 0.7 < rms(miss) / delay_bound(COUNT, band, 10, real) < 1.5
    assert 0.6 < rms(miss / error) < 1.4
    if max_doppler:
        assert 0.6 < rms(doppler_miss / doppler_error) < 1.4


@pytest.mark.parametrize(
    ("colour", "search"),
    [
        (([1], [1]), DelaySearch(30, 0.003, "scot")),
        (([1], [1, -0.95]), DelaySearch(60, 0, "plain")),
        (signal.butter(4, [0.2, 0.4], "bandpass"), DelaySearch(60, real=True)),
    ],
)
def test_noise_gives_the_false_alarms_asked_for(colour, search):
    rng, search = np.random.default_rng(3), search._replace(false_alarm=0.2)
    alarms = [
        bool(estimates([signal.lfilter(*colour, band_noise(rng, 1200))[176:] for _ in "xy"], search))
        for _ in range(150)
    ]
    assert 0.1 < np.mean(alarms) < 0.4


@pytest.mark.parametrize("real", [False, True])
def test_evenly_spaced_sources_are_not_taken_for_sidelobes(real):
    rng = np.random.default_rng(4)
    sources = {-20.0: 0.8, 0.0: 1.0, 20.0: 0.8, 71.4: 0.5}
    waves = sum(
        size * arrivals(rng, 4 * COUNT, [0, delay], band=(0.02, 0.45)) for delay, size in sources.items()
    )
    found = sorted(estimate.delay for estimate in estimates(noisy(rng, waves), DelaySearch(100, real=real)))
    np.testing.assert_allclose(found, list(sources), atol=0.2)


def test_sources_at_one_delay_are_told_apart_by_doppler():
    rng = np.random.default_rng(5)
    waves = sum(arrivals(rng, COUNT, [0, 5], [0, bins / COUNT]) for bins in (-6.2, 3.5))
    found = sorted(
        estimate.doppler * COUNT for estimate in estimates(noisy(rng, waves), DelaySearch(20, 10 / COUNT))
    )
    np.testing.assert_allclose(found, [-6.2, 3.5], atol=0.15)


@pytest.mark.parametrize("weighting", ["ml", "plain"])
@pytest.mark.parametrize("bands", [[(-0.1, 0.1)], [(-0.3, -0.26), (0.1, 0.14)]])
def test_a_loud_source_is_one_detection_despite_its_sidelobes(bands, weighting):
    rng = np.random.default_rng(6)
    waves = sum(arrivals(rng, 4 * COUNT, [0, 12.3], band=band) for band in bands)
    (found,) = estimates(noisy(rng, waves, 1e-3), DelaySearch(200, 1e-3, weighting))
    assert found.delay == pytest.approx(12.3, abs=0.1)


def test_a_wide_band_is_found_under_a_far_louder_hum():
    rng = np.random.default_rng(7)
    hum = 100 * np.exp(2j * np.pi * 0.0123 * np.arange(4 * COUNT))[:, None]
    (found,) = estimates(noisy(rng, arrivals(rng, 4 * COUNT, [0, 8.5]) + hum), DelaySearch(50))
    assert found.delay == pytest.approx(8.5, abs=0.05)


def test_newtons_method_ends_at_scipys_optimum():
    rng = np.random.default_rng(0)
    x, y = arrivals(rng, 1024, [0, 0.3], [0, 4e-4]).T + np.array([band_noise(rng, 1024) for _ in "xy"])
    (found,) = correlate_pair(x, y, DelaySearch(10, 2e-3, "plain")).detections
    spectrum, frequencies = np.fft.fft(tapered(x)), np.fft.fftfreq(1024)

    def loss(at):
        tuned = np.fft.fft(tapered(y) * np.exp(-2j * np.pi * at[1] * np.arange(1024) / 1024))
        return -np.log(abs(np.vdot(spectrum, tuned * np.exp(2j * np.pi * frequencies * at[0]))))

    best = optimize.minimize(loss, [0, 0]).x
    assert [found.estimate.delay, found.estimate.doppler * 1024] == pytest.approx(best, abs=1e-4)


def test_a_reversed_microphone_does_not_move_the_delay():
    rng = np.random.default_rng(8)
    x, y = noisy(rng, arrivals(rng, COUNT, [0, 4.4], band=(0.05, 0.4)))
    (found,) = estimates([x, -y], DelaySearch(20, real=True))
    assert found.delay == pytest.approx(4.4, abs=0.1)


def test_a_design_counts_its_cells_and_predicts_the_threshold():
    design = size_correlator(
        baseline=150e3, bandwidth=1e6, duration=0.01, carrier=3e9, source_speed=300, speed=3e8
    )
    assert design[:4] == (1000, 120, 40, 16e6)
    rng = np.random.default_rng(9)
    result = correlate_pair(band_noise(rng, 10_000), band_noise(rng, 10_000), DelaySearch(500, 0.006))
    assert result.threshold == pytest.approx(design.threshold, rel=0.05)
    with pytest.raises(PathlineError, match="above 0"):
        size_correlator(baseline=0, bandwidth=1, duration=1)
