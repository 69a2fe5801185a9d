"""Noise that differs from fix to fix, as that of hand-held bearings does with the terrain and the signal.

Each fix's variance is drawn from a scaled inverse chi-squared distribution, so that its bearings follow
Student's t. A fix's misfit χ² with k degrees of freedom then has χ² / k = s² F(k, n), from which the scale
s² and the tail n are learned across the fixes. Given its misfit, a fix's variance is (n s² + χ²) / χ²(n + k).
"""

import numpy as np
from scipy import optimize, special

from pathline.fusion.bearing_errors import PENALTY
from pathline.fusion.ellipses import SQUARED_RADIUS, squared_radii

FEWEST_FIXES = 10  # with bearings to spare, from which a tail can be learned
TAIL_LIMITS = (2.0, 1000.0)  # of n; under 2 the errors would have no variance
FEW_SPARE = 2  # bearings beyond the coordinates: so few can agree closely, however wrong they are
CLOSER = 1.7  # times: heavy tails alone make the fixes of few bearings agree up to about 1.4 times better
CHANCE = 0.005  # of taking independent bearings for ones that were made to agree


def variance_factors(misfit: np.ndarray, spare: np.ndarray) -> tuple[np.ndarray, float]:
    """Give the factor, at least 1, on each fix's pooled variance; and n, infinite if the fixes are alike.

    The factor makes a Gaussian's 95 % ellipse that of the fix's own t. A small misfit may be luck, or
    the observer's choice, and earns nothing.
    """
    telling = (spare > 0) & (misfit > 0)
    if telling.sum() < FEWEST_FIXES:
        return np.ones(len(spare)), np.inf
    misfit = misfit * spare[telling].sum() / misfit[telling].sum()
    squares, k = misfit[telling], spare[telling]

    def deviance(logs: np.ndarray) -> float:
        scale, tail = np.exp(logs)
        terms = k * np.log(tail * scale) + (tail + k) * np.log1p(squares / (tail * scale))
        return float((terms + 2 * special.betaln(k / 2, tail / 2)).sum())

    best = optimize.minimize(deviance, [-0.5, 1.5], bounds=[(-20, 1), np.log(TAIL_LIMITS)])
    if deviance(np.log([1, TAIL_LIMITS[1]])) - best.fun < PENALTY:
        return np.ones(len(spare)), np.inf
    scale, tail = np.exp(best.x)
    own = (tail * scale + misfit) / (tail + spare) * squared_radii(tail + spare) / SQUARED_RADIUS
    return np.maximum(own, 1), float(tail)


def made_to_agree(misfit: np.ndarray, spare: np.ndarray) -> bool:
    """Tell whether the fixes of the fewest bearings agree far better than the others do.

    That is the mark of observers who retake or drop bearings until they cross, and add one only if they
    fail. The misfits then say nothing of the errors. The test is Mann and Whitney's.
    """
    misfit, spare = misfit[spare > 0], spare[spare > 0]
    fewest = spare == spare.min(initial=FEW_SPARE)
    if min(fewest.sum(), (~fewest).sum()) < FEWEST_FIXES or not misfit.any():
        return False
    variances = misfit / special.chdtri(spare, 0.5)  # each has the true variance as its median
    if np.median(variances[~fewest]) < CLOSER**2 * np.median(variances[fewest]):
        return False
    from scipy.stats import mannwhitneyu  # importing it takes a tenth of a short run

    quantiles = special.chdtr(spare, misfit / np.median(variances))
    return bool(mannwhitneyu(quantiles[fewest], quantiles[~fewest], alternative="less").pvalue < CHANCE)
