"""A scanning antenna against a bank of fixed beams, one correlator a beam.

Klein, "Sensor and Data Fusion", 10.2.1. Two beams cross at a ghost as readily as at a source, but
only at a source do they carry the same waveform. Angles are degrees clockwise from north.
"""

from typing import NamedTuple

import numpy as np

from pathline.kalman.gaussian import Gaussian
from pathline.kalman.least_squares import fit
from pathline.sensors.bearing import Bearing, wrapped
from pathline.waveforms.grouping import CLOSURE_ERRORS, Tdoa
from pathline.waveforms.location import FINEST, Fix

# A source is heard up to this many beamwidths from a beam's axis.
BEAM_REACH = 2.0
# The two angles and the delay have one degree of freedom to spare; this is 4 standard errors of it.
WORST_CHI_SQUARED = 16.0


class Antennas(NamedTuple):
    """Each channel's place (n, 2), azimuth at time 0, half-power beamwidth and degrees a second."""

    positions: np.ndarray
    azimuths: np.ndarray
    widths: np.ndarray
    rates: np.ndarray

    @property
    def scanner(self) -> int:
        return int(np.flatnonzero(self.rates)[0])

    @property
    def dwell(self) -> float:
        """Return the seconds for which the scanning beam rests on a source."""
        return float(self.widths[self.scanner] / abs(self.rates[self.scanner]))


class Crossing(NamedTuple):
    """A source in one sweep: when the scanner passed it, its place, and its strongest detection."""

    time: float
    fix: Fix
    tdoa: Tdoa


def law_of_sines(first: np.ndarray, second: np.ndarray, azimuth: float, other: float) -> np.ndarray | None:
    """Tell where the bearings from two stations cross, or None if they part."""
    base = second - first
    base_azimuth = np.arctan2(base[0], base[1])
    azimuth, other = np.radians([azimuth, other])
    apex = np.sin(azimuth - other)
    # Each range is to the sine of the angle opposite it as the baseline is to the sine at the source.
    sines = np.sin(base_azimuth - np.array([other, azimuth]))
    if (sines * apex <= 0).any():
        return None
    return first + np.linalg.norm(base) * sines[0] / apex * np.array([np.sin(azimuth), np.cos(azimuth)])


def crossings(times: np.ndarray, detections: list[Tdoa], antennas: Antennas, speed: float) -> list[Crossing]:
    """Find the sources, in order of time, from detections between the scanner (first) and the beams.

    `times` are the middles of the detections' windows. A source shows in neighbouring windows and
    beams at one delay; the centroid of its power there gives both angles.
    """
    scanner = antennas.scanner
    delays, errors, widths, powers = (
        np.array([getattr(tdoa, name) for tdoa in detections])
        for name in ("delay", "delay_error", "delay_width", "power")
    )
    beams = np.array([tdoa.second for tdoa in detections], int)
    # The delay's correction to the angle: what is correlated met the scanner half the delay earlier.
    passed = times - delays / 2
    free = np.ones(len(detections), bool)
    found = []
    for seed in np.argsort(-powers, kind="stable"):
        if not free[seed]:
            continue
        same = free & (np.abs(delays - delays[seed]) < np.maximum(widths[seed], CLOSURE_ERRORS * errors))
        same &= np.abs(passed - passed[seed]) < BEAM_REACH * antennas.dwell
        free &= ~same
        off_axis = wrapped(antennas.azimuths[beams] - antennas.azimuths[beams[seed]])
        same &= np.abs(off_axis) < BEAM_REACH * antennas.widths[beams[seed]]
        time = np.average(passed[same], weights=powers[same] ** 2)
        angles = np.array([
            antennas.azimuths[scanner] + antennas.rates[scanner] * time,
            antennas.azimuths[beams[seed]] + np.average(off_axis[same], weights=powers[same] ** 2),
        ])  # fmt: skip
        if fix := _located(angles, detections[seed], antennas, speed):
            found.append(Crossing(float(time), fix, detections[seed]))
    return sorted(found, key=lambda crossing: crossing.time)


def _located(angles: np.ndarray, tdoa: Tdoa, antennas: Antennas, speed: float) -> Fix | None:
    """Place a source by the law of sines, and move it onto the hyperbola of its delay, which is sharper."""
    stations = antennas.positions[[tdoa.first, tdoa.second]]
    start = law_of_sines(stations[0], stations[1], angles[0], angles[1])
    if start is None:
        return None
    scale = float(np.linalg.norm(stations[1] - stations[0]))
    # Nothing is assumed of the beams' shapes: the source is anywhere within their widths.
    angle_errors = antennas.widths[[tdoa.first, tdoa.second]] / np.sqrt(12)
    path_error = speed * max(tdoa.delay_error, FINEST * tdoa.delay_width)

    def residuals(scaled: np.ndarray) -> np.ndarray:
        offsets = (start + scale * scaled)[:, None] - stations
        seen = Bearing("", np.zeros(3)).project(np.pad(offsets.reshape(-1, 2), ((0, 0), (0, 1))))[:, 0]
        longer = np.diff(np.linalg.norm(offsets, axis=-1)) - speed * tdoa.delay
        return np.hstack([wrapped(seen.reshape(-1, 2) - angles) / angle_errors, longer / path_error])

    best = fit(residuals, np.zeros(2))
    if best.chi_squared > WORST_CHI_SQUARED:
        return None
    return Fix(Gaussian(start + scale * best.mean, scale**2 * best.covariance), False, 2)
