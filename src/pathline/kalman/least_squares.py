"""Small nonlinear least squares, for models that take a batch of parameter vectors at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

Model = Callable[[np.ndarray], np.ndarray]
# Parameters are scaled to about 1, where central differences of this step keep ten digits.
STEP = 1e-6
MOST_EVALUATIONS = 60  # of the residuals, which bounds the work of a fit that does not converge
COVERAGE = 0.95  # of a stated ellipse


class Fit(NamedTuple):
    """The best parameters, their covariance, and the sum of squared residuals."""

    mean: np.ndarray
    covariance: np.ndarray
    chi_squared: float


def linearised(model: Model, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute the value and the Jacobian of a smooth model from (batch, parameters) to (batch, values)."""
    steps = STEP * np.eye(len(at))
    values = model(np.vstack([at, at + steps, at - steps]))
    return values[0], (values[1 : len(at) + 1] - values[len(at) + 1 :]).T / (2 * STEP)


def fit(residuals: Model, start: np.ndarray) -> Fit:
    """Minimise whitened residuals (Levenberg-Marquardt). A free direction gets a vast variance."""
    best, _, info, *_ = optimize.leastsq(
        lambda at: residuals(at[None])[0],
        start,
        Dfun=lambda at: linearised(residuals, at)[1],
        full_output=True,
        ftol=1e-7,
        maxfev=MOST_EVALUATIONS,
    )
    _, singular, axes = np.linalg.svd(linearised(residuals, best)[1], full_matrices=False)
    root = axes.T / np.maximum(singular, 1e-12 * singular[0] + 1e-100)
    return Fit(best, root @ root.T, float(info["fvec"] @ info["fvec"]))


def variance_factor(chi_squared: float, spare: int) -> float:
    """Return the a posteriori variance factor: the reduced chi-squared, or 1 if within chance of that."""
    return chi_squared / spare if spare > 0 and chi_squared > spare + 3 * np.sqrt(2 * spare) else 1.0


def small_sample_factor(spare: float) -> float:
    """Return the factor that keeps a 95 % ellipse at 95 % with only `spare` degrees of freedom."""
    return float(2 * special.fdtri(2, spare, COVERAGE) / special.chdtri(2, 1 - COVERAGE))
