"""Detection and `track` beside trackpy.

python benchmarks/tracking.py [accuracy] [speed[=MOVIE]] [limits] [beads] [denoise]

With no argument, all but `denoise`, which takes a minute or two.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import trackpy
from common import data_folder, print_table, timed

import pathline
from pathline.formats.images import open_movie
from pathline.simulation.movies import filmed, rendered
from pathline.simulation.paths import swirling
from pathline.threads import thread_count

SIDE, PARTICLES, FRAMES = 512, 500, 60
RADIUS = 2.0
ROUNDS = 9
# trackpy's settings, chosen against the truth for each signal-to-noise ratio.
MINMASS = {7: 120, 4: 60, 2: 44}
LOCATE = {"diameter": 7, "separation": 4, "noise_size": 1.2}
LINK = {"search_range": 6, "memory": 2}


def flow(snr):
    rng = np.random.default_rng(0)
    truth = swirling(rng, PARTICLES, FRAMES, (SIDE - 1, SIDE - 1))
    return filmed(truth, (SIDE, SIDE), rng, snr), truth


def with_trackpy(movie, snr):
    spots = trackpy.batch(movie, minmass=MINMASS[snr], processes=thread_count(), **LOCATE)
    return trackpy.filter_stubs(trackpy.link(spots, **LINK), 3).reset_index(drop=True)


def figures(tracks, truth):
    scores = pathline.score(tracks, truth, radius=RADIUS)
    return {"link F1": scores["link_f1"], "point F1": scores["point_f1"], "error (px)": scores["rmse"]}


def accuracy():
    rows = []
    for snr in MINMASS:
        movie, truth = flow(snr)
        rows.append({"SNR": snr, "tracker": "pathline", **figures(pathline.track(movie), truth)})
        rows.append({"SNR": snr, "tracker": "trackpy, tuned", **figures(with_trackpy(movie, snr), truth)})
    print_table(rows)


def speed(path=None):
    """Warm, on the cores that PATHLINE_THREADS allows; trackpy gets as many processes."""
    movie = np.array(list(open_movie(path))) if path else flow(4)[0]
    pathline.track(movie[:8]), with_trackpy(movie[:8], 4)
    rounds = []
    for _ in range(ROUNDS):  # by turns, so that the machine's moods fall on both alike
        spots, locating = timed(
            lambda: trackpy.batch(movie, minmass=MINMASS[4], processes=thread_count(), **LOCATE)
        )
        linking = timed(partial(trackpy.link, spots, **LINK))[1]
        detecting, tracking = (timed(partial(verb, movie))[1] for verb in (pathline.detect, pathline.track))
        rounds.append((detecting, locating, tracking, locating + linking))
    detecting, locating, ours, theirs = np.median(rounds, axis=0)
    print_table(
        [
            {
                "job": job,
                "cores": thread_count(),
                "pathline (s)": mine,
                "trackpy (s)": peer,
                "ratio": peer / mine,
            }
            for job, mine, peer in (("detect", detecting, locating), ("track", ours, theirs))
        ]
    )


def bound(size, brightness, background):
    """The Cramér-Rao bound on one coordinate of a lone spot in shot noise, averaged over a pixel."""
    at = pd.DataFrame(np.random.default_rng(0).uniform(19.5, 20.5, (50, 2)), columns=["x", "y"]).assign(
        frame=range(50)
    )
    mean, moved = (rendered(at.assign(x=at.x + step), (41, 41), size, brightness) for step in (0, 1e-4))
    return np.sqrt(np.mean(1 / (((moved - mean) / 1e-4) ** 2 / (mean + background)).sum(axis=(1, 2))))


def limits():
    """Lone spots: the error against the bound and against the stated error, and pixel locking."""
    rng, rows = np.random.default_rng(0), []
    for size, brightness in ((0.5, 300), (1.0, 400), (1.4, 300), (1.4, 5000), (3.0, 2000)):
        grid = np.mgrid[:6, 16:SIDE:32, 16:SIDE:32].reshape(3, -1).T
        truth = pd.DataFrame(grid[:, 1:] + rng.random((len(grid), 2)), columns=["x", "y"]).assign(
            frame=grid[:, 0]
        )
        movie = rng.poisson(20 + rendered(truth, (SIDE, SIDE), size, brightness)).astype(np.uint16)
        ours = pathline.detect(movie)
        theirs = trackpy.batch(movie, 2 * round(2.5 * size) + 3, separation=20, topn=256, processes=1)
        ours_error, their_error = (
            pathline.score(spots, truth, radius=RADIUS)["rmse"] / 2**0.5 for spots in (ours, theirs)
        )
        least = bound(size, brightness, 20)
        rows.append(
            {
                "size (px)": size,
                "photons": brightness,
                "bound (px)": least,
                "pathline / bound": ours_error / least,
                "trackpy / bound": their_error / least,
                "error / stated": ours_error / np.sqrt(np.mean(ours.x_error**2)),
            }
        )
    print_table(rows)


def beads():
    """Latex beads in water: the slope of the mean squared displacement, after drift removal."""
    if not (folder := data_folder()):
        return
    frames = np.array(list(open_movie(folder / "bulk_water")))
    theirs = trackpy.link(
        trackpy.batch(frames.round().astype(np.uint8), 11, minmass=20, invert=True, processes=1), 5, memory=3
    )
    video = list(open_movie(folder / "video_file" / "bulk-water.mov").frames(0, len(frames)))
    rows = []
    for name, tracks in (
        ("trackpy, tutorial", theirs),
        ("pathline", pathline.track(frames)),
        ("pathline, from the .mov", pathline.track(video)),
    ):
        long = trackpy.filter_stubs(tracks, 25).reset_index(drop=True)
        steady = trackpy.subtract_drift(long.copy(), trackpy.compute_drift(long)).reset_index(drop=True)
        msd = trackpy.emsd(steady, 1 / 2.85, 24, max_lagtime=15)
        rows.append(
            {
                "tracker": name,
                "spots a frame": round(len(tracks) / len(frames)),
                "tracks of 25 frames or more": long.particle.nunique(),
                "slope (µm²/s)": np.polyfit(msd.index, msd, 1)[0],
            }
        )
    print_table(rows)


def denoise():
    movie, truth = flow(2)
    rows = []
    for wanted in (False, True):
        tracks, seconds = timed(lambda wanted=wanted: pathline.track(movie, denoise=wanted))
        rows.append({"--denoise": wanted, **figures(tracks, truth), "seconds": seconds})
    print_table(rows)


if __name__ == "__main__":
    trackpy.quiet()
    warnings.filterwarnings("ignore", module="trackpy")
    for part in sys.argv[1:] or ("accuracy", "speed", "limits", "beads"):
        name, *path = part.split("=", 1)
        globals()[name](*path)
