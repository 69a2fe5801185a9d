"""Positions, velocities and accelerations given the whole of each track.

The filter's model ties each position to the three before it, so the posterior over a track's positions
has a banded precision matrix. One Cholesky factorisation gives what a Rauch-Tung-Striebel pass would.
Each step takes the filter's modes, averaged by their probabilities there, and may have any duration.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from pathline.compiled import lean_kernel
from pathline.linking.association.timeline import Events
from pathline.linking.learning.rates import LONGEST_GAP
from pathline.linking.learning.sampling import plain_paths
from pathline.linking.motion.filter import Motion, filter_paths
from pathline.linking.motion.paths import Paths
from pathline.linking.spots import Spots, durations

# The precision matrix has this many diagonals: each position is tied to the three before it.
BAND = 4
# Unseen frames added before each track, so that its start has a velocity and an acceleration.
BEFORE = 2
# Unseen frames added after each track, for the same reason.
AFTER = 1
# A repeated frame follows its original by this many steps.
INSTANT = 0.02
# Its spots have this many times the variance, since they say nothing new.
COPIED = 1e4


class Smoothed(NamedTuple):
    """One row for every frame of every track, gaps included."""

    row: np.ndarray  # the row of the paths at this frame, or the last before it
    since: np.ndarray  # frames since that row
    value: np.ndarray  # (3, n, axes): position counted from that row's, velocity, acceleration
    error: np.ndarray  # (3, n, axes) their standard errors


def retimed(spots: Spots, events: Events, timed: bool) -> Spots:
    """Give the spots the times that linking found for repeated and dropped frames. See `Model.timed`."""
    if timed and (events.duration == 1).all():
        return spots
    starts = spots[spots.first[:-1]]
    passed = durations(starts.time, starts.clock) if timed else durations(starts.evenly_timed().time, None)
    after = np.searchsorted(starts.time, events.time)
    known = (after > 0) & (after < len(passed))
    np.add.at(passed, after[known], events.duration[known] - 1)
    return replace(spots, clock=np.repeat(np.cumsum(passed.clip(INSTANT)), np.diff(spots.first)))


def smooth_tracks(
    spots: Spots, particle: np.ndarray, motion: Motion, typical: np.ndarray | None = None
) -> Smoothed:
    """Smooth the tracks that have a link. The spots are in time order, and `row` counts them.

    If these are only some of a table's tracks, give its `typical` errors, as for `Spots.excess`.
    """
    order = np.argsort(particle, kind="stable")
    begins = np.diff(particle[order], prepend=-1) != 0
    frames = np.rint(np.diff(spots.time[order], prepend=0)).clip(1, LONGEST_GAP + 1).astype(np.int64)
    row, since, value, error = smooth_paths(plain_paths(spots, order, begins, typical), motion, frames)
    linked = ~(begins & np.append(begins[1:], True))[row]
    return Smoothed(order[row[linked]], since[linked], value[:, linked], error[:, linked])


def smooth_paths(paths: Paths, motion: Motion, frames: np.ndarray) -> Smoothed:
    """Smooth every track. Each move spans so many `frames`, which share its time equally."""
    begins = paths.steps == 0
    room = np.where(begins, BEFORE + 1 + AFTER, frames)
    place = np.cumsum(room) - 1 - AFTER
    size = int(room.sum())
    # The row whose move covers each frame, and a rough step there; the solve is for what that leaves.
    cover = np.minimum(np.searchsorted(place, np.arange(size)), len(place) - 1)
    cover[-AFTER:] = 0  # like every other track, the last is followed by a beginning
    rough = np.where(begins[cover, None], 0, paths.move[cover] / room[cover, None])
    duration = np.where(begins, 1.0, paths.steps / room)[cover]
    modes = filter_paths(paths, motion)[1]
    moving = np.ones(size, bool)
    moving[(place[begins, None] - np.arange(BEFORE + 1)).ravel()] = False
    row = np.searchsorted(place, np.arange(size), "right") - 1
    wanted = np.flatnonzero(
        (row >= 0) & ((place[row] == np.arange(size)) | ~np.append(begins, True)[row + 1])
    )
    since = wanted - place[row[wanted]]
    stencils = _stencils(duration[wanted], duration[wanted + 1])
    value, error = np.empty((2, 3, len(wanted), len(motion.drift)))
    for axis, step in enumerate(rough.T):
        system = _System(size)
        noise = modes @ motion.noise[:, axis] * (1 + motion.error_weight * paths.covariates.excess[:, axis])
        system.add(place, [1.0], 0.0, np.where(~begins & (paths.steps < 2 * INSTANT), COPIED * noise, noise))
        system.add(place[begins], [1.0, -1.0], motion.drift[axis], motion.step_spread()[axis] ** 2)
        system.add(place[begins], [1.0, -2.0, 1.0], 0.0, motion.initial_acceleration[axis])
        _add_steps(system, np.flatnonzero(moving), step, duration, modes[cover[moving]], motion, axis)
        change, covariance = system.solve()
        around = wanted[:, None] + np.arange(-1, 2)
        path = change[around] + np.column_stack([-step[wanted], 0 * wanted, step[wanted + 1]])
        value[:, :, axis] = np.einsum("kin,ni->kn", stencils, path)
        value[0, :, axis] += since * step[wanted]
        terms = (
            stencils[:, i] * stencils[:, j] * covariance[abs(i - j), around[:, min(i, j)]]
            for i in range(3)
            for j in range(3)
        )
        error[:, :, axis] = np.sqrt(np.maximum(sum(terms), 0))
    return Smoothed(row[wanted], since, value, error)


def _stencils(since: np.ndarray, until: np.ndarray) -> np.ndarray:
    """Return position, velocity and acceleration as weights on the last, present and next position."""
    zero, span = 0 * since, since + until
    arriving, leaving = np.array([-1 / since, 1 / since, zero]), np.array([zero, -1 / until, 1 / until])
    velocity = (until * arriving + since * leaving) / span
    return np.array([[zero, zero + 1, zero], velocity, 2 * (leaving - arriving) / span])


class _System:
    """Normal equations, in LAPACK's lower banded form."""

    def __init__(self, size: int) -> None:
        self.band, self.right = np.zeros((BAND, size)), np.zeros(size)

    def add(
        self, at: np.ndarray, weights: list, target: np.ndarray | float, variance: np.ndarray | float
    ) -> None:
        """Say that the sum of weights[k] x[at - k] is near the target."""
        for i, first in enumerate(weights):
            self.right[at - i] += first * target / variance
            for j in range(i, len(weights)):
                self.band[j - i, at - j] += first * weights[j] / variance

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the solution, and the band of its covariance."""
        self.band[0] *= 1 + 1e-14  # keeps rounding from making a very stiff system indefinite
        factor = np.ascontiguousarray(cholesky_banded(self.band, lower=True))
        covariance = np.zeros(factor.shape)
        _invert_band(factor, covariance)
        return cho_solve_banded((factor, True), self.right), covariance


def _add_steps(
    system: _System,
    at: np.ndarray,
    step: np.ndarray,
    duration: np.ndarray,
    modes: np.ndarray,
    motion: Motion,
    axis: int,
) -> None:
    """Add the filter's law for each frame's velocity: v' = (1 - p) drift + (p + c) v - c v_last + e."""
    h, last, earlier = duration[at], duration[at - 1], duration[at - 2]
    persistence = motion.persistence ** h[:, None]
    p, c = (modes * persistence).sum(axis=1), h * (modes @ motion.acceleration_gain)
    velocity = step / duration
    own = velocity[at - 1] - motion.drift[axis]
    variance = (modes * h[:, None] ** (2 * persistence - 1)) @ motion.process[:, axis]
    variance += np.maximum((modes * persistence**2).sum(axis=1) - p**2, 0) * own**2
    expected = motion.drift[axis] + p * own + c * (velocity[at - 1] - velocity[at - 2])
    weights = [1 / h, -1 / h - (p + c) / last, (p + c) / last + c / earlier, -c / earlier]
    system.add(at, weights, expected - velocity[at], variance)


@lean_kernel
def _invert_band(factor: np.ndarray, covariance: np.ndarray) -> None:
    """Write the band of the inverse from the Cholesky factor (Takahashi, Fagan and Chen, 1973)."""
    size = factor.shape[1]
    for i in range(size - 1, -1, -1):
        width = min(BAND, size - i)
        for j in range(width - 1, -1, -1):
            total = 1 / factor[0, i] if j == 0 else 0.0
            for k in range(1, width):
                total -= factor[k, i] * covariance[abs(k - j), i + min(k, j)]
            covariance[j, i] = total / factor[0, i]
