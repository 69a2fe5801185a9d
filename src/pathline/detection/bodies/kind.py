"""Which candidates are of the kind that the movie is about.

The kind is that of the bodies that carry the evidence: those that move. Other movers pass within wide
bounds. What stays put must look like the movers, or it is scenery.
"""

from typing import NamedTuple

import numpy as np

from pathline.detection.bodies.evidence import CLOSED, OPEN, Motion, Proposal, weighted_quantile
from pathline.detection.bodies.reading import satellites
from pathline.detection.bodies.segmentation import Candidates

STRONG = 0.25  # of the usual contrast: the bodies that define the kind have at least this
BLURRED = 0.5  # a body that has yet to grow keeps this much under the filter
WEAKEST = 0.04  # and no mover has less
USUAL_SHARE = 0.15  # of the defining bodies, so many may be smaller than the kind, and so many larger
MOVER_MARGIN, STILL_MARGIN = 2.0, 1.4  # the factors by which a body's sides may lie beyond the kind's
GAP, GAP_SHARE = 1.5, 0.04  # a population ends where contrasts within this factor hold less than this share
RIVAL_MARGIN, RIVAL_COST = 3.0, 0.7  # clutter is counted within this factor of the width, each for so much
STILL_TEXTURE = 0.3  # of the share of strong bodies that move: faint ones that move less often are scenery
GROWTH_ROUNDS, FAINT_SHARE = 3, 0.1  # the bounds follow faint bodies, if those are this share of all
LOOSE = 1.5  # by this factor, a candidate that a track may confirm can miss the bounds
ROD = 2.0  # from this elongation, a mover may be longer still: rods grow in length alone
SURELY = 0.9  # the weight of a body that surely moves
LEAST_CLOSURE = (OPEN + CLOSED) / 2


class Span(NamedTuple):
    """The usual range of a measure."""

    low: float
    high: float

    def holds(
        self, values: np.ndarray, margin: float | np.ndarray, cut: np.ndarray | bool = False
    ) -> np.ndarray:
        """A body that the border cuts may be half as large."""
        return (values * margin * (1 + cut) >= self.low) & (values <= self.high * margin)


class Kind(NamedTuple):
    """The bounds of the wanted bodies."""

    width: Span
    length: Span
    area: Span
    contrast: float  # the usual one
    least_moving: float  # contrast
    least_still: float
    least_peak: float  # of the response: clear of noise and of the background's texture
    motion: Motion
    least_isolation: float = -np.inf  # of what stays put
    plain_closure: float = -np.inf  # a body with less must look like the others, as one that stays put must

    def fits(self, bodies: Candidates, margin: float | np.ndarray) -> np.ndarray:
        """By size and closure alone."""
        length, width, _ = bodies.moments.axes()
        cut = bodies.cut & (self.motion.weight(bodies) > 0.5)  # what is still at the border is rather a wall
        longer = 1 + (self.length.low > ROD * self.width.high) * np.maximum(margin / STILL_MARGIN - 1, 0)
        length = np.maximum(length / longer, np.minimum(length, self.length.high))
        sized = self.width.holds(width, margin, cut) & self.length.holds(length, margin, cut)
        return sized & (bodies.closure >= LEAST_CLOSURE / np.maximum(margin / MOVER_MARGIN, 1) ** 2)

    def down_to(self, contrast: float, peak: float) -> "Kind":
        """With the least contrast that a user gave."""
        return self._replace(least_moving=contrast, least_still=contrast, least_peak=peak)

    def admits(self, bodies: Candidates, slack: float = 1.0) -> np.ndarray:
        moving = (self.motion.weight(bodies) > 0.5) & (bodies.closure >= self.plain_closure)
        least = np.where(moving, self.least_moving, self.least_still)
        strong = moving & (bodies.contrast >= STRONG * self.contrast)
        least = np.where(bodies.cut, np.maximum(least, STRONG * self.contrast), least)
        fits = self.fits(bodies, np.where(strong, MOVER_MARGIN, STILL_MARGIN) * slack)
        fits &= (self.motion.weight(bodies) > SURELY) | (bodies.isolation >= self.least_isolation)
        return fits & (bodies.contrast * slack >= least) & (bodies.peak * slack**0.5 >= self.least_peak)


def kind_of(
    proposal: Proposal, evidence: np.ndarray, motion: Motion, least_peak: float, aspect: float
) -> Kind:
    """From the candidates of a few frames, and their evidence. `aspect` is the sample's."""
    bodies = proposal.bodies
    contrast = weighted_quantile(bodies.contrast, evidence, 0.5)
    # The root, so that the small bodies of a mixture have a say beside the large.
    say = np.sqrt(evidence * motion.weight(bodies)) * (bodies.contrast >= STRONG * contrast)
    plain = (
        (bodies.contrast >= BLURRED * contrast)
        & (motion.weight(bodies) > 0.5)
        & (bodies.closure > CLOSED)
        & ~bodies.cut
    )
    # Bodies may grow, so each frame with plain ones widens the bounds.
    groups = [
        say,
        *(say * (proposal.frame == frame) for frame in np.unique(proposal.frame[plain & (say > 0)])),
    ]
    halo = np.zeros(len(say), bool)
    for rows in (np.flatnonzero(proposal.frame == frame) for frame in np.unique(proposal.frame)):
        halo[rows] = satellites(bodies.take(rows), bodies.contrast[rows] >= BLURRED * contrast, aspect)
    for _ in range(GROWTH_ROUNDS):
        length, width, area = (_span(v, groups) for v in (*bodies.moments.axes()[:2], bodies.moments.area))
        kind = _with_contrasts(
            Kind(width, length, area, contrast, 0.0, 0.0, least_peak, motion), bodies, halo
        )
        # Faint bodies may differ in size from strong ones, so those that were let in widen the bounds.
        admitted = kind.admits(bodies) & (motion.weight(bodies) > 0.5) & ~bodies.cut
        if (
            np.count_nonzero(faint := admitted & (bodies.contrast < STRONG * contrast))
            < FAINT_SHARE * admitted.sum()
            or not faint.any()
        ):
            break
        groups.append(faint * 1.0)
    isolated = motion.floor < 0.5 and weighted_quantile(bodies.isolation, say, USUAL_SHARE) > CLOSED
    return kind._replace(least_isolation=LEAST_CLOSURE) if isolated else kind


def _with_contrasts(kind: Kind, bodies: Candidates, halo: np.ndarray) -> Kind:
    contrast, least_peak = kind.contrast, kind.least_peak
    clear = (bodies.peak >= least_peak) & ~bodies.cut
    alike = clear & kind.fits(bodies, STILL_MARGIN) & (bodies.closure > CLOSED) & ~halo
    rivals = clear & ~alike & kind.width.holds(bodies.moments.axes()[1], RIVAL_MARGIN)
    least = _start_of_clutter(bodies.contrast[alike], bodies.contrast[rivals], contrast)
    scenery = _start_of_scenery(bodies.contrast[alike], kind.motion.weight(bodies)[alike] > 0.5, contrast)
    least = max(least, scenery / GAP)
    return kind._replace(
        least_moving=least,
        least_still=max(_end_of_population(bodies.contrast[alike], contrast), least, scenery),
    )


def _span(values: np.ndarray, groups: list[np.ndarray]) -> Span:
    """The usual range under the first weights, widened to the medians under the others."""
    ends = [weighted_quantile(values, groups[0], share) for share in (USUAL_SHARE, 1 - USUAL_SHARE)]
    ends += [weighted_quantile(values, weights, 0.5) for weights in groups[1:]]
    return Span(min(ends), max(ends))


def _start_of_clutter(alike: np.ndarray, rivals: np.ndarray, usual: float) -> float:
    """The contrast below which candidates of other shapes abound, so that those alike are so by chance."""
    bars = usual * np.geomspace(1 / GAP**2, WEAKEST, 32)
    gain = (alike >= bars[:, None]).sum(axis=1) - RIVAL_COST * (rivals >= bars[:, None]).sum(axis=1)
    return float(np.exp(np.log(bars[gain == gain.max()]).mean()))


def _start_of_scenery(contrasts: np.ndarray, moving: np.ndarray, usual: float) -> float:
    """The contrast below which movers are so rare that they are the tremor of a still texture; else 0."""
    strong = contrasts >= usual / GAP
    par = STILL_TEXTURE * moving[strong].mean() if strong.any() else 0.0
    bars = usual * np.geomspace(1 / GAP, WEAKEST, 32)
    gain = (contrasts >= bars[:, None]) @ (moving - par)
    plenty = gain.max() - gain[-1] > max(1, GAP_SHARE * gain.max())
    return float(np.exp(np.log(bars[gain == gain.max()]).mean())) if plenty else 0.0


def _end_of_population(contrasts: np.ndarray, usual: float) -> float:
    """Going down from the usual contrast, the first place where bodies become scarce."""
    end = usual / GAP
    while end > usual * WEAKEST:
        if np.count_nonzero((contrasts < end) & (contrasts >= end / GAP)) <= GAP_SHARE * np.count_nonzero(
            contrasts >= end
        ):
            return end / GAP
        end /= GAP**0.25
    return end
