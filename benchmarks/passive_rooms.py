"""`correlate` among echoes, beside SRP-PHAT: simulated rooms, real claps, and birdsong in a wood.

Name parts to run only those: rooms, noise, claps, birdsong.
"""

import logging
import sys
import time
from itertools import combinations

import numpy as np
import pandas as pd
import soundfile
from common import data_folder, print_table
from scipy import fft, ndimage

import pathline
from pathline.simulation.rooms import clap, reverberated, voice

RATE, SPEED = 16_000, 343.0
NEAR = 0.25  # metres: a source counts as found within this
CLAPPER = np.array([2.9, 3.0, 1.24])
VIREO = {"x": 371336.5, "y": 5934570, "z": 745}


def srp_phat(sound, rate, microphones, low, high, step=0.05):
    """The best point of a grid over the room, which the peer has to be told."""
    grid = np.stack(np.meshgrid(*map(np.arange, low, high, [step] * 3)), axis=-1).reshape(-1, 3)
    lags = [np.linalg.norm(grid - at, axis=1) / SPEED * rate for at in microphones]
    spectra = fft.rfft(sound.T, 2 * len(sound))
    spectra /= np.abs(spectra) + 1e-20
    response = np.zeros(len(grid))
    for i, j in combinations(range(len(microphones)), 2):
        phat = fft.irfft(spectra[i].conj() * spectra[j])
        phat = ndimage.maximum_filter1d(phat, int(step / SPEED * rate) | 1, mode="wrap")
        response += phat[np.rint(lags[j] - lags[i]).astype(int)]
    return grid[response.argmax()]


def with_seconds(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def scene(rng, sound, sources, reflection, survey):
    """A room of random size with eight microphones 0.3 m from its walls, at 20 dB."""
    room = rng.uniform([4, 4, 2.5], [8, 7, 3.5])
    microphones = rng.uniform(0.3, room - 0.3, (8, 3))
    for k in range(8):
        microphones[k, k % 2] = 0.3 if k % 4 < 2 else room[k % 2] - 0.3
    places = rng.uniform([1, 1, 1], room - [1, 1, 0.8], (sources, 3))
    scale = RATE / SPEED
    heard = sum(
        reverberated(sound(rng, RATE // 2, RATE), at * scale, microphones * scale, room * scale, reflection)
        for at in places
    )
    heard += rng.normal(0, 0.1 * heard.std(), heard.shape)
    return heard, microphones + rng.normal(0, survey, microphones.shape), places, room


def rooms(scenes=8):
    rows = []
    for name, case in {
        "a clap": (clap, 1, 0.85, 0),
        "a voice": (voice, 1, 0.8, 0),
        "a voice, microphones 3 cm wrong": (voice, 1, 0.8, 0.03),
        "two voices": (voice, 2, 0.7, 0),
    }.items():
        results, scores = [], []
        for seed in range(scenes):
            sound, microphones, places, room = scene(np.random.default_rng(seed), *case)
            found, ours = with_seconds(
                pathline.correlate, sound, rate=RATE, receivers=microphones, speed=SPEED
            )
            point, theirs = with_seconds(srp_phat, sound, RATE, microphones, np.zeros(3), room)
            found = found.reindex(columns=["x", "y", "z", "x_error", "y_error", "z_error"]).to_numpy()
            misses = found[:, None, :3] - places
            near = np.linalg.norm(misses, axis=2) < NEAR
            scores.extend((misses / found[:, None, 3:])[near].ravel())
            peer = np.linalg.norm(point - places, axis=1).min() < NEAR
            results.append((near.any(axis=0).sum(), (~near.any(axis=1)).sum(), peer, ours, theirs))
        found, false, peer, ours, theirs = np.sum(results, axis=0)
        rows.append(
            {"scene": name, "sources": scenes * case[1], "found": int(found), "false": int(false)}
            | {"error / stated error": float(np.sqrt(np.mean(np.square(scores)))), "CPU s": ours / scenes}
            | {
                "SRP-PHAT found": int(peer),
                "SRP-PHAT false": scenes - int(peer),
                "its CPU s": theirs / scenes,
            }
        )
    print_table(rows)


def noise(windows=20):
    """Each microphone hears a sound of its own."""
    rng, rows = np.random.default_rng(0), []
    microphones = rng.uniform(0, 5, (6, 2))
    for name, sound in {
        "white noise": lambda: rng.normal(size=4000),
        "unrelated voices": lambda: voice(rng, 4000, RATE),
        "unrelated clicks": lambda: (
            np.roll(clap(rng, 4000, RATE), rng.integers(3000)) + rng.normal(0, 0.01, 4000)
        ),
    }.items():
        heard = np.block([[sound()[:, None] for _ in microphones] for _ in range(windows)])
        found = pathline.correlate(heard, rate=RATE, receivers=microphones, speed=SPEED, window=0.25)
        rows.append({"each microphone hears": name, "windows": windows, "rows": len(found)})
    print_table(rows)


def claps():
    if not (data := data_folder()):
        return
    microphones, results = (
        pd.read_csv(data / "claps" / "mics.csv").to_numpy(),
        {"pathline": [], "SRP-PHAT": []},
    )
    for file in sorted(data.glob("claps/*.wav")):
        found, seconds = with_seconds(pathline.correlate, file, receivers=microphones, speed=SPEED)
        results["pathline"] += [(*point, seconds) for point in found[["x", "y", "z"]].to_numpy()]
        point, seconds = with_seconds(
            srp_phat, *soundfile.read(file), microphones, [-0.5, 0, 0], [5.5, 6.5, 2.5]
        )
        results["SRP-PHAT"].append((*point, seconds))
    rows = []
    for name, found in results.items():
        misses = np.linalg.norm(np.array(found)[:, :3] - CLAPPER, axis=1)
        rows.append(
            {"method": name, "rows": len(found), "median error (m)": np.median(misses)}
            | {"worst (m)": misses.max(), "CPU s": np.median(np.array(found)[:, 3])}
        )
    print_table(rows)


def birdsong():
    if not (data := data_folder()):
        return
    files, receivers = sorted(data.glob("birdsong/*.mp3")), data / "birdsong" / "mics.csv"
    found = pathline.correlate(files, receivers=receivers, speed=340, window=1)
    print_table([
        {"time (s)": row["time"]}
        | {axis: f"{row[axis] - at:.1f} ± {row[axis + '_error']:.1f}" for axis, at in VIREO.items()}
        | {"receivers": row["receivers"], "ambiguous": row["ambiguous"]}
        for _, row in found.iterrows()
    ])  # fmt: skip


if __name__ == "__main__":
    logging.getLogger("pathline").setLevel(logging.ERROR)
    parts = {part.__name__: part for part in (rooms, noise, claps, birdsong)}
    for name in sys.argv[1:] or parts:
        parts[name]()
