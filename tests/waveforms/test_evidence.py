import numpy as np
import pytest

from pathline.simulation.rooms import voice
from pathline.simulation.waveforms import arrivals, band_noise
from pathline.waveforms.evidence import Evidence
from pathline.waveforms.onsets import onsets
from pathline.waveforms.spectra import band_passed, resample

PAIR = np.array([[0, 1]])


def test_the_power_is_the_direct_correlation_over_its_variance_on_noise():
    x, y = arrivals(np.random.default_rng(0), 2000, [0, 17], band=(-0.5, 0.5)).T
    y = 0.3 * y + band_noise(np.random.default_rng(1), 2000)
    evidence = Evidence({0: x, 1: y}, PAIR, 40, 0)
    direct = abs(np.vdot(x[:-17], y[17:])) ** 2 / (np.mean(abs(x) ** 2) * np.mean(abs(y) ** 2) * 2000)
    assert evidence.power.argmax() == evidence.columns(np.array(17.0))
    assert evidence.power.max() == pytest.approx(direct, rel=0.12)


@pytest.mark.parametrize("bursts", [False, True])
def test_the_likelihood_ratio_has_a_mean_of_one_on_noise(bursts):
    rng, loudness = np.random.default_rng(0), np.where(bursts & (np.arange(4000) % 1000 > 200), 0.05, 1)
    waves = {k: loudness * band_noise(rng, 4000) for k in range(10)}
    evidence = Evidence(waves, np.argwhere(np.triu(np.ones((10, 10)), 1)), 60, 0)
    assert evidence.power.mean() == pytest.approx(1, abs=0.05)
    assert evidence.ratios().mean() == pytest.approx(1, abs=0.15)


def test_onsets_keep_a_sounds_start_and_drop_its_echo():
    rng = np.random.default_rng(0)
    sound = 0.01 * rng.normal(size=4000)
    sound[1000:1100] += (burst := rng.normal(size=100))
    sound[1400:1500] += 0.9 * burst
    kept, lone = onsets(resample(sound, 0, 1, 4000), 32)
    assert lone and not onsets(band_noise(rng, 4000), 32).lone
    power = abs(kept) ** 2
    assert power[970:1100].sum() > 0.95 * power.sum()


def test_the_edges_of_a_window_are_no_onsets():
    rng = np.random.default_rng(0)
    sounds = [voice(rng, 4000, 16000) for _ in range(30)] + list(rng.normal(size=(30, 4000)))
    kept = np.abs([onsets(resample(sound, 0, 1, 4000), 32).wave for sound in sounds])
    loudest = kept[kept.any(axis=1)].argmax(axis=1)
    assert ((loudest < 200) | (loudest >= 3800)).sum() <= 5


def test_a_band_keeps_its_own_frequencies_only():
    inside, outside = (np.exp(2j * np.pi * frequency * np.arange(2000)) for frequency in (0.11, -0.11))
    np.testing.assert_allclose(
        band_passed(inside + outside, 0.05, 0.2)[200:-200], inside[200:-200], atol=1e-3
    )
