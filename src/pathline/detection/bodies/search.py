"""Every reading of a few frames, ranked by its evidence."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, get_args

import numpy as np

from pathline.detection.bodies import evidence
from pathline.detection.bodies.bandpass import LEAST_BINNED_SCALE, Background, Layers
from pathline.detection.bodies.evidence import Motion, Proposal
from pathline.detection.bodies.kind import GAP
from pathline.detection.bodies.reading import (
    USUAL_SPLIT,
    Optics,
    Reading,
    Segmenter,
    optics_for,
    radii_between,
    satellites,
)
from pathline.detection.bodies.segmentation import together
from pathline.detection.hints import Hints
from pathline.detection.sample import Sample
from pathline.threads import thread_map

FINEST, SCALE_STEP = 1.1, math.sqrt(2)  # pixels
COARSEST = 1 / 7  # of the frame's shorter side: bodies of half the frame
LEAST_PROBED, MOST_PROBED, PROBED_PIXELS = 2, 6, 2**20 + 2**18  # the bounds of what is searched
UNBINNED = 2 * LEAST_BINNED_SCALE
MOST_CHANGES = 0.7
PROMISE = 0.25  # of the best score
# A reading with this share of the best score, and this share of its bodies, wins if it has so many more.
RIVAL_SCORE, SAME_BODIES, MORE_BODIES = 0.3, 0.7, 1.25
PLAIN = 0.4  # the share of its c^2 A that a plain body keeps as evidence
CLICK_SLACK = 2.0  # pixels by which an example may miss, beyond a share of the body's radius:
CLICK_RADII = 0.6


class Ranked(NamedTuple):
    """A proposal, the evidence of each of its candidates, and of the whole."""

    proposal: Proposal
    evidence: np.ndarray
    score: float


def probed_frames(sample: Sample, hints: Hints) -> list[int]:
    """Places in the sample, spread from its first frame to its last, and those of the examples."""
    count = min(len(sample.frames), MOST_PROBED, max(PROBED_PIXELS // sample.frames[0].size, LEAST_PROBED))
    spread = np.linspace(0, len(sample.frames) - 1, count).round().astype(int).tolist()
    return sorted({*spread, *(example.frame for example in hints.examples)})


def segmenter_for(reading: Reading, optics: Optics, frames: dict[int, Layers], sample: Sample) -> Segmenter:
    """With the noise of these probed frames, and the scenery if the reading takes it away."""
    scenery = optics.layers(sample.scenery(reading.polarity)) if reading.background == "scenery" else None
    return Segmenter(reading, optics, optics.noise(list(frames.values()), reading.background), scenery)


def proposal_of(segmenter: Segmenter, frames: dict[int, Layers], hints: Hints) -> Proposal:
    """The candidates of some frames, without those that the mask excludes."""
    parts = {k: segmenter.candidates(layers) for k, layers in frames.items()}
    bodies = together(list(parts.values()))
    frame = np.repeat(list(parts), [len(part.peak) for part in parts.values()])
    rows = np.flatnonzero(hints.allows(bodies.moments.x, bodies.moments.y))
    bodies = bodies.take(rows)
    return Proposal(segmenter.reading, bodies, frame[rows], segmenter.depth(bodies))


def _proposals_at(
    sample: Sample, hints: Hints, wanted: Callable[[Reading], bool], scale: float
) -> list[Proposal]:
    optics = optics_for(sample, scale)
    frames = {k: optics.layers(sample.volume(k)) for k in probed_frames(sample, hints)}
    proposals = []
    for reading in filter(wanted, _readings_at(scale, sample, hints)):
        proposals.append(proposal_of(segmenter_for(reading, optics, frames, sample), frames, hints))
    return proposals


def _readings_at(scale: float, sample: Sample, hints: Hints) -> list[Reading]:
    backgrounds = [b for b in get_args(Background) if b != "scenery" or sample.shows_motion]
    return [
        Reading(sign, scale, background, hints.split or USUAL_SPLIT)
        for background in ([hints.background] if hints.background else backgrounds)
        for sign in hints.polarities
    ]


def scales_for(sample: Sample) -> list[float]:
    """The scales that are tried, in pixels."""
    steps = math.log(max(COARSEST * min(sample.frames[0].shape[-2:]) / FINEST, 1), SCALE_STEP)
    return [float(f"{FINEST * SCALE_STEP**k:.2g}") for k in range(int(steps) + 1)]


def propose(sample: Sample, hints: Hints, finest: float = 0.0) -> list[Proposal]:
    """The candidates of the readings that the hints allow, from the `finest` scale.

    Fine scales cost most, since they are not binned. One of them is tried in every way, and the other
    fine readings only if their polarity shows promise there.
    """
    scales = [hints.size] if hints.size else [scale for scale in scales_for(sample) if scale >= finest]

    def at(scales: list[float], wanted: Callable[[Reading], bool]) -> list[Proposal]:
        return [p for some in thread_map(partial(_proposals_at, sample, hints, wanted), scales) for p in some]

    later = [scale for scale in scales if scale < UNBINNED and scale != scales[len(scales) > 1]]
    proposals = at(
        [scale for scale in scales if scale not in later],
        lambda r: r.background != "level" or r.scale > UNBINNED or bool(hints.size or hints.background),
    )
    ranking = rank(proposals, sample, hints)[0]
    hopeful = {
        r.proposal.reading.polarity
        for r in ranking
        if r.proposal.reading.scale < UNBINNED and r.score >= PROMISE * ranking[0].score
    }
    return proposals + at(
        later * bool(hopeful), lambda r: r.polarity in hopeful and (r.background != "level" or r.scale > 2)
    )


def neighbours_of(reading: Reading, proposals: Sequence[Proposal]) -> list[Proposal]:
    """The same reading one step finer and one step coarser."""
    return [
        other
        for other in proposals
        if (other.reading.polarity, other.reading.background) == (reading.polarity, reading.background)
        and round(abs(math.log(other.reading.scale / reading.scale, SCALE_STEP))) == 1
    ]


def clicked(proposal: Proposal, hints: Hints) -> np.ndarray:
    """Examples by candidates, from 0 to 1: how nearly each example points at each candidate's centre."""
    bodies, every = proposal.bodies, np.arange(len(proposal.frame))
    slack = CLICK_RADII + 2 * CLICK_SLACK / bodies.moments.axes()[1]
    return np.array(
        [
            (proposal.frame == frame) * np.exp(-((radii_between(bodies, every, x, y) / slack) ** 4))
            for x, y, frame in hints.examples
        ]
    )


def ranked(
    proposal: Proposal, proposals: Sequence[Proposal], motion: Motion, area: int, hints: Hints
) -> Ranked:
    """With examples, only they are evidence, and all of them must be found."""
    support = evidence.support(proposal, neighbours_of(proposal.reading, proposals), area)
    if hints.examples and len(support):
        each = clicked(proposal, hints) * support
        best = (each == each.max(axis=1, keepdims=True)) & (each > 0)
        whole = evidence.PRIOR[proposal.reading.background] * np.prod(each.max(axis=1) ** (1 / len(each)))
        # An example is rather one of many than a rare clump; and the finest scale parts its neighbours best.
        areas = np.log(proposal.bodies.moments.area)
        alike = np.count_nonzero(abs(areas - areas[each.argmax(axis=1), None]) < np.log(GAP), axis=1)
        whole *= alike.mean() ** 0.25 / math.sqrt(proposal.reading.scale)
        return Ranked(proposal, (clicked(proposal, hints) * best).sum(axis=0), float(whole))
    support = support * motion.weight(proposal.bodies)
    return Ranked(proposal, support, evidence.score(proposal, support))


def rank(proposals: Sequence[Proposal], sample: Sample, hints: Hints) -> tuple[list[Ranked], Motion]:
    """The best first, and what counts as moving.

    A large thing that shifts a little is a mover if the changes are in it, as a nucleus holds its grains.
    If they are mostly elsewhere, it is a glint that shimmers.
    """
    area = hints.area_in(sample.median.shape)
    movers = evidence.movers_in(proposals, area) if sample.shows_motion else None

    def under(motion: Motion) -> tuple[list[Ranked], Motion]:
        scored = [ranked(proposal, proposals, motion, area, hints) for proposal in proposals]
        return sorted(scored, key=lambda one: -one.score), motion

    if movers is None:
        return under(Motion())
    (best, *_), _ = lenient = under(movers.motion._replace(widths=evidence.STILL_WIDTHS))
    holds = (
        hints.examples or not best.score or movers.share_within(best.proposal, best.evidence) >= MOST_CHANGES
    )
    return lenient if holds else under(movers.motion)


def most_complete_first(ranking: list[Ranked], sample: Sample, hints: Hints) -> list[Ranked]:
    """Small bodies weigh little beside large ones. So a reading goes first if it has the best one's bodies,
    and also others that are as plain."""
    if not ranking or hints.examples:
        return ranking
    best = ranking[0]
    contrast = evidence.weighted_quantile(best.proposal.bodies.contrast, best.evidence, 0.5)

    def plain_bodies(reading: Ranked) -> float:
        bodies, frame = reading.proposal.bodies, reading.proposal.frame
        quality = reading.evidence / (bodies.contrast**2 * bodies.moments.area)
        least = PLAIN / 3 if reading is best else PLAIN  # what the best one sees less plainly is not new
        rows, total = np.flatnonzero((bodies.contrast > contrast / GAP) & (quality > least)), 0.0
        for some in (rows[frame[rows] == k] for k in np.unique(frame[rows])):
            total += np.count_nonzero(~satellites(bodies.take(some), np.ones(len(some), bool), sample.aspect))
        return total

    rivals = [
        k
        for k, other in enumerate(ranking)
        if other.score >= RIVAL_SCORE * best.score
        and other.proposal.reading.polarity == best.proposal.reading.polarity
        and np.average(evidence.agreement(best.proposal, other.proposal), weights=best.evidence)
        >= SAME_BODIES
    ]
    counts = np.array([plain_bodies(ranking[k]) for k in rivals])
    first = rivals[int(np.argmax(MORE_BODIES * counts + 1 > counts.max()))]  # one more may be a tail
    return [ranking[first], *ranking[:first], *ranking[first + 1 :]]
