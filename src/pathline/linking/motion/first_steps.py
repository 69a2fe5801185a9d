"""The law of a newborn's first step, where it is far from normal: two streams of walkers, or one speed."""

import numpy as np

from pathline.linking.association.field_of_view import StepMixture
from pathline.linking.motion.filter import Motion
from pathline.linking.motion.paths import Paths
from pathline.linking.neighbourhood import evenly

# The number of Gaussians in the mixture.
COMPONENTS = 6
# It is fitted to at most this many steps.
MOST_STEPS = 800
# Expectation-maximisation takes this many rounds.
ROUNDS = 12
# One that is far from worthwhile after this many rounds is given up.
GLANCE = 3
# It must beat the filter's own law by this much log-likelihood for each step, beyond what BIC charges.
WORTHWHILE = 0.1
# The filter's law keeps this share, for the newborns that are unlike those seen.
UNSEEN = 0.1
# No component is narrower than this share of the spread of all steps: tracks repeat their own step.
NARROWEST = 0.1


def learn_first_steps(paths: Paths, motion: Motion) -> StepMixture | None:
    """Fit a Gaussian mixture to the steps, less the neighbours' part, unless the filter's law will do."""
    moved = evenly(np.flatnonzero(paths.steps == 1), MOST_STEPS)
    steps = paths.move[moved] - motion.initial_flow_gain * paths.covariates.flow[moved - 1, 0]
    count, axes = steps.shape
    if count < 20 * COMPONENTS or motion.share @ motion.persistence < 0.5:
        return None
    usual = StepMixture(motion.share, np.tile(motion.drift, (len(motion.share), 1)), motion.initial_velocity)
    variance = motion.step_spread() ** 2
    ordered = steps[np.argsort(steps[:, variance.argmax()], kind="stable")]
    middles = ordered[(2 * np.arange(COMPONENTS) + 1) * count // (2 * COMPONENTS)]
    mixture = StepMixture(
        np.full(COMPONENTS, 1 / COMPONENTS), middles, np.tile(variance / 4, (COMPONENTS, 1))
    )
    steps = np.ascontiguousarray(steps.T)
    plain = _weighed(usual, steps)[0]
    wanted = WORTHWHILE * count + 0.5 * COMPONENTS * (1 + 2 * axes) * np.log(count)
    for done in range(ROUNDS):
        likelihood, weight = _weighed(mixture, steps)
        if done == GLANCE and likelihood - plain < wanted / 3:
            return None
        total = weight.sum(axis=1, keepdims=True)
        mean = weight @ steps.T / total
        spread = np.einsum("kn,kan->ka", weight, (steps - mean[..., None]) ** 2) / total
        mixture = StepMixture(total[:, 0] / total.sum(), mean, spread + NARROWEST**2 * variance)
    if _weighed(mixture, steps)[0] - plain < wanted:
        return None
    return mixture._replace(share=(1 - UNSEEN) * mixture.share)


def _weighed(mixture: StepMixture, steps: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the log-likelihood of the steps, (axes, n), and each component's share of each, (k, n)."""
    squares = np.einsum("ka,kan->kn", 1 / mixture.variance, (steps - mixture.mean[..., None]) ** 2)
    heights = np.log(mixture.share) - 0.5 * np.log(2 * np.pi * mixture.variance).sum(axis=1)
    joint = heights[:, None] - 0.5 * squares
    peak = joint.max(axis=0)
    weight = np.exp(joint - peak)
    total = weight.sum(axis=0)
    return float((peak + np.log(total)).sum()), weight / total + 1e-9
