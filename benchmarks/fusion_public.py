"""Fusion on public data: VSJ 352 and OpenPTV's cavity from their pictures."""

import logging
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile
from common import data_folder, print_table
from scipy.spatial import KDTree

import pathline
from pathline.formats.rigs.openptv import read_openptv
from pathline.pipeline.linking import LinkOptions
from pathline.pipeline.tracking.views import confirmed_tracks

VSJ_OFFSET = [0, 0, 0.431]  # mm: the calibration that comes with the set puts z this much too low


def sightings_in(folder, pattern, cameras):
    tables = []
    for number in range(1, cameras + 1):
        movie = np.array([tifffile.imread(path) for path in sorted(folder.glob(pattern.format(number)))])
        tables.append(pathline.detect(movie, axes="TYX", objects="spots").assign(sensor=f"cam{number}"))
    return pd.concat(tables, ignore_index=True), read_openptv(folder / "parameters" / "ptv.par")


def tracks_of(points):
    return pd.concat(confirmed_tracks([points], LinkOptions(), {}))


def vsj(folder):
    sightings, rig = sightings_in(folder, "img/cam{}.100??", 3)
    points = pathline.fuse(sightings, rig, min_probability=0.05)
    for name, found in (("fuse", points[points["probability"] >= 0.5]), ("track", tracks_of(points))):
        errors = []
        for frame, now in found.groupby("frame"):
            truth = 10 * np.loadtxt(folder / "ptc" / f"ptc{frame:03d}.dat")[:, 1:4]
            errors += list(KDTree(now[list("xyz")] + VSJ_OFFSET).query(truth)[0])
        yield {
            "VSJ 352": name,
            "within 0.2 mm": np.mean(np.array(errors) < 0.2),
            "median error, mm": np.median(errors),
        }


def cavity(folder):
    sightings, rig = sightings_in(folder, "img_2/cam{}_*.tif", 4)
    with tempfile.TemporaryDirectory() as work:
        for name, better in (("as calibrated", None), ("--refine-rig", Path(work) / "better.json")):
            points = pathline.fuse(sightings, rig, min_probability=0.05, refine_rig=better)
            summary, lengths = points.attrs["pathline"], tracks_of(points)["particle"].value_counts()
            row = {
                f"{n} views (chance)": f"{c:.0f} ({summary['chance'][n]:.0f})"
                for n, c in summary["matches"].items()
            }
            residuals = ", ".join(f"{sensor['residual']:.2f}" for sensor in summary["sensors"].values())
            yield {
                "cavity": name,
                **row,
                "residuals, px": residuals,
                "tracks of 4 or 5 frames": (lengths >= 4).sum(),
            }


if __name__ == "__main__":
    logging.getLogger("pathline").setLevel(logging.ERROR)
    if data := data_folder():
        for rows, name in (
            (vsj, "vsj352"),
            (cavity, "openptv_cavity"),
        ):
            print_table(list(rows(data / name)))
