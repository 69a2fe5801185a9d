"""The flow's field: against the truth in simulations, its cost, and on OpenPTV's cavity.

Reads convection_dns and openptv_cavity in the data folder. Name the parts to run only those.
"""

import logging
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import data_folder, print_table
from scipy.interpolate import RBFInterpolator

import pathline
from pathline.execution.tracks.by_frame import TracksByFrame
from pathline.formats.rigs.openptv import read_openptv
from pathline.pipeline.flow.fields import Fields
from pathline.pipeline.flow.tracers import TracerSource
from pathline.simulation.flows import Vortices, carried, tracks_of

XYZ, VELOCITY = ["x", "y", "z"], ["vx", "vy", "vz"]
FRAMES, MIDDLE, GHOSTS, PROBES = 15, 7, 0.02, 1000
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "cavity.png"


def five_point(paths):
    return (8 * (paths[MIDDLE + 1] - paths[MIDDLE - 1]) - (paths[MIDDLE + 2] - paths[MIDDLE - 2])) / 12


def abc(rng, count=3000):
    flow = Vortices(wavelength=50, speed=1.5)
    paths = carried(flow.velocity, rng.uniform(0, 100, (count, 3)), FRAMES)
    return paths, 0.03, flow.truth(rng.uniform(15, 85, (PROBES, 3)))


def convection(rng, count):
    every = np.load(data_folder() / "convection_dns" / "rbc_27000x30.npz")["xyz"][:FRAMES]
    paths = 300.0 * every[:, rng.permutation(every.shape[1])].astype(float)
    truth = pd.DataFrame(np.c_[paths[MIDDLE], five_point(paths)][:PROBES], columns=XYZ + VELOCITY)
    return paths[:, PROBES : PROBES + count], 0.05, truth


def error(found, truth, pattern):
    """The r.m.s. error over the quantity's own spread. The pressure's constant is free."""
    if not (names := list(truth.filter(regex=pattern))):
        return ""
    miss = (found[names] - truth[names]).to_numpy()
    return round(
        float(
            np.sqrt(np.mean((miss - miss.mean() * ("pressure" in names)) ** 2) / truth[names].var().mean())
        ),
        3,
    )


def accuracy():
    rng = np.random.default_rng(1)
    scenes = {"ABC flow, 3,000": abc(rng)}
    if data_folder():
        scenes |= {f"convection, {count:,}": convection(rng, count) for count in (6000, 25_000)}
    for name, (paths, noise, truth) in scenes.items():
        tracks = tracks_of(paths, rng, noise, GHOSTS)
        found = pathline.flow(tracks, at=truth[XYZ].assign(frame=MIDDLE))
        noisy = tracks[XYZ].to_numpy()[: paths.size // 3].reshape(paths.shape)
        spline = RBFInterpolator(noisy[MIDDLE], five_point(noisy), neighbors=60)(truth[XYZ])
        within = (found[VELOCITY] - truth[VELOCITY]).abs().to_numpy() < 1.96 * found.filter(like="_error")
        yield {
            "flow, tracers": name,
            "velocity": error(found, truth, "^v.$"),
            "SciPy": error(pd.DataFrame(spline, columns=VELOCITY), truth, "^v.$"),
            "within 1.96 errors": round(float(within.to_numpy().mean()), 3),
            "vorticity": error(found, truth, "vorticity"),
            "pressure": error(found, truth, "pressure"),
        }


def cost():
    for count in (6250, 25_000):
        rng, side = np.random.default_rng(1), 100 * (count / 3000) ** (1 / 3)
        paths = carried(Vortices(50, 1.5).velocity, rng.uniform(0, side, (count, 3)), FRAMES)
        film, times = TracksByFrame(tracks_of(paths, rng, 0.03, GHOSTS), None, None), [time.process_time()]
        fields = Fields(TracerSource(film))
        nodes = fields.nodes(None)
        times.append(time.process_time())
        list(fields.tables([MIDDLE], lambda _, nodes=nodes: nodes))
        times.append(time.process_time())
        RBFInterpolator(paths[MIDDLE], five_point(paths), neighbors=60)(nodes)
        learning, frame, scipy = np.diff([*times, time.process_time()]).round(1)
        yield {"tracers": count, "nodes": len(nodes), "learning": learning, "a frame": frame, "SciPy": scipy}


def cavity():
    if data := data_folder():
        folder = data / "openptv_cavity"
        movies = [folder / "img_2" / f"cam{n}_*.tif" for n in (1, 2, 3, 4)]
        options = {"rig": read_openptv(folder / "parameters" / "ptv.par"), "objects": "spots"}
        ours = {
            "pathline": pathline.track(movies, **options),
            "--dense": pathline.track(movies, dense=True, **options),
        }
        yield from compared({"OpenPTV": pathline.read_table(folder / "res"), **ours})


def compared(runs):
    """Draw each table's tracks and the field of its middle frame, in the plane of its median depth."""
    figure, panels = plt.subplots(
        2, len(runs), figsize=(4 * len(runs), 7), layout="constrained", sharex=True, sharey=True
    )
    for (name, tracks), (above, below) in zip(runs.items(), panels.T, strict=True):
        linked = tracks[tracks.groupby("particle").frame.transform("size") > 1]
        paths = linked.pivot(index="frame", columns="particle", values=["x", "y"])
        above.plot(paths["x"], paths["y"], color="black", linewidth=0.5)
        x, y = np.mgrid[-50:50:2.5, -35:55:2.5].reshape(2, -1)
        points = pd.DataFrame({"frame": int(tracks.frame.median()), "x": x, "y": y, "z": linked.z.median()})
        field = pathline.flow(tracks, at=points)
        speed = np.hypot(field.vx, field.vy)
        arrows = below.quiver(x, y, field.vx, field.vy, speed, clim=(0, 1), scale=20)
        above.set(title=name, aspect="equal", xlim=(-50, 50), ylim=(-35, 55))
        below.set(aspect="equal", xlabel="x (mm)")
        learned = field.attrs["pathline"]
        yield {
            "tracks": name,
            "linked points a frame": round(len(linked) / tracks.frame.nunique()),
            "tracks of 4 frames or more": int((linked.groupby("particle").size() >= 4).sum()),
            "ghosts": round(learned["ghosts"], 2),
            "missed": round(learned["missed"], 2),
        }
    figure.colorbar(arrows, ax=panels[1], label="speed (mm a frame)")
    figure.savefig(PICTURE, dpi=90)


if __name__ == "__main__":
    logging.getLogger("pathline").setLevel(logging.ERROR)
    for part in (accuracy, cost, cavity):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print_table(list(part()))
