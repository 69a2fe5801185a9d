"""Rigs, and what their sensors would report of known points."""

import numpy as np
import pandas as pd

from pathline.sensors.bearing import wrapped
from pathline.sensors.camera import Camera
from pathline.sensors.lens import Lens
from pathline.sensors.rays import unit
from pathline.sensors.rig import Rig


def aimed(name: str, position: np.ndarray, target: np.ndarray, focal: float, side: int = 1024) -> Camera:
    """Make a pinhole camera that looks at the target, with z up. `focal` is in pixels."""
    forward = unit(np.asarray(target, float) - position)
    right = unit(np.cross(forward, [0, 0, 1]))
    lens = Lens(np.array([[focal, 0, (side - 1) / 2], [0, focal, (side - 1) / 2], [0, 0, 1]]))
    return Camera(
        name,
        (side, side),
        lens,
        np.array([right, np.cross(forward, right), forward]),
        np.asarray(position, float),
    )


def camera_arc(cameras: int, side: int = 1024, cube: float = 100.0) -> Rig:
    """Place cameras on a quarter circle, high and low by turns, so that each sees a cube from 0 to `cube`."""
    centre, sensors = np.full(3, cube / 2), []
    for number, angle in enumerate(np.linspace(-np.pi / 4, np.pi / 4, cameras)):
        away = unit(np.array([np.sin(angle), -np.cos(angle), 0.3 * (-1) ** number]))
        sensors.append(aimed(f"cam{number + 1}", centre + 4 * cube * away, centre, 2.3 * side, side))
    return Rig(tuple(sensors), np.array([[0, cube]] * 3))


def sighted(
    truth: pd.DataFrame,
    rig: Rig,
    rng: np.random.Generator,
    noise: float = 0.2,
    missed: float = 0.03,
    clutter: float = 0.03,
) -> pd.DataFrame:
    """Simulate sightings of a table of frame, x, y, [z]. `source` is each one's row of the truth, or -1.

    `noise` is in each sensor's units. Without z, bearing sensors give azimuths alone.
    """
    points, tables = truth.reindex(columns=list("xyz"), fill_value=0.0).to_numpy(float), []
    for sensor in rig.sensors:
        seen = sensor.project(points)
        bounds = sensor.bounds if isinstance(sensor, Camera) else np.quantile(seen, [0, 1], axis=0).T
        inside = ((seen >= bounds[:, 0]) & (seen <= bounds[:, 1])).all(axis=1)
        rows, false = np.flatnonzero(inside & (rng.random(len(seen)) >= missed)), int(clutter * len(seen))
        measured = np.vstack(
            [rng.normal(seen[rows], noise), rng.uniform(bounds[:, 0], bounds[:, 1], (false, 2))]
        )
        table = pd.DataFrame(
            measured, columns=["x", "y"] if isinstance(sensor, Camera) else ["azimuth", "elevation"]
        )
        table.insert(
            0, "frame", np.concatenate([truth["frame"].to_numpy()[rows], rng.choice(truth["frame"], false)])
        )
        table.insert(0, "sensor", sensor.name)
        table["source"] = np.concatenate([rows, np.full(false, -1)])
        tables.append(table.iloc[rng.permutation(len(table))])
    sightings = pd.concat(tables, ignore_index=True)
    return sightings if "z" in truth else sightings.drop(columns="elevation")


def merged(bearings: pd.DataFrame, resolution: float) -> pd.DataFrame:
    """Merge each run of azimuths that are closer than the resolution into its mean, as a station would."""
    ordered = bearings.assign(azimuth=wrapped(bearings["azimuth"].to_numpy()))
    ordered = ordered.sort_values(["sensor", "frame", "azimuth"], ignore_index=True)
    run = (~ordered["azimuth"].diff().between(0, resolution)).cumsum().rename("run")
    return ordered.groupby(["sensor", "frame", run])["azimuth"].mean().reset_index().drop(columns="run")
