"""The choice of a reading: on real movies, on altered copies of them, and on simulated scenes.

    python benchmarks/real_movies.py [real] [altered] [scenes] [choosing] [speed] [MOVIE...]

The real movies are in $PATHLINE_DATA/movies, each with reference points in a few frames.
"""

import json
import logging
import os
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import pathline
from pathline.formats.images import open_movie
from pathline.pipeline.tracking.detect import chosen_for
from pathline.pipeline.tracking.search import DetectionOptions
from pathline.simulation.scenes import SHAPES, Scene, any_scene, compressed, film

MOVIES = Path(os.environ.get("PATHLINE_DATA", "data")) / "movies"
RIGHT = 0.9  # the F1 from which a result is called right
HELD_OUT = range(2000, 2130)  # seeds of scenes that no test uses


def near(found, wanted, radius):
    """Tell which found rows are paired with a wanted one, frame by frame."""
    hit = np.zeros(len(found), bool)
    for frame, rows in found.groupby("frame").indices.items():
        distance = cdist(found[["x", "y"]].iloc[rows], wanted.loc[wanted.frame == frame, ["x", "y"]])
        ours, theirs = linear_sum_assignment(np.where(distance > radius, 1e3 * radius, distance))
        hit[rows[ours[distance[ours, theirs] <= radius]]] = True
    return hit


def point_f1(found, points, radius, scenery=False):
    """Doubtful reference points count neither way; nor, where there is scenery, do rows marked still."""
    found, wanted = found[found.frame.isin(points.frame)], points[points.ignore == 0]
    hit = near(found, wanted, radius)
    extra = found[~hit]
    extra = extra[~near(extra, points[points.ignore == 1], radius)]
    extra = extra[~extra.still] if scenery else extra
    return 2 * hit.sum() / (hit.sum() + len(extra) + len(wanted))


def real_movies(names):
    for name, entry in json.loads((MOVIES / "index.json").read_text()).items():
        if not names or name in names:
            movie = open_movie(next((MOVIES / name).glob("movie.*")))
            yield name, entry, movie, pd.read_csv(MOVIES / name / "points.csv")


def click_on(points, entry):
    """Give the movie's own example, or else a reference point that is central and alone."""
    first = points[(points.frame == points.frame.min()) & (points.ignore == 0)]
    places = first[["x", "y"]].to_numpy()
    room = (cdist(places, places) + 1e4 * np.eye(len(places))).min(axis=1).clip(max=4 * entry["radius"])
    best = first.iloc[np.argmax(room - 0.01 * np.linalg.norm(places - places.mean(axis=0), axis=1))]
    return entry.get("example") or (round(best.x), round(best.y), best.frame)


def real(names):
    print("| movie | found as | F1 | tuned peer | chance right | tracks for each | clicked | taught |")
    print("| --- " * 8 + "|")
    rows = []
    for name, entry, movie, points in real_movies(names):
        frames = np.unique(points.frame)
        given = points.frame == frames[len(frames) // 2]
        tracks = pathline.track(movie)
        clicked = pathline.track(movie, examples=[click_on(points, entry)], count=entry["objects"])
        taught = pathline.track(movie, teach=points[given])
        f1 = [
            point_f1(found, wanted, entry["radius"], entry.get("scenery"))
            for found, wanted in ((tracks, points), (clicked, points), (taught, points[~given]))
        ]
        learned, rows = tracks.attrs["pathline"], [*rows, [*f1, entry["peer"]]]
        each = f"{tracks.particle.nunique() / entry['objects']:.2f}" if entry["objects"] else ""
        print(
            f"| {name} | {learned['objects']} | {f1[0]:.2f}{' w' * bool(learned['warnings'])} "
            f"| {entry['peer']:.2f} | {learned.get('chance right', '')} | {each} "
            f"| {f1[1]:.2f} | {f1[2]:.2f} |",
            flush=True,
        )
    print("no option, clicked, taught, peer: mean", np.mean(rows, axis=0).round(3), end="; ")
    print("right", np.sum(np.array(rows) >= RIGHT, axis=0))


def choosing(names):
    seconds = {}
    for name, _, movie, points in real_movies(names):
        for way, marks in (
            ("choosing", None),
            ("teaching", points[points.frame == points.frame.iloc[len(points) // 2]]),
        ):
            start = time.perf_counter()
            chosen_for(movie, DetectionOptions(teach=marks))
            seconds.setdefault(way, []).append((round(time.perf_counter() - start, 1), name))
    for way, times in seconds.items():
        print(f"{way}: median {sorted(times)[len(times) // 2][0]} s, longest {sorted(times)[-3:]}")


def _zoomed(factor):
    def zoom(frame):
        frame = ndimage.gaussian_filter(frame, 0.5 * (factor < 1), axes=(-2, -1))
        steps = [1] * (frame.ndim - 2) + [1 / factor] * 2
        shape = [int(length / step) for length, step in zip(frame.shape, steps, strict=True)]
        return ndimage.affine_transform(frame, steps, output_shape=shape, order=1, mode="nearest")

    return lambda shape, levels: (zoom, lambda x, y: (x * factor, y * factor), factor)


def _compressed(shape, levels):
    def jpeg(plane):
        grey = np.clip(255 * (plane - levels[0]) / (levels[1] - levels[0]), 0, 255)
        return compressed(grey.round().astype(np.uint8), 50)

    def compress(frame):
        return np.reshape([jpeg(plane) for plane in frame.reshape(-1, *shape)], frame.shape)

    return compress, lambda x, y: (x, y), 1


def _cropped(shape, levels):
    top, left = shape[0] // 7, shape[1] // 7
    return lambda frame: frame[..., top:-top, left:-left], lambda x, y: (x - left, y - top), 1


# Each takes a frame's shape and levels, and gives what happens to a frame, to a place and to a length.
ALTERATIONS = {
    "flipped": lambda shape, _: (lambda f: f[..., ::-1], lambda x, y: (shape[1] - 1 - x, y), 1),
    "turned": lambda shape, _: (lambda f: np.rot90(f, axes=(-2, -1)), lambda x, y: (y, shape[1] - 1 - x), 1),
    "inverted": lambda shape, _: (lambda f: 1000 - f / 3, lambda x, y: (x, y), 1),
    "x 0.7": _zoomed(0.7),
    "x 1.5": _zoomed(1.5),
    "cropped": _cropped,
    "JPEG 50": _compressed,
}


def judged(tracks, points, radius, scenery=False):
    """Give the F1 of the tracks in the reference's frames, and whether they came with a warning."""
    return point_f1(tracks, points, radius, scenery), bool(tracks.attrs["pathline"]["warnings"])


def altered(names):
    ways, verdicts = [way for way in ALTERATIONS if way in names] or list(ALTERATIONS), Counter()
    print(f"| movie | {' | '.join(ways)} |\n" + "| --- " * (len(ways) + 1) + "|")
    for name, entry, movie, points in real_movies(set(names) - set(ways)):
        frames, cells = np.array(list(movie.read(range(len(movie)))), np.float32), []
        for way in ways:
            change, move, factor = ALTERATIONS[way](movie.shape[-2:], (frames.min(), frames.max()))
            moved, radius = points.copy(), entry["radius"] * factor
            moved["x"], moved["y"] = move(points.x, points.y)
            if way == "cropped":  # what the new border cuts is doubtful
                height, width = change(frames[0]).shape[-2:]
                inside = moved.x.between(radius, width - radius) & moved.y.between(radius, height - radius)
                moved["ignore"] |= ~inside
                if moved.ignore.all():
                    cells.append("")
                    continue
            f1, warned = judged(
                pathline.track(np.array(list(map(change, frames)))), moved, radius, entry.get("scenery")
            )
            verdicts[f1 >= RIGHT, warned] += 1
            cells.append(f"{f1:.2f}{' w' * warned}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    summarise(verdicts)


def covered(tracks, points, radius):
    """Give the share of the found coordinates whose 95 % interval holds the truth."""
    pairs = tracks.merge(points[["frame", "x", "y"]], on="frame", suffixes=("", "_true"))
    pairs = pairs[np.hypot(pairs.x - pairs.x_true, pairs.y - pairs.y_true) < radius]
    return np.mean([abs(pairs[a] - pairs[f"{a}_true"]) < 1.96 * pairs[f"{a}_error"] for a in "xy"])


def scenes(_):
    verdicts, coverage = {shape: Counter() for shape in SHAPES}, {shape: [] for shape in SHAPES}
    for seed in HELD_OUT:
        scene = any_scene(rng := np.random.default_rng(seed))
        movie, truth = film(scene, rng)
        radius = max(2, scene.width * SHAPES[scene.shape].aspect / 4)
        points = truth[truth.frame.isin((2, 7))].assign(ignore=0)
        f1, warned = judged(tracks := pathline.track(movie), points, radius)
        verdicts[scene.shape][f1 >= RIGHT, warned] += 1
        if f1 >= RIGHT:
            coverage[scene.shape].append(covered(tracks, points, radius))
    coverage["all"] = np.concatenate(list(coverage.values()))
    for shape, counts in {**verdicts, "all": sum(verdicts.values(), Counter())}.items():
        print(f"{shape}: intervals hold {np.mean(coverage[shape]):.0%}", end="; ")
        summarise(counts)


def summarise(verdicts):
    right, wrong = (verdicts[side, False] + verdicts[side, True] for side in (True, False))
    print(f"{right} right ({verdicts[True, True]} warned), {wrong} wrong ({verdicts[False, True]} warned)")


def speed(_):
    for shape, width, cover in (("rod", 6, 0.2), ("cell", 20, 0.2), ("ball", 16, 0.5)):
        movie = film(Scene(shape, width, cover=cover, side=1024), np.random.default_rng(0))[0]
        movie = np.concatenate([movie, movie[::-1]] * 10)
        pathline.track(movie[:12])
        start = time.perf_counter()
        tracks = pathline.track(movie)
        rate = len(movie) / (time.perf_counter() - start)
        print(f"{len(tracks) // len(movie)} {shape}s in 1024 x 1024: {rate:.0f} frames a second")


if __name__ == "__main__":
    logging.getLogger("pathline").setLevel(logging.ERROR)
    parts = {part.__name__: part for part in (real, altered, scenes, choosing, speed)}
    for part in [word for word in sys.argv[1:] if word in parts] or parts:
        parts[part]([word for word in sys.argv[1:] if word not in parts])
