import numpy as np
import pytest
from scipy import linalg, optimize

from pathline.fusion.bearing_errors import ANGLES, Looks, SharedErrors, learn_shared_errors
from pathline.fusion.ellipses import SQUARED_RADIUS, fanned_out, trial_factor
from pathline.fusion.looks import worth_of
from pathline.kalman.gaussian import Gaussian
from pathline.sensors.bearing import Bearing


def some_looks(rng, fixes=60):
    """Fixes of 4 to 6 looks by two observers, and the dense covariance of their lasting errors."""
    fix = np.repeat(np.arange(fixes), rng.integers(4, 7, fixes))
    angle, count, channel = (
        rng.uniform(0, 3, len(fix)),
        rng.integers(1, 5, len(fix)),
        rng.integers(0, 2, len(fix)),
    )
    direction, root = np.column_stack([np.sin(angle), np.cos(angle)]), np.sqrt(count) / 0.02
    gradient = direction[:, ::-1] * [1, -1] * (root / rng.uniform(1, 3, len(fix)))[:, None]
    same = np.equal.outer(fix, fix) & np.equal.outer(channel, channel)
    chords = 2 * np.abs(np.sin(np.subtract.outer(angle, angle) / 2))
    shared = same * np.exp(-chords / ANGLES[3]) * np.sqrt(np.outer(count, count))
    return Looks(fix, channel, count, root, 0 * root, gradient, direction, 0 * root), shared


def dense_design(looks):
    positions = linalg.block_diag(*(looks.gradient[looks.fix == k] for k in np.unique(looks.fix)))
    return positions, np.eye(2)[looks.channel] * looks.root[:, None]


def test_the_learned_errors_are_the_dense_restricted_likelihoods():
    rng = np.random.default_rng(0)
    looks, shared = some_looks(rng)
    positions, biases = dense_design(looks)
    eye = np.eye(len(shared))
    miss = np.linalg.cholesky(2 * (eye + 3 * shared)) @ rng.normal(size=len(eye)) + biases @ [0.1, -0.2]
    scatter = 2 * rng.gamma((looks.size - 1) / 2, 2)
    found = learn_shared_errors(looks._replace(miss=miss, scatter=scatter), 2, np.ones(60), 0)
    contrasts = linalg.null_space(positions.T).T
    values, design, shared = contrasts @ miss, contrasts @ biases, contrasts @ shared @ contrasts.T

    def noise(logs):
        return np.exp(logs[0]) * (np.eye(len(values)) + np.exp(logs[1]) * shared)

    def deviance(logs):
        V = noise(logs) + np.exp(logs[2]) * design @ design.T
        within = (looks.size - 1).sum() * logs[0] + scatter.sum() / np.exp(logs[0])
        return np.linalg.slogdet(V)[1] + values @ np.linalg.solve(V, values) + within

    best = optimize.minimize(deviance, [0, 0, -3]).x
    assert found.angle == ANGLES[3]
    assert [found.scale, found.lasting] == pytest.approx(np.exp(best[:2]), rel=0.03)
    weighed = np.linalg.solve(noise(best), design).T
    covariance = np.linalg.inv(weighed @ design + np.eye(2) / np.exp(best[2]))
    np.testing.assert_allclose(found.bias.mean, covariance @ weighed @ values, rtol=0.01)
    np.testing.assert_allclose(found.bias.covariance, covariance, rtol=0.05)


def test_the_covariances_are_the_dense_sandwich():
    rng = np.random.default_rng(1)
    looks, shared = some_looks(rng, 8)
    positions, biases = dense_design(looks)
    bias, weight = (
        Gaussian(np.zeros(2), np.array([[4e-3, 1e-3], [1e-3, 2e-3]])),
        rng.uniform(0.2, 1, len(shared)),
    )
    errors = SharedErrors(2, 3, ANGLES[3], bias, spare=10, bias_spare=2)
    gain = np.linalg.solve(positions.T * weight @ positions, positions.T * weight)
    dense = gain @ (2 * (np.eye(len(shared)) + 3 * shared) + biases @ bias.covariance @ biases.T) @ gain.T
    covariances, spare = errors.covariances(looks, weight, 8)
    np.testing.assert_allclose(covariances, [dense[k : k + 2, k : k + 2] for k in range(0, 16, 2)], rtol=1e-5)
    assert ((spare > 2) & (spare <= 12)).all()


def test_repeats_that_share_all_their_error_are_worth_one_bearing():
    looks = some_looks(np.random.default_rng(2), 3)[0]
    effect = SharedErrors(lasting=1e9, angle=1e-4).design_effect(looks)
    np.testing.assert_allclose(effect, looks.size, rtol=1e-3)


def test_fixes_that_repeat_their_residuals_are_worth_less():
    fix, rng = np.arange(4000), np.random.default_rng(0)
    white = rng.normal(size=4001)
    assert (worth_of(0 * fix, fix, white[1:], 4000) == 1).all()
    assert worth_of(0 * fix, fix, white[1:] + white[:-1], 4000) == pytest.approx(1 / 3, abs=0.03)
    assert worth_of(fix // 40, fix, white[fix // 40], 4000) == pytest.approx(1 / 40)


@pytest.mark.parametrize("noise", [0.02, 0.12])
def test_the_widened_covariance_is_the_likelihoods_second_moment(noise):
    stations, source = np.array([[-60.0, 0, 0], [0, -20, 0], [70, 0, 0]]), np.array([[10.0, 100, 0]])
    sensor = Bearing("observer")
    azimuths = sensor.project(source, stations)[:, 0]
    rays = sensor.rays(np.column_stack([azimuths, [np.nan] * 3]), source[0], stations)
    arm = (source - stations)[:, :2]
    slopes = arm[:, ::-1] * [1, -1] / (arm**2).sum(axis=1)[:, None] / noise
    linear = np.linalg.inv(slopes.T @ slopes)
    steps = np.stack(np.meshgrid(*[np.linspace(-8, 8, 200)] * 2), -1).reshape(-1, 2)
    steps = steps[np.hypot(*steps.T) < 8] @ np.linalg.cholesky(linear).T
    misses = np.arctan2(*(arm + steps[:, None]).T).T - np.radians(azimuths)
    weights = np.exp((np.cos(misses) - 1).sum(axis=1) / noise**2)
    found = fanned_out(source, linear[None], np.zeros(3, int), rays, np.full(3, noise**-2))[0]
    np.testing.assert_allclose(np.diag(found), np.average(steps**2, axis=0, weights=weights), rtol=0.06)
    assert (found[1, 1] > 1.5 * linear[1, 1]) == (noise > 0.1)


@pytest.mark.parametrize("trials", [5, 39])
def test_trials_bring_a_further_ellipse_to_its_coverage(trials):
    misses = 3 * np.random.default_rng(0).normal(size=(300, trials, 2))
    unit, exact = np.tile(np.eye(2), (trials, 1, 1)), np.full(trials, np.inf)
    factors = np.array([trial_factor(each, unit, exact) for each in misses])
    assert np.exp(-SQUARED_RADIUS * factors / 18).mean() == pytest.approx(0.05, abs=0.01)
    assert trial_factor(misses[0] / 100, unit, exact) == 1
