"""A model from the spots alone: guess some links, fit, link a sample, fit again, until nothing is gained."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pathline.linking.appearance import learn_appearance
from pathline.linking.beliefs import log_total, propagate
from pathline.linking.block import Block, Weighing
from pathline.linking.filter import Motion, Paths
from pathline.linking.fitting import Fit, best_fit, improve, simple_fit, with_neighbours
from pathline.linking.guidance import local_flow
from pathline.linking.model import Guidance, Limits, Model
from pathline.linking.rates import USUAL_GAP, Tally, first_rates, hedged, learned_rates, tally, weigh_evidence
from pathline.linking.samples import joined, paths_of, plain_paths, run_rows, samples_of, track_rows
from pathline.linking.seeds import missed_runs, seeds
from pathline.linking.shift import shaking
from pathline.linking.spots import Spots
from pathline.threads import thread_map
import os
DEBUG=os.environ.get("LD")

# Learning ends when a round adds less than this to the log-likelihood of a spot, or after so many rounds.
SETTLED = 0.03
MOST_ROUNDS = 10
# Seeds compete on this many frames, or on as many as hold this many spots.
TRIAL_FRAMES, TRIAL_SPOTS = 6, 600
# The motion is fitted to this share of the samples' spots, within these bounds.
FITTED_SHARE, FEWEST_FITTED, MOST_FITTED = 0.4, 2500, 6000
# Verified spots that are fitted, at most.
MOST_VERIFIED = 20_000
# A second linking, guided by the first, is not worth its time when fewer links than this are in doubt.
LITTLE_DOUBT = 0.002
NEIGHBOURS = 6


class Outcome(NamedTuple):
    """One sample, linked under one model."""

    block: Block
    flow: np.ndarray
    before: np.ndarray
    sure: np.ndarray
    real: np.ndarray
    tally: Tally
    gain: float  # log-likelihood over that of spots strewn at random
    doubt: float  # links expected to be wrong or missed


class Start(NamedTuple):
    """A rough fit to one seed, and how well it explains the first frames."""

    gain: float
    fit: Fit
    spacing: np.ndarray
    shaken: bool


def learn_model(spots: Spots, limits: Limits) -> Model | None:
    """The model of spots that are in time order. None if no spot has a successor to learn from."""
    samples = samples_of(spots)
    starts = [start for unit in _units(samples[0]) for start in _starts(samples[0], unit, limits)]
    if not starts:
        return None
    _, fit, spacing, shaken = max(starts, key=lambda start: start.gain)
    blocks = [Block(sample, spacing, limits, shaken) for sample in samples]
    model, last = Model(fit.kind, fit.motion(), first_rates(limits.max_gap), shaken), -np.inf
    for round in range(MOST_ROUNDS):
        outcomes = _link_all(blocks, model)
        gain, paths = _mean(outcomes, "gain"), _paths(outcomes, leftovers=round < 2)
        if DEBUG: print(round, gain, _mean(outcomes, "doubt"), fit.kind, fit.mixed, np.round(model.rates[:3],3), model.rates.gaps[:3].round(3))
        if not paths.steps.any():
            return model
        fit = best_fit(paths, spacing) if gain - last > 10 * SETTLED else improve(fit, paths, 2)
        model = _with_rates(replace(model, kind=fit.kind, motion=fit.motion()), outcomes)
        if gain - last < SETTLED:
            break
        last = gain
    return _guided(model, fit, outcomes)


def model_of_tracks(spots: Spots, before: np.ndarray) -> Model | None:
    """The model of verified tracks, given as chains. None if they hold no link."""
    paths = plain_paths(spots, *track_rows(before, MOST_VERIFIED))
    if not paths.steps.any():
        return None
    samples = samples_of(spots)
    unit = _units(samples[0])[0]
    fit = improve(best_fit(paths, unit), paths, 10)
    max_gap = max(USUAL_GAP, int(np.quantile(paths.steps[paths.steps > 0], 0.999)) - 1)
    model = Model(fit.kind, fit.motion(), first_rates(max_gap))
    blocks = [Block(sample, unit, Limits(), shaken=False) for sample in samples]
    for _ in range(3):
        outcomes = _link_all(blocks, model)
        model = _with_rates(model, outcomes)
    model = _guided(model, fit, outcomes)
    return replace(model, rates=hedged(model.rates))


def _units(spots: Spots) -> list[np.ndarray]:
    """The spacing if all axes have one unit; and if the field is far from square, also if they do not."""
    shaped = spots.spacing
    even = np.full(len(shaped), np.exp(np.log(shaped).mean()))
    return [even] if shaped.max() < 4 * shaped.min() else [even, shaped]


def _starts(sample: Spots, unit: np.ndarray, limits: Limits) -> list[Start]:
    last = max(np.unique(sample.time)[:TRIAL_FRAMES][-1], sample.time[:TRIAL_SPOTS][-1])
    trial = sample[: int(np.searchsorted(sample.time, last, "right"))]
    blocks = [Block(trial, unit, limits, shaken=False)]
    peaks = [blocks[0].peak(frame) for frame in range(1, min(len(blocks[0].shift), TRIAL_FRAMES))]
    if shaking(peaks):
        blocks.append(Block(trial, unit, limits, shaken=True))

    def tried(seed: tuple[Block, np.ndarray]) -> Start:
        block, runs = seed
        fit = simple_fit(paths_of(block, block.no_flow, *run_rows(runs)), unit, 0)
        model = Model(fit.kind, fit.motion(), first_rates(limits.max_gap))
        gain = _gain(block.weigh(model, model.motion, block.no_flow))
        if DEBUG: print("seed", gain/len(block.frame), fit.kind, np.sqrt(fit.unit).round(2), len(runs), block.shift.any())
        # Each shift is a fitted number, and Akaike's criterion charges for it.
        return Start(gain - np.count_nonzero(block.shift), fit, unit, block is not blocks[0])

    guesses = ((block, runs) for block in blocks for runs in seeds(block, peaks))
    return list(thread_map(tried, ((b, r) for b, r in guesses if _has_moves(b, r))))


def _has_moves(block: Block, runs: np.ndarray) -> bool:
    return bool(paths_of(block, block.no_flow, *run_rows(runs)).steps.any())


def _link_all(blocks: list[Block], model: Model) -> list[Outcome]:
    return list(thread_map(lambda block: _link(block, model, model.motion, block.no_flow), blocks))


def _link(block: Block, model: Model, motion: Motion, flow: np.ndarray) -> Outcome:
    weighing = block.weigh(model, motion, flow)
    scene, graph, beliefs = weighing
    propagate(graph, scene.clutter, beliefs, 0.25, 4)
    chance, sure = weighing.links()[2], weighing.sure()
    doubt = float(np.minimum(chance, 1 - chance).sum() / 2)
    propagate(graph, scene.clutter, beliefs, 0.0, 6)
    counts = tally(scene, graph, beliefs, model.rates)
    return Outcome(block, flow, weighing.before(), sure, weighing.real(), counts, _gain(weighing), doubt)


def _gain(weighing: Weighing) -> float:
    """The log-likelihood of the spots, less that of a Poisson process of the same density."""
    scene, graph, beliefs = weighing
    prior = scene.particles + scene.clutter
    unexplained = ((scene.clutter + graph.birth) / prior).sum()
    return log_total(graph, scene.clutter, beliefs) - float(np.log(prior).sum() + unexplained - len(prior))


def _mean(outcomes: list[Outcome], name: str) -> float:
    return sum(getattr(outcome, name) for outcome in outcomes) / sum(len(outcome.real) for outcome in outcomes)


def _paths(outcomes: list[Outcome], leftovers: bool = False) -> Paths:
    """The tracks to fit, and if asked the smooth runs among the spots left over."""
    most = int(np.clip(FITTED_SHARE * sum(len(o.real) for o in outcomes), FEWEST_FITTED, MOST_FITTED))
    most //= len(outcomes)
    parts = [paths_of(o.block, o.flow, *track_rows(o.before, most)) for o in outcomes]
    for o in outcomes if leftovers else ():
        parts.append(paths_of(o.block, o.flow, *run_rows(missed_runs(o.block, o.before)[: most // 25])))
    return joined(parts)


def _with_rates(model: Model, outcomes: list[Outcome]) -> Model:
    """The model with the rates and the looks of these outcomes."""
    rates = learned_rates([o.tally for o in outcomes], model.rates)
    if evidence := [o.block.spots.evidence for o in outcomes if o.block.spots.evidence is not None]:
        real = np.concatenate([o.real for o in outcomes])
        rates = rates._replace(evidence=weigh_evidence(np.concatenate(evidence), real))
    ends = [
        (o.block.scores[o.before[o.before >= 0]], o.block.scores[o.before >= 0])
        for o in outcomes
        if o.block.scores is not None
    ]
    appearance = learn_appearance(*map(np.concatenate, zip(*ends, strict=True))) if ends else None
    return replace(model, rates=rates, appearance=appearance)


def _guided(model: Model, fit: Fit, outcomes: list[Outcome]) -> Model:
    """Let the neighbours' steps guide a second linking, if they make the tracks likelier."""
    if _mean(outcomes, "doubt") < LITTLE_DOUBT or sum((o.sure >= 0).sum() for o in outcomes) < 10 * NEIGHBOURS:
        return model

    def with_flow(outcome: Outcome) -> Outcome:
        return outcome._replace(flow=local_flow(outcome.block, outcome.sure, model.motion, NEIGHBOURS))

    outcomes = list(thread_map(with_flow, outcomes))
    paths = _paths(outcomes)
    guided = improve(with_neighbours(fit), paths, 0)
    if guided.base.first_follow < 0.5:
        return model
    guided = improve(guided, paths, 3)
    if DEBUG: print("flow", (guided.likelihood-fit.likelihood)/len(paths.steps))
    if guided.likelihood < fit.likelihood + SETTLED * len(paths.steps):
        return model
    # Where the first linking was poor, the guided one has better tracks to learn from.
    for _ in range(MOST_ROUNDS if _mean(outcomes, "doubt") > 15 * LITTLE_DOUBT else 0):
        last, motion = _mean(outcomes, "gain"), guided.motion()
        outcomes = list(thread_map(lambda o: with_flow(_link(o.block, model, motion, o.flow)), outcomes))  # noqa: B023
        guided, model = improve(guided, _paths(outcomes), 2), _with_rates(model, outcomes)
        if DEBUG: print("g", _mean(outcomes, "gain"), _mean(outcomes, "doubt"), np.round(model.rates[:3],3))
        if _mean(outcomes, "gain") - last < 3 * SETTLED:
            break
    return replace(model, guidance=Guidance(guided.motion(), NEIGHBOURS))
