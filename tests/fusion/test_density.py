import numpy as np
import pytest
from scipy import stats

from pathline.fusion.density import density_of

BOX = np.array([[0.0, 100], [-50, 50]])


def log_density(points, at):
    return density_of(BOX, points, np.ones(len(points))).at(at)


@pytest.mark.parametrize("count", [0, 1, 20, 3000])
def test_a_density_sums_to_one(count):
    points = np.random.default_rng(0).multivariate_normal([30, 0], [[50, 30], [30, 40]], count)
    grid = np.mgrid[0.05:100:0.1, -49.95:50:0.1].reshape(2, -1).T
    assert np.exp(log_density(points, grid)).sum() * 0.01 == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("spread", [(10, 10), (10, 0.5), (1, 1)])
def test_a_thin_sheet_or_a_small_cloud_is_resolved(spread):
    law = stats.multivariate_normal([50, 7], np.square(spread), seed=0)
    points, fresh = law.rvs((2, 2000))
    assert np.mean(law.logpdf(fresh) - log_density(points, fresh)) < 0.35


def test_points_in_one_place_rule_no_other_out():
    assert np.isfinite(log_density(np.zeros((500, 2)), np.array([[0, 0], [90, 40], [1e9, np.nan]]))).all()
