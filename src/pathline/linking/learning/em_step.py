"""A sample linked under a model, and what the next model learns from that."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pathline.linking.association.chains import first_spots
from pathline.linking.association.frame_events import explained
from pathline.linking.association.problem import ROUGH, UNLIKELY, Block, Posterior
from pathline.linking.association.propagation import log_total, propagate
from pathline.linking.learning.initial_links import missed_runs
from pathline.linking.learning.rates import (
    ExpectedCounts,
    expected_counts,
    learned_rates,
    weigh_evidence,
)
from pathline.linking.learning.sampling import joined, paths_of, run_rows, track_rows
from pathline.linking.model import Model
from pathline.linking.motion.appearance import learn_appearance
from pathline.linking.motion.paths import Paths
from pathline.threads import thread_map

# The motion is fitted to this share of the samples' spots.
FITTED_SHARE = 0.25
# Fewer spots than this would leave the fit noisy.
FEWEST_FITTED = 1200
# More spots than this would only take time.
MOST_FITTED = 2600
# A track is lively if its steps are this many times the usual length.
LIVELY = 5
# With more than this share of the links in doubt, even unlikely hypotheses matter to what is learned.
HEAVY_DOUBT = 0.1
# A model that gains less log-likelihood than this for each spot explains little.
POOR_GAIN = 0.3


class Outcome(NamedTuple):
    """One sample, linked under one model."""

    block: Block
    flow: np.ndarray
    before: np.ndarray
    sure: np.ndarray
    real: np.ndarray
    counts: ExpectedCounts
    skipped: np.ndarray  # the frames that each link of `before` skips
    gain: float  # log-likelihood over that of spots strewn at random
    doubt: float  # links expected to be wrong or missed


def link_samples(blocks: list[Block], model: Model, rough: bool) -> list[Outcome]:
    """Link each sample with no guidance."""
    return list(thread_map(lambda block: link_sample(block, model, None, rough), blocks))


def is_clear(outcomes: list[Outcome]) -> bool:
    """Tell whether the tracks are plain enough for shortcuts: rough linking, and an early end to learning."""
    return per_spot(outcomes, "doubt") < HEAVY_DOUBT and per_spot(outcomes, "gain") > POOR_GAIN


def link_sample(block: Block, model: Model, flow: np.ndarray | None, rough: bool) -> Outcome:
    """Link one sample, and count what the next fit needs. If `rough`, fewer hypotheses are kept."""
    unlikely = ROUGH if rough else UNLIKELY
    posterior = explained(block, model, unlikely) if flow is None else block.infer(model, flow, unlikely)
    flow = posterior.observed.covariates.flow
    observed, graph, beliefs = posterior
    propagate(graph, observed.clutter, beliefs, True, 4)
    chance, sure = posterior.links()[2], posterior.sure()
    doubt = float(np.minimum(chance, 1 - chance).sum() / 2)
    propagate(graph, observed.clutter, beliefs, False, 6)
    counts = expected_counts(observed, graph, beliefs, model.rates, sure)
    before, tick = posterior.before(), observed.frames["tick"][observed.frame]
    skipped = (tick - tick[before] - 1)[before >= 0]
    return Outcome(block, flow, before, sure, posterior.real(), counts, skipped, gain_of(posterior), doubt)


def gain_of(posterior: Posterior) -> float:
    """Return the log-likelihood of the spots, less that of a Poisson process of the same density."""
    observed, graph, beliefs = posterior
    prior = observed.particles + observed.clutter
    unexplained = ((observed.clutter + graph.birth) / prior).sum()
    return log_total(graph, observed.clutter, beliefs) - float(np.log(prior).sum() + unexplained - len(prior))


def per_spot(outcomes: list[Outcome], name: str) -> float:
    """Return the gain or the doubt of all the samples, for each spot."""
    return sum(getattr(outcome, name) for outcome in outcomes) / sum(
        len(outcome.real) for outcome in outcomes
    )


def fitted_paths(outcomes: list[Outcome], leftovers: bool = False) -> Paths:
    """Choose the tracks to fit, and if asked the smooth runs among the spots left over."""
    most = int(np.clip(FITTED_SHARE * sum(len(o.real) for o in outcomes), FEWEST_FITTED, MOST_FITTED))
    most //= len(outcomes)
    parts = []
    for o in outcomes:  # short tracks are mostly chance where there is much clutter
        shortest = 4 if o.real.mean() < 0.8 and len(o.block.timeline) > 5 else 2
        parts.append(paths_of(o.block, o.flow, *track_rows(o.before, most, shortest)))
    for o, runs in zip(outcomes, thread_map(_missed, outcomes) if leftovers else (), strict=leftovers):
        parts.append(paths_of(o.block, o.flow, *run_rows(runs[: most // 25])))
    return joined(parts)


def _missed(outcome: Outcome) -> np.ndarray:
    return missed_runs(outcome.block, outcome.before)


def liveliest_paths(outcomes: list[Outcome]) -> Paths:
    """Find tracks whose steps are far longer than most. They are often too rare to be in `fitted_paths`."""
    parts = []
    for o in outcomes:
        target, first = np.flatnonzero(o.before >= 0), first_spots(o.before)
        length = np.linalg.norm(o.block.moves(o.before[target], target)[1] / o.block.spacing, axis=1)
        links = np.bincount(first[target], minlength=len(first))
        mean = np.bincount(first[target], length, len(first)) / links.clip(1)
        lively = (mean > LIVELY * np.median(length)) & (links > 2) if len(target) else links > 0
        chains = np.where(lively[first], o.before, -1)
        parts.append(paths_of(o.block, o.flow, *track_rows(chains, FEWEST_FITTED // 6 // len(outcomes))))
    return joined(parts)


def with_rates(model: Model, outcomes: list[Outcome]) -> Model:
    """Give the model the rates and the appearance of these outcomes."""
    rates = learned_rates([o.counts for o in outcomes], model.rates)
    if evidence := [o.block.spots.evidence for o in outcomes if o.block.spots.evidence is not None]:
        real = np.concatenate([o.real for o in outcomes])
        rates = rates._replace(evidence=weigh_evidence(np.concatenate(evidence), real))
    ends = [
        (scores[o.before[o.before >= 0]], scores[o.before >= 0])
        for o in outcomes
        if (scores := o.block.own_scores) is not None
    ]
    appearance = learn_appearance(*map(np.concatenate, zip(*ends, strict=True))) if ends else None
    return replace(model, rates=rates, appearance=appearance)
