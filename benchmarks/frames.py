"""Where `track` spends its time, from the first command to the last frame.

python benchmarks/frames.py [long] [stages] [first] [routines]

With no argument, all of them. `first` takes two minutes.
"""

import logging
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import tifffile
import trackpy
from common import print_table, timed
from scipy import ndimage

import pathline
from pathline.formats.rigs.stored import write_rig
from pathline.simulation import pictures, views
from pathline.simulation.movies import filmed
from pathline.simulation.paths import swirling

SIDE = 512
SPOTS = 500
SNR = 4
LONG = 600  # frames
PEER = "t.link(t.batch(movie, 5, minmass=29, separation=3, processes=2), 5, adaptive_stop=0.5)"
# A lone spot's fit takes two steps. Each needs, at 9 x 9 pixels, six derivatives and their 21 products.
FIT_FLOPS = 2 * 81 * 2 * (6 + 21)
# The matched filter has 11 taps along each of two axes.
FILTER_FLOPS = 2 * 11 * 2


def flow(frames):
    rng = np.random.default_rng(0)
    truth = swirling(rng, SPOTS, frames, (SIDE - 1, SIDE - 1))
    return filmed(truth, (SIDE, SIDE), rng, SNR), truth


def long():
    """Time both in one warm process: on one long flow, and on a short one played forwards and back."""
    steady, rows = flow(LONG)[0], []
    short = steady[: LONG // 10]
    peer = lambda movie: eval(PEER, {"t": trackpy, "movie": movie})  # noqa: E731
    pathline.track(short), peer(short[:4]), trackpy.locate(short[0], 5)
    for name, movie in (("steady", steady), ("to and fro", np.tile([*short, *short[::-1]], (5, 1, 1)))):
        ours, theirs = timed(partial(pathline.track, movie), 3)[1], timed(partial(peer, movie))[1]
        rows.append({"movie": name, "pathline (s)": ours, "trackpy (s)": theirs, "ratio": theirs / ours})
    print_table(rows)


def least_time(function, repeats=5):
    """Return the least CPU time of this thread in several calls."""
    seconds = []
    for _ in range(repeats):
        start = time.thread_time()
        function()
        seconds.append(time.thread_time() - start)
    return min(seconds)


def stages():
    """Show each stage's CPU time for a frame on one thread, beside the least that the machine allows."""
    from pathline.detection.spots import detector
    from pathline.pipeline.tracking import detect, run
    from pathline.threads import single_threaded

    movie, spent = flow(LONG)[0], Counter()
    square = np.ones((512, 512), np.float32)
    with single_threaded():
        flop = least_time(lambda: square @ square, 20) / (2 * 512**3)
    one_pass = least_time(movie.max) / LONG
    watched = {
        (detector, "normalise"): ("scale the pixels", one_pass),
        (detector, "find_spikes"): ("find hot pixels", 0),
        (detector, "prepare"): ("take away the background", 0),
        (detector, "standardised"): ("matched filter", FILTER_FLOPS * SIDE**2 * flop),
        (detector, "_seeds"): ("find the peaks", 0),
        (detector, "fit_emitters"): ("fit the spots", FIT_FLOPS * SPOTS * flop),
        (run, "kept_objects"): ("tabulate and keep them", 0),
        (detect, "detector_for"): ("learn the detector", 0),
        (run, "tallied"): ("learn the motion, and link", 0),
        (pathline, "track"): ("the rest", 0),
    }
    within = []

    def clocked(function, name, *arguments, **keywords):
        """Charge a call's own time to its stage. All that is done while learning counts as that."""
        if "learn the detector" in within:
            return function(*arguments, **keywords)
        within.append(name)
        start = time.thread_time()
        result = function(*arguments, **keywords)
        spent[within.pop()] += (seconds := time.thread_time() - start)
        spent[within[-1] if within else "all"] += -seconds if within else seconds
        return result

    with patch.dict(os.environ, PATHLINE_THREADS="1"):
        pathline.track(movie[:60])
        patches = [
            patch.object(*at, partial(clocked, getattr(*at), name)) for at, (name, _) in watched.items()
        ]
        for one in patches:
            one.start()
        pathline.track(movie)
        patch.stopall()
    floors = dict(watched.values())
    floors["all"] = sum(floors.values())
    print_table(
        [
            {"stage": name, "µs a frame": round(1e6 * spent[name] / LONG), "floor": round(1e6 * floor) or ""}
            for name, floor in floors.items()
        ]
    )
    print(f"Memory {movie[0].nbytes / one_pass / 1e9:.0f} GB/s, BLAS {1e-9 / flop:.0f} GFLOP/s.\n")


def first():
    """Time whole commands with an empty cache and again, and a whole trackpy script."""
    rng, (movie, truth) = np.random.default_rng(0), flow(60)
    commands = {
        "track": ["track", "movie.tif", "-o", "out.csv"],
        "link": ["link", "spots.csv", "-o", "out.csv"],
        "denoise": ["denoise", "picture.tif", "-o", "out.tif"],
        "fuse": ["fuse", "sightings.csv", "--rig", "rig.json", "-o", "out.csv"],
    }
    script = "import tifffile, trackpy as t; t.quiet(); movie = tifffile.imread('movie.tif'); "
    script += f"{PEER}.to_csv('out.csv')"
    with tempfile.TemporaryDirectory() as name:
        folder, rig, rows = Path(name), views.camera_arc(4), []
        tifffile.imwrite(folder / "movie.tif", movie, imagej=True, metadata={"axes": "TYX"})
        truth[["frame", "x", "y"]].to_csv(folder / "spots.csv", index=False)
        tifffile.imwrite(folder / "picture.tif", rng.normal(pictures.geometric(SIDE), 10).astype(np.float32))
        sightings = views.sighted(swirling(rng, SPOTS, 5, (100, 100, 100)), rig, rng)
        sightings.drop(columns="source").to_csv(folder / "sightings.csv", index=False)
        write_rig(rig, folder / "rig.json")

        def seconds(words, cache):
            environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / cache)}
            command = partial(subprocess.run, words, env=environment, cwd=folder, capture_output=True)
            return timed(partial(command, check=True))[1]

        for verb, words in commands.items():
            cold, warm = (seconds(["pathline", *words], verb) for _ in range(2))
            rows.append({"command": verb, "first run (s)": cold, "later runs (s)": warm})
        rows.append(
            {"command": "trackpy's script", "later runs (s)": seconds([sys.executable, "-c", script], "peer")}
        )
    print_table(rows)


def routines():
    """Time the detector's own routines beside the library calls that they replace."""
    from pathline.detection.along_tracks.inversion import inverted
    from pathline.imaging.background import ELEMENT, _opening
    from pathline.imaging.filters import blur

    rng = np.random.default_rng(0)
    frame, roots = rng.normal(size=(1, SIDE, SIDE)).astype(np.float32), rng.normal(size=(SPOTS, 6, 9))
    cells, matrices = frame[:, ::4, ::4].copy(), roots @ roots.transpose(0, 2, 1)
    pairs = {
        "blur a frame": (
            lambda: blur(frame, (1.4,) * 3, "level"),
            lambda: ndimage.gaussian_filter(frame[0], 1.4, truncate=3),
        ),
        "open its background": (lambda: _opening(cells), lambda: ndimage.grey_opening(cells[0], ELEMENT)),
        "invert 500 matrices of 6 x 6": (
            lambda: inverted(matrices),
            lambda: (np.linalg.inv(matrices), np.linalg.slogdet(matrices)),
        ),
    }
    print_table(
        [
            {"routine": name, "times the library's speed": least_time(theirs, 20) / least_time(ours, 20)}
            for name, (ours, theirs) in pairs.items()
        ]
    )


if __name__ == "__main__":
    trackpy.quiet()
    logging.getLogger("pathline").setLevel(logging.ERROR)
    for part in sys.argv[1:] or ("long", "stages", "first", "routines"):
        globals()[part]()
