"""A model from the spots alone: guess some links, fit, link a sample, fit again, until nothing is gained."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pathline.linking.association.frame_events import prepared
from pathline.linking.association.problem import Block
from pathline.linking.learning.coverage import lost_spots
from pathline.linking.learning.em_step import (
    Outcome,
    fitted_paths,
    is_clear,
    link_sample,
    link_samples,
    liveliest_paths,
    per_spot,
    with_rates,
)
from pathline.linking.learning.initial_links import leftover_pairs
from pathline.linking.learning.model_selection import best_start, units_of
from pathline.linking.learning.rates import (
    USUAL_GAP,
    first_rates,
    hedged,
    lengthened,
    shortened,
)
from pathline.linking.learning.sampling import (
    MOST_VERIFIED,
    joined,
    paths_of,
    plain_paths,
    run_rows,
    samples_of,
    track_rows,
)
from pathline.linking.model import FlowModel, Limits, Model
from pathline.linking.motion.first_steps import learn_first_steps
from pathline.linking.motion.fitting import FEW, improve
from pathline.linking.motion.kinds import Scales, best_fit, simple_fit, two_populations, with_neighbours
from pathline.linking.motion.local_flow import SPREADING, local_flow
from pathline.linking.motion.parameters import MAIN, SECOND, Fit, named
from pathline.linking.motion.replacement import Replacement, is_packed, learn_replacement
from pathline.linking.spots import Source, Spots
from pathline.threads import thread_map

# Learning ends when a round adds less than this to the log-likelihood of a spot.
TOLERANCE = 0.03
# Where tracks are clear, it also ends when a refit adds less than this, which foretells such a round.
SETTLED = 0.01
# It ends after this many rounds in any case.
MOST_ROUNDS = 10
# With less than this share of the links in doubt, more learning or a guided linking is not worth its time.
LITTLE_DOUBT = 0.01
# With more than this share in doubt, what is learned from the tracks is provisional.
MUCH_DOUBT = 0.03
# This many neighbours' steps make up a spot's local flow.
NEIGHBOURS = 6
# A rival model is pursued while it has this share of the best one's gain.
PROMISING = 0.6


class Converged(NamedTuple):
    """A model once expectation-maximisation has converged, and the samples linked under it."""

    model: Model
    fit: Fit
    outcomes: list[Outcome]

    @property
    def evidence(self) -> float:
        """Return the log odds of the model against spots strewn at random, by BIC."""
        links = _skipped(self.outcomes).sum()
        return sum(o.gain for o in self.outcomes) - 0.5 * self.fit.free.sum() * np.log(max(links / FEW, 1))


def learn_model(samples: list[Spots], whole: Source, limits: Limits) -> tuple[Model | None, float]:
    """Learn the model. Returns also the share of the samples' spots that it leaves unlinked.

    The first sample seeds it.
    There is no model if no spot has a successor to learn from.
    """
    if not samples or (first := best_start(samples[0], whole, limits)) is None:
        return None, 1.0
    _, model, fit, scales = first
    blocks = [prepared(sample, scales.spacing, limits, model) for sample in samples]
    best = _converged(blocks, model, fit, scales)
    if start := _with_second_population(best, scales):
        rival = _converged(blocks, *start, None, PROMISING * per_spot(best.outcomes, "gain"))
        best = max(best, rival, key=lambda learned: learned.evidence)
    model, outcomes = _guided(*best)
    if limits.max_gap is None:
        model = replace(model, rates=shortened(model.rates, _skipped(outcomes), len(blocks[0].timeline)))
    if limits.max_step == np.inf:  # a user who gives a longest step vouches for the moves within it
        model = replace(model, replacement=_replacement(model, outcomes[0]))
    model = replace(model, plausibility=float(expit(best._replace(outcomes=outcomes).evidence)))
    return model, float(np.concatenate([lost_spots(o.sure, np.ones(len(o.sure))) for o in outcomes]).mean())


def _converged(
    blocks: list[Block], model: Model, fit: Fit, scales: Scales | None, least: float = -np.inf
) -> Converged:
    """Link and fit in turn, while spots gain at `least` so much. With `scales`, the kind is chosen anew."""
    last, rival, clear = -np.inf, scales is None, True
    for count in range(MOST_ROUNDS):
        outcomes = link_samples(blocks, model, rough=clear)
        gain, doubt, clear = per_spot(outcomes, "gain"), per_spot(outcomes, "doubt"), is_clear(outcomes)
        paths = fitted_paths(outcomes, leftovers=count < 2 and scales is not None)
        if rival:
            paths = joined([paths, liveliest_paths(outcomes)])
        if gain < least or not paths.steps.any():
            break
        gained = (gain - last) / np.clip(gain, 0.1, 1)  # amid much clutter, there is little to gain
        converged = gained < TOLERANCE or (scales is None and count > 0 and doubt < LITTLE_DOUBT)
        if scales and gained > 10 * TOLERANCE:
            fit = best_fit(paths, scales)
            scales = scales if doubt > MUCH_DOUBT else None  # chosen from tracks with many errors
        else:
            fit = improve(fit, paths, 1 if converged else 2)
            converged |= count > 0 and clear and fit.climbed < SETTLED and gained < 10 * TOLERANCE
        first_steps = (
            learn_first_steps(paths, fit.motion()) if doubt > LITTLE_DOUBT or model.first_steps else None
        )
        model = replace(model, kind=fit.kind, motion=fit.motion(), first_steps=first_steps)
        model, last = with_rates(model, outcomes), gain
        if blocks[0].limits.max_gap is None:
            rates = lengthened(model.rates, _skipped(outcomes))
            converged &= rates is model.rates
            model = replace(model, rates=rates)
        if converged:
            break
    return Converged(model, fit, outcomes)


def _with_second_population(learned: Converged, scales: Scales) -> tuple[Model, Fit] | None:
    """Start a rival in which the spots left over are particles too, and move in their own way."""
    model, fit, outcomes = learned
    paths = joined(
        [paths_of(o.block, o.flow, *run_rows(leftover_pairs(o.block, o.before))) for o in outcomes]
    )
    if not (paths.steps.any() and fitted_paths(outcomes).steps.any()):
        return None
    share = np.count_nonzero(paths.steps) / sum(len(o.sure) for o in outcomes)
    fast = simple_fit(paths, scales, 0)
    fit = two_populations(simple_fit(fitted_paths(outcomes), scales, 0), fast, min(share, 0.5))
    named(fit.free).persistence[MAIN] = True
    spread = fit.base.initial_velocity.copy()
    spread[SECOND] = model.motion.initial_velocity[model.motion.share.argmax()]
    fit = replace(fit, base=fit.base._replace(initial_velocity=spread, drift=model.motion.drift))
    return replace(model, kind=fit.kind, motion=fit.motion()), fit


def _skipped(outcomes: list[Outcome]) -> np.ndarray:
    """Count the links that skip 0, 1, 2, ... frames."""
    return np.bincount(np.concatenate([outcome.skipped for outcome in outcomes]))


def _sure_share(outcomes: list[Outcome]) -> float:
    return float(np.mean(np.concatenate([outcome.sure for outcome in outcomes]) >= 0))


def _replacement(model: Model, outcome: Outcome) -> Replacement | None:
    """Learn how particles take each other's places, if they wander in a packed sheet."""
    block, before = outcome.block, outcome.before
    if model.kind != "brownian" or not is_packed(
        block.frame, block.spots.position, block.density, block.spacing
    ):
        return None
    target = np.flatnonzero(before >= 0)
    number = np.where(before >= 0, np.cumsum(before >= 0) - 1, -1)
    moves = block.link_moves(model, outcome.flow, before[target], target)
    spacing = block.spacing / (np.median(block.density) * block.spacing.prod()) ** (1 / len(block.spacing))
    return learn_replacement(moves, number[before[target]], spacing)


def model_of_tracks(spots: Spots, before: np.ndarray) -> Model | None:
    """Learn the model of verified tracks, given as chains. Returns None if they hold no link."""
    paths = plain_paths(spots, *track_rows(before, MOST_VERIFIED))
    if not paths.steps.any():
        return None
    samples = samples_of(spots)
    unit = units_of(samples[0])[0]
    fit = improve(best_fit(paths, Scales(unit, samples[0].least_noise)), paths, 10)
    max_gap = max(USUAL_GAP, int(np.quantile(paths.steps[paths.steps > 0], 0.999)) - 1)
    blocks = [Block(sample, unit, Limits()) for sample in samples]
    rates = first_rates(max_gap)
    model = Model(fit.kind, fit.motion(), rates, first_steps=learn_first_steps(paths, fit.motion()))
    for _ in range(3):
        outcomes = link_samples(blocks, model, rough=False)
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

    def relinked(model: Model, outcome: Outcome) -> Outcome:
        return with_flow(link_sample(outcome.block, model, outcome.flow, is_clear([outcome])))

    def with_guidance(model: Model) -> Model:
        motion = guided.motion()
        return replace(model, guidance=FlowModel(motion, NEIGHBOURS, learn_first_steps(paths, motion)))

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
        last, sure = per_spot(outcomes, "gain"), _sure_share(outcomes)
        outcomes = list(thread_map(partial(relinked, with_guidance(model)), outcomes))
        paths = fitted_paths(outcomes)
        guided, model = improve(guided, paths, 2), with_rates(model, outcomes)
        if per_spot(outcomes, "gain") - last < 3 * TOLERANCE:
            break
        if is_clear(outcomes) and guided.climbed < 3 * SETTLED and _sure_share(outcomes) - sure < SPREADING:
            break
    return with_guidance(model), outcomes
