"""How well Gaussian spots explain a sample. Where they plainly do, nothing else is tried."""

from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.special import expit

from pathline.detection import explanation
from pathline.detection.chosen import Chosen
from pathline.detection.comparison import Proposal
from pathline.detection.hints import Hints, value_at
from pathline.detection.network.level import Traits
from pathline.detection.network.pyramid import Pyramid
from pathline.detection.network.survey import Detections, Survey
from pathline.detection.protocol import Found, joined
from pathline.detection.sample import Sample
from pathline.detection.scenery import scenery_for_spots
from pathline.detection.spots import WIDTH_IN_SIZES, SpotDetector, learn_spots
from pathline.threads import thread_map

FINEST = 1.1  # pixels; the least scale at which a misfit is measured
PLAIN_SIZE = 3.0  # pixels; larger spots may be anything
PLAIN_MISFIT = 0.15  # Gaussian spots leave up to 0.1 of what there is to explain; other things 0.2 or more
PLAIN_TOUCHING = 0.2  # the share of spots that may touch another, beyond chance
MOST_TOUCHING = 0.6  # and in all, since a crowd of spots can fit anything
COARSE = 3.0  # the second scale at which spots must explain the movie, in their sizes
SOME_STAYING = 0.02  # the share of the spots that must stay put, and must move, for some to be scenery


class SpotTrial:
    """The spots of a sample. Each step is done once, and only if it is needed."""

    def __init__(self, sample: Sample, hints: Hints, detector: SpotDetector | None = None) -> None:
        self.sample, self.hints, self._given = sample, hints, detector

    @cached_property
    def detector(self) -> SpotDetector:
        if self._given is not None:
            return self._given
        frames, hints = self.sample.frames, self.hints
        frames = frames if hints.mask is None else [np.where(hints.mask, frame, np.nan) for frame in frames]
        return learn_spots(frames, hints.false_alarms, hints.dark, hints.size)

    @property
    def size(self) -> float:
        return max(self.detector.settings()["spot size"], FINEST)

    @cached_property
    def found(self) -> dict[int, Found]:
        """The spots of the first and the last frame."""
        places = sorted({0, len(self.sample.frames) - 1})
        found = thread_map(
            Chosen(self.detector, self.hints.mask).find, (self.sample.frames[k] for k in places)
        )
        return dict(zip(places, found, strict=True))

    @cached_property
    def part(self) -> "SpotTrial":
        """The same trial in a part of the frames, where fitting spots to all of them could take long.

        That is the busiest plane of a stack, or the busiest tile of a picture that is packed with structure.
        """
        frames, hints = self.sample.frames, self.hints._replace(examples=(), unwanted=())
        if frames[0].ndim == 3:
            return SpotTrial(Sample([frame[self.sample.busiest_plane] for frame in frames]), hints).part
        if (tile := explanation.packed_tile(self.sample, hints)) is None:
            return self
        hints = hints._replace(mask=None if hints.mask is None else hints.mask[tile])
        return SpotTrial(Sample([np.ascontiguousarray(frame[tile]) for frame in frames]), hints)

    def misfit(self, *sizes: float) -> float:
        """Give the share of the structure that the spots leave, at scales of so many spot sizes."""
        scales = [self.size * times for times in sizes]
        return explanation.misfit(self.sample, self.found, self.detector.settings(), scales, self.hints)

    @cached_property
    def staying(self) -> float:
        """The share of the first frame's spots that are in the very same place in the last."""
        stay = explanation.staying(self.found[0], self.found[max(self.found)])
        return float(stay.mean()) if len(stay) and self.sample.shows_motion else 0.0

    @cached_property
    def touching(self) -> np.ndarray:
        """The share of the light in spots that touch another, and the share if they lay at random."""
        shape = self.sample.frames[0].shape
        shape = (*shape[:-2], 1, self.hints.area_in(shape))
        return np.mean([explanation.touching(found, shape) for found in self.found.values()], axis=0)

    @cached_property
    def plain(self) -> bool:
        """Whether the spots are small and apart, and leave nothing to explain."""
        if self.part is not self and not self.part.plain:
            return False
        if not self.hints.size and self.size > PLAIN_SIZE:
            return False
        # A few far wider ones fit anything at the coarser scale.
        if explanation.leading_size(self.found) > 2 * self.size and self.misfit(1) > PLAIN_MISFIT:
            return False
        near, by_chance = self.touching
        return (
            near <= min(by_chance + PLAIN_TOUCHING, MOST_TOUCHING) and self.misfit(1, COARSE) <= PLAIN_MISFIT
        )

    @cached_property
    def chosen(self) -> Chosen:
        """The spot detector, without the walls and hairs that it would cut into chains of spots."""
        spots, scenery = self.detector, None
        if SOME_STAYING < self.staying < 1 - SOME_STAYING and not spots.model.packed:
            scenery = scenery_for_spots(
                self.sample, self.size, -1 if spots.settings()["spots"] == "dark" else 1
            )
        return Chosen(spots, self.hints.mask, scenery)

    @cached_property
    def clear(self) -> "SpotTrial":
        """The same spots, judged only away from the scenery."""
        if (scenery := self.chosen.scenery) is None:
            return self
        room = np.subtract(self.sample.frames[0].shape[-2:], scenery.shape)
        mask = ~np.pad(scenery, [(0, room[0]), (0, room[1])], "edge")
        mask = mask if self.hints.mask is None else mask & self.hints.mask
        return SpotTrial(self.sample, self.hints._replace(mask=mask), self.detector) if mask.any() else self

    def proposal(self, pyramid: Pyramid, overall: np.ndarray) -> Proposal:
        """Describe the spots for the chooser, with what the network says of the places where they are."""
        sample, count = self.sample, len(self.sample.frames)
        parts = list(
            thread_map(self.chosen.find, ([*sample.frames, sample.following[0]][k] for k in pyramid.probes))
        )
        spots, probe = joined(parts).columns, np.repeat(np.arange(4), [len(part.support) for part in parts])
        place, width, none = (
            spots["x"] + 1j * spots["y"],
            WIDTH_IN_SIZES * spots["size"],
            np.zeros(len(probe)),
        )
        traits, explains = np.zeros((len(probe), len(Traits._fields))), np.zeros((len(probe), 2))
        detections = Detections(probe, place, width, width, width, none, none, traits, explains)
        scale = min(pyramid.scales, key=lambda scale: abs(np.log(self.size / scale / 1.8)))
        look, said = pyramid.look(scale, count // 2), [0.0] * 4
        if len(cells := (look.from_frame(place[probe == 1]) - (0.5 + 0.5j)) / 2):
            maps = (
                ndimage.maximum_filter(look.maps.centre, 3),
                look.maps.inside,
                look.maps.spot,
                3 * look.maps.size,
            )
            said = [float(expit(value_at(each, cells.real, cells.imag)).mean()) for each in maps]
        sharpness = np.median(spots["size"] / spots["x_error"]) if len(probe) else 1.0
        own = [
            *np.minimum([self.clear.misfit(1), self.clear.misfit(COARSE)], 1.5),
            *self.clear.touching,
            self.staying,
        ]
        own += [np.log(self.size), np.log(sharpness + 1) / 3, *said]
        return Proposal(Survey(scale, detections, overall), np.ones(len(probe)), np.array(own))
