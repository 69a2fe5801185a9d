"""Waveforms that receivers would record from noise-like sources."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft

from pathline.sensors.bearing import wrapped
from pathline.simulation.observer import true_angles


class Emitter(NamedTuple):
    """A source of Gaussian noise. `band` is in cycles a sample, and `power` is as received."""

    position: Sequence[float]
    velocity: Sequence[float] | None = None
    power: float = 1.0
    band: tuple[float, float] = (-0.4, 0.4)


def band_noise(rng: np.random.Generator, count: int, band: tuple[float, float] = (-0.5, 0.5)) -> np.ndarray:
    """Make complex Gaussian noise of unit power, flat within the band."""
    frequencies = fft.fftfreq(count)
    inside = (frequencies >= band[0]) & (frequencies < band[1])
    spectrum = (rng.normal(size=count) + 1j * rng.normal(size=count)) * inside
    return fft.ifft(spectrum) * count / np.sqrt(2 * inside.sum())


def arrivals(
    rng: np.random.Generator,
    count: int,
    delays: Sequence[float] | np.ndarray,
    dopplers: Sequence[float] | np.ndarray | float = 0.0,
    band: tuple[float, float] = (-0.4, 0.4),
) -> np.ndarray:
    """Simulate a source of unit power: a column for each delay (samples) and shift (cycles a sample)."""
    late = np.asarray(delays, float) - np.min(delays)
    size = fft.next_fast_len(count + int(late.max()) + 1)
    spectrum = fft.fft(band_noise(rng, size, band))
    waves = fft.ifft(spectrum[:, None] * np.exp(-2j * np.pi * np.outer(fft.fftfreq(size), late)), axis=0)
    return waves[:count] * np.exp(2j * np.pi * np.arange(count)[:, None] * np.asarray(dopplers))


def record(
    rng: np.random.Generator,
    emitters: Sequence[Emitter],
    receivers: np.ndarray,
    count: int,
    *,
    rate: float,
    speed: float,
    carrier: float = 0.0,
    noise: float = 0.1,
    gains: Sequence[np.ndarray] | None = None,
) -> np.ndarray:
    """Simulate complex samples, with a column for each receiver. Their real part serves for sound.

    Motion shifts the carrier and leaves the delays as they are (the narrow-band model). `noise` is a
    power. `gains` holds, for each emitter, amplitudes that broadcast against the result.
    """
    total = np.sqrt(noise) * np.column_stack([band_noise(rng, count) for _ in receivers])
    for index, emitter in enumerate(emitters):
        offsets = np.asarray(emitter.position, float) - receivers
        ranges = np.linalg.norm(offsets, axis=1)
        receding = 0.0 if emitter.velocity is None else offsets @ np.asarray(emitter.velocity) / ranges
        waves = arrivals(rng, count, ranges / speed * rate, -receding / speed * carrier / rate, emitter.band)
        waves *= np.sqrt(emitter.power) * np.exp(-2j * np.pi * carrier * ranges / speed)
        total += waves if gains is None else waves * gains[index]
    return total


def delay_bound(count: int, band: tuple[float, float], snr: float, real: bool = False) -> float:
    """Compute the Cramér-Rao bound on a delay, in samples, for a flat band with this SNR at both ends.

    Knapp and Carter (1976). For I/Q the phase is unknown, and only the band's width tells the delay.
    """
    low, high = band
    moment = (high**3 - low**3) / 3 if real else (high - low) ** 3 / 12
    return float((2 * count * (2 * np.pi) ** 2 * moment * snr**2 / (1 + 2 * snr)) ** -0.5)


def sweep(
    rng: np.random.Generator, emitters: Sequence[Emitter], antennas: pd.DataFrame, count: int, **medium: float
) -> np.ndarray:
    """Simulate a `record` through beams. `antennas` has x, y, azimuth, beamwidth and scan_rate."""
    places = antennas[["x", "y"]].to_numpy(float)
    azimuths, widths, rates = antennas[["azimuth", "beamwidth", "scan_rate"]].to_numpy(float).T
    pointing = azimuths + np.outer(np.arange(count) / medium["rate"], rates)
    gains = []
    for emitter in emitters:
        off_axis = wrapped(pointing - true_angles(places, np.asarray(emitter.position))[:, 0])
        gains.append(2.0 ** (-2 * (off_axis / widths) ** 2))  # Gaussian: half power at half the width.
    return record(rng, emitters, places, count, gains=gains, **medium)
