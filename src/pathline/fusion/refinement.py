"""Pointing errors, from the residuals of confident matches: a small bundle adjustment."""

from dataclasses import replace

import numpy as np

from pathline.fusion.intersect import Beams, Fits, residuals
from pathline.sensors.rig import Rig

# A priori a turn shifts the sightings by about this many standard deviations. That settles the turns
# which would only move the whole scene.
PRIOR_SHIFT = 3.0


def pointing_errors(frames: list[tuple[Beams, Fits]], rig: Rig) -> np.ndarray:
    """The turn (sensors, 3), in degrees, that best explains the residuals; the points are eliminated."""
    count = 3 * len(rig.sensors)
    normal, pull, prior = np.zeros((count, count)), np.zeros(count), np.zeros(count)
    for beams, fits in frames:
        owner, rows, value, gradient = residuals(beams, fits)
        sensor, shift = beams.sightings.sensor[rows], np.zeros((len(rows), 2, 3))
        for number in np.unique(sensor):
            own, block = sensor == number, slice(3 * number, 3 * number + 3)
            shift[own] = rig.sensors[number].pointing(beams.sightings.measured[rows[own]])
            shift[own] /= beams.noise[rows[own], :, None]
            square = np.einsum("nki,nkj->ij", shift[own], shift[own])
            normal[block, block] += square
            prior[block] = np.maximum(prior[block], np.diag(square) / own.sum() / PRIOR_SHIFT**2)
            pull[block] += np.einsum("nki,nk->i", shift[own], value[own])
        coupling = np.zeros((*fits.members.shape, 3, 3))
        coupling[owner, sensor] = shift.transpose(0, 2, 1) @ gradient
        coupling = coupling.reshape(len(fits.point), count, 3)
        normal -= np.einsum("nik,njk->ij", coupling @ fits.matrices(), coupling)
    return -np.linalg.solve(normal + np.diag(np.where(prior > 0, prior, 1)), pull).reshape(-1, 3)


def turned(rig: Rig, turns: np.ndarray) -> Rig:
    """The rig with each sensor turned."""
    return replace(rig, sensors=tuple(s.turned(turn) for s, turn in zip(rig.sensors, turns, strict=True)))
