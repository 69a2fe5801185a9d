"""Detection and `track` beside trackpy.

python benchmarks/tracking.py [accuracy] [speed[=MOVIE]] [limits] [beads] [denoise]

With no argument, all but `denoise`. That and `accuracy` take a minute or two each.
"""

import sys
import warnings
from functools import partial
from itertools import product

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
SNRS = (7, 4, 2, 1.5)
# trackpy is timed with plain settings, which are its quickest. For accuracy it is tuned against the truth.
LOCATE = {"diameter": 7, "separation": 4, "noise_size": 1.2, "minmass": 60}
LINK = {"search_range": 6, "memory": 2}
LOCATING = {"diameter": (5, 7), "separation": (2, 3, 4), "noise_size": (0.7, 1.0, 1.3)}
LINKING = {"predict": (False, True), "search_range": (4, 6, 8), "memory": (1, 2, 4)}
TUNING_FRAMES = 15


def flow(snr):
    rng = np.random.default_rng(0)
    truth = swirling(rng, PARTICLES, FRAMES, (SIDE - 1, SIDE - 1))
    return filmed(truth, (SIDE, SIDE), rng, snr), truth


def settings_in(grid):
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


def located(movie, **settings):
    """trackpy leaves out spots near the border, so the frames are given a margin of background."""
    margin = settings["diameter"]
    padded = np.pad(movie, [(0, 0), (margin, margin), (margin, margin)], constant_values=np.median(movie))
    spots = trackpy.batch(padded, processes=1, characterize=False, **settings)
    return spots.assign(x=spots.x - margin, y=spots.y - margin)


def linked(spots, predict, search_range, memory):
    link = trackpy.predict.NearestVelocityPredict(span=3).link_df if predict else trackpy.link
    tracks = link(spots, search_range, memory=memory, adaptive_stop=1.0)
    return trackpy.filter_stubs(tracks.reset_index(drop=True), 3).reset_index(drop=True)


def tuned_trackpy(movie, truth):
    """Locating is tuned for point F1 in two frames; then `minmass` and the linking for link F1."""

    def merit(figure, frames, table):
        return pathline.score(table, truth[truth.frame < frames], radius=RADIUS)[figure]

    tried = []
    for settings in settings_in(LOCATING):
        spots = located(movie[:2], **settings)
        for least in spots.mass.nlargest(round(2.6 * PARTICLES)).quantile(np.linspace(0, 0.4, 13)):
            tried.append((merit("point_f1", 2, spots[spots.mass > least]), settings | {"minmass": least}))
    locating = max(tried, key=lambda one: one[0])[1]
    spots = located(movie, **locating | {"minmass": 0.85 * locating["minmass"]})
    early = spots[spots.frame < TUNING_FRAMES]

    def link_f1(minmass, linking):
        return merit("link_f1", TUNING_FRAMES, linked(early[early.mass > minmass], **linking))

    linking = max(settings_in(LINKING), key=partial(link_f1, locating["minmass"]))
    locating["minmass"] = max(
        locating["minmass"] * np.array([0.85, 0.92, 1]), key=partial(link_f1, linking=linking)
    )
    print("trackpy:", locating | linking, file=sys.stderr)
    return linked(spots[spots.mass > locating["minmass"]], **linking)


def figures(tracks, truth):
    scores = pathline.score(tracks, truth, radius=RADIUS)
    return {"link F1": scores["link_f1"], "point F1": scores["point_f1"], "error (px)": scores["rmse"]}


def accuracy():
    rows = []
    for snr in SNRS:
        movie, truth = flow(snr)
        rows.append({"SNR": snr, "tracker": "pathline", **figures(pathline.track(movie), truth)})
        rows.append({"SNR": snr, "tracker": "trackpy, tuned", **figures(tuned_trackpy(movie, truth), truth)})
    print_table(rows)


def speed(path=None):
    """Warm, on the cores that PATHLINE_THREADS allows; trackpy gets as many processes."""
    movie = np.array(list(open_movie(path))) if path else flow(4)[0]
    pathline.track(movie[:8]), trackpy.link(trackpy.batch(movie[:8], **LOCATE), **LINK)
    rounds = []
    for _ in range(ROUNDS):  # by turns, so that the machine's moods fall on both alike
        spots, locating = timed(lambda: trackpy.batch(movie, processes=thread_count(), **LOCATE))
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
