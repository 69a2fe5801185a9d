"""Fixes from real tagged bearings: Lenth's table, infrared beacons, and test collars."""

import logging

import numpy as np
import pandas as pd
from common import data_folder, print_table

import pathline
from pathline.sensors.bearing import Bearing
from pathline.sensors.rig import Rig

TRIAL_NOISE = 29.0  # degrees: the scatter of the collars' bearings about their known positions


def judged(fixes, truth):
    dx, dy = (fixes[["x", "y"]].to_numpy() - truth).T
    turned = (dy + 1j * dx) * np.exp(-1j * np.radians(fixes["ellipse_azimuth"].to_numpy()))
    inside = np.hypot(turned.real / fixes["ellipse_major"], turned.imag / fixes["ellipse_minor"]) < 1
    return {
        "fixes": len(fixes),
        "median error, m": np.median(np.hypot(dx, dy)),
        "median half-axis, m": fixes["ellipse_major"].median(),
        "inside the 95 % ellipse": inside[fixes["ellipse_major"].notna()].mean(),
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


def beacons(folder):
    bearings = pd.read_csv(folder / "roh.csv")
    for count, chosen, repeats in (
        (4, "sensor_x >= 0", 1),
        (4, "sensor_x >= 0", 10),
        (4, "sensor_x >= 0", 200),
        (3, "sensor_x + sensor_y < 12", 10),
        (2, "sensor_y == 0", 10),
    ):
        fixes = pathline.fuse(bearings.assign(frame=bearings["frame"] // repeats).query(chosen))
        truth = np.array([tag.split("_") for tag in fixes["tag"]], float)
        yield {"beacons": count, "repeats": repeats} | judged(fixes, truth)


def hares(folder):
    def read(path):
        table = pd.read_csv(path, encoding="latin-1").rename(columns={"Collar": "Frequency"})
        table["tag"] = table["Date"] + " " + table["Frequency"].astype(str)
        return table.rename(columns={"Easting": "sensor_x", "Northing": "sensor_y", "Azimuth": "azimuth"})

    truth = read(folder / "ErrorTrials_trueLocs.csv").drop_duplicates("tag").set_index("tag")
    truth = truth[["sensor_x", "sensor_y"]].set_axis(["known_x", "known_y"], axis=1)
    bearings = pd.concat(map(read, sorted(folder.glob("*_ErrorReduction.csv"))))
    columns = ["tag", "Observer", "sensor_x", "sensor_y", "azimuth"]
    bearings = bearings.loc[bearings["tag"].isin(truth.index), columns].dropna()
    held_out = []
    for fold in range(5):
        unknown = truth.index[fold::5]
        fixes = pathline.fuse(bearings.join(truth.drop(unknown), on="tag"))
        held_out.append(fixes[fixes["tag"].isin(unknown)])
    for name, fixes in {
        "nothing": pathline.fuse(bearings),
        f"a noise of {TRIAL_NOISE:.0f}°": pathline.fuse(
            bearings, Rig((Bearing("observer", noise=TRIAL_NOISE),))
        ),
        "the places of four fifths of the others": pd.concat(held_out),
    }.items():
        yield {"told": name} | judged(fixes, truth.loc[fixes["tag"]].to_numpy())


if __name__ == "__main__":
    logging.getLogger("pathline").setLevel(logging.ERROR)
    if data := data_folder():
        for rows, name in ((lenth, "bearings_lenth"), (beacons, "bearings_roh"), (hares, "bearings_hare")):
            print_table(list(rows(data / name)))
