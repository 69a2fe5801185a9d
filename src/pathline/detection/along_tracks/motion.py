"""How particles move, learned from the tracks so far by maximum likelihood. Along each axis,

    v' = p v + e,   x' = x + drift + b + f u + v' + n

where b is the background's flow if it is used, u what the neighbours' flow adds, v the particle's own
velocity, whose variance stays the same, and n a Brownian step. The model is the same backwards in time,
which the linker's is not.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from pathline.compiled import lean_kernel
from pathline.detection.along_tracks.flow import Flow
from pathline.detection.along_tracks.paths import Paths, rows_by_time

MANOEUVRE_SHARE = 0.02  # of the steps, at most. A sweep is always ready for so many.
MANOEUVRE_FACTOR = 9.0  # times the variance of the process noise, on top of a square width
FITTED_ROWS = 6000
# The search starts from slow, steady motion: the log variances of v and of n in square widths, the logit of
# p, and f. A weak prior holds it there when there are few tracks. Two more logarithms are fitted, as their
# errors would pass for Brownian steps: of factors on the positions' variance and on the share of manoeuvres.
START = np.array([0.0, -3.0, 4.0, 0.5, 0.0, 0.0])
PRIOR_SPREAD = np.array([2.0, 2.0, 2.0, 0.5, 0.2, 2.0])
BOUNDS = [(-7, 8), (-7, 6), (-3, 8), (0, 1), (-1, 1), (-5, 0)]


class Motion(NamedTuple):
    """The model's parameters. Lengths are in binned pixels."""

    velocity_variance: float
    brownian_variance: float
    persistence: float
    flow_gain: float
    manoeuvre_variance: float
    manoeuvre_share: float

    @property
    def process_variance(self) -> float:
        """The variance of e."""
        return self.velocity_variance * (1 - self.persistence**2)


class Steps(NamedTuple):
    """What the filter is told of each row."""

    gap: np.ndarray  # frames since the row before; 0 at the start of a track
    move: np.ndarray  # from the row before, less the drift and the background's
    flow: np.ndarray
    variance: np.ndarray


def learn_motion(paths: Paths, flow: Flow, frames: int, width: float) -> tuple[Motion, np.ndarray]:
    """Return the model, and at each row the filtered velocity v and its variance, as (2, rows, axes)."""
    gap, shared = paths.gaps(), np.zeros(paths.position.shape)
    for time, rows in enumerate(rows_by_time(paths.time, frames)):
        rows = rows[gap[rows] > 0]
        shared[rows] = flow.into(time, paths.position[rows - 1]) * gap[rows, None]
    last = np.roll(paths.position, 1, axis=0)
    move = paths.position - last - flow.common(paths.time - gap, paths.time, last)
    steps, velocity = Steps(gap, move, shared, paths.variance), np.empty((2, *move.shape))
    chosen = np.cumsum(gap == 0) % (len(gap) // FITTED_ROWS + 1) == 0
    sample = Steps(*(column[chosen] for column in steps))

    def motion_at(point: np.ndarray) -> Motion:
        (own, brownian), persistence = width**2 * np.exp(point[:2]), special.expit(point[2])
        manoeuvre = width**2 + MANOEUVRE_FACTOR * (own * (1 - persistence**2) + brownian)
        share = MANOEUVRE_SHARE * np.exp(point[5])
        return Motion(*map(float, (own, brownian, persistence, point[3], manoeuvre, share)))

    def cost(point: np.ndarray) -> float:
        prior = np.sum(((point - START) / PRIOR_SPREAD) ** 2) / 2
        noisy = sample._replace(variance=sample.variance * np.exp(point[4]))
        return float(prior - filter_steps(noisy, motion_at(point), velocity)) / (len(sample.gap) + 1)

    motion = motion_at(scipy.optimize.minimize(cost, START, bounds=BOUNDS, options={"ftol": 1e-5}).x)
    filter_steps(steps, motion, velocity)
    return motion, velocity


@lean_kernel
def filter_steps(steps: Steps, motion: Motion, velocity: np.ndarray) -> float:
    """Return the steps' log-likelihood, less a constant. The Kalman filter is written out, for speed."""
    p, share, total = motion.persistence, motion.manoeuvre_share, 0.0
    process = motion.velocity_variance * (1 - p * p)
    for axis in range(steps.move.shape[1]):
        x = v = xx = xv = vv = 0.0  # x is counted from the last measured position
        for row in range(len(steps.gap)):
            noise = steps.variance[row, axis]
            if steps.gap[row] == 0:
                x, v, xx, xv, vv = 0.0, 0.0, noise, 0.0, motion.velocity_variance
            else:
                for _ in range(steps.gap[row]):
                    v, xv, vv = p * v, p * xv, p * p * vv + process
                    x, xx, xv = x + v, xx + 2 * xv + vv + motion.brownian_variance, xv + vv
                innovation = steps.move[row, axis] - motion.flow_gain * steps.flow[row, axis] - x
                narrow, wide = xx + noise, xx + noise + motion.manoeuvre_variance
                steady = (1 - share) * np.exp(-(innovation**2) / (2 * narrow)) / np.sqrt(narrow)
                sudden = share / (1 + innovation**2 / (4 * wide)) ** 2.5 / np.sqrt(wide)
                total += np.log(steady + sudden)
                xx += motion.manoeuvre_variance * sudden / (steady + sudden)
                spread = xx + noise
                x, v = -innovation * noise / spread, v + innovation * xv / spread
                xx, xv, vv = xx * noise / spread, xv * noise / spread, vv - xv * xv / spread
            velocity[0, row, axis], velocity[1, row, axis] = v, vv
    return total
