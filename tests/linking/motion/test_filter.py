"""The filter and the smoother against the joint Gaussian of a whole track."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal, multivariate_t

from pathline.kalman.gaussian import Gaussian, predict, update
from pathline.linking.motion.filter import Motion, filter_paths
from pathline.linking.motion.paths import Covariates, Paths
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


SWITCHING = Motion(
    persistence=np.array([0.9, 0.0, 0.5]),
    acceleration_gain=np.array([0.4, 0.0, 0.1]),
    flow_gain=np.array([0.1, 0.8, 0.4]),
    flow_change_gain=np.array([0.7, 0.2, 0.3]),
    process=np.array([[0.2, 0.1], [1.0, 0.7], [5.0, 6.0]]),
    noise=np.array([[0.2, 0.05], [0.3, 0.1], [0.5, 0.4]]),
    transition=np.array([[0.8, 0.15, 0.05], [0.3, 0.6, 0.1], [0.5, 0.2, 0.3]]),
    share=np.array([0.6, 0.3, 0.1]),
    drift=np.array([1.0, -0.5]),
    initial_velocity=np.array([[4.0, 2.0], [1.0, 1.5], [9.0, 8.0]]),
    initial_acceleration=np.array([0.5, 0.3]),
    initial_flow_gain=0.6,
    error_weight=0.7,
    tail=0.2,
)


def step_of(motion, mode, axis, h, flow):
    """One step of time h as matrices on (x, v, a): the transition, the push, and the process noise."""
    p, c = motion.persistence[mode] ** h, motion.acceleration_gain[mode] * h
    push = (1 - p) * motion.drift[axis] + flow[:, axis] @ [
        motion.flow_gain[mode],
        motion.flow_change_gain[mode],
    ]
    into = np.array([h, 1, 1])
    transition = np.outer(into, [0, p, c]) + np.array([[1, 0, 0], [0, 0, 0], [0, -1, 0]])
    return transition, into * push, np.outer(into, into) * motion.process[mode, axis] * h ** (2 * p - 1)


def naive_switching(motion, steps, position, excess, flow):
    """First-order generalised pseudo-Bayes as a textbook has it: each move's density, and the modes."""
    noise = motion.noise * (1 + motion.error_weight * excess[:, None])
    velocity = motion.drift + motion.initial_flow_gain * flow[0, 0]
    beliefs = [
        Gaussian(np.array([position[0, k], velocity[k], 0]), np.diag([noise[0, 0, k], 0, change]))
        for k, change in enumerate(motion.initial_acceleration)
    ]
    share = motion.share
    for row in range(1, len(steps)):
        joint, updated, count = share @ motion.transition, [], max(round(steps[row]), 1)
        for mode in range(3):
            ahead = []
            for axis, (mean, covariance) in enumerate(beliefs):
                newborn = np.diag([0, motion.initial_velocity[mode, axis] * (row == 1), 0])
                belief = Gaussian(mean, covariance + newborn)
                transition, push, process = step_of(motion, mode, axis, steps[row] / count, flow[row - 1])
                for _ in range(count):
                    belief = predict(belief, transition, process)
                    belief = Gaussian(belief.mean + push, belief.covariance)
                ahead.append(belief)
            law = [b.mean[0] for b in ahead], np.diag([b.covariance[0, 0] for b in ahead] + noise[row, mode])
            tail = motion.tail * (mode == 2)
            normal, student = (
                d.pdf(position[row]) for d in (multivariate_normal(*law), multivariate_t(*law, 2))
            )
            joint[mode] *= (1 - tail) * normal + tail * student
            updated.append(
                [
                    update(
                        belief,
                        position[row, k] - belief.mean[:1],
                        np.eye(1, 3),
                        noise[row, mode, k] * np.eye(1),
                    ).belief
                    for k, belief in enumerate(ahead)
                ]
            )
        share, beliefs = joint / joint.sum(), []
        for modes in zip(*updated, strict=True):
            means, covariances = map(np.array, zip(*modes, strict=True))
            apart = means - share @ means
            beliefs.append(
                Gaussian(share @ means, np.tensordot(share, covariances, 1) + apart.T * share @ apart)
            )
        yield joint.sum(), share


def test_the_switching_filter_with_flow_errors_and_uneven_steps():
    rng, steps = np.random.default_rng(0), np.array([0, 1, 1, 0.4, 2, 1, 1.3, 3.3, 1])
    move, excess, flow = rng.normal(0, 1.5, (9, 2)), rng.random((9, 2)), rng.normal(size=(9, 2, 2))
    each, modes = filter_paths(Paths(steps, move, Covariates(excess, flow)), SWITCHING)
    density, shares = zip(*naive_switching(SWITCHING, steps, move.cumsum(axis=0), excess, flow), strict=True)
    np.testing.assert_allclose(each[1:], np.log(density), atol=1e-4)
    np.testing.assert_allclose(modes[1:], shares, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_smoother_ends_where_the_filter_does_under_uneven_steps(one_mode, kind):
    motion, rng, steps = one_mode(*kind), np.random.default_rng(0), np.array([0, 1, 0.4, 1.3, 0.7, 1.2])
    move, flow = rng.normal(size=(6, 2)), np.zeros((2, 2))
    paths = Paths(steps, move, Covariates(np.zeros((6, 2)), np.zeros((6, 2, 2))))
    result, position = smooth_paths(paths, motion, np.ones(6, int)), move.cumsum(axis=0)
    for axis in range(2):
        noise = motion.noise[0, axis]
        spread = noise, motion.initial_velocity[0, axis], motion.initial_acceleration[axis]
        belief = Gaussian(np.array([position[0, axis], motion.drift[axis], 0]), np.diag(spread))
        for h, seen in zip(steps[1:], position[1:, axis], strict=True):
            transition, push, process = step_of(motion, 0, axis, h, flow)
            mean, covariance = predict(belief, transition, process)
            ahead = Gaussian(mean + push, covariance)
            belief = update(ahead, seen - ahead.mean[:1], np.eye(1, 3), noise * np.eye(1)).belief
        assert result.value[0, -1, axis] + position[-1, axis] == pytest.approx(belief.mean[0])
        assert result.error[0, -1, axis] ** 2 == pytest.approx(belief.covariance[0, 0])


def test_exact_spots_on_a_parabola_give_its_derivatives_at_uneven_times(one_mode):
    time = np.array([0, 1, 1.4, 2.7, 3.4, 4.6])
    move = np.diff(np.column_stack([time**2, 3 * time]), axis=0, prepend=0)
    paths = Paths(np.diff(time, prepend=0), move, Covariates(np.zeros((6, 2)), np.zeros((6, 2, 2))))
    value = smooth_paths(paths, one_mode(1, 0, noise=(1e-10, 1e-10)), np.ones(6, int)).value[:, 1:-1]
    np.testing.assert_allclose(value[1], np.column_stack([2 * time[1:-1], [3] * 4]), atol=1e-5)
    np.testing.assert_allclose(value[2], [[2, 0]] * 4, atol=1e-5)
