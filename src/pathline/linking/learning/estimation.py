"""A model from the spots alone: guess some links, fit, link a sample, fit again, until nothing is gained."""

from dataclasses import replace
from functools import partial

import numpy as np

from pathline.linking.association.problem import Block
from pathline.linking.learning.coverage import lost_spots
from pathline.linking.learning.em_step import (
    Outcome,
    fitted_paths,
    link_sample,
    link_samples,
    per_spot,
    with_rates,
)
from pathline.linking.learning.model_selection import starts_from, units_of
from pathline.linking.learning.rates import (
    USUAL_GAP,
    first_rates,
    hedged,
)
from pathline.linking.learning.sampling import MOST_VERIFIED, plain_paths, samples_of, track_rows
from pathline.linking.model import FlowModel, Limits, Model
from pathline.linking.motion.filter import Motion
from pathline.linking.motion.fitting import improve
from pathline.linking.motion.kinds import best_fit, with_neighbours
from pathline.linking.motion.local_flow import local_flow
from pathline.linking.motion.parameters import Fit
from pathline.linking.spots import Spots
from pathline.threads import thread_map

# Learning ends when a round adds less than this to the log-likelihood of a spot, or after so many rounds.
TOLERANCE = 0.03
MOST_ROUNDS = 10
# Shares of the links in doubt. With little, more learning or a second, guided linking is not worth its
# time. With much, what is learned from the tracks is provisional.
LITTLE_DOUBT, MUCH_DOUBT = 0.01, 0.03
NEIGHBOURS = 6


def learn_model(samples: list[Spots], limits: Limits) -> tuple[Model | None, float]:
    """The model, and the share of the samples' spots that it leaves unlinked. The first sample seeds it.

    There is no model if no spot has a successor to learn from.
    """
    starts = [
        start
        for first in samples[:1]
        for unit in units_of(first)
        for start in starts_from(first, unit, limits)
    ]
    if not starts:
        return None, 1.0
    _, fit, spacing, shaken, rates = max(starts, key=lambda start: start.gain)
    blocks = [Block(sample, spacing, limits, shaken) for sample in samples]
    model, last = Model(fit.kind, fit.motion(), rates, shaken), -np.inf
    unsure = True  # of the kind of motion: it was chosen from tracks with many errors, or not yet at all
    for count in range(MOST_ROUNDS):
        outcomes = link_samples(blocks, model)
        gain, doubt = per_spot(outcomes, "gain"), per_spot(outcomes, "doubt")
        paths = fitted_paths(outcomes, leftovers=count < 2 and unsure)
        if not paths.steps.any():
            break
        gained = (gain - last) / np.clip(gain, 0.1, 1)  # amid much clutter, there is little to gain
        converged = gained < TOLERANCE or (not unsure and doubt < LITTLE_DOUBT)
        if unsure and gained > 10 * TOLERANCE:
            fit, unsure = best_fit(paths, spacing), doubt > MUCH_DOUBT
        else:
            fit = improve(fit, paths, 1 if converged else 2)
        model, last = with_rates(replace(model, kind=fit.kind, motion=fit.motion()), outcomes), gain
        if converged:
            break
    model, outcomes = _guided(model, fit, outcomes)
    return model, float(np.concatenate([lost_spots(o.sure, np.ones(len(o.sure))) for o in outcomes]).mean())


def model_of_tracks(spots: Spots, before: np.ndarray) -> Model | None:
    """The model of verified tracks, given as chains. None if they hold no link."""
    paths = plain_paths(spots, *track_rows(before, MOST_VERIFIED))
    if not paths.steps.any():
        return None
    samples = samples_of(spots)
    unit = units_of(samples[0])[0]
    fit = improve(best_fit(paths, unit), paths, 10)
    max_gap = max(USUAL_GAP, int(np.quantile(paths.steps[paths.steps > 0], 0.999)) - 1)
    model = Model(fit.kind, fit.motion(), first_rates(max_gap))
    blocks = [Block(sample, unit, Limits(), shaken=False) for sample in samples]
    for _ in range(3):
        outcomes = link_samples(blocks, model)
        model = with_rates(model, outcomes)
    model = _guided(model, fit, outcomes)[0]
    return replace(model, rates=hedged(model.rates))


def _guided(model: Model, fit: Fit, outcomes: list[Outcome]) -> tuple[Model, list[Outcome]]:
    """Let the neighbours' steps guide a second linking, if they make the tracks likelier."""
    if (
        per_spot(outcomes, "doubt") < LITTLE_DOUBT
        or sum((o.sure >= 0).sum() for o in outcomes) < 10 * NEIGHBOURS
    ):
        return model, outcomes

    def with_flow(outcome: Outcome) -> Outcome:
        return outcome._replace(flow=local_flow(outcome.block, outcome.sure, model.motion, NEIGHBOURS))

    def relinked(model: Model, motion: Motion, outcome: Outcome) -> Outcome:
        return with_flow(link_sample(outcome.block, model, motion, outcome.flow))

    outcomes = list(thread_map(with_flow, outcomes))
    paths = fitted_paths(outcomes)
    guided = improve(with_neighbours(fit), paths, 0)
    if guided.base.initial_flow_gain < 0.5:
        return model, outcomes
    guided = improve(guided, paths, 3)
    if guided.likelihood < fit.likelihood + TOLERANCE * len(paths.steps):
        return model, outcomes
    # Where the first linking was poor, the guided one has better tracks to learn from.
    for _ in range(MOST_ROUNDS if per_spot(outcomes, "doubt") > MUCH_DOUBT else 0):
        last = per_spot(outcomes, "gain")
        outcomes = list(thread_map(partial(relinked, model, guided.motion()), outcomes))
        guided, model = improve(guided, fitted_paths(outcomes), 2), with_rates(model, outcomes)
        if per_spot(outcomes, "gain") - last < 3 * TOLERANCE:
            break
    return replace(model, guidance=FlowModel(guided.motion(), NEIGHBOURS)), outcomes
