"""One sensor's own tracks of angles or pixels (Klein, 10.4): Kalman filter, auction, n-of-m confirmation."""

from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from pathline.assignment.auction import auction
from pathline.kalman.gaussian import Gaussian, predict, update
from pathline.kalman.robust import MAD_TO_SIGMA
from pathline.sensors.bearing import wrapped

HITS = 3  # sightings that confirm a track
SCANS = 4  # within which they must come
MOST_MISSES = 2  # scans in a row that a track outlives
GATE = 16.0  # the largest chi-squared of an innovation
NEAREST = 4  # sightings that a track bids for
LEARNING_SCANS = 8  # from which the speed and the process noise are learned
FIRST_PROCESS_NOISE = 0.3  # the change of speed in a scan, as a share of the speed, until it is learned
H = np.array([[1.0, 0]])


def angle_tracks(frame: np.ndarray, measured: np.ndarray, noise: float, circular: bool) -> np.ndarray:
    """Find each sighting's confirmed track, or -1. `frame` ascends, and `circular` marks azimuths."""
    measured = measured[:, : 1 if np.isnan(measured).any() else 2]
    scans = np.split(np.arange(len(frame)), np.flatnonzero(np.diff(frame)) + 1)
    if len(scans) < HITS:
        return np.full(len(frame), -1)
    # Time is in scans, at the sensor's usual interval.
    time = frame / np.median(np.diff([frame[rows[0]] for rows in scans]))
    early = scans[:LEARNING_SCANS]
    steps = [_tree(measured[b], circular).query(measured[a])[0] for a, b in pairwise(early)]
    speed = max(1.5 * np.median(np.concatenate(steps)), noise)
    innovations = _follow(time, measured, early, noise, speed, FIRST_PROCESS_NOISE * speed, circular)[1]
    # A steady filter's innovations have about 4 times the noise's variance plus twice the motion's.
    variance = (MAD_TO_SIGMA * np.median(np.abs(innovations))) ** 2 if len(innovations) else speed**2
    process_noise = np.sqrt(max(variance - 4 * noise**2, noise**2 / 4) / 2)
    track = _follow(time, measured, scans, noise, speed, process_noise, circular)[0]
    order = np.argsort(track, kind="stable")
    first, last = order[: 1 - HITS], order[HITS - 1 :]
    confirmed = track[first][(track[first] == track[last]) & (time[last] - time[first] < SCANS - 0.5)]
    return np.where(np.isin(track, confirmed), track, -1)


def _tree(places: np.ndarray, circular: bool) -> KDTree:
    if not circular:
        return KDTree(places)
    return KDTree(
        np.column_stack([places[:, 0] % 360 % 360, places[:, 1:]]), boxsize=[360, 0][: places.shape[1]]
    )


def _follow(
    time: np.ndarray,
    measured: np.ndarray,
    scans: list[np.ndarray],
    noise: float,
    speed: float,
    process_noise: float,
    circular: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Find each sighting's track, named after its first row, and the innovations of established tracks.

    Each coordinate has its own filter of value and rate.
    """
    axes, track, innovations = measured.shape[1], np.arange(len(time)), [np.zeros(0)]
    belief = Gaussian(np.zeros((0, axes, 2)), np.zeros((0, axes, 2, 2)))
    last, hits, before = np.zeros(0, int), np.zeros(0, int), time[0]
    for rows in scans:
        now = time[rows[0]]
        alive, dt = now - time[last] < MOST_MISSES + 1.5, now - before
        Q = process_noise**2 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        belief = predict(Gaussian(*(part[alive] for part in belief)), np.array([[1, dt], [0, 1]]), Q)
        last, hits, before = last[alive], hits[alive], now
        who, which, residual = _associate(belief, measured[rows], noise, speed, circular)
        after = update(
            Gaussian(*(part[who] for part in belief)), residual[..., None], H, np.array([[noise**2]])
        )
        belief.mean[who], belief.covariance[who] = after.belief
        innovations.append(residual[hits[who] >= HITS].ravel())
        track[rows[which]], last[who], hits[who] = track[last[who]], rows[which], hits[who] + 1
        new = np.delete(rows, which)
        born = (
            np.stack([measured[new], 0 * measured[new]], axis=2),
            np.tile(np.diag([noise, speed]) ** 2, (len(new), axes, 1, 1)),
        )
        belief = Gaussian(*map(np.concatenate, zip(belief, born, strict=True)))
        last, hits = np.concatenate([last, new]), np.concatenate([hits, np.ones(len(new), int)])
    return track, np.concatenate(innovations)


def _associate(
    belief: Gaussian, seen: np.ndarray, noise: float, speed: float, circular: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Assign sightings to tracks, and give the residuals. The benefit is a log-likelihood ratio."""
    expected, variance, nearest = (
        belief.mean[..., 0],
        belief.covariance[..., 0, 0] + noise**2,
        min(NEAREST, len(seen)),
    )
    which = _tree(seen, circular).query(expected, nearest)[1].ravel()
    who = np.repeat(np.arange(len(expected)), nearest)
    residual = seen[which] - expected[who]
    if circular:
        residual[:, 0] = wrapped(residual[:, 0])
    chi_squared = (residual**2 / variance[who]).sum(axis=1)
    benefit = GATE - chi_squared - np.log(variance[who] / (speed**2 + 2 * noise**2)).sum(axis=1)
    won = auction(who, which, np.where(chi_squared < GATE, benefit, 0))
    return who[won], which[won], residual[won]
