"""The bearings that one moving observer takes of one source."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pathline.sensors.bearing import Bearing


def course(
    times: np.ndarray,
    start: Sequence[float],
    velocity: Sequence[float],
    turns: Sequence[tuple[float, float, float]] = (),
) -> np.ndarray:
    """Return the positions along a path at constant speed. A turn is (start, duration, degrees clockwise)."""
    middles = (times[1:] + times[:-1]) / 2
    heading = np.zeros(len(middles))
    for begin, duration, degrees in turns:
        heading += np.radians(degrees) * np.clip((middles - begin) / duration, 0, 1)
    level = complex(*velocity[:2]) * np.exp(-1j * heading)
    velocities = np.column_stack([level.real, level.imag, *(np.full(len(middles), v) for v in velocity[2:])])
    steps = np.vstack([np.zeros(len(start)), velocities * np.diff(times)[:, None]])
    return np.asarray(start) + np.cumsum(steps, axis=0)


def true_angles(observer: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Return the source's azimuths from the observer, and in space its elevations, in degrees."""
    dimensions = observer.shape[1]
    offsets = np.pad(source - observer, ((0, 0), (0, 3 - dimensions)))
    return Bearing("observer", np.zeros(3)).project(offsets)[:, : dimensions - 1]


def take_bearings(
    rng: np.random.Generator, times: np.ndarray, observer: np.ndarray, source: np.ndarray, noise: float
) -> pd.DataFrame:
    """Simulate the table that `ranging` reads, with Gaussian noise of `noise` degrees."""
    angles = true_angles(observer, source)
    angles += rng.normal(0, noise, angles.shape)
    angles[:, 0] %= 360
    names = ["time", *"xyz"[: observer.shape[1]], *["azimuth", "elevation"][: angles.shape[1]]]
    return pd.DataFrame(np.column_stack([times, observer, angles]), columns=names)


def range_bound(times: np.ndarray, observer: np.ndarray, source: np.ndarray, noise: float) -> float:
    """Compute the Cramér-Rao bound on the last range of a source at constant velocity."""
    dimensions = observer.shape[1]
    sight = source[-1] - observer[-1]
    step = 1e-6 * np.linalg.norm(sight)
    back = (times - times[-1]) / (times[-1] - times[0])
    slopes = [
        (true_angles(observer, source + step * lever[:, None] * axis) - true_angles(observer, source) + 180)
        % 360
        - 180
        for lever in (np.ones(len(times)), back)
        for axis in np.eye(dimensions)
    ]
    design = np.reshape(slopes, (2 * dimensions, -1)) / (step * noise)
    covariance = np.linalg.inv(design @ design.T)[:dimensions, :dimensions]
    return float(np.sqrt(sight @ covariance @ sight / (sight @ sight)))
