"""The proposals of a sample, ranked by the chooser. Any of them can be made into a detector."""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pathline.detection import doubts
from pathline.detection.bodies import by_watershed, is_thin
from pathline.detection.chosen import Chosen
from pathline.detection.comparison import ExpectedScore, Proposal, verdicts_on
from pathline.detection.hints import Hints
from pathline.detection.network import NetworkDetector, Pyramid, learning
from pathline.detection.network.level import Traits
from pathline.detection.network.runtime import USUAL_SIZE
from pathline.detection.network.survey import Survey, judged, kind_of, may_be_spots, survey_of
from pathline.detection.sample import Sample
from pathline.detection.spot_trial import PLAIN_MISFIT, PLAIN_SIZE, SpotTrial
from pathline.detection.spots import WIDTH_IN_SIZES
from pathline.threads import thread_map

QUICKER = 0.004  # the F1 that halving the pixels to be read is worth
QUICK_SCALE = 2.0  # beyond which a frame is shrunk only if that reads it better,
FEW_PIXELS = 2**17  # or if it still has more pixels than this
OUTLINES = 0.02  # the F1 that outlines are worth, where the objects are not Gaussian spots
WIDEST_PLAIN = PLAIN_SIZE * WIDTH_IN_SIZES  # pixels
GAUSSIAN = 0.8  # the network's mean probability from which its objects are Gaussian spots
SAME_SPOTS = 0.9  # the share of them that the Gaussian fit must have too
OTHER_OBJECTS = 0.5  # the F1 against the chosen proposal below which another is its rival


class RankedProposal(NamedTuple):
    """A proposal, and what the chooser expects of it."""

    proposal: Proposal
    verdict: ExpectedScore

    @property
    def is_spots(self) -> bool:
        return self.proposal.of_spots is not None

    @property
    def scale(self) -> float:
        return self.proposal.survey.scale

    def worth(self, pixels: int) -> float:
        """Give the expected F1, less what is lost in time or in outlines on frames of so many pixels."""
        if not len(self.proposal.sure.size) and self.verdict.right < doubts.LEAST_RIGHT:
            return 0.0  # doubtful objects, with their warning, help more than none
        if self.is_spots:
            # The network finds wide objects as well, so they are fitted only if they are likely Gaussian.
            is_wide = len(widths := self.proposal.sure.width) > 0 and np.median(widths) > WIDEST_PLAIN
            suited = min(2 * self.proposal.gaussian, 1) if is_wide else 1
            return suited * self.verdict.quality - OUTLINES * (1 - self.proposal.gaussian)
        quick = max((pixels / FEW_PIXELS) ** 0.5, QUICK_SCALE)
        return self.verdict.quality + 2 * QUICKER * np.log2(self.scale / quick).clip(max=0)


class Proposals:
    """Each step is done once, and only if it is needed. A `pyramid` of the sample may be shared."""

    def __init__(self, sample: Sample, hints: Hints, pyramid: Pyramid | None = None) -> None:
        self.sample, self.hints, self.spots, self._shared = sample, hints, SpotTrial(sample, hints), pyramid

    @cached_property
    def _flat(self) -> SpotTrial:
        """The trial of spots in the pictures that the choice is made on."""
        return self.spots if self.sample.flat is self.sample else SpotTrial(self.sample.flat, self.hints)

    @cached_property
    def pyramid(self) -> Pyramid:
        return self._shared or Pyramid(self.sample.flat)

    def allows(self, scale: float) -> bool:
        """Tell whether this is a scale that --size leaves."""
        if not self.hints.size:
            return True
        suited = self.hints.size * WIDTH_IN_SIZES / USUAL_SIZE
        return scale == min(self.pyramid.scales, key=lambda one: abs(np.log(one / suited)))

    def _proposal(self, survey: Survey) -> Proposal:
        detections, object_filter = survey.detections, learning.filter_of(self.pyramid, self.hints)
        return Proposal(
            survey,
            expit(
                object_filter.applied(
                    judged(detections.traits, kind_of(detections.traits)),
                    detections.traits,
                    detections.contrast,
                )
            ),
        )

    @cached_property
    def ranking(self) -> list[RankedProposal]:
        """The proposals that the options allow, the best first."""
        pyramid, hints = self.pyramid, self.hints
        surveys = list(thread_map(partial(survey_of, pyramid.prepared(), hints), pyramid.scales))
        proposals = [self._proposal(survey) for survey in surveys]
        if hints.objects == "spots" or (hints.objects is None and may_be_spots(surveys)):
            proposals.append(self._flat.proposal(pyramid, surveys[0].overall))
        every = map(RankedProposal, proposals, verdicts_on(proposals))
        # The chooser takes an empty proposal for an empty movie, but here a filter may have emptied it.
        is_filtered = hints.dark is not None or hints.min_contrast is not None
        pixels = pyramid.frames[0][0].size
        return sorted(
            (one for one in every if one.is_spots or self.allows(one.scale)),
            key=lambda one: (is_filtered and not len(one.proposal.sure.size), -one.worth(pixels)),
        )

    def exact_fit(self, best: RankedProposal) -> SpotTrial | None:
        """Give the Gaussian fit, if the network's objects are Gaussian spots and the fit has them too.

        It places them better, and can follow faint ones, neither of which the chooser counts. It is tried as
        it was learned, and then with the size and the polarity that the network saw.
        """
        sure, hints = best.proposal.sure, self.hints
        if (
            best.is_spots
            or hints.objects
            or not len(sure.size)
            or Traits(*sure.traits.T).spot.mean() < GAUSSIAN
        ):
            return None
        size = hints.size or round(float(np.median(sure.width)) / WIDTH_IN_SIZES, 2)
        told = hints._replace(size=size, dark=bool(np.median(sure.contrast) < 0))
        for trial in (self._flat, SpotTrial(self.sample.flat, told)) if size <= PLAIN_SIZE else ():
            fitted = trial.proposal(self.pyramid, best.proposal.survey.overall)
            # It may also part pairs that the network took for one.
            if fitted.agreement(best.proposal) > SAME_SPOTS or (
                best.proposal.among(fitted)[0] > SAME_SPOTS
                and trial.clear.misfit(1) <= PLAIN_MISFIT
                and fitted.among(best.proposal)[1] > SAME_SPOTS
            ):
                return trial if self.sample.flat is self.sample else SpotTrial(self.sample, trial.hints)
        return None

    def doubts_of(self, best: RankedProposal) -> list[str]:
        """Warn if the chooser thinks that this proposal is wrong, and name its closest rival."""
        count = len(best.proposal.sure.size)
        rivals = (
            one
            for one in self.ranking
            if len(one.proposal.sure.size) and one.proposal.agreement(best.proposal) < OTHER_OBJECTS
        )
        if not count:
            return [] if best.is_spots or not self.spots.detector.sees_objects else doubts.of_empty_sample()
        if best.verdict.right >= doubts.LEAST_RIGHT:
            return []
        rival = next(
            (one for one in rivals if one.verdict.quality > doubts.CLOSE_RIVAL * best.verdict.quality), None
        )
        if rival is None:
            return doubts.of_choice(best.verdict.right)
        options = Hints(objects="spots") if rival.is_spots else selecting(rival.scale)
        return doubts.of_choice(
            best.verdict.right, len(rival.proposal.sure.size) / len(self.pyramid.probes), options.as_options()
        )

    def untaught(self, one: RankedProposal) -> NetworkDetector:
        """Make the network's detector for a proposal, as yet unfinished."""
        traits = one.proposal.survey.detections.traits
        detector = learning.untaught(self.pyramid, self.hints, one.scale, traits)
        if self.hints.size or one is not self.ranking[0]:
            return detector
        return learning.following_growth(detector, self.pyramid, one.proposal.sure)

    def made(self, one: RankedProposal, warnings: list[str] | None = None) -> Chosen:
        """Make a proposal into a detector. If no detector sees anything, spots may yet come."""
        if one.is_spots or not (
            len(one.proposal.sure.size) or self.hints.objects or self.spots.detector.sees_objects
        ):
            return replace(self.spots.chosen, doubts=tuple(warnings or ()), right=one.verdict.right)
        if one is self.ranking[0] and (trial := self.exact_fit(one)):
            return replace(trial.chosen, doubts=tuple(warnings or ()), right=one.verdict.right)
        return replace(self.with_network(self.untaught(one), warnings), right=one.verdict.right)

    def with_network(self, detector: NetworkDetector, warnings: list[str] | None) -> Chosen:
        """Finish the detector. A deep stack, and the watershed's own options, need the watershed instead."""
        hints, sample = self.hints, self.sample
        detector = learning.finished(detector, self.pyramid, hints)
        usual, scale = detector.usual, detector.levels[0].scale
        size = hints.size or (usual.width or USUAL_SIZE * scale) / WIDTH_IN_SIZES
        if hints.objects == "spots":
            return SpotTrial(sample, hints._replace(size=size, dark=usual.polarity < 0)).chosen
        if hints.split or hints.background or not is_thin(sample, size):
            dark = hints.dark if hints.both_polarities or not detector.sees_objects else usual.polarity < 0
            return Chosen(
                by_watershed(sample, hints._replace(size=size, dark=dark)),
                hints.mask,
                None,
                tuple(warnings or ()),
            )
        if sample.flat is not sample:  # the choice may have been made on some planes alone
            whole = Pyramid(sample)
            levels = tuple(whole.level(level.scale) for level in detector.levels)
            detector = replace(detector, flattening=whole.flattening, levels=levels, steadier=whole.steadier)
        return Chosen(detector, hints.mask, None, tuple(warnings or ()))


def selecting(scale: float) -> Hints:
    """Give the options that select the network at this scale."""
    return Hints(objects="bodies", size=float(f"{scale * USUAL_SIZE / WIDTH_IN_SIZES:.2g}"))
