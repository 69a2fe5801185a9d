"""The reading of a sample as circles that has the most evidence, and its detector."""

import math
from functools import partial

import numpy as np

from pathline.detection.bodies import circles
from pathline.detection.bodies.detector import BodyDetector
from pathline.detection.bodies.evidence import Motion, energy, weighted_quantile
from pathline.detection.bodies.kind import LOOSE, kind_of
from pathline.detection.bodies.reading import Reading, Segmenter, optics_for
from pathline.detection.bodies.search import Ranked, clicked, probed_frames, proposal_of, segmenter_for
from pathline.detection.hints import Hints
from pathline.detection.sample import Sample
from pathline.threads import thread_map

FINEST, WIDEST = 0.8, 0.25  # the least scale, in pixels; and the most of the frame's side that a radius is
FAINTEST = 0.25  # of the usual contrast; a rim is fitted in the noise between things, too
FAINT = 0.4  # of the usual contrast, which a circle needs if its rim is not plain
LUCK = 0.15  # by so much a lone blob's support may exceed that of its kind
NEARLY = 0.92  # of the least support, at a scale that does not suit the radii yet
SUPPORT_POWER = 4


def _readings_at(
    sample: Sample, hints: Hints, motion: Motion, places: list[int], signs: list[int], scale: float
) -> list[tuple[Ranked, Segmenter]]:
    optics, readings = optics_for(sample, scale), []
    frames = {k: optics.layers(sample.volume(k)) for k in places}
    for sign in signs:
        segmenter = segmenter_for(Reading(sign, scale, "local", circles=True), optics, frames, sample)
        proposal = proposal_of(segmenter, frames, hints)
        evidence = (
            energy(proposal, hints.area_in(sample.median.shape)) * proposal.bodies.closure**SUPPORT_POWER
        )
        evidence *= clicked(proposal, hints).sum(axis=0) if hints.examples else motion.weight(proposal.bodies)
        readings.append((Ranked(proposal, evidence, float(evidence.sum())), segmenter))
    return readings


def _support(reading: Ranked) -> float:
    return weighted_quantile(reading.proposal.bodies.closure, reading.evidence**0.5, 0.5) / circles.CLOSURE


def best_circles(
    sample: Sample, hints: Hints, motion: Motion, least_support: float = 0.0, least_radius: float = 0.0
) -> BodyDetector | None:
    """None if there are none, or if the usual share of a rim that shows is below `least_support`.

    Scales are tried an octave apart, and then the one that suits the radii.
    """
    most = WIDEST * min(sample.median.shape[1:]) / circles.USUAL
    scales = [s for s in FINEST * 2.0 ** np.arange(12) if least_radius <= s * circles.LARGEST and s <= most]
    probed = probed_frames(sample, hints)
    ends = probed if hints.examples else probed[-1:]
    tried = thread_map(
        partial(_readings_at, sample, hints, motion, ends, hints.polarities),
        [hints.size] if hints.size else scales,
    )
    best = max((ranked for some in tried for ranked, _ in some), key=lambda one: one.score, default=None)
    if best is None or not best.score or _support(best) < NEARLY * least_support:
        return None
    radius = weighted_quantile(best.proposal.bodies.moments.axes()[1], best.evidence**0.5, 0.5) / 2
    scale = hints.size or float(f"{max(radius / circles.USUAL, FINEST):.2g}")
    ((best, segmenter),) = _readings_at(
        sample, hints, motion, probed, [best.proposal.reading.polarity], scale
    )
    if not best.score:
        return None
    bodies = best.proposal.bodies
    least = FAINTEST * weighted_quantile(bodies.contrast, best.evidence, 0.5)
    kind = kind_of(best.proposal, best.evidence, Motion() if hints.examples else motion, least, sample.aspect)
    kind = kind._replace(
        plain_closure=circles.PLAIN * circles.CLOSURE,
        least_still=max(kind.least_still, FAINT * kind.contrast),
    )
    if hints.min_contrast is not None:
        kind = kind.down_to(least := hints.min_contrast / sample.levels[1], least)
    detector = BodyDetector(
        segmenter._replace(least_peak=least / LOOSE),
        kind,
        sample.levels,
        sample.aspect,
        not sample.shows_motion,
    )
    closures = bodies.closure[kind.admits(bodies)]
    luck = LUCK * math.sqrt(len(probed) / max(len(closures), 1)) * bool(least_support)
    if not len(closures) or np.median(closures) / circles.CLOSURE < least_support + luck:
        return None
    return (
        detector if hints.min_contrast else detector.without_gaps(segmenter.optics.layers(sample.volume(-1)))
    )
