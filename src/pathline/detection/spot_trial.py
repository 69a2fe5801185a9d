"""Whether spots are enough to read a movie: by themselves, and beside the bodies that it seems to hold."""

from functools import cached_property, partial

import numpy as np

from pathline.detection import doubts, explanation
from pathline.detection.bodies import BodyDetector, Search
from pathline.detection.bodies.evidence import weighted_quantile
from pathline.detection.bodies.search import FINEST, UNBINNED
from pathline.detection.chosen import Chosen
from pathline.detection.hints import Hints
from pathline.detection.protocol import Detector, Found
from pathline.detection.sample import Sample
from pathline.detection.spots import SpotDetector, learn_spots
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
HAZE, MOST_TOUCHING = 10.0, 0.6  # bodies of so many spot sizes are haze behind spots that are mostly apart
NEGLIGIBLE = 0.03  # of the objects


class SpotTrial:
    """The spots of a sample, and how well they explain it. Each is found once, and only if it is needed."""

    def __init__(self, sample: Sample, hints: Hints) -> None:
        self.sample, self.hints = sample, hints
        self._places = sorted({0, len(sample.frames) - 1})
        self._found: dict[Detector, dict[int, Found]] = {}
        self._misfits: dict[tuple[SpotDetector, tuple[float, ...]], float] = {}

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
    def part(self) -> "SpotTrial":
        """The same trial in a part of the frames, where fitting spots to all of them could take long.

        That is the busiest plane of a stack, or the busiest tile of a picture that is packed with structure.
        """
        frames, hints = self.sample.frames, self.hints._replace(examples=())
        if frames[0].ndim == 3:
            plane = int(np.argmax(self.sample.volume(-1).std(axis=(1, 2))))
            return SpotTrial(Sample([frame[plane] for frame in frames]), hints).part
        if (tile := explanation.packed_tile(self.sample, hints)) is None:
            return self
        hints = hints._replace(mask=None if hints.mask is None else hints.mask[tile])
        return SpotTrial(Sample([np.ascontiguousarray(frame[tile]) for frame in frames]), hints)

    def _spots(self, dark: bool | None, size: float | None) -> SpotDetector:
        frames, mask = self.sample.frames, self.hints.mask
        frames = frames if mask is None else [np.where(mask, frame, np.nan) for frame in frames]
        return learn_spots(frames, self.hints.false_alarms, dark, size)

    def _misfit(self, spots: SpotDetector, *sizes: float) -> float:
        """At scales of so many spot sizes."""
        if (spots, sizes) not in self._misfits:
            found, scales = self.found(spots), [size_of(spots) * times for times in sizes]
            self._misfits[spots, sizes] = explanation.misfit(
                self.sample, found, spots.settings(), scales, self.hints
            )
        return self._misfits[spots, sizes]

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
        if not self.hints.size and size_of(spots) > PLAIN_SIZE:
            return False
        if explanation.leading_size(self.found(spots)) > 2 * size_of(spots) and not self._fits(spots):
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
            if alike and width > UNRESOLVED and 0.5 < width / WIDTH_IN_SIZES / size_of(self.first) < 2:
                return None
        return spots if width <= WIDEST_RETRIED and self._are_spots(bodies, spots := told()) else None

    def _only_haze(self) -> bool:
        """Whether the spots fit, and all that is coarser is haze. This spares the fine readings."""
        size = size_of(self.first)
        if size > PLAIN_SIZE or not self._is_haze(np.inf, PLAIN_MISFIT):
            return False
        return any(
            weighted_quantile(best.proposal.bodies.moments.axes()[1], best.evidence, 0.5) > HAZE * size
            for best in Search(self.sample, self.hints, max(2 * size, UNBINNED)).ranking[:1]
        )

    def _is_haze(self, width: float, most_misfit: float = doubts.MOST_UNEXPLAINED) -> bool:
        spots = self.first
        if not spots.sees_objects or width <= HAZE * size_of(spots) or self._staying(spots) > MANY_STAYING:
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
            self._touching(spots)[0] > MOST_TOUCHING or WIDTH_IN_SIZES * size_of(spots) > 2 * width
        ):
            return False
        # Faint spots beside the bodies are welcome; not so a texture that stays, or what an example excludes.
        if (outside if self.hints.examples or not small else still) > 2 * MANY_STAYING * len(each):
            return False
        return (small and size_of(spots) <= PLAIN_SIZE) or self._fits(spots)

    def _fits(self, spots: SpotDetector) -> bool:
        if size_of(spots) > PLAIN_SIZE:
            return self._misfit(spots, DETAIL) <= DETAIL_MISFIT
        return self._misfit(spots, 1) <= PLAIN_MISFIT


def size_of(spots: SpotDetector) -> float:
    return max(spots.settings()["spot size"], FINEST)
