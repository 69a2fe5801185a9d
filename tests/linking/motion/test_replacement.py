import numpy as np
import pytest
from scipy.stats import multivariate_t

from pathline.linking.motion.replacement import FREEDOM, log_step_density, log_vacancy_density


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_the_two_laws_are_densities_with_the_stated_spread(axes):
    variance, side = np.array([1.0, 0.5, 2.0])[:axes], np.linspace(-8, 8, 49)
    grid = np.stack(np.meshgrid(*[side] * axes), axis=-1).reshape(-1, axes)
    mass = np.exp(log_vacancy_density(grid, variance)) / 3**axes
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    assert mass @ grid**2 == pytest.approx(variance, abs=1e-2)
    expected = multivariate_t(np.zeros(axes), np.diag(variance), FREEDOM).logpdf(grid[::7])
    assert log_step_density(grid[::7], variance[None]) == pytest.approx(expected)
