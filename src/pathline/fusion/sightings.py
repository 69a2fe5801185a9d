"""A table of sightings, checked against its rig and held as arrays."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.sensors.bearing import Bearing
from pathline.sensors.camera import Camera
from pathline.sensors.rays import Rays, dot
from pathline.sensors.rig import Rig, Sensor

PLACE = ["sensor_x", "sensor_y", "sensor_z"]
CROSSINGS = 5000  # random pairs of rays from which a missing volume is guessed
SAME_PLACE = 1e-9  # of the coordinates' size


@dataclass(frozen=True)
class Sightings:
    """Sightings in order of frame, then sensor. `measured` is (x, y) or (azimuth, elevation or NaN)."""

    rig: Rig
    row: np.ndarray  # in the user's table
    frame: np.ndarray
    sensor: np.ndarray
    measured: np.ndarray
    error: np.ndarray  # (n, 2), the table's own standard errors, or 0
    at: np.ndarray  # (n, 3), the sensor's position
    copy: np.ndarray  # whether the row repeats the one before it, for a source that was not resolved

    def __len__(self) -> int:
        return len(self.row)

    def take(self, rows: np.ndarray | slice) -> "Sightings":
        """Take some of the rows."""
        return Sightings(self.rig, *(array[rows] for name, array in vars(self).items() if name != "rig"))

    def frames(self) -> list[slice]:
        """Return the rows of each frame."""
        edges = [0, *(np.flatnonzero(np.diff(self.frame)) + 1).tolist(), len(self)]
        return [slice(*pair) for pair in pairwise(edges)]

    def by_sensor(self) -> Iterator[tuple[int, Sensor, np.ndarray]]:
        """Yield each sensor that has rows here: its number, itself and the rows."""
        for number, sensor in enumerate(self.rig.sensors):
            if len(rows := np.flatnonzero(self.sensor == number)):
                yield number, sensor, rows

    @property
    def volume(self) -> np.ndarray:
        """Return the rig's volume, which `bounded` supplies where the file gave none."""
        assert self.rig.volume is not None
        return self.rig.volume

    def rays(self) -> Rays:
        """Compute the ray of each row."""
        rays = Rays(*(np.empty((len(self), *shape)) for shape in [(3,), (3,), (2, 3), (2, 2), ()]))
        volume = np.zeros((3, 2)) if self.rig.volume is None else self.rig.volume
        focus = np.append(volume.mean(axis=1), 0)[:3]
        for _, sensor, numbers in self.by_sensor():
            rows = slice(numbers[0], numbers[-1] + 1) if numbers[-1] - numbers[0] < len(numbers) else numbers
            for whole, part in zip(rays, sensor.rays(self.measured[rows], focus, self.at[rows]), strict=True):
                whole[rows] = part
        return rays

    def axes(self) -> int:
        """Return 2 if everything lies in a plane, and otherwise 3."""
        return 2 if np.isnan(self.measured[:, 1]).all() else 3


def sightings_of(table: pd.DataFrame, rig: Rig) -> Sightings:
    """Check the table's rows, and return them as sightings of the rig's sensors."""
    sensor = _sensor_numbers(table, rig)
    measured, error, at = np.zeros((len(table), 2)), np.zeros((len(table), 2)), np.zeros((len(table), 3))
    for number, each in enumerate(rig.sensors):
        if len(rows := np.flatnonzero(sensor == number)):
            part = table.iloc[rows]
            names = ["x", "y"] if isinstance(each, Camera) else ["azimuth", "elevation"]
            measured[rows] = _columns(part, names, 2 if isinstance(each, Camera) else 1, each)
            error[rows] = np.nan_to_num(
                _columns(part, [f"{name}_error" for name in names], 0, each), posinf=0
            )
            at[rows] = _positions(part, each)
            if isinstance(each, Bearing):
                measured[rows, 0] %= 360
            if isinstance(each, Bearing) and (np.abs(measured[rows, 1]) > 90).any():
                raise PathlineError(f"sensor {each.name} has elevations beyond 90 degrees; correct them.")
    if rig.volume is not None and len(rig.volume) == 2:
        measured[:, 1] = np.nan
    frame = table["frame"].to_numpy(np.int64) if "frame" in table else np.zeros(len(table), np.int64)
    sightings = Sightings(
        rig, np.arange(len(table)), frame, sensor, measured, error, at, np.zeros(len(at), bool)
    )
    if sightings.axes() == 2:
        at[:, 2] = 0
    if len(table) and np.ptp(at, axis=0).max() <= SAME_PLACE * np.abs(at).max() and not _refracted(rig):
        raise PathlineError(
            "all the sightings were made from one place; a position needs sensors that stand apart."
        )
    return sightings.take(np.lexsort((sensor, frame)))


def _refracted(rig: Rig) -> bool:
    return any(isinstance(sensor, Camera) and sensor.walls for sensor in rig.sensors)


def _sensor_numbers(table: pd.DataFrame, rig: Rig) -> np.ndarray:
    codes, names = pd.factorize(table["sensor"])
    if (codes < 0).any():
        raise PathlineError(f"row {codes.argmin() + 1} has no sensor; add its name.")
    known = {sensor.name: number for number, sensor in enumerate(rig.sensors)}
    numbers = np.full(len(table), -1)
    for code, name in enumerate(str(name).strip() for name in names):
        views = [s for s in rig.sensors if isinstance(s, Camera) and s.picture == name]
        if name not in known and not views:
            raise PathlineError(
                f"the sensor {name!r} is not in the rig, which has {', '.join(known)}; rename one."
            )
        rows = np.flatnonzero(codes == code)
        numbers[rows] = known[name] if name in known else _nearest_view(table.iloc[rows], views, known)
    return numbers


def _nearest_view(table: pd.DataFrame, views: list[Camera], known: dict[str, int]) -> np.ndarray:
    pixels = _columns(table, ["x", "y"], 2, views[0])
    outside = [np.abs(pixels - np.clip(pixels, *view.bounds.T)).sum(axis=1) for view in views]
    return np.array([known[view.name] for view in views])[np.argmin(outside, axis=0)]


def _columns(table: pd.DataFrame, names: list[str], needed: int, sensor: Sensor) -> np.ndarray:
    """Read the columns as floats, NaN where absent. The first `needed` of them must be complete."""
    values = np.full((len(table), len(names)), np.nan)
    for k, name in enumerate(names):
        if name in table:
            values[:, k] = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
            cells = table[name][np.isnan(values[:, k])].dropna()
            if word := next((text for cell in cells if (text := str(cell).strip())), None):
                raise PathlineError(f"{name} is {word!r} for the sensor {sensor.name}; give a number.")
        if k < needed and not np.isfinite(values[:, k]).all():
            raise PathlineError(
                f"the sensor {sensor.name} needs a number for {name} in each of its rows; add it."
            )
    return values


def _positions(table: pd.DataFrame, sensor: Sensor) -> np.ndarray:
    if sensor.position is not None:
        given = _columns(table, PLACE, 0, sensor)
        return np.where(np.isfinite(given), given, sensor.position)
    names = list("xyz") if "x" in table and PLACE[0] not in table else PLACE
    return np.nan_to_num(_columns(table, names, 2, sensor))


def bounded(sightings: Sightings) -> Sightings:
    """Give the sightings' rig a volume of the right dimension, which is guessed if need be."""
    volume = _guessed_volume(sightings) if sightings.rig.volume is None else sightings.rig.volume
    return replace(sightings, rig=replace(sightings.rig, volume=volume[: sightings.axes()]))


def _guessed_volume(sightings: Sightings) -> np.ndarray:
    """Guess a generous box around the places where rays of different sensors pass closest."""
    rows = np.random.default_rng(0).integers(0, len(sightings), 2 * CROSSINGS)
    origin, direction = (array.reshape(2, -1, 3) for array in sightings.take(rows).rays()[:2])
    base, cosine = origin[1] - origin[0], dot(*direction)
    with np.errstate(divide="ignore", invalid="ignore"):
        along = dot(base, direction)
        depth = np.array([along[0] - cosine * along[1], cosine * along[0] - along[1]]) / (1 - cosine**2)
    ahead = (depth > 0).all(axis=0) & np.isfinite(depth).all(axis=0) & (np.abs(cosine) < 1 - SAME_PLACE)
    if not ahead.any():
        raise PathlineError("no rays cross in front of their sensors; check the rig, and give it a volume.")
    points = (origin[:, ahead] + depth[:, ahead, None] * direction[:, ahead]).reshape(-1, 3)
    low, high = np.quantile(points, [0.01, 0.99], axis=0)
    margin = 0.1 * max((high - low).max(), 0.1 * np.median(depth[:, ahead]))
    return np.column_stack([low - margin, high + margin])
