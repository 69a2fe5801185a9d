"""From a ranked reading to a detector: how finely to split, the kind of body, and the other polarity."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from pathline.detection.bodies import vetoes
from pathline.detection.bodies.bandpass import Layers, binned, layers_of
from pathline.detection.bodies.detector import BodyDetector
from pathline.detection.bodies.evidence import (
    CLOSED,
    Motion,
    Proposal,
    agreement,
    weighted_quantile,
)
from pathline.detection.bodies.kind import LOOSE, STILL_MARGIN, STRONG, Kind, kind_of
from pathline.detection.bodies.reading import (
    HALO_REACH,
    Reading,
    Segmenter,
    optics_for,
    satellites,
    touch_others,
)
from pathline.detection.bodies.search import (
    SAME_BODIES,
    Ranked,
    most_complete_first,
    probed_frames,
    proposal_of,
    propose,
    rank,
    ranked,
    segmenter_for,
)
from pathline.detection.bodies.segmentation import Candidates
from pathline.detection.hints import Hints
from pathline.detection.sample import Sample
from pathline.imaging.noise import threshold
from pathline.kalman.robust import robust_spread

OTHER_SPLITS = (0.55, 0.45, 0.8)
BETTER = 1.04  # the factor in evidence by which another split must win
CROWDED = 0.5  # the share of the bodies that touch another
BAND_NARROWING = 1.2  # a difference of Gaussians has as many peaks as a Gaussian that is so much narrower
LEAST_CLEAR = 0.15  # the share of the picture, clear of bodies, from which its texture is measured
CLEAR_POINTS = 3000
LEAST_SHOWN, MOST_SHOWN = 1e-4, 12  # of the best score, for a runner-up; and their number
# Both polarities are read if lone movers of the other one, with this share of the usual contrast,
OTHER_CONTRAST, OTHER_SHARE, LEAST_OTHERS = 0.5, 0.1, 4  # are this share of the bodies, and so many


class Search:
    """All readings of a sample as bodies, the best first. Any of them can be made into a detector."""

    def __init__(self, sample: Sample, hints: Hints, finest: float = 0.0) -> None:
        self.sample, self.hints, self._detectors = sample, hints, dict[Reading, BodyDetector]()
        self._proposals = propose(sample, hints, finest)
        ranking, self.motion = rank(self._proposals, sample, hints)
        self.ranking = most_complete_first(
            [reading for reading in ranking if reading.score > 0], sample, hints
        )

    def best(self, is_empty: Callable[[], bool]) -> BodyDetector | None:
        """The first reading's detector; None if it finds only noise, or the scenery of an empty movie.

        Packed things can pass for a random field, so that verdict also needs a second opinion, `is_empty`.
        """
        detector = self.detector(self.ranking[0]) if self.ranking else None
        if detector is None or not detector.sees_objects:
            return None
        if self.hints.examples or self.hints.objects == "bodies":
            return detector
        best, sample = self.ranking[0], self.sample
        vetoed = (
            vetoes.is_faint(
                best, detector, self.hints.area_in(sample.median.shape), self._deviates(detector.segmenter)
            )
            or vetoes.is_random(self.ranking, detector, sample, is_empty)
            or vetoes.is_scenery(best, detector, sample)
        )
        return None if vetoed else detector

    def _deviates(self, segmenter: Segmenter) -> float:
        """The threshold in standard deviations, for the false alarms that are allowed."""
        usual, widths = segmenter.optics.usual, np.array(segmenter.optics.grid.widths)
        return threshold(self.hints.false_alarms, usual.size, widths[len(usual) == 1 :] / BAND_NARROWING)

    def distinct(self, least: float = 0.0) -> list[Ranked]:
        """The first reading, and those with the `least` score that find other bodies than any better one."""
        kept: list[Ranked] = []
        for reading in self.ranking:
            if (kept and reading.score < max(least, LEAST_SHOWN * kept[0].score)) or len(kept) == MOST_SHOWN:
                break
            if not any(_same(reading, better) for better in kept):
                kept.append(reading)
        return kept

    def rivals(self, share: float) -> list[Ranked]:
        """The readings with this share of the highest score, and other bodies than the first's."""
        best, most = self.ranking[0], max(reading.score for reading in self.ranking)
        return [r for r in self.distinct(share * most) if r is not best]

    def detector(self, chosen: Ranked) -> BodyDetector:
        """Each is made once."""
        if (reading := chosen.proposal.reading) not in self._detectors:
            self._detectors[reading] = self._learned(chosen)
        return self._detectors[reading]

    def _learned(self, chosen: Ranked) -> BodyDetector:
        sample, hints, reading = self.sample, self.hints, chosen.proposal.reading
        optics = optics_for(sample, reading.scale)
        frames = {k: optics.layers(sample.volume(k)) for k in probed_frames(sample, hints)}
        segmenter = segmenter_for(reading, optics, frames, sample)
        for split in () if hints.split or hints.examples else OTHER_SPLITS:
            other = segmenter._replace(reading=reading._replace(split=split))
            trial = self._ranked(proposal_of(other, frames, hints))
            chosen = trial if trial.score > BETTER * chosen.score else chosen
        segmenter, chosen = self._rejoining(
            segmenter._replace(reading=chosen.proposal.reading), chosen, frames
        )
        kind = self._kind(chosen, segmenter, frames)
        detector = BodyDetector(segmenter, kind, sample.levels, sample.aspect, not sample.shows_motion)
        if hints.both_polarities or (
            hints.dark is None and not hints.examples and _has_opposites(detector, frames)
        ):
            scenery = optics.layers(sample.median) if segmenter.scenery else None
            segmenter = segmenter._replace(reading=segmenter.reading._replace(polarity=0), scenery=scenery)
        if segmenter.scenery:
            segmenter = segmenter._replace(scenery=_without_resting(segmenter, kind, sample))
        usual_area = np.inf if (hints.split or 1) < min(OTHER_SPLITS) else kind.area.high  # no clump is cut
        seen = bool(kind.admits(chosen.proposal.bodies).any())
        detector = replace(
            detector,
            sees_objects=seen,
            segmenter=segmenter._replace(least_peak=kind.least_peak / LOOSE, usual_area=usual_area),
        )
        return detector if hints.min_contrast else detector.without_gaps(frames[max(frames)])

    def _rejoining(
        self, segmenter: Segmenter, pieces: Ranked, frames: dict[int, Layers]
    ) -> tuple[Segmenter, Ranked]:
        """Pieces of one thing are in line in every frame. Whole things seldom are, except in a crowd."""
        least = STRONG * weighted_quantile(pieces.proposal.bodies.contrast, pieces.evidence, 0.5)
        joining = segmenter._replace(least_piece=least)
        whole = self._ranked(proposal_of(joining, frames, self.hints))
        bodies, frame = whole.proposal.bodies, whole.proposal.frame
        if whole.score and all((frame == k).sum() < (pieces.proposal.frame == k).sum() for k in frames):
            rows = np.flatnonzero(bodies.contrast > least)
            if len(rows) and touch_others(bodies.take(rows), frame[rows]).mean() < CROWDED:
                return joining, whole
        return segmenter, pieces

    def _ranked(self, proposal: Proposal) -> Ranked:
        return ranked(
            proposal, self._proposals, self.motion, self.hints.area_in(self.sample.median.shape), self.hints
        )

    def _kind(self, chosen: Ranked, segmenter: Segmenter, frames: dict[int, Layers]) -> Kind:
        """Bodies must stand clear of the noise, and of the texture of what lies between them."""
        bodies, hints, deviates = chosen.proposal.bodies, self.hints, self._deviates(segmenter)
        motion = Motion() if hints.examples else self.motion
        kind = kind_of(
            chosen.proposal, chosen.evidence, motion, deviates * segmenter.noise, self.sample.aspect
        )
        plain = kind.admits(bodies) & (bodies.closure > CLOSED)
        place, layers = next(reversed(frames.items()))
        response = segmenter.filtered(layers, segmenter.gain(layers), segmenter.reading.polarity).response
        # Noise that passes for faint bodies may leave no room; then only the strong ones are avoided.
        strong, here = plain & (bodies.contrast >= STRONG * kind.contrast), chosen.proposal.frame == place
        spreads = (
            _texture(response, bodies.take(np.flatnonzero(b & here)), segmenter) for b in (plain, strong)
        )
        texture = next(filter(None, spreads), 0.0)
        # However rough the background, the bodies that carry the evidence are wanted.
        most = float(np.median(bodies.peak[strong])) / 2 if strong.any() else np.inf
        least = max(kind.least_peak, min(deviates * texture, most))
        kind = kind_of(chosen.proposal, chosen.evidence, motion, least, self.sample.aspect)
        if hints.min_contrast is None:
            return kind
        return kind.down_to(hints.min_contrast / self.sample.levels[1], deviates * segmenter.noise)


def _same(one: Ranked, other: Ranked) -> bool:
    return bool(np.average(agreement(one.proposal, other.proposal), weights=one.evidence) >= SAME_BODIES)


def _texture(response: np.ndarray, bodies: Candidates, segmenter: Segmenter) -> float:
    """The response's standard deviation away from these bodies; 0 if they leave no room."""
    at = np.linspace(0, response.size - 1, CLEAR_POINTS).astype(int)
    clear, m = np.ones(len(at), bool), bodies.moments
    if len(m.x):
        places = (
            np.column_stack(np.unravel_index(at, response.shape)[1:]) + 0.5
        ) * segmenter.optics.grid.binning[1:]
        distance, near = KDTree(np.column_stack([m.y, m.x])).query(places)
        clear = distance > m.axes()[0][near] / 2 + 4 * segmenter.reading.scale
    return robust_spread(response.take(at[clear])) if clear.mean() > LEAST_CLEAR else 0.0


def _has_opposites(detector: BodyDetector, frames: dict[int, Layers]) -> bool:
    """Whether bodies of the kind also come in the other polarity, apart from any halo or gap."""
    segmenter, kind = detector.segmenter, detector.kind
    both = segmenter._replace(
        reading=segmenter.reading._replace(polarity=0, background="local"), scenery=None
    )
    ours = others = 0.0
    for layers in frames.values():
        bodies = both._replace(least_peak=kind.least_peak).candidates(layers)
        strong = kind.admits(bodies) & (bodies.contrast > OTHER_CONTRAST * kind.contrast)
        own = bodies.polarity == segmenter.reading.polarity
        sized = kind.fits(bodies, STILL_MARGIN)
        lone = sized & ~satellites(bodies, own & sized, detector.aspect, any_peak=True)
        ours += np.count_nonzero(strong & own)
        others += np.count_nonzero(strong & ~own & lone & (kind.motion.weight(bodies) > 0.5))
    return others >= max(LEAST_OTHERS, OTHER_SHARE * ours)


def _without_resting(segmenter: Segmenter, kind: Kind, sample: Sample) -> Layers:
    """The scenery with the bodies that rest in it all the time painted out, so that they are still found."""
    reading, optics = segmenter.reading, segmenter.optics
    scenery = binned(sample.scenery(reading.polarity), optics.grid.binning).copy()
    alone = Segmenter(reading._replace(background="local"), optics, segmenter.noise, None, kind.least_peak)
    bodies = alone.candidates(layers_of(scenery, optics.grid))
    resting = kind.fits(bodies, STILL_MARGIN) & (bodies.contrast > max(kind.least_still, kind.contrast / 2))
    step, m = optics.grid.binning[2], bodies.moments
    length, width, _ = np.divide(m.axes(), step)
    for k in np.flatnonzero(resting):
        reach, side = math.ceil(HALO_REACH * length[k] / 2), 2 * math.ceil(width[k]) + 1
        box = np.s_[
            :, *(slice(max(int(at / step) - reach, 0), int(at / step) + reach + 1) for at in (m.y[k], m.x[k]))
        ]
        scenery[box] = bodies.polarity[k] * ndimage.grey_opening(
            bodies.polarity[k] * scenery[box], (1, side, side)
        )
    return layers_of(scenery, optics.grid)
