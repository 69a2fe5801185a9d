"""`track` on faint particles: diffusion, and the Springs 2D scene beside KOFT.

python benchmarks/faint.py              # diffusion
python benchmarks/faint.py FOLDER ...   # scenes from springs_peer.py, with or without its koft.csv
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table
from scipy.spatial import KDTree

import pathline
from pathline.simulation.movies import filmed
from pathline.simulation.paths import wandering

RADIUS = 2.0
LAGS = np.arange(1, 5)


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
    rows = []
    for snr, step in ((2, 0.3), (2, 1.0), (1.5, 0.3), (1.5, 1.0), (1.5, 2.0), (1.2, 0.3), (1.2, 1.0)):
        rng = np.random.default_rng(0)
        truth = wandering(rng, 60, 60, (255, 255), step=step)
        tracks = pathline.track(filmed(truth, (256, 256), rng, snr))
        rows.append(
            {
                "SNR": snr,
                "step (px)": step,
                "found": len(paired(tracks, truth, 1.5 * RADIUS)) / len(truth),
                "MSD slope / true": slope(tracks) / slope(truth),
                "error / stated": error_over_stated(tracks, truth),
                "rows that lean": np.mean(tracks.get("track_weight", 0) > 0),
            }
        )
    print_table(rows)


def springs(folders):
    rows = []
    for folder in map(Path, folders):
        truth, start = pd.read_csv(folder / "truth.csv"), time.process_time()
        tracks = pathline.track(folder / "movie.tif")
        row = {"scene": folder.name, "CPU (s)": time.process_time() - start, "HOTA": hota(tracks, truth)}
        rows.append(row | {"error / stated": error_over_stated(tracks, truth)})
        if (folder / "koft.csv").exists():
            rows[-1]["KOFT's HOTA"] = hota(pd.read_csv(folder / "koft.csv"), truth)
    print_table(rows)


if __name__ == "__main__":
    springs(sys.argv[1:]) if sys.argv[1:] else diffusion()
