from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from pathline.waveforms.arrivals import per_receiver
from pathline.waveforms.choice import locate
from pathline.waveforms.geometry import ReceiverArray
from pathline.waveforms.grouping import Tdoa
from pathline.waveforms.location import Propagation, position_of

RING = 50 * np.array([[np.sin(a), np.cos(a)] for a in np.linspace(0, 2 * np.pi, 10, endpoint=False)])
SOURCE = np.array([22.0, -13])


def tdoas_from(times, error=1e-4, coherence=0.9):
    return [
        Tdoa(i, j, times[j] - times[i], error, 0, 0, 1, 0.1, coherence, 1, 1, 1e-2, np.inf)
        for i, j in combinations(range(len(times)), 2)
    ]


def ranges(count=10):
    return np.linalg.norm(RING[:count] - SOURCE, axis=1)


def score(fix):
    miss = fix.belief.mean - SOURCE
    return miss @ np.linalg.solve(fix.belief.covariance, miss)


def test_times_at_receivers_are_the_dense_generalised_least_squares():
    group, rng = tdoas_from(np.arange(5.0), coherence=0.6), np.random.default_rng(0)
    signs = np.array([np.eye(5)[tdoa.second] - np.eye(5)[tdoa.first] for tdoa in group])
    errors = rng.uniform(0.1, 0.3, 10)
    # At a coherence of 0.6, each of a pair's receivers has 3/8 of its variance.
    covariance = (3 / 8 * signs @ signs.T + np.eye(10) / 4) * np.outer(errors, errors)
    delays = signs @ np.arange(5.0) + np.linalg.cholesky(covariance) @ rng.normal(size=10)
    weighed = np.linalg.solve(covariance, signs[:, 1:]).T
    found = per_receiver(group, delays, errors)
    np.testing.assert_allclose(found.covariance[1:, 1:], np.linalg.inv(weighed @ signs[:, 1:]))
    np.testing.assert_allclose(found.values[1:], found.covariance[1:, 1:] @ weighed @ delays)


def test_the_misfit_gives_the_surveys_error_and_widens_the_fix():
    rng = np.random.default_rng(0)
    arrays = [ReceiverArray(RING[:7] + rng.normal(0, 0.2, (7, 2))) for _ in range(20)]
    fixes = [position_of(tdoas_from(ranges(7)), Propagation(array, 1)) for array in arrays]
    assert np.sqrt(np.mean([fix.misfit**2 for fix in fixes])) == pytest.approx(0.2, rel=0.2)
    assert np.mean([score(fix) < 5.99 for fix in fixes]) >= 0.85
    assert np.mean([score(fix) for fix in fixes]) > 0.4


def test_an_error_learned_from_two_residuals_is_raised_to_keep_its_coverage():
    array = ReceiverArray(RING[:5] + np.random.default_rng(0).normal(0, 0.05, (5, 2)))
    learned = position_of(tdoas_from(ranges(5)), Propagation(array, 1, speed_error=0.01))
    told = position_of(tdoas_from(ranges(5)), Propagation(array, 1, speed_error=0.01), learned.misfit * 1.01)
    raised = learned.misfit * np.sqrt(2 * stats.f.ppf(0.95, 2, 2) / stats.chi2.ppf(0.95, 2))
    stated = position_of(tdoas_from(ranges(5)), Propagation(array, 1, raised, 0.01))
    np.testing.assert_allclose(
        [learned.belief.covariance, told.belief.covariance], [stated.belief.covariance] * 2, rtol=0.01
    )


def test_stated_errors_of_the_receivers_give_the_textbook_covariance():
    fix = position_of(tdoas_from(ranges(3)), Propagation(ReceiverArray(RING[:3]), 1, 0.01))
    design = np.column_stack([(SOURCE - RING[:3]) / ranges(3)[:, None], np.ones(3)])
    np.testing.assert_allclose(
        fix.belief.covariance, 1e-4 * np.linalg.inv(design.T @ design)[:2, :2], rtol=0.01
    )


def test_a_receiver_with_a_wrong_clock_is_named_and_left_out():
    fix = position_of(tdoas_from(ranges() + 7 * (np.arange(10) == 4)), Propagation(ReceiverArray(RING), 1))
    assert (fix.outliers, fix.receivers) == ((4,), 9)
    np.testing.assert_allclose(fix.belief.mean, SOURCE, atol=1e-3)


def test_a_slightly_wrong_speed_is_learned():
    located = locate([tdoas_from(ranges() / 0.97)], Propagation(ReceiverArray(RING), 1), "auto", real=False)
    assert (located.kind, located.speed) == ("position", pytest.approx(0.97, abs=1e-4))
    np.testing.assert_allclose(located.fixes[0].belief.mean, SOURCE, atol=1e-2)


def test_a_source_that_cannot_show_the_arrays_errors_is_given_those_of_the_others():
    medium = Propagation(ReceiverArray(RING + np.random.default_rng(0).normal(0, 0.2, RING.shape)), 1)
    three = [tdoa for tdoa in tdoas_from(ranges()) if {tdoa.first, tdoa.second} <= {0, 3, 6}]
    assert score(position_of(three, medium)) > 1e4
    assert score(locate([tdoas_from(ranges()), three], medium, "position", real=False).fixes[1]) < 10
