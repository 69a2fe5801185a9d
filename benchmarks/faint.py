"""`track` on faint and crossing particles, and on the Springs 2D scene beside KOFT.

python benchmarks/faint.py [diffusion] [scenes] [real] [planted] [memory]
python benchmarks/faint.py springs PYTHON FOLDER ...

The folders come from springs_peer.py, and PYTHON is the one that runs it.
"""

import logging
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import tifffile
from common import data_folder, print_table
from long_runs import measured
from scipy import ndimage
from scipy.spatial import KDTree

import pathline
from pathline.formats.images import open_movie
from pathline.simulation.movies import filmed, rendered
from pathline.simulation.paths import swirling, wandering
from pathline.simulation.tracers import tracers

RADIUS = 2.0
LAGS = np.arange(1, 5)
SEEDS = 6
SHAPE, BOX = (256, 256), (255, 255)
ONE_THREAD = dict.fromkeys(["NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"], "1")


def paired(tracks, truth, radius):
    """The rows that are each other's nearest in their frame, within the radius, side by side."""
    ours, true = (np.column_stack([table.x, table.y, 3 * radius * table.frame]) for table in (tracks, truth))
    gap, nearest = KDTree(true).query(ours)
    mutual = (gap <= radius) & (KDTree(ours).query(true)[1][nearest] == np.arange(len(ours)))
    return (
        tracks[mutual]
        .reset_index(drop=True)
        .join(truth.iloc[nearest[mutual]].reset_index().add_prefix("true_"))
    )


def error_over_stated(tracks, truth):
    pairs = paired(tracks, truth, 1.5 * RADIUS)
    return np.sqrt(np.mean(((pairs.x - pairs.true_x) / pairs.x_error) ** 2))


def hota(tracks, truth):
    """Higher order tracking accuracy (Luiten et al., 2021), after straight lines are drawn over the gaps."""
    filled = tracks.pivot(index="frame", columns="particle", values=["x", "y"]).interpolate(
        limit_area="inside"
    )
    tracks = filled.stack().dropna().reset_index()
    pairs = paired(tracks, truth, RADIUS)
    shared = pairs.groupby(["particle", "true_particle"]).x.transform("size")
    ours, true = (
        pairs.particle.map(tracks.particle.value_counts()),
        pairs.true_particle.map(truth.particle.value_counts()),
    )
    return np.sqrt((shared / (ours + true - shared)).sum() / (len(tracks) + len(truth) - len(pairs)))


def slope(tracks):
    paths = tracks.pivot(index="frame", columns="particle", values=["x", "y"])
    return np.polyfit(LAGS, [np.nanmean(paths.diff(lag) ** 2) for lag in LAGS], 1)[0]


def diffusion():
    def figures(seed, snr, step):
        rng = np.random.default_rng(seed)
        truth = wandering(rng, 60, 100, BOX, step=step)
        tracks = pathline.track(filmed(truth, SHAPE, rng, snr))
        return {
            "found": len(paired(tracks, truth, 1.5 * RADIUS)) / len(truth),
            "slope / true": slope(tracks) / slope(truth),
            "error / stated": error_over_stated(tracks, truth),
            "rows that lean": np.mean(tracks.get("track_weight", 0) > 0),
        }

    for snr, step in ((2, 0.3), (1.5, 0.3), (1.5, 1.0), (1.5, 2.0), (1.2, 0.3), (1.2, 1.0)):
        runs = pd.DataFrame([figures(seed, snr, step) for seed in range(100, 100 + SEEDS)])
        yield {"SNR": snr, "step (px)": step, **runs.mean(), "its spread": runs["slope / true"].std()}


def first_pass(movie, **options):
    with mock.patch("pathline.execution.movies.second_pass.second_look", return_value=None):
        return pathline.track(movie, **options)


def crossing(rng):
    frame, row, side = np.indices((30, 16, 2)).reshape(3, -1)
    along = (frame - rng.uniform(12, 18, 16)[row]) * (2 * side - 1) * 0.3
    x, y = 60 + 120 * (row % 2) + along, 20 + 30 * (row // 2) + rng.normal(0, 0.5, 16)[row] * side
    truth = pd.DataFrame({"frame": frame, "x": x, "y": y, "particle": 2 * row + side})
    return filmed(truth, SHAPE, rng, 7), truth, {}


def shaken_clouds(rng):
    frame, particle = np.indices((40, 10)).reshape(2, -1)
    shift, zoom = rng.normal(0, 5, (40, 2)), rng.normal(1, 0.02, 40)
    clouds, nodes = ndimage.gaussian_filter(rng.normal(size=(400, 400)), 20), np.indices(SHAPE) - 128
    background = [
        ndimage.map_coordinates(clouds, (nodes - by[::-1, None, None]) / times + 200, order=1)
        for by, times in zip(shift, zoom, strict=True)
    ]
    x, y = 128 + (rng.uniform(-100, 100, (10, 2))[particle] * zoom[frame, None] + shift[frame]).T
    truth = pd.DataFrame({"frame": frame, "x": x, "y": y, "particle": particle})
    movie = filmed(truth, SHAPE, rng, 1.3, background=100 + 20 * (background / clouds.std()))
    return movie, truth, {"objects": "spots", "size": 1.4}


def blurred_noise(rng):
    truth = swirling(rng, 80, 40, BOX, speed=1.2, eddy=1.0)
    noise = ndimage.gaussian_filter(rng.normal(size=(40, *SHAPE)), (0, 1, 1), mode="wrap")
    return noise + rendered(truth, SHAPE, 1.7, 24), truth, {"objects": "spots"}


def three_cameras(rng):
    scene = tracers(rng, 0.003, 30, 192, cameras=3, peak=32, size=1.2, spread=0.1)
    return scene.movies, scene.truth, {"rig": scene.rig}


def scenes():
    for scene in (crossing, shaken_clouds, blurred_noise, three_cameras):
        movie, truth, options = scene(np.random.default_rng(100))
        runs = first_pass(movie, **options), pathline.track(movie, **options)
        one, two = (pathline.score(run, truth, radius=2.5)["link_f1"] if len(run) else 0 for run in runs)
        errors = error_over_stated(runs[1], truth)
        yield {"scene": scene.__name__, "link F1, one pass": one, "two": two, "error / stated": errors}


def real():
    """The tracks of the movie as it is stand for the truth."""
    data = data_folder()
    for name in ("movies/tirf/movie.tif", "bulk_water") if data else ():
        movie = np.array(list(open_movie(data / name))[:30], np.float32)
        clean = first_pass(movie)
        strength = clean.brightness.median() / (2 * np.sqrt(np.pi) * clean["size"].median())
        for significance in (5, 3):
            noisy = movie + np.random.default_rng(100).normal(0, strength / significance, movie.shape)
            row = {"movie": name, "median spot, in standard deviations": significance}
            for passes, tracks in ((1, first_pass(noisy)), (2, pathline.track(noisy))):
                score = pathline.score(tracks, clean, radius=3)
                row |= {f"{figure}, {passes}": score[f"point_{figure}"] for figure in ("recall", "precision")}
            yield row


def planted():
    """Spots like the movie's own, drawn along known paths into bulk_water."""
    if not (data := data_folder()):
        return
    movie = np.array(list(open_movie(data / "bulk_water"))[:30], float)
    own, truth = pathline.track(movie), wandering(np.random.default_rng(100), 90, 30, (639, 423), step=0.5)
    taken, places = (np.column_stack([table.x, table.y, 100 * table.frame]) for table in (own, truth))
    clear = truth[KDTree(taken).query(places)[0] > 10]
    clear = clear[KDTree(places).query(places[clear.index], 2)[0][:, 1] > 10]
    for quantile in (0.5, 0.95):
        spots = rendered(truth, movie.shape[1:], own["size"].median(), own.brightness.quantile(quantile))
        pairs = paired(pathline.track(np.rint(movie - spots)), clear, RADIUS)
        errors = pairs.assign(x=pairs.x - pairs.true_x).pivot(index="frame", columns="particle", values="x")
        yield {
            "brightness, quantile": quantile,
            "stated error": pairs.x_error.median(),
            "real, from the median": 1.4826 * np.nanmedian(abs(errors)),
            "error / stated, r.m.s.": np.sqrt(np.mean(((pairs.x - pairs.true_x) / pairs.x_error) ** 2)),
            "within 1.96 stated": np.mean(abs(pairs.x - pairs.true_x) < 1.96 * pairs.x_error),
            "new in each frame, median": 1.4826 * np.nanmedian(abs(errors.diff())) / np.sqrt(2),
        }


def memory():
    rng = np.random.default_rng(0)
    there = filmed(wandering(rng, 60, 250, BOX, step=1.0), SHAPE, rng, 2)
    with tempfile.TemporaryDirectory() as work:
        file_name = Path(work) / "movie.tif"
        for frames in (500, 3000, 9000):
            with tifffile.TiffWriter(file_name) as file:
                for frame in range(frames):  # forwards and backwards by turns
                    file.write(there[min(frame % 498, -frame % 498)], contiguous=True)
            yield {"frames": frames} | measured("track", file_name, "-o", Path(work) / "out.csv", threads=1)


def springs(python, *folders):
    """Each tracker is a process of its own, on one thread, from its imports to its written table."""
    for folder in map(Path, folders):
        truth, ours = pd.read_csv(folder / "truth.csv"), folder / "pathline.csv"
        usage = measured("track", folder / "movie.tif", "-o", ours, threads=1)
        peer = [python, Path(__file__).with_name("springs_peer.py"), "koft", folder]
        before = os.times()
        tracking = float(subprocess.check_output(peer, env=os.environ | ONE_THREAD).split()[-3])
        theirs = sum(os.times()[2:4]) - sum(before[2:4])
        yield {
            "scene": folder.name,
            "HOTA": hota(pd.read_csv(ours), truth),
            "KOFT's": hota(pd.read_csv(folder / "koft.csv"), truth),
            **usage,
            "KOFT's CPU seconds": theirs,
            "without its imports and writing": tracking,
            "error / stated": error_over_stated(pd.read_csv(ours), truth),
        }


if __name__ == "__main__":
    logging.getLogger("pathline").setLevel(logging.ERROR)
    if sys.argv[1:2] == ["springs"]:
        print_table(list(springs(*sys.argv[2:])))
    for part in (diffusion, scenes, real, planted, memory):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print_table(list(part()))
