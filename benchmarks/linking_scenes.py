"""Scenes with known truth for the linking benchmarks, and the peers, tuned against that truth."""

import multiprocessing
import warnings

import numpy as np
import pandas as pd
import trackpy
from common import data_folder, timed

import pathline
from pathline.assignment.chains import links_of
from pathline.simulation.paths import observed, piped, swirling, wandering
from pathline.tables import axes_of

trackpy.quiet()
DATA = data_folder()


def convection(every=1):
    """Tracers in a simulation of convection by Barta et al. (2024), in a cube of side 100."""
    path = 100 * np.load(DATA / "convection_dns" / "rbc_27000x30.npz")["xyz"][::every].astype(float)
    frame, particle = np.indices(path.shape[:2]).reshape(2, -1)
    return pd.DataFrame(path.reshape(-1, 3), columns=list("xyz")).assign(frame=frame, particle=particle)


def isbi(name):
    return pd.read_csv(DATA / "isbi2012" / f"{name}_low_train_snr7.csv")


# name: (truth, position noise)
SCENES = {
    "pipe": (lambda rng: piped(rng, 125, 55, (1000, 400)), 0.7),
    "dense pipe": (lambda rng: piped(rng, 1250, 55, (1000, 400)), 0.3),
    "eddies in 3-D": (lambda rng: swirling(rng, 3000, 40, (100, 100, 100), 1.5), 0.05),
    "Brownian": (lambda rng: wandering(rng, 1000, 100, (512, 512), 1.5), 0.2),
    "switching": (lambda rng: wandering(rng, 1000, 100, (512, 512), 1, 5), 0.2),
}
if DATA:
    SCENES["convection"] = (lambda rng: convection(), 0.01)
    SCENES["convection, every third frame"] = (lambda rng: convection(3), 0.01)
    SCENES |= {
        name: (lambda rng, name=name: isbi(name), 0.2) for name in ("vesicle", "receptor", "microtubule")
    }


def scene(name, seed=0):
    """Spots with their true particles: 3 % are missed and 3 % are clutter."""
    rng, (make, noise) = np.random.default_rng(seed), SCENES[name]
    return observed(make(rng), rng, noise)


def graded(tracks, truth):
    """The rows at which links end, whether each is right, and the F1 score. The tables share their rows."""
    found, true = links_of(tracks), links_of(truth)
    before = np.full(len(truth), -1)
    before[true[:, 1]] = true[:, 0]
    right = before[found[:, 1]] == found[:, 0]
    return found[:, 1], right, 2 * right.sum() / (len(found) + len(true))


def calibration_error(confidence, right):
    """The mean gap between confidence and the share of right links, over ten bins."""
    misfit = np.bincount(np.minimum(10 * confidence, 9).astype(int), confidence - right)
    return np.abs(misfit).sum() / len(right)


def with_pathline(truth, **options):
    return pathline.link(truth.drop(columns="particle"), **options)


def with_trackpy(spots, reach, predict, memory=2):
    """None where trackpy gives up on a crowded neighbourhood."""
    link = trackpy.predict.NearestVelocityPredict().link_df if predict else trackpy.link
    spots = spots.drop(columns="particle", errors="ignore")
    try:
        with warnings.catch_warnings(action="ignore"):
            return link(spots, reach, memory=memory, pos_columns=axes_of(spots)).sort_index()
    except trackpy.SubnetOversizeException:
        return None


def trackpy_within(limit, truth, reach, predict):
    """F1 and seconds, or None if trackpy gives up or takes over `limit` seconds, as in a crowd."""

    def work():
        tracks, seconds = timed(lambda: with_trackpy(truth, reach, predict))
        sender.send(None if tracks is None else (graded(tracks, truth)[2], seconds))

    receiver, sender = multiprocessing.Pipe(duplex=False)
    (child := multiprocessing.get_context("fork").Process(target=work)).start()
    result = receiver.recv() if receiver.poll(limit) else None
    child.kill()
    return result


def with_laptrack(truth, reach, gaps=2):
    from laptrack import LapTrack

    tracker = LapTrack(
        cutoff=reach**2, gap_closing_cutoff=gaps > 0 and reach**2, gap_closing_max_frame_count=gaps
    )
    linked = tracker.predict_dataframe(truth.assign(row=range(len(truth))), axes_of(truth))[0]
    return truth.assign(particle=linked.sort_values("row")["track_id"].to_numpy())


def true_reach(truth, order):
    """The length that 99 % of the true steps (order 1) or changes of step (order 2) stay below."""
    moves = truth[truth.particle >= 0]
    values = moves[["frame", *axes_of(truth)]]
    for k in range(order):
        values = values.groupby(moves.particle).diff()
        values[values.frame != 1 - k] = np.nan
    return np.nanquantile(np.linalg.norm(values.drop(columns="frame"), axis=1), 0.99)


def trackpy_settings(truth, rows=12_000):
    """(reach, predict) pairs, best first by their F1 on the first frames of the middle of the field."""
    part = truth[truth.frame < truth.frame.min() + max(10, rows * truth.frame.nunique() // len(truth))]
    share = min(1, rows / len(part)) ** (1 / len(axes_of(part)))
    for axis in axes_of(part) if share < 0.9 else ():
        part = part[part[axis].between(*part[axis].quantile([0.5 - share / 2, 0.5 + share / 2]))]
    step, change = true_reach(truth, 1), true_reach(truth, 2)
    choices = [(k * step, False) for k in (0.7, 1, 1.3)]
    choices += [(reach, True) for reach in (change, 2 * change, 0.3 * step, 0.5 * step, 0.75 * step, step)]
    results = {choice: trackpy_within(0.5 + len(part) / 8000, part, *choice) for choice in choices}
    scores = {choice: result[0] for choice, result in results.items() if result}
    return sorted(scores, key=scores.get, reverse=True)


def tuned_trackpy(truth):
    """F1, seconds and settings of the best setting that gets through the whole scene."""
    for choice in trackpy_settings(truth)[:3]:
        if result := trackpy_within(min(3 + len(truth) / 8000, 60), truth, *choice):
            return *result, f"{choice[0]:.2g}{', predicting' * choice[1]}"
    return np.nan, np.nan, "gives up"
