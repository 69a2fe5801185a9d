"""Fusion on public data: VSJ 352 and OpenPTV's cavity from their pictures, and hand-held radio bearings."""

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
from pathline.sensors.bearing import Bearing
from pathline.sensors.rig import Rig

TRIAL_NOISE = 29.0  # degrees: the scatter of these same bearings about the known positions
VSJ_OFFSET = [0, 0, 0.431]  # mm: the calibration that comes with the set puts z this much too low


def sightings_in(folder, pattern, cameras):
    tables = []
    for number in range(1, cameras + 1):
        movie = np.array([tifffile.imread(path) for path in sorted(folder.glob(pattern.format(number)))])
        tables.append(pathline.detect(movie, axes="TYX").assign(sensor=f"cam{number}"))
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


def lenth(folder):
    bearings, paper = (pd.read_csv(folder / name, sep=r"\s+") for name in ("lenth.dat", "lenthresults.dat"))
    for count, rows in ((7, bearings.drop(index=6)), (8, bearings)):
        for method, name in (("ml", "MLE"), ("andrews", "A-1.5")):
            fix = pathline.fuse(
                rows.rename(columns={"bearing": "azimuth"}).assign(tag=1), method=method
            ).iloc[0]
            his = paper[(paper["nobs"] == count) & (paper["estimator"] == name)].iloc[0]
            yield {
                "bearings": count,
                "method": method,
                "pathline": f"{fix.x:.2f}, {fix.y:.2f}",
                "Lenth": f"{his.xhat}, {his.yhat}",
            }


def hares(folder):
    def read(path):
        table = pd.read_csv(path, encoding="latin-1").rename(columns={"Collar": "Frequency"})
        table["tag"] = table["Date"] + " " + table["Frequency"].astype(str)
        return table.rename(columns={"Easting": "sensor_x", "Northing": "sensor_y", "Azimuth": "azimuth"})

    truth = read(folder / "ErrorTrials_trueLocs.csv").drop_duplicates("tag").set_index("tag")
    bearings = pd.concat(map(read, sorted(folder.glob("*_ErrorReduction.csv"))))
    bearings = bearings.loc[
        bearings["tag"].isin(truth.index), ["tag", "sensor_x", "sensor_y", "azimuth"]
    ].dropna()
    stated = Rig((Bearing("observer", noise=TRIAL_NOISE),))
    for method, rig in (("ml", None), ("andrews", None), ("andrews", stated)):
        fixes = pathline.fuse(bearings, rig, method=method)
        dx, dy = (
            fixes[["x", "y"]].to_numpy() - truth.loc[fixes["tag"], ["sensor_x", "sensor_y"]].to_numpy()
        ).T
        turned = (dy + 1j * dx) * np.exp(-1j * np.radians(fixes["ellipse_azimuth"].to_numpy()))
        inside = np.hypot(turned.real / fixes["ellipse_major"], turned.imag / fixes["ellipse_minor"]) < 1
        yield {
            "hare collars": f"{method}, noise {'stated' if rig else 'learned'}",
            "noise, degrees": fixes.attrs["pathline"]["noise"]["observer"],
            "fixes": f"{len(fixes)} of {bearings['tag'].nunique()}",
            "median error, m": np.median(np.hypot(dx, dy)),
            "90th percentile, m": np.quantile(np.hypot(dx, dy), 0.9),
            "inside the 95 % ellipse": inside.mean(),
        }


if __name__ == "__main__":
    logging.getLogger("pathline").setLevel(logging.ERROR)
    if data := data_folder():
        for rows, name in (
            (lenth, "bearings_lenth"),
            (hares, "bearings_hare"),
            (vsj, "vsj352"),
            (cavity, "openptv_cavity"),
        ):
            print_table(list(rows(data / name)))
