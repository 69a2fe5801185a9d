"""Bearings so close that a station reports them as one, which must then serve several points.

Klein's eqs. 10-5 to 10-7 use each sighting once. Here a station of resolution r also offers copies of each
sighting. A second source gives no sighting of its own if it lies within r of the first, and the one that
they share then lies between them. So a copy has the added error r / sqrt(12). Where a sighting brings the
factor p / lambda into a tuple's likelihood ratio, a copy brings the size of the window in which sources
merge.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from pathline.fusion.sightings import Sightings
from pathline.sensors.bearing import Bearing

COPIES = 2  # so a sighting serves up to three points
LABELLINGS = 2 * COPIES  # of one merged pair: either source may hold the sighting, and the other any copy
SHARED = 0.25  # about this share of the sightings are merged ones, and have a copy's error
COARSEST = 10.0  # times the noise; sightings that keep farther apart do so because their sources do
RING = 3.0  # the pairs between r and this many r tell how many to expect within r
EXPECTED = 10.0  # pairs that should lie within r, before their absence shows a resolution
PRESENT = 0.1  # the share of those that may be there all the same
MOST_SIGHTINGS = 20_000


def resolution_of(sightings: Sightings, noise: np.ndarray) -> np.ndarray:
    """Find the angle within which each bearing sensor never has two sightings, though it should; or 0."""
    resolution = np.zeros(len(noise))
    for number, sensor, rows in sightings.by_sensor():
        if not isinstance(sensor, Bearing):
            continue
        measured, frame = sightings.measured[rows[:MOST_SIGHTINGS]], sightings.frame[rows[:MOST_SIGHTINGS]]
        sky = np.degrees(sensor.rays(measured, np.zeros(3), np.zeros(3)).direction)
        reach, axes = COARSEST * noise[number], 1 if np.isnan(measured).any() else 2
        tree = KDTree(np.column_stack([sky, 2 * RING * reach * np.unique(frame, return_inverse=True)[1]]))
        pairs = tree.query_pairs(RING * reach, output_type="ndarray")
        gaps = np.sort(np.linalg.norm(sky[pairs[:, 0]] - sky[pairs[:, 1]], axis=1))
        within = np.arange(len(gaps))
        expected = (gaps.searchsorted(RING * gaps) - within) / (RING**axes - 1)
        hole = (gaps < reach) & (expected > EXPECTED) & (within <= PRESENT * expected)
        if hole.any():
            resolution[number] = gaps[np.argmax(np.where(hole, expected - within / PRESENT, -np.inf))]
    return resolution


def with_copies(sightings: Sightings, resolution: np.ndarray) -> Sightings:
    """Follow each sighting by its copies, if its sensor has a resolution."""
    if not resolution.any():
        return sightings
    rows = np.repeat(np.arange(len(sightings)), 1 + COPIES * (resolution[sightings.sensor] > 0))
    every, copy = sightings.take(rows), np.append(False, np.diff(rows) == 0)
    added = np.where(copy, 1, np.sqrt(SHARED)) * resolution[every.sensor] / np.sqrt(12)
    return replace(every, error=np.hypot(every.error, added[:, None]), copy=copy)


def originals(sightings: Sightings) -> np.ndarray:
    """Return the row that each row is a copy of, or its own; and -1 for the row -1."""
    return np.append(np.maximum.accumulate(np.arange(len(sightings)) * ~sightings.copy), -1)


def log_window(resolution: float, axes: np.ndarray) -> np.ndarray:
    """Compute a copy's log factor, in a sighting of one angle or two. The labellings share it."""
    return np.log(np.where(axes == 1, 2 * resolution, np.pi * resolution**2) / LABELLINGS)
