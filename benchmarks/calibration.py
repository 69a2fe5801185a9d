"""Calibration on public data, beside the programs that the data came from. Names of parts select them.

Reads calibration/{myptv,cavity,charuco,bats}, calibration/*.csv and openptv_cavity in the data folder.
"""

import logging
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import data_folder, print_table, timed

import pathline
from pathline.formats.sightings import read_sightings
from pathline.pipeline.convert_rig import read_calibration
from pathline.sensors.rig import Rig

WORLD = ["world_x", "world_y", "world_z"]
WAND = 0.2896  # metres


def triangulated(sightings, rig):
    """A point for each frame and tag that two cameras saw."""
    shared = sightings.groupby(["frame", "tag"])["x"].transform("size") > 1
    points = pathline.fuse(sightings.loc[shared, ["sensor", "frame", "tag", "x", "y"]], rig, method="ml")
    return points.set_index(["frame", "tag"])[list("xyz")]


def space_error(marks, rig):
    """The median distance from the known marks to where the rig puts them."""
    marks = marks.assign(frame=marks.groupby(WORLD).ngroup(), tag="mark")
    found = triangulated(marks, rig)
    true = marks.groupby(["frame", "tag"])[WORLD].first().loc[found.index]
    return np.median(np.linalg.norm(found.to_numpy() - true.to_numpy(), axis=1))


def pixel_errors(marks, rig):
    own = [marks[marks["sensor"] == camera.name] for camera in rig.sensors]
    misses = [c.project(m[WORLD].to_numpy()) - m[["x", "y"]] for c, m in zip(rig.sensors, own, strict=True)]
    return ", ".join(f"{np.sqrt((miss**2).sum(axis=1).mean()):.2f}" for miss in misses)


def beside(name, rig, peer, theirs, their_marks):
    """Our rig by its own held-out figures, and the peer's on marks that it was fitted to."""
    cameras = rig.summary["sensors"].values()
    yield {
        name: "pathline, held out",
        "marks": int((~rig.marks["left_out"]).sum()),
        "r.m.s., px": ", ".join(f"{camera['held_out_error']:.2f}" for camera in cameras),
        "median in space, mm": rig.summary["space_error"],
    }
    yield {
        name: peer,
        "marks": len(their_marks),
        "r.m.s., px": pixel_errors(their_marks, theirs),
        "median in space, mm": space_error(their_marks, theirs),
    }


def known(data):
    for name in ("stepped_plate", "five_planes"):
        marks = pd.read_csv(data / "calibration" / f"{name}.csv")
        number = marks.groupby(WORLD).ngroup()
        kept = np.random.default_rng(0).random(number.max() + 1)[number] < 0.5
        rig, seconds = timed(lambda half=marks[kept]: pathline.calibrate(half))
        yield {
            "known marks": name,
            "median error of the other half, mm": space_error(marks[~kept], rig),
            "as reported": rig.summary["space_error"],
            "left out": int(rig.marks["left_out"].sum()),
            "seconds": seconds,
        }


def wand(data, splits=5):
    for name in ("wand1", "wand2"):
        poses, errors = pd.read_csv(data / "calibration" / "bats" / f"{name}_xypts.csv"), []
        for split in range(splits):
            rest = poses.index % splits == split
            rig = pathline.calibrate(poses[~rest], wand=WAND, size=(2560, 1600))
            ends = triangulated(read_sightings(poses[rest], use_tags=True), rig)
            errors += list(np.linalg.norm(ends.groupby("frame").diff().dropna(), axis=1) / WAND - 1)
        yield {
            "wand": name,
            "poses": len(errors),
            "r.m.s. length error, %": 100 * np.sqrt(np.mean(np.square(errors))),
            "median, %": 100 * np.median(np.abs(errors)),
        }


def myptv(data):
    folder = data / "calibration" / "myptv"
    first = [np.loadtxt(folder / f"cam{n}_manualPoints")[0] for n in (1, 2, 3)]
    clicks = pd.DataFrame(first, columns=["x", "y", *WORLD]).assign(sensor=["cam1", "cam2", "cam3"])
    rig = pathline.calibrate(sorted(folder.glob("cal?.tif")), marks=folder / "target_file", clicks=clicks)
    theirs = read_calibration(sorted(folder.glob("cam?")))
    yield from beside("MyPTV's plate", rig, "MyPTV", theirs, pd.read_csv(folder.parent / "stepped_plate.csv"))


def cavity_rig(data):
    folder = data / "calibration" / "cavity"
    marks = np.loadtxt(folder / "target_on_a_side.txt")[:, 1:]
    clicked = np.hstack(
        [np.loadtxt(folder / "man_ori.dat"), marks[np.loadtxt(folder / "man_ori.par", int) - 1]]
    )
    clicks = pd.DataFrame(clicked, columns=["x", "y", *WORLD]).assign(
        sensor=np.repeat(["cam1", "cam2", "cam3", "cam4"], 4)
    )
    return pathline.calibrate(sorted(folder.glob("cam?.tif")), marks=marks, clicks=clicks)


def cavity(data):
    rig = cavity_rig(data)
    theirs = read_calibration([data / "openptv_cavity"])
    yield from beside("OpenPTV's cavity", rig, "OpenPTV", theirs, rig.marks[~rig.marks["left_out"]])


def matches(data):
    folder = data / "openptv_cavity"
    views = [pathline.detect(folder / "img_2" / f"cam{n}_*.tif", objects="spots") for n in (1, 2, 3, 4)]
    sightings = pd.concat(
        [view.assign(sensor=f"cam{n}") for n, view in enumerate(views, 1)], ignore_index=True
    )
    theirs = read_calibration([folder])
    ours = Rig(cavity_rig(data).sensors, theirs.volume)
    with tempfile.TemporaryDirectory() as work:
        for name, rig in (("OpenPTV's", theirs), ("pathline's", ours)):
            for better in (None, Path(work) / "better.json"):
                summary = pathline.fuse(sightings, rig, refine_rig=better).attrs["pathline"]
                counts = summary["matches"].items()
                yield {
                    "rig": name + ", refined" * bool(better),
                    **{f"{n} views (chance)": f"{c:.0f} ({summary['chance'][n]:.0f})" for n, c in counts},
                    "residuals, px": ", ".join(f"{s['residual']:.2f}" for s in summary["sensors"].values()),
                }


def charuco(data):
    """anipose's rig repeats one camera, so both rigs are judged on the other three."""
    folder, names = data / "calibration" / "charuco", {"back": "cam1", "mid": "cam2", "top": "cam4"}
    pictures = [folder / f"{name}-*.jpg" for name in ("back", "mid", "side", "top")]
    ours = pathline.calibrate(pictures, board=(8, 11), square=24, marker=18.75)
    theirs = read_calibration([folder / "calibration.toml"]).sensors
    theirs = Rig(tuple(replace(each, name=names[each.name]) for each in theirs if each.name in names))
    views = [(camera, ours.marks[ours.marks["sensor"] == camera.name]) for camera in theirs.sensors]
    corners = pd.concat(own[~camera.lens.folded(own[["x", "y"]].to_numpy())] for camera, own in views)
    corners = corners.assign(tag=list(corners["board_x"] + 1000 * corners["board_y"]))
    for name, rig in (("pathline", ours), ("anipose", theirs)):
        points = triangulated(corners, rig)
        noise, points = points.attrs["pathline"]["noise"]["cam1"], points.reset_index()
        pairs = points.merge(points.assign(tag=points["tag"] + 24), on=["frame", "tag"])
        sides = np.linalg.norm([pairs[f"{a}_x"] - pairs[f"{a}_y"] for a in "xyz"], axis=0)
        yield {
            "ChArUco": name,
            "error of a square's side, r.m.s., mm": np.sqrt(np.mean((sides - 24) ** 2)),
        } | {"noise left in triangulation, px": noise}


if __name__ == "__main__":
    logging.getLogger("pathline").setLevel(logging.ERROR)
    if data := data_folder():
        for part in (known, wand, myptv, cavity, matches, charuco):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                print_table(list(part(data)))
