"""States of diffusion beside saspt, their speed, and the exponent on the AnDi challenge's generator.

python benchmarks/states.py PYTHON [peer] [andi] [speed]      # PYTHON has saspt and andi-datasets
"""

import logging
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import data_folder, print_table
from states_peer import INTERVAL, PIXEL

import pathline
from pathline.simulation.molecules import molecules

DEPTH, BOUND = 0.7, 0.5  # µm of focus; and the µm²/s below which a molecule counts as bound
PER_PIXEL = INTERVAL / PIXEL**2


def run_peer(*words):
    return subprocess.check_output(
        [sys.argv[1], Path(__file__).with_name("states_peer.py"), *map(str, words)]
    )


def figures(coefficient, share):
    free = np.asarray(coefficient) > BOUND
    return {
        "bound share": np.sum(share, where=~free) / np.sum(share),
        "mean free D": np.average(np.array(coefficient)[free], weights=np.array(share)[free]),
    }


def peer(work):
    rng, true = np.random.default_rng(0), np.array([0.03, 5.0])
    options = {"count": 2000, "life": 8, "noise": 0.2, "depth": DEPTH / PIXEL}
    scenes = {
        "no switching, short exposure": molecules(rng, true * PER_PIXEL, exposure=0.1, **options),
        "switching, open shutter": molecules(rng, true * PER_PIXEL, rates=0.05, **options),
    }
    if folder := data_folder():
        scenes["real: HaloTag-NLS"] = pd.read_csv(folder / "tables" / "molecules.csv")
    pathline.states(molecules(rng, [1.0], 20), count=1)  # loads the kernel
    for name, tracks in scenes.items():
        tracks.to_csv(work / "tracks.csv", index=False)
        seconds = float(run_peer("saspt", DEPTH, work / "tracks.csv", work / "shares.csv").split()[-1])
        theirs, start = pd.read_csv(work / "shares.csv"), time.process_time()
        ours = pathline.states(tracks, pixel_size=PIXEL, fps=1 / INTERVAL).attrs["states"]
        own = {"CPU s": time.process_time() - start, "states": np.round(ours["coefficient"], 2)}
        yield {"scene": name, "by": "pathline"} | figures(ours["coefficient"], ours["share"]) | own
        yield (
            {"scene": "", "by": "saspt"}
            | figures(theirs.coefficient, theirs.share.to_numpy())
            | {"CPU s": seconds}
        )


def andi(work):
    """As in the challenge, the steps are scaled to a spread of 1, and noise of 0.1, 0.5 or 1 is added."""
    run_peer("andi", work / "andi.npy")
    rows, rng = np.load(work / "andi.npy"), np.random.default_rng(0)
    paths = rows[:, 2:].reshape(-1, 2, 100).transpose(0, 2, 1)
    spread = np.diff(paths, axis=1).std(axis=(1, 2), keepdims=True)
    paths = paths / np.where(spread > 0, spread, 1)
    paths += rng.choice([0.1, 0.5, 1], (len(paths), 1, 1)) * rng.normal(size=paths.shape)
    tracks = pd.DataFrame(paths.reshape(-1, 2), columns=["x", "y"])
    tracks = tracks.assign(frame=tracks.index % 100, particle=tracks.index // 100)
    ours, curves = (
        pathline.diffusion(tracks, per_particle=True),
        pathline.msd(tracks, max_lag=10, per_particle=True),
    )
    slopes = np.polyfit(np.log(curves.index), np.log(curves), 1)[0]
    for model, name in enumerate(["ATTM", "CTRW", "FBM", "Lévy walk", "SBM"]):
        own, miss = rows[:, 0] == model, np.abs(ours.exponent.to_numpy() - rows[:, 1])
        yield {
            "model": name,
            "mean absolute error": miss[own].mean(),
            "of the slope on logarithmic axes": np.abs(slopes - rows[:, 1])[own].mean(),
            "intervals that hold": np.mean((miss < 1.96 * ours.exponent_error)[own]),
        }


def speed(_):
    tracks = molecules(np.random.default_rng(0), [0.02, 0.4, 3.0], 100_000, rates=0.05)
    start = time.process_time()
    found = pathline.states(tracks).attrs["states"]
    yield {"rows": len(tracks), "CPU s": time.process_time() - start, "D": np.round(found["coefficient"], 3)}


if __name__ == "__main__":
    logging.getLogger("pathline").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        for part in sys.argv[2:] or ("peer", "andi", "speed"):
            print_table(list(globals()[part](Path(folder))))
