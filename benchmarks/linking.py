"""The linker beside trackpy and laptrack.

python benchmarks/linking.py [real scenes scaling isbi crowe steps]
"""

import sys
import time
import timeit
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table, timed
from linking_scenes import (
    DATA,
    SCENES,
    calibration_error,
    graded,
    scene,
    true_reach,
    tuned_trackpy,
    with_laptrack,
    with_pathline,
    with_trackpy,
)

import pathline
from pathline.linking.crowe.follower import crowe_starts
from pathline.linking.neighbourhood import Neighbourhood
from pathline.linking.spots import Spots
from pathline.simulation.paths import observed, piped, swirling, wandering

# Each real table, and the stride at which its frames are taken.
REAL = [("pedestrians", 1), ("pedestrians", 4), ("corridor", 4), ("zebrafish", 4), ("hurricanes", 4)]
REAL += [("myoblasts", 4), ("epidermis", 1), ("epidermis", 2)]


def best_of(linkers, truth, frames=250):
    """The F1 and the CPU seconds of the linker that does best on the first frames, and gets through."""
    part = truth[truth.frame <= np.unique(truth.frame)[:frames].max()].reset_index(drop=True)
    tries = [(graded(tracks, part)[2], link) for link in linkers if (tracks := link(part)) is not None]
    for _, link in sorted(tries, key=lambda each: -each[0]):
        if (tracks := link(truth)) is not None:
            return graded(tracks, truth)[2], cpu_seconds(link, truth)
    return np.nan, np.nan


def cpu_seconds(link, truth):
    return min(timeit.repeat(partial(link, truth), timer=time.process_time, number=1, repeat=2))


def real():
    """Real tracks with known identities. Each peer has its best setting, chosen against the truth."""
    rows = []
    for name, every in REAL if DATA else ():
        truth = pd.read_csv(DATA / "tables" / f"{name}.csv", usecols=["frame", "x", "y", "particle"])
        frame, rest = divmod(truth.frame - truth.frame.min(), every)
        truth = truth.assign(frame=frame)[rest == 0].reset_index(drop=True)
        tracks = with_pathline(truth)
        ends, right, f1 = graded(tracks, truth)
        confidence, step = tracks.confidence.to_numpy()[ends], true_reach(truth, 1)
        sure = confidence >= 0.99
        settings = [(k, False) for k in (0.3, 0.5, 0.75, 1, 1.4, 2)] + [(k, True) for k in (0.3, 0.6, 1.2)]
        peers = {
            "trackpy": [partial(with_trackpy, reach=k * step, predict=p, memory=0) for k, p in settings],
            "laptrack": [partial(with_laptrack, reach=k * step, gaps=0) for k in (0.5, 0.75, 1, 1.5)],
        }
        rows.append({"table": name, "every": every, "rows": f"{len(truth):,}", "F1": f"{f1:.3f}"})
        best = {peer: best_of(linkers, truth) for peer, linkers in peers.items()}
        seconds = cpu_seconds(with_pathline, truth)
        rows[-1] |= {peer: f"{peer_f1:.3f}" for peer, (peer_f1, _) in best.items()}
        rows[-1] |= {
            f"speed over {peer}'s": float(f"{theirs / seconds:.2g}") for peer, (_, theirs) in best.items()
        }
        rows[-1] |= {
            "mean confidence": f"{confidence.mean():.3f}",
            "links right": f"{right.mean():.3f}",
            "calibration error": f"{calibration_error(confidence, right):.3f}",
            "right at 0.99": f"{right[sure].sum():,} of {sure.sum():,}",
        }
        print(name, file=sys.stderr)
    print_table(rows)


def scenes():
    """Accuracy, time and calibration."""
    rows = []
    for name in SCENES:
        truth = scene(name)
        tracks, seconds = timed(lambda truth=truth: with_pathline(truth), 2)
        ends, right, f1 = graded(tracks, truth)
        confidence = tracks.confidence.to_numpy()[ends]
        least_sure = np.argsort(confidence)[: len(ends) // 20]
        print(name, file=sys.stderr)
        peer_f1, peer_seconds, setting = tuned_trackpy(truth)
        rows.append(
            {"scene": name, "rows": f"{len(truth):,}", "F1": f"{f1:.4f}", "trackpy F1": f"{peer_f1:.4f}"}
            | {"trackpy's range": setting, "seconds": f"{seconds:.2f}"}
            | {"times as fast": f"{peer_seconds / seconds:.1f}"}
            | {"calibration error": f"{calibration_error(confidence, right):.4f}"}
            | {"errors in the least sure 5 %": f"{(~right[least_sure]).sum()} of {(~right).sum()}"}
        )
    print_table(rows)


def scaling():
    """Ten times the particles, in a field ten times as large, and ten times the frames."""
    rows = []
    for count, frames in ((1000, 100), (10_000, 100), (1000, 1000)):
        rng = np.random.default_rng(0)
        truth = observed(wandering(rng, count, frames, (16 * count**0.5,) * 2), rng)
        seconds = timed(lambda truth=truth: with_pathline(truth), 2)[1]
        tracemalloc.start()
        with_pathline(truth)
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        rows.append({"particles": count, "frames": frames, "seconds": seconds, "MB allocated": megabytes})
        rows[-1] |= {
            "time ratio": seconds / rows[0]["seconds"],
            "memory ratio": megabytes / rows[0]["MB allocated"],
        }
    print_table(rows)


def isbi():
    """A third party's detections in the ISBI 2012 challenge movies. Both drop lone spots."""
    rows = []
    for name in ("vesicle", "receptor") if DATA else ():
        truth = pd.read_csv(DATA / "isbi2012" / f"{name}_low_challenge_snr7.csv")
        spots = pd.read_csv(DATA / "isbi2012" / f"{name}_7_low_loc.csv")
        spots["frame"] -= 1

        def measures(tracks, truth=truth):
            tracks = tracks[tracks.groupby("particle").frame.transform("size") > 1]
            figures = pathline.score(tracks.drop(columns="z"), truth)
            return figures["isbi_alpha"], figures["isbi_beta"]

        peers = [
            with_trackpy(spots, reach, False, memory) for reach in (6, 8, 10, 12) for memory in (0, 1, 2)
        ]
        for linker, (alpha, beta) in {
            "pathline": measures(pathline.link(spots)),
            "trackpy, tuned": max(map(measures, peers), key=sum),
        }.items():
            rows.append({"scene": name, "linker": linker, "alpha": f"{alpha:.3f}", "beta": f"{beta:.3f}"})
    print_table(rows)


def start_shares(truth, speed_limit=30.0):
    """Starts from spots whose particle is seen in all five frames, as Crowe counted them."""
    spots = Spots(truth.frame.to_numpy(), truth[["x", "y"]].to_numpy())
    particle = truth.particle.to_numpy()
    whole = (truth.groupby("particle").frame.shift(-4) == truth.frame + 4) & (particle >= 0)
    near = Neighbourhood(spots.time, spots.position, np.ones(2))
    runs = crowe_starts(spots, near, np.flatnonzero(whole), speed_limit)[0]
    same = particle[runs] == particle[runs[:, :1]]
    return {
        "all five right": same.all(axis=1).sum() / whole.sum(),
        "first two right": same[:, 1].sum() / whole.sum(),
    }


def crowe():
    """Crowe's machine, taught on another run of the same flow."""
    rows = []
    for name in ("pipe", "dense pipe"):
        truth = scene(name)
        tracks = with_pathline(truth, method="crowe", model=pathline.learn(scene(name, 1)))
        linked = tracks[tracks.confidence.notna()]
        rows.append({"scene": name} | start_shares(truth) | {"link F1": graded(tracks, truth)[2]})
        rows[-1] |= {"isolated": linked.isolated.mean(), "not the nearest": linked.not_nearest.mean()}
    print_table(rows)


def steps():
    """Accuracy against the mean step over the mean distance to the nearest neighbour."""
    from matplotlib.figure import Figure

    count, side = 300, 346
    nearest = 0.5 * side / count**0.5
    flows = {
        "Brownian": lambda rng, step: wandering(rng, count, 10, (side, side), step / 1.25),
        "Eddies": lambda rng, step: swirling(rng, count, 10, (side, side), step / 1.25, eddy=0.7),
        "Pipe, from the side": lambda rng, step: piped(rng, count, 10, (side, side), step / 0.82),
    }
    ratios, figure = [0.1, 0.3, 0.6, 1, 2, 3], Figure(figsize=(10, 3.3), layout="constrained")
    for plot, (name, flow) in zip(figure.subplots(1, 3, sharey=True), flows.items(), strict=True):
        scores = {"pathline": [], "trackpy, tuned": [], "laptrack, tuned": []}
        for ratio in ratios:
            rng = np.random.default_rng(0)
            truth = observed(flow(rng, ratio * nearest), rng)
            scores["pathline"].append(graded(with_pathline(truth), truth)[2])
            scores["trackpy, tuned"].append(tuned_trackpy(truth)[0])
            tries = (with_laptrack(truth, k * true_reach(truth, 1)) for k in (0.8, 1.2))
            scores["laptrack, tuned"].append(max(graded(tracks, truth)[2] for tracks in tries))
        for linker, values in scores.items():
            plot.semilogx(ratios, values, "o-", label=linker)
        plot.set(title=name, xlabel="mean step / nearest neighbour", ylim=(0, 1.03))
        plot.set_xticks([0.1, 0.3, 1, 3], ["0.1", "0.3", "1", "3"])
        print_table(
            [{name: linker} | dict(zip(map(str, ratios), v, strict=True)) for linker, v in scores.items()]
        )
    figure.axes[0].set_ylabel("link F1")
    figure.axes[1].legend(loc="lower left")
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "linking-steps.png", dpi=100)


if __name__ == "__main__":
    warm = scene("pipe")
    with_pathline(warm), with_trackpy(warm, 25, True), with_trackpy(warm, 25, False)
    for part in (real, scenes, scaling, isbi, crowe, steps):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
