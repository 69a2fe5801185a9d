"""Fusion's speed: beside optv's correspondences on four cameras, and on a dense frame.

optv has one thread, so pathline is given one too, and both are timed by their CPU time.
"""

import os
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table
from scipy.spatial.transform import Rotation

import pathline
from pathline.formats.rigs.openptv import read_openptv
from pathline.fusion import fuse_frames, learn_fusion, sightings_of
from pathline.simulation.views import camera_arc, sighted

FRAMES = 10
BAND = 0.008  # optv's tolerance in mm on the sensor: 0.8 px, nearly three standard deviations of a pair


def timed(function):
    start = time.process_time()
    return function(), time.process_time() - start


def cloud(count, frames, low=0):
    points = np.random.default_rng(0).uniform(low, low + 100, (count * frames, 3))
    return pd.DataFrame(points, columns=list("xyz")).assign(
        frame=np.repeat(range(frames), count), particle=range(len(points))
    )


def write_openptv(folder):
    """Four cameras around a cube of 100 mm, in air, in OpenPTV's files."""
    (folder / "cal").mkdir()
    (folder / "parameters").mkdir()
    names = []
    for number, angles in enumerate([(15, -35, 0), (-15, -12, 0), (15, 12, 0), (-15, 35, 0)], 1):
        turn = Rotation.from_euler("XYZ", angles, degrees=True).as_matrix()
        ori = [*400 * turn[:, 2], *np.radians(angles), *turn.ravel(), 0, 0, 24, 0, 0, 100]
        (folder / "cal" / f"cam{number}.tif.ori").write_text(" ".join(map(str, ori)))
        (folder / "cal" / f"cam{number}.tif.addpar").write_text("0 0 0 0 0 1 0")
        names += [f"cal/cam{number}.tif"] * 2
    settings = [4, *names, 0, 0, 1, 1024, 1024, 0.01, 0.01, 0, 1, 1, 1, 0]
    (folder / "parameters" / "ptv.par").write_text("\n".join(map(str, settings)))
    criteria = [-50, -50, 50, 50, -50, 50, 0, 0, 0, 0, 0, BAND]
    (folder / "parameters" / "criteria.par").write_text("\n".join(map(str, criteria)))


def fused(sightings, model):
    return pd.DataFrame(fuse_frames(model, "auto", 0.5, sightings).columns)


def f1(points, truth):
    return pathline.score(points.assign(particle=range(len(points))), truth, radius=0.3)["point_f1"]


def beside_optv():
    import fusion_optv as optv

    with tempfile.TemporaryDirectory() as folder:
        write_openptv(Path(folder))
        rig = read_openptv(Path(folder) / "parameters" / "ptv.par")
        control, volume, calibrations = optv.load(Path(folder), 4)
    truth = cloud(4000, FRAMES, -50)
    sightings = sighted(truth, rig, np.random.default_rng(1))
    points, ours = timed(lambda: pathline.fuse(sightings, rig))
    found, theirs = [], 0
    for number, frame in sightings.groupby("frame"):
        prepared = optv.prepare(frame, control, calibrations)
        matches, seconds = timed(lambda ready=prepared: optv.match(ready, control, volume, calibrations))
        found.append(optv.positions(matches, prepared, control, volume, calibrations).assign(frame=number))
        theirs += seconds
    checked = sightings_of(sightings, rig)
    model = learn_fusion(checked)
    runs = {
        "optv correspondences, told the tolerance": (pd.concat(found), theirs),
        "fusion under a learned model": timed(lambda: fused(checked, model)),
        f"fuse on {FRAMES} frames, with learning and summary": (points, ours),
    }
    return [
        {"4,000 particles": name, "s a frame": s / FRAMES, "F1": f1(table, truth), "speed-up": theirs / s}
        for name, (table, s) in runs.items()
    ]


def dense():
    truth, rig = cloud(16000, 2), camera_arc(4)
    sightings = sightings_of(sighted(truth, rig, np.random.default_rng(1)), rig)
    model, learning = timed(lambda: learn_fusion(sightings))
    points, seconds = timed(lambda: fused(sightings, model))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return [
        {
            "particles": 16000,
            "learning, s": learning,
            "s a frame": seconds / 2,
            "peak GB": peak,
            "F1": f1(points, truth),
        }
    ]


if __name__ == "__main__":
    os.environ["PATHLINE_THREADS"] = "1"
    pathline.fuse(
        sighted(cloud(3000, 1), camera_arc(3), np.random.default_rng(0)), camera_arc(3), method="relaxed"
    )
    print_table(dense())
    print_table(beside_optv())
