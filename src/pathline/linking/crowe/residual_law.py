"""Crowe's tracking filter, and the law of its successive residuals (1977, chapter III)."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from pathline.kalman.gaussian import Gaussian, predict, update
from pathline.linking.learning.sampling import MOST_VERIFIED, plain_paths, track_rows
from pathline.linking.motion.paths import Paths
from pathline.linking.spots import Spots

# Constant acceleration with no process noise; instead the past fades by this factor each frame.
TRANSITION = np.array([[1, 1, 0.5], [0, 1, 1], [0, 0, 1.0]])
FADING = 2.0
# The first covariance of position, velocity and acceleration, in units of the measurement's variance.
FIRST_COVARIANCE = np.diag([10.0, 5.0, 1.0])
# By this age the gains have stopped changing.
MATURE = 40
# The window is this many bins wide, and a bin is half the residuals' standard deviation.
BINS = 21


class ResidualLaw(NamedTuple):
    """What the machine learns from verified tracks."""

    speed_limit: float
    bin_width: np.ndarray  # (axes,)
    joint: np.ndarray  # (axes, BINS, BINS) probability of the last residual's bin and the next one's

    def bins(self, residual: np.ndarray) -> np.ndarray:
        """Return each residual's bin along each axis. Outside the window they fall outside 0 to BINS - 1."""
        return np.rint(np.clip(residual / self.bin_width, -BINS, BINS)).astype(int) + BINS // 2


@cache
def gains() -> np.ndarray:
    """Return the Kalman gain for a track's first, second, ... spot. It depends on nothing else."""
    belief, rows = Gaussian(np.zeros(3), FIRST_COVARIANCE), []
    for _ in range(MATURE + 1):
        after = update(belief, np.ones(1), np.eye(1, 3), np.eye(1)).belief
        rows.append(after.mean)  # a unit residual moves a zero mean by the gain
        belief = predict(Gaussian(np.zeros(3), FADING * after.covariance), TRANSITION, 0.0)
    return np.array(rows)


def first_state(position: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return states (n, axes, 3) at a track's first spot, which will predict its second exactly."""
    return np.stack([position, step, np.zeros_like(step)], axis=-1)


def updated(predicted: np.ndarray, residual: np.ndarray, age: np.ndarray) -> np.ndarray:
    """Update the states with a spot. Their age is the number of spots before it."""
    return predicted + residual[..., None] * gains()[np.minimum(age, MATURE), None]


def learn_law(paths: Paths) -> ResidualLaw | None:
    """Filter the tracks and count each pair of successive residuals. None if no three frames are in a row."""
    rows = np.flatnonzero((paths.steps == 1) & (np.roll(paths.steps, 1) != 1))
    state = first_state(np.zeros_like(paths.move[rows]), paths.move[rows])
    last, age, pairs = np.zeros_like(paths.move[rows]), 1, []
    goes_on = np.append(paths.steps[1:] == 1, False)
    while len(rows):
        predicted = state @ TRANSITION.T
        predicted[..., 0] -= paths.move[rows]  # count from the new spot
        residual = -predicted[..., 0]
        if age > 1:
            pairs.append(np.stack([last, residual]))
        state, on = updated(predicted, residual, np.full(len(rows), age)), goes_on[rows]
        rows, state, last, age = rows[on] + 1, state[on], residual[on], age + 1
    if not pairs:
        return None
    both = np.concatenate(pairs, axis=1)
    speed_limit = 1.3 * float(np.quantile(np.linalg.norm(paths.move[paths.steps == 1], axis=1), 0.99)) or 1.0
    width = np.maximum(np.quantile(np.abs(both[1]), 0.95, axis=0) / 1.96 / 2, 1e-3 * speed_limit)
    law = ResidualLaw(speed_limit, width, np.zeros((len(width), BINS, BINS)))
    before, after = law.bins(both).clip(0, BINS - 1)
    np.add.at(law.joint, (np.arange(len(width)), before, after), 1)
    # A few hundred pairs leave most bins empty: blur them a little, and put one pair's worth everywhere.
    joint = gaussian_filter(law.joint, (0, 0.8, 0.8)) + 1 / BINS**2
    return law._replace(joint=joint / joint.sum(axis=(1, 2), keepdims=True))


def law_of_tracks(spots: Spots, before: np.ndarray) -> ResidualLaw | None:
    """Do `learn_law` for tracks that are given as chains."""
    return learn_law(plain_paths(spots.evenly_timed(), *track_rows(before, MOST_VERIFIED)))
