"""The offsets in time between the cameras that filmed a wand.

Two cameras' pixels of one instant obey one fundamental matrix. The offset is that at which they do so best.
"""

import numpy as np
from scipy import optimize

from pathline.calibration.epipolar import PLENTY, epipolar_errors

REACH = 30  # frames each way, in which an offset is sought
MOST_POINTS = 200  # on which the offsets are compared
CLEARLY = 0.7  # of the misfit with no offset, for an offset to be believed
FINER = 0.9  # of the misfit at a whole number of frames, for a fraction to be believed
NODES = (-1, 0, 1, 2)  # the frames through which a cubic is laid


def _weights(t: np.ndarray | float) -> np.ndarray:
    """Give Lagrange's weight of each of the nodes, at t."""
    return np.array([np.prod([(t - k) / (node - k) for k in NODES if k != node], axis=0) for node in NODES])


def resampled(frames: np.ndarray, pixels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Interpolate one point's pixels at the `wanted` frames, by cubics; NaN where a neighbour is missing."""
    whole = np.floor(wanted).astype(np.int64)
    result, t, order = np.zeros((len(wanted), 2)), wanted - whole, np.argsort(frames)
    if not len(frames):
        return result * np.nan
    for node, weight in zip(NODES, _weights(t), strict=True):
        at = order[np.searchsorted(frames, whole + node, sorter=order).clip(max=len(frames) - 1)]
        values = np.where((frames[at] == whole + node)[:, None], pixels[at], np.nan)
        result += np.where(weight[:, None] == 0, 0, weight[:, None] * values)
    return result


def in_step(
    sensor: np.ndarray, frame: np.ndarray, end: np.ndarray, pixels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move the sightings to the first camera's instants. Return their pixels, or NaN, and the offsets."""
    pixels, offsets, marks = pixels.copy(), np.zeros(sensor.max() + 1), 2 * frame + (end > 0)
    placed, rest = [0], list(range(1, len(offsets)))

    def shared(pair: tuple[int, int]) -> int:
        return len(np.intersect1d(*(marks[sensor == number] for number in pair)))

    def later(number: int, rows: np.ndarray, offset: float) -> np.ndarray:
        """Give this camera's pixels of the ends in these rows, so many frames later."""
        found = np.empty((len(rows), 2))
        for side in (-1, 1):
            own, wanted = (sensor == number) & (end == side), end[rows] == side
            found[wanted] = resampled(frame[own], pixels[own], frame[rows[wanted]] + offset)
        return found

    def offset_of(known: int, number: int) -> float:
        rows = np.flatnonzero(
            (sensor == known) & np.isfinite(pixels[:, 0]) & np.isin(marks, marks[sensor == number])
        )
        rows = rows[:: 1 + len(rows) // MOST_POINTS]

        def misfit(offset: float) -> float:
            other = later(number, rows, offset)
            both = np.isfinite(other[:, 0])
            if both.sum() < max(PLENTY, len(rows) / 2):
                return 1.0
            errors = np.sort(epipolar_errors(pixels[rows[both]], other[both]))
            noise = np.sqrt((1 + np.sum(_weights(offset % 1) ** 2)) / 2)  # interpolation smooths it
            return float(errors[: len(errors) * 4 // 5].mean() / noise)

        whole = min(range(-REACH, REACH + 1), key=misfit)
        fine = optimize.minimize_scalar(misfit, bounds=(whole - 1, whole + 1), options={"xatol": 0.02})
        best = fine.x if fine.fun < FINER * misfit(whole) else whole
        return float(best) if misfit(best) < CLEARLY * misfit(0) else 0.0

    while rest:
        known, number = max(((one, other) for one in placed for other in rest), key=shared)
        if offset := offset_of(known, number):
            rows = np.flatnonzero(sensor == number)
            pixels[rows], offsets[number] = later(number, rows, offset), offset
        placed.append(rest.pop(rest.index(number)))
    return pixels, offsets
