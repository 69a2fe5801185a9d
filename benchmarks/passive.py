"""`correlate` against the direct sum, the Cramér-Rao bound, pure noise, ghosts and real recordings.

Name parts to run only those: speed, alarms, bound, ghosts, real. `picture` redraws the guide's picture.
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from common import data_folder, print_table, timed
from scipy import signal

import pathline
from pathline.pages.surface import draw_surface
from pathline.pipeline.waveforms.channels import open_channels
from pathline.pipeline.waveforms.correlate import correlate_channels
from pathline.simulation.observer import true_angles
from pathline.simulation.waveforms import Emitter, arrivals, band_noise, delay_bound, sweep
from pathline.waveforms.beams import law_of_sines
from pathline.waveforms.correlator import WEIGHTINGS, DelaySearch, correlate_pair
from pathline.waveforms.spectra import resample
from pathline.waveforms.surface import correlation_surface, overlap

LIGHT = 299_792_458.0


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def detections(waves, search):
    if search.real:
        waves = [resample(wave.real, 0, 1, len(wave)) for wave in waves]
    return correlate_pair(*waves, search).detections


def speed():
    """The peers are timed on a few rows of the surface, and scaled: each row costs them the same."""
    rng = np.random.default_rng(0)
    count, max_lag, max_doppler = 500_000, 500, 200 / 1e6
    x, y = arrivals(rng, count, [0, 123.4], [0, 7e-5]).T.copy()
    (height, lags, dopplers), seconds = timed(lambda: correlation_surface(x, y, max_lag, max_doppler), 2)
    rows = [0, int(height.max(axis=1).argmax())]
    norms = np.array([np.prod([np.linalg.norm(part) for part in overlap(x, y, lag)]) for lag in lags])

    def tuned(row):
        return x * np.exp(2j * np.pi * dopplers[row] * np.arange(count))

    def direct(row):
        shifted = tuned(row)
        return [np.vdot(*overlap(shifted, y, lag)) for lag in lags]

    def by_scipy(row):
        return signal.correlate(y, tuned(row), method="fft")[count - 1 + lags]

    table = [{"method": f"pathline, {len(dopplers)} x {len(lags)} cells", "seconds": seconds}]
    for name, peer in (
        ("direct sum (BLAS dot products)", direct),
        ("scipy.signal.correlate a row", by_scipy),
    ):
        sums, took = timed(lambda peer=peer: [peer(row) for row in rows])
        took *= len(dopplers) / len(rows)
        difference = float(np.abs(np.abs(sums) / norms - height[rows]).max())
        table.append(
            {"method": name, "seconds": took, "times slower": took / seconds, "difference": difference}
        )
    print_table(table)


def alarms(count=1024):
    colours = {
        "white": ([1], [1]),
        "red": ([1], [1, -0.95]),
        "narrow band": signal.butter(4, [0.2, 0.4], "bandpass"),
    }
    cases = [
        ("white", False, 0, "ml", 0.02),
        ("red", True, 0, "ml", 0.02),
        ("white", True, 0, "phat", 0.1),
        ("white", False, 0.004, "ml", 0.1),
        ("red", False, 0.004, "ml", 0.1),
        ("red", False, 0, "scot", 0.1),
        ("red", True, 0, "plain", 0.1),
        ("narrow band", True, 0, "ml", 0.1),
        ("narrow band", False, 0, "plain", 0.1),
    ]
    rows = []
    for seed, (colour, real, max_doppler, weighting, asked) in enumerate(cases):
        rng, trials = np.random.default_rng(seed), round(50 / asked)
        search = DelaySearch(60, max_doppler, weighting, asked, 1, real)
        found = sum(
            bool(
                detections(
                    [signal.lfilter(*colours[colour], band_noise(rng, count + 200))[200:] for _ in "xy"],
                    search,
                )
            )
            for _ in range(trials)
        )
        rows.append(
            {"noise": f"{colour}, {'real' if real else 'I/Q'}", "Doppler": "yes" if max_doppler else "no"}
            | {"weighting": weighting, "trials": trials, "asked": asked, "found": found / trials}
        )
    print_table(rows)


def bound(count=4096, trials=150):
    cases = [("I/Q, 80 % of the band", (-0.4, 0.4), False, 0, weighting) for weighting in WEIGHTINGS] + [
        ("the same, with Doppler", (-0.4, 0.4), False, 0.002, "ml"),
        ("I/Q, 5 % of the band", (0.1, 0.15), False, 0, "ml"),
        ("real, 76 % of the band", (0.02, 0.4), True, 0, "ml"),
        ("real, 10 % of the band, at 45 %", (0.2, 0.25), True, 0, "ml"),
    ]
    rows = []
    for name, band, real, max_doppler, weighting in cases:
        rng, misses, errors = np.random.default_rng(1), [], []
        noise = 0.1 / (band[1] - band[0]) / (2 if real else 1)
        for _ in range(trials):
            delay, doppler = rng.uniform(-20, 20), rng.uniform(-1, 1) * max_doppler
            waves = arrivals(rng, count, [0, delay], [0, doppler], band).T
            waves = [wave + np.sqrt(noise) * band_noise(rng, count) for wave in waves]
            found = detections(waves, DelaySearch(100, max_doppler, weighting, real=real))[0].estimate
            misses.append(found.delay - delay)
            errors.append(found.delay_error)
        rows.append(
            {"source": name, "weighting": weighting, "error (samples)": rms(misses)}
            | {"error / bound": rms(misses) / delay_bound(count, band, 10, real)}
            | {"error / stated error": rms(np.divide(misses, errors))}
        )
    print_table(rows)


def ghosts(scenes=5):
    """Five emitters before two stations 30 km apart. Exact bearings are crossed; waveforms are correlated."""
    stations = np.array([[0.0, 0], [30e3, 0]])
    scanner = {"x": 0, "y": 0, "azimuth": -25, "beamwidth": 3, "scan_rate": 600}
    beams = [{"x": 30e3, "y": 0, "azimuth": a, "beamwidth": 6, "scan_rate": 0} for a in range(-54, 7, 6)]
    antennas, medium = pd.DataFrame([scanner, *beams]), {"rate": 4e5, "speed": LIGHT}
    crossed, placed, misses, scores = 0, 0, [], []
    for seed in range(scenes):
        rng = np.random.default_rng(seed)
        sources = rng.uniform([-10e3, 35e3], [30e3, 60e3], (5, 2))
        bearings = [true_angles(station[None], sources)[:, 0] for station in stations]
        crossed += sum(law_of_sines(*stations, a, b) is not None for a, b in product(*bearings))
        waves = sweep(rng, [Emitter(at) for at in sources], antennas, 48_000, **medium)
        found = pathline.correlate(waves, receivers=antennas, **medium)
        placed += len(found)
        gaps = found[["x", "y"]].to_numpy()[:, None] - sources
        nearest = np.linalg.norm(gaps, axis=2).argmin(axis=1)
        for source in set(nearest):
            row = min(np.flatnonzero(nearest == source), key=lambda row: np.linalg.norm(gaps[row, source]))
            score = np.abs(gaps[row, source] / found[["x_error", "y_error"]].to_numpy()[row]).max()
            if score < 3:
                misses.append(np.linalg.norm(gaps[row, source]))
                scores.append(score)
    total = 5 * scenes
    print_table([
        {"from": "angles alone", "sources": total, "found": total, "ghosts": crossed - total},
        {"from": "waveforms", "sources": total, "found": len(misses), "ghosts": placed - len(misses)}
        | {"error (m)": rms(misses), "error / stated error": rms(scores)},
    ])  # fmt: skip


def real():
    if not (data := data_folder()):
        return
    folder = data / "kiwisdr_dcf77"
    files = sorted(folder.glob("iq/*.wav"))
    rows = []
    for weighting in WEIGHTINGS:
        found = pathline.correlate(files, max_delay=0.005, weighting=weighting, max_sources=1)
        found = found[found["second"].str.contains("HB9RYZ")]
        rows.append({"weighting": weighting})
        for row in found.itertuples():
            delay = f"{-row.delay * 1e6:.0f} ± {row.delay_error * 1e6:.0f}"
            rows[-1][f"{row.first.split('_')[2]} after HB9RYZ (µs)"] = delay
    print_table(rows)
    place = pathline.correlate(files, receivers=folder / "receivers.csv", speed=LIGHT).iloc[0]
    miss = 111.2 * np.hypot(place.latitude - 50.0152, (place.longitude - 9.0112) * np.cos(np.radians(50)))
    stated = np.hypot(place.x_error, place.y_error) / 1e3
    print_table(
        [
            {
                "latitude": place.latitude,
                "longitude": place.longitude,
                "from DCF77 (km)": miss,
                "stated (km)": stated,
            }
        ]
    )
    microphones = 0.02285 * np.array([[1, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0]])
    rows = []
    for distance in ("50cm", "150cm", "250cm"):
        (file,) = data.glob(f"respeaker_doa/{distance}/*.wav")
        for _, row in pathline.correlate(file, receivers=microphones, speed=343).iterrows():
            angles = {
                name: f"{row[name]:.1f} ± {row[name + '_error']:.1f}" for name in ("azimuth", "elevation")
            }
            rows.append({"distance": distance} | angles)
    print_table(rows)


def picture():
    """Draw the guide's picture."""
    rng = np.random.default_rng(0)
    sources = [(-24.3, 6.0, 0.8), (8.6, -3.5, 1.0), (31.0, 1.5, 0.6)]
    waves = sum(
        size * arrivals(rng, 4000, [0, delay], [0, hz / 8000], (-0.2, 0.2)) for delay, hz, size in sources
    )
    options = {
        "max_delay": 0.006,
        "max_doppler": 12,
        "weighting": "ml",
        "false_alarm": 1e-4,
        "max_sources": 8,
    }
    waves += 0.3 * np.column_stack([band_noise(rng, 4000) for _ in "xy"])
    found = correlate_channels(
        open_channels(waves, 8000, None, False), None, window=None, carrier=None, **options
    )
    draw_surface(
        found.view._replace(title="Three sources"), Path(__file__).parents[1] / "docs/images/surface.png"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, alarms, bound, ghosts, real)}
    for name in sys.argv[1:] or parts:
        (parts | {"picture": picture})[name]()
