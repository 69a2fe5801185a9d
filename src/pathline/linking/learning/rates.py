"""How often particles appear, vanish and are missed, and how much of the table is clutter."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from pathline.linking.association.field_of_view import Observations
from pathline.linking.association.graph import Graph
from pathline.linking.association.propagation import Beliefs

# Frames that a track may skip, to begin with.
USUAL_GAP = 8
# The most that may be learned or asked for.
LONGEST_GAP = 200
# Before any data, every rate is this.
USUAL_RATE = 0.05
# That guess is held as firmly as this many spots would hold it.
PRIOR_SPOTS = 40.0
# Before any data, a gap goes on with this chance. Long gaps, as in an overlap, then always stay possible.
GAP_GOES_ON = 0.6
# Longer gaps are allowed while the last third of those allowed holds this many links.
FEWEST_LONG_GAPS = 8
# At the rate of that third, all the gaps allowed must also hold this share of the links.
OPEN_ENDED = 0.005
# However good a spot looks, it keeps these odds of being clutter, such as a cosmic ray.
LEAST_CLUTTER = 1e-3


class Rates(NamedTuple):
    """Each is a share of the particles or spots of one frame."""

    birth: float  # away from the border
    death: float
    clutter: float
    gaps: np.ndarray  # chances that a link skips 0, 1, 2, ... frames
    evidence: tuple[float, float] = (0.0, 1.0)  # log odds of being real, as a line in a spot's evidence


def first_rates(max_gap: int | None, clutter: float = USUAL_RATE, lag: int = 1) -> Rates:
    """Make a start for learning, in which a particle is usually seen again after `lag` frames."""
    gaps = resized(np.array([1 - USUAL_RATE]), max_gap)
    return Rates(USUAL_RATE, USUAL_RATE, clutter, np.roll(gaps, lag - 1) if lag <= len(gaps) else gaps)


def resized(gaps: np.ndarray, max_gap: int | None) -> np.ndarray:
    """Return the chances of gaps up to `max_gap` frames, continued geometrically if there are too few."""
    size = 1 + (max(USUAL_GAP, len(gaps) - 1) if max_gap is None else min(max_gap, LONGEST_GAP))
    rest = max(1 - gaps.sum(), gaps[-1] * USUAL_RATE * (len(gaps) > 1))
    goes_on = max(GAP_GOES_ON, 1 - 3 / size)
    gaps = np.concatenate([gaps, rest * (1 - goes_on) * goes_on ** np.arange(size)])[:size]
    return gaps / max(gaps.sum(), 1)


def lengthened(rates: Rates, skipped: np.ndarray) -> Rates:
    """Make room for longer gaps, if the longest allowed are common. `skipped` counts links."""
    size = len(rates.gaps)
    last = slice(size - size // 3, size)
    level = rates.gaps[last].mean()
    if size > LONGEST_GAP or skipped[last].sum() < FEWEST_LONG_GAPS or level < OPEN_ENDED / size:
        return rates
    more = min(2 * size, LONGEST_GAP + 1 - size)
    gaps = np.concatenate([rates.gaps, level * np.exp(-np.arange(1, more + 1) / size)])
    return rates._replace(gaps=gaps / gaps.sum())


def shortened(rates: Rates, skipped: np.ndarray, frames: int) -> Rates:
    """Take away the room for long gaps that did not turn up, though so many frames could show them."""
    size = len(rates.gaps)
    while size > 1 + USUAL_GAP:
        shorter = max(size // 3, 1 + USUAL_GAP)
        if skipped[shorter if frames > 2 * shorter else 2 * shorter // 3 :].sum() >= FEWEST_LONG_GAPS:
            break
        size = shorter
    return rates._replace(gaps=rates.gaps[:size] / rates.gaps[:size].sum())


def clutter_odds(rates: Rates, evidence: np.ndarray | None) -> np.ndarray | float:
    """Return the odds that a spot is clutter, before its neighbours in time are looked at."""
    if evidence is None:
        return rates.clutter / (1 - rates.clutter)
    return LEAST_CLUTTER + np.exp(np.clip(-rates.evidence[0] - rates.evidence[1] * evidence, -30, 30))


class ExpectedCounts(NamedTuple):
    """Expected counts. The first three are pairs: how many did, and how many could have."""

    birth: np.ndarray
    death: np.ndarray
    clutter: np.ndarray
    gaps: np.ndarray


def expected_counts(
    observed: Observations, graph: Graph, beliefs: Beliefs, rates: Rates, sure: np.ndarray
) -> ExpectedCounts:
    """Do the E step. Entries, exits and the movie's two ends do not count as births or deaths.

    Births are counted only before two `sure` links and deaths only after two: among short tracks, chance
    alignments of clutter would pass for particles that come and go.
    """
    third = np.flatnonzero((sure >= 0) & (sure[sure] >= 0))
    lasts, lasted = np.zeros((2, len(sure)))
    lasts[sure[sure[third]]], lasted[third] = 1, 1
    lasted = lasted[graph.target[: graph.used[0]]]
    real = 1 - observed.clutter / beliefs.total
    births, end = beliefs.chance[graph.first_arrival[:-1]], graph.end[: graph.used[0]]
    links = np.flatnonzero(graph.source[: graph.used[0]] >= 0)
    tick = observed.frames["tick"]
    skipped = tick[observed.frame[graph.target[links]]] - tick[observed.frame[graph.source[links]]] - 1
    gaps = np.bincount(skipped, beliefs.chance[links], len(rates.gaps))
    frames = tick[-1] - tick[0] + 1
    gaps = (
        gaps * max(frames - 1, 1) / np.maximum(frames - 1 - np.arange(len(gaps)), 1)
    )  # long gaps fit less often
    return ExpectedCounts(
        _inside(lasts * births, lasts * real, graph.birth / observed.particles, rates.birth),
        _inside(lasted * beliefs.stop, lasted * beliefs.chance, end, rates.death),
        np.array([(1 - real).sum(), len(real)]),
        gaps,
    )


def _inside(happened: np.ndarray, exposed: np.ndarray, chance: np.ndarray, rate: float) -> np.ndarray:
    in_view = np.clip((1 - chance) / (1 - rate), 0, 1)
    return np.array([happened @ (rate * in_view / np.maximum(chance, rate)), exposed @ in_view])


def learned_rates(counts: list[ExpectedCounts], old: Rates) -> Rates:
    """Do the M step."""
    *pairs, gaps = (np.sum(each, axis=0) for each in zip(*counts, strict=True))
    birth, death, clutter = (
        min(float((did + USUAL_RATE * PRIOR_SPOTS) / (could + PRIOR_SPOTS)), 0.99) for did, could in pairs
    )
    gaps = (gaps + PRIOR_SPOTS * first_rates(len(gaps) - 1).gaps) / (gaps.sum() + PRIOR_SPOTS)
    return Rates(birth, death, clutter, gaps, old.evidence)


def hedged(rates: Rates) -> Rates:
    """Adapt rates from verified tracks to raw spots, which have more clutter and misses."""
    floor = USUAL_RATE / 3
    gaps = (1 - floor) * rates.gaps + floor * first_rates(len(rates.gaps) - 1).gaps
    return Rates(
        max(rates.birth, floor), max(rates.death, floor), max(rates.clutter, floor), gaps, rates.evidence
    )


def weigh_evidence(evidence: np.ndarray, real: np.ndarray) -> tuple[float, float]:
    """Fit a logistic regression of being real on the evidence, whose offset and scale may be wrong.

    Newton's method is written out, and tested against SciPy: importing that takes as long as linking a movie.
    """
    levels, which = np.unique(np.clip(evidence, -30, 30), return_inverse=True)  # strong spots share one
    design, count, reals = (
        np.column_stack([np.ones(len(levels)), levels]),
        np.bincount(which),
        np.bincount(which, real),
    )
    prior, precision = np.array([0.0, 1.0]), np.diag([0.1, 3.0])
    line = np.array([logit(np.clip(real.mean(), 0.01, 0.99)), 0.0])

    def cost(line: np.ndarray) -> float:
        odds = design @ line
        return count @ np.logaddexp(0, odds) - reals @ odds + (line - prior) @ precision @ (line - prior) / 2

    height = cost(line)
    for _ in range(50):
        chance = expit(design @ line)
        slope = design.T @ (count * chance - reals) + precision @ (line - prior)
        step = np.linalg.solve((design.T * (count * chance * (1 - chance))) @ design + precision, slope)
        if step @ slope < 1e-4:
            break
        while (lower := cost(line - step)) > height:
            step /= 2
        line, height = line - step, lower
    return float(line[0]), float(line[1])
