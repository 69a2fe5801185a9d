"""Whether the best reading of a sample is still only one of its noise, or of its scenery."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from pathline.detection.bodies.detector import BodyDetector
from pathline.detection.bodies.evidence import STILL_WIDTHS, weighted_quantile
from pathline.detection.bodies.reading import Reading, optics_for
from pathline.detection.bodies.search import Ranked
from pathline.detection.sample import Sample, some_of
from pathline.kalman.robust import robust_spread

PLAINLY_SEEN = 1.5  # thresholds; what is fainter is left to the spots' finer model of the noise
PACKED = 0.15  # the share of the frame that false alarms never cover
ORDINARY, SYMMETRIC = 4.5, 0.8  # a random field's peaks in its standard deviations; the other sign's score
DEVIATES, NORMAL = np.array([0.8, 1.5, 2.2]), 0.15  # a Gaussian's quantiles there are so nearly in step
UNRELATED = 1.25  # times their own spread, at least, that of the difference of unrelated frames
BACKDROP = 0.2  # of the frame's side


def is_faint(best: Ranked, detector: BodyDetector, area: int, deviates: float) -> bool:
    """Peaks, scattered over this area, that barely pass a threshold of so many standard deviations."""
    bodies, frames = best.proposal.bodies, len(np.unique(best.proposal.frame))
    covered = (bodies.moments.area / best.proposal.depth)[detector.kind.admits(bodies)].sum()
    packed = covered > PACKED * frames * area
    peak = weighted_quantile(bodies.peak, best.evidence, 0.5)
    return peak < PLAINLY_SEEN * deviates * detector.segmenter.noise and not packed


def is_random(
    ranking: list[Ranked], detector: BodyDetector, sample: Sample, is_empty: Callable[[], bool]
) -> bool:
    """A random field, as correlated noise is, whose peaks are ordinary for its spread.

    So are those of packed things. The field must also have a Gaussian's troughs, and be another in each
    frame; or be the same upside down, and seem empty to the spot detector.
    """
    best, optics = ranking[0], detector.segmenter.optics
    reading, bodies = best.proposal.reading, best.proposal.bodies
    response = some_of(optics.layers(sample.volume(-1)).response(reading.background))
    ordinary = ORDINARY * robust_spread(response)
    if np.median(bodies.peak[detector.kind.admits(bodies)]) < ordinary and _is_white_in_time(sample, reading):
        return True
    mirrored = reading._replace(polarity=-reading.polarity)
    symmetric = any(r.proposal.reading == mirrored and r.score > SYMMETRIC * best.score for r in ranking)
    return weighted_quantile(bodies.peak, best.evidence, 0.5) < ordinary and symmetric and is_empty()


def _is_white_in_time(sample: Sample, reading: Reading) -> bool:
    """At this scale and at twice that: the troughs are a Gaussian's, and two frames are unrelated."""
    for scale in (reading.scale, 2 * reading.scale) if sample.shows_motion else ():
        optics = optics_for(sample, scale)
        one, other = (reading.polarity * some_of(optics.layers(sample.volume(k)).band) for k in (-1, -2))
        middle, *troughs = np.quantile(np.append(one, other), ndtr([0, *-DEVIATES]))
        spreads = (middle - np.array(troughs)) / DEVIATES
        if np.ptp(spreads) >= NORMAL * spreads.mean() or robust_spread(one - other) < UNRELATED * spreads[0]:
            return False
    return sample.shows_motion


def is_scenery(best: Ranked, detector: BodyDetector, sample: Sample) -> bool:
    """Nothing but large things that never move: a field stop, a dish, the glow of the lamp."""
    wanted = best.proposal.bodies.take(np.flatnonzero(detector.kind.admits(best.proposal.bodies)))
    width = wanted.moments.axes()[1]
    large = width > BACKDROP * min(sample.frames[0].shape[-2:])
    return bool(sample.shows_motion and large.all() and (wanted.shift < STILL_WIDTHS * width).all())
