"""The law of a newborn's first step, where it is far from normal: two streams of walkers, or one speed."""

import numpy as np
from scipy.special import logsumexp

from pathline.linking.association.field_of_view import StepMixture
from pathline.linking.motion.filter import Motion, Paths
from pathline.linking.neighbourhood import evenly

# Gaussians in the mixture, the steps that it is fitted to, and rounds of expectation-maximisation.
COMPONENTS, MOST_STEPS, ROUNDS = 6, 800, 12
# It must beat the filter's own law by this much log-likelihood for each step, beyond what BIC charges.
WORTHWHILE = 0.1
# The filter's law keeps this share, for the newborns that are unlike those seen.
UNSEEN = 0.1
# No component is narrower than this share of the spread of all steps: tracks repeat their own step.
NARROWEST = 0.1


def learn_first_steps(paths: Paths, motion: Motion) -> StepMixture | None:
    """A mixture of Gaussians for the steps, less the neighbours' part. None if the filter's law will do."""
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
    for _ in range(ROUNDS):
        joint = _log_joint(mixture, steps)
        weight = np.exp(joint - joint.max(axis=1, keepdims=True))
        weight = weight / weight.sum(axis=1, keepdims=True) + 1e-9
        total = weight.sum(axis=0)[:, None]
        mean = weight.T @ steps / total
        spread = np.einsum("nk,nka->ka", weight, (steps[:, None] - mean) ** 2) / total
        mixture = StepMixture(total[:, 0] / total.sum(), mean, spread + NARROWEST**2 * variance)
    better, plain = (logsumexp(_log_joint(law, steps), axis=1).sum() for law in (mixture, usual))
    if better - plain < WORTHWHILE * count + 0.5 * COMPONENTS * (1 + 2 * axes) * np.log(count):
        return None
    return mixture._replace(share=(1 - UNSEEN) * mixture.share)


def _log_joint(mixture: StepMixture, steps: np.ndarray) -> np.ndarray:
    terms = (steps[:, None] - mixture.mean) ** 2 / mixture.variance + np.log(2 * np.pi * mixture.variance)
    return np.log(mixture.share) - 0.5 * terms.sum(axis=2)
