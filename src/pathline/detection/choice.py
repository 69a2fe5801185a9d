"""Which detector reads a movie.

Spots are tried first, and kept if they plainly explain it. Otherwise every reading as bodies is ranked, and
the best is taken, unless its bodies are noise, are just spots, are haze behind spots, or are circles that
touch.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from pathline.detection import doubts, explanation
from pathline.detection.bodies import BodyDetector, Search
from pathline.detection.bodies.circle_search import best_circles
from pathline.detection.bodies.evidence import weighted_quantile
from pathline.detection.bodies.search import FINEST, UNBINNED, scales_for
from pathline.detection.chosen import Chosen
from pathline.detection.hints import Hints
from pathline.detection.overlay import overlay_in
from pathline.detection.protocol import Detector, Found
from pathline.detection.sample import Sample
from pathline.detection.scenery import scenery_for_spots
from pathline.detection.spots import SpotDetector, learn_spots
from pathline.errors import PathlineError
from pathline.threads import thread_map

PLAIN_SIZE = 3.0  # pixels; larger spots may be anything
PLAIN_MISFIT = 0.15  # Gaussian spots leave up to 0.1 of what there is to explain; other things 0.2 or more
PLAIN_TOUCHING = 0.2  # the share of spots that may touch another, beyond chance
COARSE = 3.0  # the second scale at which spots must explain the movie, in their sizes
SOME_STAYING, MANY_STAYING = 0.02, 0.3  # shares of the spots: from which some may be scenery; a texture
HOLDING, SPOTS_IN_EACH = 0.7, 1.35  # bodies are spots if so much of their light holds one, and few hold two
FAINTER = 0.3  # and likewise of the bodies that have this share of the usual light
ROUND = 1.7  # the most that a spot's length is of its width
UNRESOLVED, WIDEST_RETRIED = 6.0, 16.0  # widths in pixels: with no shape to speak of; worth a second fit
WIDTH_IN_SIZES = 4.0
DETAIL, DETAIL_MISFIT = 0.4, 0.08  # wider spots must also fit at this share of their size, and so closely
LEAST_SIDE = 8  # pixels of a frame that can hold a body
HAZE, MOST_TOUCHING = 10.0, 0.6  # bodies of so many spot sizes are haze behind spots that are mostly apart
CLUMPED = 2.5  # the most elongation of bodies that may be clumps of circles
PLAIN_RIM, BLOB_RIM = 0.66, 0.55  # the share of its rim that a circle shows at least; and any blob
NEGLIGIBLE = 0.03  # of the objects
MOST_RIVALS = 3
CLOSE_RIVAL, SAME_OBJECTS = 0.75, 0.6  # of the best evidence; and the F1 below which two readings differ


class Option(NamedTuple):
    """A detector, and the hints that select it."""

    detector: Detector
    hints: Hints


def choose(sample: Sample, hints: Hints) -> Chosen:
    """The detector that best explains the sample, within what the hints allow."""
    return Choice(sample, hints).chosen


class Choice:
    """The work of choosing. Each step is done once, and only if it is needed."""

    def __init__(self, sample: Sample, hints: Hints) -> None:
        self.sample, self.hints = sample, hints
        self._places = sorted({0, len(sample.frames) - 1})
        self._found: dict[Detector, dict[int, Found]] = {}

    def found(self, detector: Detector) -> dict[int, Found]:
        """Its objects in the first and the last frame of the sample."""
        if detector not in self._found:
            frames = (self.sample.frames[k] for k in self._places)
            found = thread_map(Chosen(detector, self.hints.mask).find, frames)
            self._found[detector] = dict(zip(self._places, found, strict=True))
        return self._found[detector]

    @cached_property
    def first(self) -> SpotDetector:
        return self._spots(self.hints.dark, self.hints.size)

    @cached_property
    def part(self) -> "Choice":
        """The same choice in a part of the frames, where fitting spots to all of them could take long.

        That is the busiest plane of a stack, or the busiest tile of a picture that is packed with structure.
        """
        frames, hints = self.sample.frames, self.hints._replace(examples=())
        if frames[0].ndim == 3:
            plane = int(np.argmax(self.sample.volume(-1).std(axis=(1, 2))))
            return Choice(Sample([frame[plane] for frame in frames]), hints).part
        if (tile := explanation.packed_tile(self.sample, hints)) is None:
            return self
        hints = hints._replace(mask=None if hints.mask is None else hints.mask[tile])
        return Choice(Sample([np.ascontiguousarray(frame[tile]) for frame in frames]), hints)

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
        if (
            hints.objects is None
            and not hints.examples
            and not hints.size
            and self.part is self
            and self._only_haze()
        ):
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
            haze = bodies.settings()["body width"] > HAZE * _size(spots)
            rivals = [] if haze else self._rivals(bodies, -bodies.segmenter.reading.polarity)
            return replace(chosen, doubts=(*chosen.doubts, *rivals))
        return self._with_bodies(bodies)

    def _without_bodies(self) -> Chosen:
        """Spots. But wide ones may be strung along faint rings."""
        spots = self.first
        wide = spots.sees_objects and _size(spots) > PLAIN_SIZE
        circles = self._circles(PLAIN_RIM, _size(spots)) if wide and self.hints.objects is None else None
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

    def _spots(self, dark: bool | None, size: float | None) -> SpotDetector:
        frames, mask = self.sample.frames, self.hints.mask
        frames = frames if mask is None else [np.where(mask, frame, np.nan) for frame in frames]
        return learn_spots(frames, self.hints.false_alarms, dark, size)

    def _misfit(self, spots: SpotDetector, *sizes: float) -> float:
        """At scales of so many spot sizes."""
        scales = [_size(spots) * times for times in sizes]
        return explanation.misfit(self.sample, self.found(spots), spots.settings(), scales, self.hints)

    def _staying(self, spots: SpotDetector) -> float:
        found = self.found(spots)
        stay = explanation.staying(found[0], found[self._places[-1]])
        return float(stay.mean()) if len(stay) and self.sample.shows_motion else 0.0

    def _touching(self, spots: SpotDetector) -> np.ndarray:
        shape = self.sample.frames[0].shape
        shape = (*shape[:-2], 1, self.hints.area_in(shape))
        return np.mean([explanation.touching(found, shape) for found in self.found(spots).values()], axis=0)

    @cached_property
    def _plain(self) -> bool:
        spots = self.first
        if not self.hints.size and _size(spots) > PLAIN_SIZE:
            return False
        if explanation.leading_size(self.found(spots)) > 2 * _size(spots) and not self._fits(spots):
            return False  # a few far wider ones fit anything at the coarser scale
        near, by_chance = self._touching(spots)
        apart = near <= min(by_chance + PLAIN_TOUCHING, MOST_TOUCHING)  # a crowd of spots can fit anything
        return apart and self._misfit(spots, 1, COARSE) <= PLAIN_MISFIT

    def _as_spots(self, bodies: BodyDetector) -> SpotDetector | None:
        """A spot detector, if the bodies are no more than spots, or are haze behind them."""
        settings, polarity, hints = bodies.settings(), bodies.segmenter.reading.polarity, self.hints
        width = settings["body width"]
        told = partial(self._spots, polarity < 0, hints.size or width / WIDTH_IN_SIZES)
        if hints.objects == "spots":
            return told()
        if not hints.examples and self.part._is_haze(width):
            return self.first
        if not polarity or settings["body length"] > ROUND * max(width, UNRESOLVED):
            return None
        part = self.part
        if part is not self and width > UNRESOLVED and (width > WIDEST_RETRIED or not part._fits(part.first)):
            return None
        if not hints.examples:
            if self._are_spots(bodies, self.first):
                return self.first
            alike = settings["spots"] == self.first.settings()["spots"]
            if alike and width > UNRESOLVED and 0.5 < width / WIDTH_IN_SIZES / _size(self.first) < 2:
                return None
        return spots if width <= WIDEST_RETRIED and self._are_spots(bodies, spots := told()) else None

    def _circles(self, least_support: float, least_radius: float = 0.0) -> BodyDetector | None:
        shape = self.sample.frames[0].shape
        if len(shape) > 2 or min(shape) < LEAST_SIDE:
            return None
        return best_circles(self.sample, self.hints, self.search.motion, least_support, least_radius)

    def _with_circles(self, circles: BodyDetector) -> Chosen:
        return Chosen(
            circles, self.hints.mask, None, tuple(self._unexplained(circles, circles.segmenter.reading.scale))
        )

    def _only_haze(self) -> bool:
        """Whether the spots fit, and all that is coarser is haze. This spares the fine readings."""
        size = _size(self.first)
        if size > PLAIN_SIZE or not self._is_haze(np.inf, PLAIN_MISFIT):
            return False
        return any(
            weighted_quantile(best.proposal.bodies.moments.axes()[1], best.evidence, 0.5) > HAZE * size
            for best in Search(self.sample, self.hints, max(2 * size, UNBINNED)).ranking[:1]
        )

    def _is_haze(self, width: float, most_misfit: float = doubts.MOST_UNEXPLAINED) -> bool:
        spots = self.first
        if not spots.sees_objects or width <= HAZE * _size(spots) or self._staying(spots) > MANY_STAYING:
            return False
        near, by_chance = self._touching(spots)
        # Grains cluster in their bodies. Spots that do not may leave more unexplained: the fainter ones.
        most = most_misfit if near < by_chance - NEGLIGIBLE else PLAIN_MISFIT
        return near < MOST_TOUCHING and self._misfit(spots, 1) <= most

    def _are_spots(self, bodies: BodyDetector, spots: SpotDetector) -> bool:
        if spots.settings()["spots"] != bodies.settings()["spots"]:
            return False
        theirs, counts, outside, still = self.found(spots), [], 0.0, 0.0
        for k, ours in self.found(bodies).items():
            found = theirs[k].columns
            owner = explanation.outlines_of(ours.columns).owners(found["x"], found["y"], margin=1.0)
            counts.append(np.bincount(owner[owner >= 0], minlength=len(ours.support)))
            outside += np.count_nonzero(owner < 0)
            stay = explanation.staying(theirs[k], theirs[self._places[-1] - k])
            still += np.count_nonzero(stay & (owner < 0)) * self.sample.shows_motion
        each, small = np.concatenate(counts), (width := bodies.settings()["body width"]) <= UNRESOLVED
        light = np.concatenate([ours.columns["brightness"] for ours in self.found(bodies).values()])
        if not each.any() or each[each > 0].mean() > SPOTS_IN_EACH:
            return False
        plain = light > FAINTER * weighted_quantile(light, light, 0.5)
        if min(np.average(each > 0, weights=light), np.mean(each[plain] > 0)) < HOLDING:
            return False
        if not small and (
            self._touching(spots)[0] > MOST_TOUCHING or WIDTH_IN_SIZES * _size(spots) > 2 * width
        ):
            return False
        # Faint spots beside the bodies are welcome; not so a texture that stays, or what an example excludes.
        if (outside if self.hints.examples or not small else still) > 2 * MANY_STAYING * len(each):
            return False
        return (small and _size(spots) <= PLAIN_SIZE) or self._fits(spots)

    def _fits(self, spots: SpotDetector) -> bool:
        if _size(spots) > PLAIN_SIZE:
            return self._misfit(spots, DETAIL) <= DETAIL_MISFIT
        return self._misfit(spots, 1) <= PLAIN_MISFIT

    def _with_spots(self, spots: SpotDetector, checked: bool = False) -> Chosen:
        size, scenery = _size(spots), None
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


def _size(spots: SpotDetector) -> float:
    return max(spots.settings()["spot size"], FINEST)


def _hints_of(detector: Detector) -> Hints:
    if isinstance(detector, BodyDetector):
        return detector.hints()
    settings = detector.settings()
    if not detector.sees_objects:
        return Hints(objects="spots")
    return Hints(objects="spots", dark=settings["spots"] == "dark", size=settings["spot size"])
