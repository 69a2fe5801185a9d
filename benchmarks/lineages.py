"""Divisions beside laptrack, whose two distances are tuned against the truth."""

import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
from common import data_folder, print_table
from laptrack import LapTrack

import pathline
from pathline.assignment.chains import links_of
from pathline.assignment.lineages import branches_of, split_edges
from pathline.simulation.colonies import dividing

FACTORS = (0.7, 1.0, 1.4, 2.0)  # of the length that 95 % of the true links, or of the divisions, are within


def scenes():
    if folder := data_folder():
        for name in ("myoblasts", "epidermis"):
            yield name, pd.read_csv(folder / "tables" / f"{name}.csv")
    colony = dividing(np.random.default_rng(7), 60, 25, (150, 150), step=2.5)
    yield "simulated colony", colony.drop(columns="area")
    yield "the same, with areas", colony


def hits(true, made):
    return np.isin(made @ [2**32, 1], true @ [2**32, 1])


def scores(truth, links, divided):
    pairs = {"division F1": (branches_of(truth).divided, divided), "link F1": (links_of(truth), links)}
    return {
        name: 2 * hits(true, made).sum() / (len(true) + len(made)) for name, (true, made) in pairs.items()
    }


def by_pathline(truth):
    start = time.process_time()
    tracks = pathline.link(truth.drop(columns=["particle", "parent"]), divisions=True)
    seconds, divided = time.process_time() - start, branches_of(tracks).divided
    sure = tracks["parent_confidence"].to_numpy()[divided[:, 1]] >= 0.99
    right = hits(branches_of(truth).divided, divided)
    return scores(truth, links_of(tracks), divided) | {
        "CPU s": seconds,
        "daughters at 0.99": int(sure.sum()),
        "of those, right": right[sure].mean(),
    }


def by_laptrack(truth):
    """The run with the best sum of the two scores. Its time is that of one run."""
    at, frames = truth[["x", "y"]].to_numpy(), truth["frame"].to_numpy()
    rows = [np.flatnonzero(frames == frame) for frame in range(frames.min(), frames.max() + 1)]
    reach = [
        np.quantile(np.linalg.norm(np.diff(at[edges], axis=1), axis=2), 0.95)
        for edges in (links_of(truth), branches_of(truth).divided)
    ]
    runs = []
    for factors in product(FACTORS[1:], FACTORS):
        (link, split), start = np.multiply(reach, factors), time.process_time()
        tracker = LapTrack(cutoff=link**2, splitting_cutoff=split**2, gap_closing_cutoff=False)
        with warnings.catch_warnings(action="ignore"):
            graph = tracker.predict([at[here] for here in rows])
        seconds = time.process_time() - start
        edges = np.array([[rows[frame][k] for frame, k in sorted(edge)] for edge in graph.edges])
        links, branches = split_edges(edges, len(truth))
        runs.append(
            scores(truth, links, branches.divided)
            | {"CPU s": seconds, "distances": f"{link:.0f}, {split:.0f}"}
        )
    return max(runs, key=lambda run: run["division F1"] + run["link F1"])


if __name__ == "__main__":
    pathline.link(
        dividing(np.random.default_rng(0), 20, 10, (99, 99))[["frame", "x", "y"]]
    )  # loads the kernels
    results = []
    for name, truth in scenes():
        scene = {"scene": name, "rows": len(truth), "daughters": len(branches_of(truth).divided)}
        results.append(scene | {"by": "pathline"} | by_pathline(truth))
        if "area" not in truth:
            results.append(scene | {"by": "laptrack"} | by_laptrack(truth))
    print_table(results)
