import numpy as np
from scipy.stats import multivariate_normal

from pathline.kalman.gaussian import Gaussian, predict, update


def test_one_cycle_equals_the_information_form():
    rng = np.random.default_rng(0)
    F, H, root = rng.normal(size=(3, 3)), rng.normal(size=(2, 3)), rng.normal(size=(3, 3))
    mean, P, Q, R, z = rng.normal(size=3), root @ root.T, np.eye(3), np.diag([0.5, 2]), rng.normal(size=2)
    prior = predict(Gaussian(mean, P), F, Q)
    result = update(prior, z - H @ prior.mean, H, R)
    spread = F @ P @ F.T + Q
    covariance = np.linalg.inv(np.linalg.inv(spread) + H.T @ np.linalg.inv(R) @ H)
    expected = covariance @ (np.linalg.solve(spread, F @ mean) + H.T @ np.linalg.solve(R, z))
    np.testing.assert_allclose(result.belief.covariance, covariance)
    np.testing.assert_allclose(result.belief.mean, expected)
    law = multivariate_normal(H @ F @ mean, H @ spread @ H.T + R)
    np.testing.assert_allclose(result.log_likelihood, law.logpdf(z))
