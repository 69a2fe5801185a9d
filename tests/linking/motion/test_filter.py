"""The filter and the smoother against the joint Gaussian of a whole track."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from pathline.linking.motion.filter import Covariates, Paths, filter_paths
from pathline.linking.motion.smoothing import smooth_paths

TIMES = np.array([0, 1, 2, 5, 6, 8, 9])
KINDS = [(0, 0), (0.9, 0), (1, 0.8)]


def joint(motion, axis):
    """Mean and covariance of the positions at times -1 to 10, counted from that at time 0."""
    sources = np.eye(13)  # a constant, the first step, its change, and ten draws of process noise
    drift, p, c = motion.drift[axis], motion.persistence[0], motion.acceleration_gain[0]
    v = drift * sources[0] + np.sqrt(motion.initial_velocity[0, axis]) * sources[1]
    a = np.sqrt(motion.initial_acceleration[axis]) * sources[2]
    path = [-v, 0 * v]
    for draw in sources[3:]:
        step = (1 - p) * drift * sources[0] + p * v + c * a + np.sqrt(motion.process[0, axis]) * draw
        v, a = step, step - v
        path.append(path[-1] + v)
    path = np.array(path)
    return path[:, 0], path[:, 1:] @ path[:, 1:].T


@pytest.fixture
def track():
    rng = np.random.default_rng(0)
    position, excess = rng.normal(size=(7, 2)).cumsum(axis=0), rng.random((7, 2))
    position -= position[0]
    move = np.diff(position, axis=0, prepend=0)
    twice = [np.concatenate([a, a]) for a in (np.diff(TIMES, prepend=0.0), move, excess)]
    return position, excess, Paths(*twice[:2], Covariates(twice[2], np.zeros((14, 2, 2))))


@pytest.mark.parametrize("kind", KINDS)
def test_likelihood(one_mode, track, kind):
    motion, (position, excess, paths) = one_mode(*kind), track
    expected = 0
    for axis in range(2):
        mean, covariance = joint(motion, axis)
        noise, seen = motion.noise[0, axis] * (1 + excess[:, axis]), TIMES[1:] + 1
        law = multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)] + noise[0] + np.diag(noise[1:]))
        expected += law.logpdf(position[1:, axis])
    each = filter_paths(paths, motion)[0]
    assert each[:7].sum() == pytest.approx(expected)
    assert each[7:].sum() == pytest.approx(expected)


@pytest.mark.parametrize("kind", KINDS)
def test_smoother(one_mode, track, kind):
    motion, (position, excess, paths) = one_mode(*kind), track
    result = smooth_paths(paths, motion, paths.steps.astype(int))
    assert (TIMES[result.row % 7] + result.since).tolist() == [*range(10)] * 2
    for axis in range(2):
        mean, P = joint(motion, axis)
        noise, H = motion.noise[0, axis] * (1 + excess[:, axis]), np.eye(12)[TIMES[1:] + 1]
        P = P + noise[0]  # the first spot alone fixes where the track is
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag(noise[1:]))
        mean, P = mean + K @ (position[1:, axis] - H @ mean), P - K @ H @ P
        back, here, on = (np.eye(10, 12, k) for k in range(3))
        for order, D in enumerate([here, (on - back) / 2, on - 2 * here + back]):
            value = result.value[order, :, axis] + (order == 0) * position[result.row % 7, axis]
            np.testing.assert_allclose(value, np.tile(D @ mean, 2), atol=1e-8)
            np.testing.assert_allclose(result.error[order, :, axis] ** 2, np.tile(np.diag(D @ P @ D.T), 2))
