"""Measures `count` on simulated animals that touch, cross and rest: python benchmarks/counted.py SEED"""

import sys

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import pathline
from pathline.simulation.arena import blobs_of, roaming

COUNT, FRAMES, SIDE, MOVIES = 8, 400, 200, 4


def tracked(blobs, **options):
    """Hand the blobs in as a detector. Each frame of the movie holds only its own number."""
    frames = dict(iter(blobs.rename(columns={"animal": "animal_id"}).groupby("frame")))
    movie = np.broadcast_to(np.arange(FRAMES)[:, None, None], (FRAMES, SIDE + 1, SIDE + 1))
    return pathline.track(movie, detector=lambda frame: frames.get(frame[0, 0]), **options)


def links(tracks):
    """List the links between animals that are seen alone, with whether each is right."""
    alone = tracks[tracks["animal_id"] >= 0]
    before = alone.groupby("particle")["animal_id"].shift()
    return alone.assign(right=before == alone["animal_id"])[before.notna()]


def identity(alone):
    """Return the share of the rows that are on their own animal's track, under the best pairing."""
    counts = pd.crosstab(alone["particle"], alone["animal_id"]).to_numpy()
    return counts[linear_sum_assignment(counts, maximize=True)].sum() / len(alone)


def main(seed):
    rng, rows, every = np.random.default_rng(seed), [], []
    for variety in (0.0, 0.15):
        for _ in range(MOVIES):
            blobs = blobs_of(rng, truth := roaming(rng, COUNT, FRAMES, SIDE, variety))
            for name, options in (("no options", {}), ("count", {"count": COUNT})):
                scores = pathline.score(tracks := tracked(blobs, **options), truth, radius=6)
                own = links(tracks)
                figures = {"tracks": tracks["particle"].nunique(), "swaps": (~own["right"]).sum()}
                figures |= {"expected": (1 - own["confidence"]).sum(), "point_f1": scores["point_f1"]}
                rows.append({"variety": variety, "run": name, **figures, "identity": identity(own)})
            every.append(own)
    print(pd.DataFrame(rows).groupby(["variety", "run"]).mean().round(3))
    every = pd.concat(every)
    bins = pd.cut(every["confidence"], [0, 0.5, 0.7, 0.9, 0.99, 1], include_lowest=True)
    print(
        every.groupby(bins, observed=True).agg(
            n=("right", "size"), said=("confidence", "mean"), right=("right", "mean")
        )
    )


if __name__ == "__main__":
    main(int(sys.argv[1]))
