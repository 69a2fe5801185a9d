import numpy as np
import pytest
from scipy import linalg

from pathline.bearings_only import BearingErrors, Bearings, RangeFilter
from pathline.bearings_only.batch import BatchEstimator
from pathline.bearings_only.errors import ErrorFit, Residuals, Whitener, judge_errors, learn_errors
from pathline.simulation.observer import course, true_angles

TIMES = np.cumsum(np.random.default_rng(0).exponential(15, 200))


def dense(errors, times, counts=1):
    """The covariance of the first angle's errors."""
    wander = errors.share * np.exp(-np.abs(np.subtract.outer(times, times)) / errors.time)
    return errors.noise[0] ** 2 * (np.eye(len(times)) * (1 - errors.share) / counts + wander) + errors.bias**2


def about_a_line(values):
    """The residuals of a fit whose unknowns are an offset and a slope, with flat priors."""
    misses = np.array([np.ones(200), TIMES / TIMES[-1], values])[..., None]
    return Residuals(TIMES, np.ones(200), misses, np.zeros((3, 2)))


@pytest.mark.parametrize(("share", "bias"), [(0, 0), (0, 0.5), (0.9, 0), (0.999, 0.5)])
def test_whitening_inverts_the_dense_covariance(share, bias):
    errors, counts = BearingErrors(np.array([0.3, 0.7]), share, 40, bias), np.arange(30) % 3 + 1
    whiten = Whitener(errors, TIMES[:30], counts)
    matrix = whiten(np.eye(60).reshape(60, 2, 30).transpose(0, 2, 1)).reshape(60, 60)
    blocks = [dense(errors._replace(noise=[noise]), TIMES[:30], counts) for noise in errors.noise]
    covariance = linalg.block_diag(*blocks)
    np.testing.assert_allclose(matrix @ matrix.T @ covariance, np.eye(60), atol=1e-8)
    assert whiten.log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_the_deviance_is_that_of_the_dense_gaussian():
    errors, spreads = BearingErrors(np.array([2.0]), 0.8, 60, 0.5), np.array([3.0, 0.2])
    residuals = about_a_line(np.random.default_rng(1).normal(0, 0.5, 200))
    residuals = residuals._replace(priors=np.vstack([np.diag(1 / spreads), [0, 0]]))
    slopes, values = residuals.misses[:2, :, 0].T * spreads, residuals.misses[2, :, 0]
    covariance = dense(errors, TIMES) + slopes @ slopes.T
    expected = np.linalg.slogdet(covariance)[1] + values @ np.linalg.solve(covariance, values)
    assert judge_errors(residuals, ErrorFit(errors, 0, 0, penalty=6)).deviance == pytest.approx(expected + 6)


def test_a_wander_is_found_and_white_noise_is_left_alone():
    least, truth = BearingErrors(np.array([0.01])), BearingErrors(np.array([0.03]), 0.95, 60)
    draws = np.random.default_rng(2).normal(size=(9, 200))
    assert all(learn_errors(about_a_line(0.01 * draw), least).errors is least for draw in draws)
    found = [
        learn_errors(about_a_line(e), least).errors for e in draws @ linalg.cholesky(dense(truth, TIMES))
    ]
    assert np.median([errors.noise for errors in found]) == pytest.approx(0.03, rel=0.15)
    assert 40 < np.median([errors.time for errors in found]) < 180
    assert all(errors.bias == pytest.approx(errors.noise[0] * errors.share**0.5) for errors in found)


def test_the_filter_carries_on_as_the_batch_would():
    errors = BearingErrors(np.array([2e-4]), 0.9, 100, 3e-4)
    observer = course(TIMES, [0, 0], [6, 2], [(700, 60, -120), (1500, 60, 120)])
    angles = np.unwrap(np.radians(true_angles(observer, course(TIMES, [3000, 9000], [-3, -2]))), axis=0)
    angles[:, 0] += np.random.default_rng(3).normal(size=200) @ linalg.cholesky(dense(errors, TIMES))
    bearings = Bearings(TIMES, observer, angles)
    ranger = RangeFilter(bearings, errors)
    ranger._refit(140)
    for row in range(141, 200):
        ranger._filter(row)
    batch = BatchEstimator(bearings, errors, ranger.velocities[-1])
    mean, covariance = batch.solve(ranger.course).belief
    spreads = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((ranger.belief.mean - mean) / spreads, 0, atol=0.05)
    np.testing.assert_allclose(
        (ranger.belief.covariance - covariance) / np.outer(spreads, spreads), 0, atol=0.03
    )
