"""Whether the sensors are in step: rays of one instant agree in hinge angle, and those of two do not."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from pathline.fusion.sightings import Sightings
from pathline.sensors.rays import dot, meeting_point, unit

LAGS = (-1, 1, -2, 2, -3, 3)  # frames
WINDOWS = 6  # runs of frames, from the first to the last
WINDOW_SIGHTINGS = 1500  # that a run should hold
WINDOW_FRAMES = (3, 60)  # the range of a run's length
TOLERANCES = 4.0 ** np.arange(-6, -1)  # of the hinge angles' spread, since the noise is not known
EVIDENCE = 5.0  # standard deviations by which a lag must give more pairs


class Lag(NamedTuple):
    """A finding that, around `frame`, the sensor's frame n + lag shows what the reference's frame n does."""

    sensor: str
    reference: str
    lag: int
    frame: int


def windows(frames: np.ndarray, sightings: int) -> list[np.ndarray]:
    """Choose the runs of frames to look at, given the frames' numbers and the count of all sightings."""
    length = int(np.clip(WINDOW_SIGHTINGS * len(frames) / max(sightings, 1), *WINDOW_FRAMES))
    starts = np.linspace(0, max(len(frames) - length, 0), WINDOWS).astype(int)
    return [frames[start : start + length] for start in np.unique(starts)]


def frames_needed(runs: list[np.ndarray]) -> np.ndarray:
    """Return the frames that `lags` reads for these runs."""
    return np.unique(np.concatenate(runs)[:, None] + [0, *LAGS])


def lags(sightings: Sightings, runs: list[np.ndarray]) -> list[Lag]:
    """Find each sensor that is out of step with the first, and the earliest run that shows it."""
    sightings = sightings.take(np.isin(sightings.frame, frames_needed(runs)))
    rays, sensors, found = sightings.rays(), [], []
    depth = dot(np.append(sightings.volume.mean(axis=1), 0)[:3] - rays.origin, rays.direction)
    points = rays.origin + np.abs(depth)[:, None] * rays.direction
    for _, sensor, rows in sightings.by_sensor():
        rows = rows[np.isfinite(points[rows, 0] + sightings.measured[rows, 1])]
        if len(rows) > 1 and not np.ptp(sightings.at[rows], axis=0).any():
            apex = meeting_point(rays.origin[rows], rays.direction[rows])
            sensors.append((sensor.name, apex, sightings.frame[rows], points[rows]))
    for name, apex, frame, own in sensors[1:]:
        reference, first_apex, first_frame, first = sensors[0]
        first_angles, angles = _hinge_angles(first_apex, apex, first, own)
        pairs = _pair_counter(first_frame, first_angles, frame, angles)
        for run in runs:
            if lag := _best_lag(pairs, np.unique(frame), run):
                found.append(Lag(name, reference, lag, int(run[len(run) // 2])))
                break
    return found


def _hinge_angles(start: np.ndarray, end: np.ndarray, *points: np.ndarray) -> list[np.ndarray]:
    """Compute the angles of each set of points about the line from start to end."""
    hinge = unit(end - start + 1e-100)
    across = unit(np.cross(hinge, points[0].mean(axis=0) - start) + 1e-100)
    return [np.arctan2((own - start) @ across, (own - start) @ np.cross(across, hinge)) for own in points]


def _pair_counter(
    first_frame: np.ndarray, first: np.ndarray, frame: np.ndarray, angle: np.ndarray
) -> Callable[[int, int], np.ndarray]:
    """Make a function of a frame and a lag that counts the pairs within 1 and 3 times each tolerance."""
    bands = np.multiply.outer([1, 3], TOLERANCES * first.std())[..., None]

    @cache
    def pairs(number: int, lag: int) -> np.ndarray:
        wanted, keys = np.sort(first[first_frame == number]), np.sort(angle[frame == number + lag])
        # Of sorted values, `interp` finds the ranks in a fraction of the time of `searchsorted`.
        low, high = np.interp([wanted - bands, wanted + bands], keys, 1 + np.arange(len(keys)), 0).astype(int)
        return (high - low).sum(axis=2)

    return pairs


def _best_lag(pairs: Callable[[int, int], np.ndarray], frames: np.ndarray, run: np.ndarray) -> int:
    """Find the lag at which clearly more pairs agree than at none, or 0.

    Pairs that agree by chance are as many in the bands on each side of the tolerance, and are taken off.
    """
    evidence, none = [], np.zeros((2, len(TOLERANCES)), int)
    for lag in LAGS:
        numbers = run[np.isin(run, frames) & np.isin(run + lag, frames)]
        counts = [sum((pairs(number, shift) for number in numbers), none) for shift in (0, lag)]
        within, beside = np.array(counts)[:, 0], np.diff(counts, axis=1)[:, 0]
        gained = np.diff(within - beside / 2, axis=0)[0] / np.sqrt((within + beside / 4).sum(axis=0) + 1)
        evidence.append(gained.max() + min(gained.min(), 0))
    return LAGS[int(np.argmax(evidence))] if max(evidence) > EVIDENCE else 0
