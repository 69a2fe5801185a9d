"""Which detector reads a movie.

Spots are tried first, and kept if they plainly explain it. Otherwise every reading as bodies is ranked, and
the best is taken, unless its bodies are noise, are just spots, are haze behind spots, or are circles that
touch.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from pathline.detection import doubts, explanation
from pathline.detection.bodies import BodyDetector, Search
from pathline.detection.bodies.circle_search import best_circles
from pathline.detection.bodies.search import FINEST, scales_for
from pathline.detection.chosen import Chosen
from pathline.detection.hints import Hints
from pathline.detection.overlay import overlay_in
from pathline.detection.protocol import Detector
from pathline.detection.sample import Sample
from pathline.detection.scenery import scenery_for_spots
from pathline.detection.spot_trial import (
    COARSE,
    DETAIL,
    HAZE,
    MOST_TOUCHING,
    NEGLIGIBLE,
    PLAIN_SIZE,
    SOME_STAYING,
    SpotTrial,
    size_of,
)
from pathline.detection.spots import SpotDetector
from pathline.errors import PathlineError

LEAST_SIDE = 8  # pixels of a frame that can hold a body
CLUMPED = 2.5  # the most elongation of bodies that may be clumps of circles
PLAIN_RIM, BLOB_RIM = 0.66, 0.55  # the share of its rim that a circle shows at least; and any blob
MOST_RIVALS = 3
CLOSE_RIVAL, SAME_OBJECTS = 0.75, 0.6  # of the best evidence; and the F1 below which two readings differ


class Option(NamedTuple):
    """A detector, and the hints that select it."""

    detector: Detector
    hints: Hints


def choose(sample: Sample, hints: Hints) -> Chosen:
    """The detector that best explains the sample, within what the hints allow."""
    return Choice(sample, hints).chosen


class Choice(SpotTrial):
    """The work of choosing. Each step is done once, and only if it is needed."""

    @cached_property
    def without_text(self) -> "Choice":
        """The same choice with any time stamp masked. A user's own mask is taken as it is."""
        text = overlay_in(self.sample) if self.hints.mask is None else None
        return self if text is None else Choice(self.sample, self.hints._replace(mask=~text))

    @cached_property
    def search(self) -> Search:
        return Search(self.sample, self.hints)

    @cached_property
    def chosen(self) -> Chosen:
        hints = self.hints
        if not hints.examples and hints.objects is None and self.part._plain and self._plain:
            return self._with_spots(self.first, checked=True)
        if self.without_text is not self:
            return self.without_text.chosen
        if not hints.examples and hints.objects == "spots":
            return self._with_spots(self.first)
        roomy = min(self.sample.frames[0].shape[-2:]) >= LEAST_SIDE
        free = hints.objects is None and not hints.examples and not hints.size
        if free and roomy and self.part is self and self._only_haze():
            return self._with_spots(self.first)
        if hints.objects == "circles":
            if (found := self._circles(0.0)) is None:
                raise PathlineError(
                    "No circles were found; leave out --objects circles, or look with `pathline preview`."
                )
            return self._with_circles(found)
        bodies = self.search.best(lambda: not self.part.first.sees_objects) if roomy else None
        if bodies is None:
            return self._without_bodies()
        if hints.objects != "bodies" and (spots := self._as_spots(bodies)):
            chosen = self._with_spots(spots)
            haze = bodies.settings()["body width"] > HAZE * size_of(spots)
            rivals = [] if haze else self._rivals(bodies, -bodies.segmenter.reading.polarity)
            return replace(chosen, doubts=(*chosen.doubts, *rivals))
        return self._with_bodies(bodies)

    def _without_bodies(self) -> Chosen:
        """Spots. But wide ones may be strung along faint rings."""
        spots = self.first
        wide = spots.sees_objects and size_of(spots) > PLAIN_SIZE
        circles = self._circles(PLAIN_RIM, size_of(spots)) if wide and self.hints.objects is None else None
        if circles and explanation.overlap(self.found(spots), self.found(circles)) < SAME_OBJECTS:
            return self._with_circles(circles)
        chosen, doubted = self._with_spots(spots), wide or self._touching(spots)[0] > MOST_TOUCHING
        return replace(
            chosen, doubts=(*chosen.doubts, *doubts.of_fit(self._misfit(spots, 1) if doubted else 0))
        )

    def _with_bodies(self, bodies: BodyDetector) -> Chosen:
        """Or with circles, if their rims are plain, and they mend more of the bodies than they lose."""
        hints, reading, settings, confirmed = self.hints, bodies.segmenter.reading, bodies.settings(), False
        width, free = settings["body width"], hints.objects is None and not hints.size
        roundish = reading.polarity and settings["body length"] <= CLUMPED * width
        if free and roundish and (circles := self._circles(PLAIN_RIM, width / 4)):
            shared, changed, lost = explanation.compared(self.found(bodies), found := self.found(circles))
            mends = changed > 2 * (lost + 1) + NEGLIGIBLE * shared
            if mends and explanation.paired(found.values()) <= doubts.MOST_PAIRED:
                return self._with_circles(circles)
            confirmed = changed + lost <= 2 * NEGLIGIBLE * shared  # by another method, so no rival matters
        warnings = self._unexplained(bodies, reading.scale) + ([] if confirmed else self._rivals(bodies))
        if not hints.split and not hints.examples:
            warnings += doubts.of_pairs(explanation.paired(self.found(bodies).values()), reading.split)
            warnings += doubts.of_mixture(explanation.mixed(self.found(bodies)))
        if not hints.size and reading.scale == scales_for(self.sample)[-1] and reading.background != "level":
            warnings += doubts.of_size_limit(reading.scale)
        return Chosen(bodies, hints.mask, None, tuple(warnings))

    def options(self) -> Iterator[Option]:
        """The chosen detector, and then runners-up whose objects differ from those before them."""
        yield Option(self.chosen, _hints_of(self.chosen.inner))
        yield from self.without_text._runners_up([self.chosen.inner])

    def _runners_up(self, shown: list[Detector]) -> Iterator[Option]:
        bodies, spots = (
            map(self.search.detector, self.search.distinct()),
            [self.first] if self.part is self else [],
        )
        circles = filter(None, [self._circles(BLOB_RIM)])
        for detector in chain[Detector](islice(bodies, 1), circles, spots, bodies):
            if detector.sees_objects and all(
                explanation.overlap(self.found(detector), self.found(other)) < (1 + SAME_OBJECTS) / 2
                for other in shown
            ):
                shown.append(detector)
                yield Option(Chosen(detector, self.hints.mask), _hints_of(detector))

    def _circles(self, least_support: float, least_radius: float = 0.0) -> BodyDetector | None:
        shape = self.sample.frames[0].shape
        if len(shape) > 2 or min(shape) < LEAST_SIDE:
            return None
        return best_circles(self.sample, self.hints, self.search.motion, least_support, least_radius)

    def _with_circles(self, circles: BodyDetector) -> Chosen:
        return Chosen(
            circles, self.hints.mask, None, tuple(self._unexplained(circles, circles.segmenter.reading.scale))
        )

    def _with_spots(self, spots: SpotDetector, checked: bool = False) -> Chosen:
        size, scenery = size_of(spots), None
        if SOME_STAYING < self._staying(spots) < 1 - SOME_STAYING and not spots.model.packed:
            scenery = scenery_for_spots(self.sample, size, -1 if spots.settings()["spots"] == "dark" else 1)
        warnings = [] if checked or not spots.sees_objects else self._unexplained(spots, size)
        return Chosen(spots, self.hints.mask, scenery, tuple(warnings))

    def _unexplained(self, detector: Detector, size: float) -> list[str]:
        if self.hints.examples:  # the user has said what matters
            return []
        found, scales = self.found(detector), {max(size * times, FINEST) for times in (DETAIL, 1, COARSE)}
        share = max(explanation.unexplained(self.sample, found, scale, self.hints) for scale in scales)
        return doubts.of_explanation(share, self.sample.shows_motion)

    def _rivals(self, best: BodyDetector, polarity: int | None = None) -> list[str]:
        """A reading with nearly as much evidence, and other objects, leaves the choice in doubt.

        Spots are in doubt only by a rival of the other `polarity`: they may be the gaps between things.
        """
        if self.hints.examples or self.hints.objects:
            return []
        rivals = [
            r for r in self.search.rivals(CLOSE_RIVAL) if polarity in (None, r.proposal.reading.polarity)
        ]
        for other in rivals[:MOST_RIVALS]:
            rival = self.search.detector(other)
            both = self.found(best), self.found(rival)
            if explanation.overlap(*both) < SAME_OBJECTS:
                ours, theirs = (float(np.mean([len(f.support) for f in found.values()])) for found in both)
                return doubts.of_rival(ours, theirs, rival.hints().as_options())
        return []


def _hints_of(detector: Detector) -> Hints:
    if isinstance(detector, BodyDetector):
        return detector.hints()
    settings = detector.settings()
    if not detector.sees_objects:
        return Hints(objects="spots")
    return Hints(objects="spots", dark=settings["spots"] == "dark", size=settings["spot size"])
