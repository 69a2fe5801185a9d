"""A sample of a movie at every scale that the network may read it at."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pathline.detection.network.inputs import planes_of, resized, scenery_of
from pathline.detection.network.level import Level, NetworkOutput
from pathline.detection.network.steadying import Steadier, shifted, steadier_for
from pathline.detection.sample import Sample, as_volume

STEP = 2**0.5  # from one scale to the next
LEAST_SIDE = 18  # pixels of a frame at the coarsest scale: one object, with little room around it
MOST_ENLARGED = 2**18  # pixels of a frame that is also read at a scale under 1
LEAST_COLOUR = 0.01  # of the range of light; a movie whose colours differ by less is grey
MOST_SCENERY = 9  # frames


class Flattening(NamedTuple):
    """How a frame of the movie becomes the planes that the network starts from. A stack is averaged."""

    offset: float
    unit: float
    colour: bool = False

    def __call__(self, frame: np.ndarray) -> np.ndarray:
        volume = as_volume(frame, self.offset, self.unit)
        if self.colour:
            return planes_of(volume)
        return volume if len(volume) == 1 else volume.mean(axis=0, keepdims=True)


def _has_colour(sample: Sample) -> bool:
    if sample.colours is None or sample.frames[0].ndim != 2:
        return False
    some = (planes_of(frame[::3, ::3]) for frame in sample.colours[:: max(len(sample.colours) // 3, 1)])
    return (
        max(float(np.ptp(planes[1:], axis=(1, 2)).max()) for planes in some) > LEAST_COLOUR * sample.levels[1]
    )


@dataclass(frozen=True, eq=False)
class Pyramid:
    """Each level is made when it is first wanted."""

    sample: Sample
    colour: bool = True  # whether the sample's colours are used, if it has any

    @cached_property
    def flattening(self) -> Flattening:
        return Flattening(*self.sample.levels, self.colour and _has_colour(self.sample))

    @cached_property
    def frames(self) -> list[np.ndarray]:
        """The sample's frames as planes, and last the one that follows its middle frame."""
        sample, colour = self.sample, self.flattening.colour
        frames = sample.colours if colour and sample.colours else sample.frames
        return [self.flattening(frame) for frame in (*frames, sample.following[colour])]

    @cached_property
    def probes(self) -> list[int]:
        """The frames on which proposals are compared: an early one, the middle, the next, and a late one."""
        count = len(self.sample.frames)
        return [count // 6, count // 2, count, count - 1 - count // 6]

    @cached_property
    def steadier(self) -> Steadier | None:
        return steadier_for([planes[0] for planes in self.frames[:-1]]) if self.sample.shows_motion else None

    @cached_property
    def shifts(self) -> list[complex]:
        return [self.steadier.shift(planes[0]) if self.steadier else 0j for planes in self.frames]

    @cached_property
    def _steady(self) -> list[np.ndarray]:
        count = len(self.sample.frames)
        some = np.unique(np.linspace(0, count - 1, MOST_SCENERY).round().astype(int))
        return [shifted(self.frames[k], -self.shifts[k]) if self.shifts[k] else self.frames[k] for k in some]

    @cached_property
    def scales(self) -> list[float]:
        """The scales that suit frames of this shape, from fine to coarse."""
        shape = self.frames[0].shape[1:]
        first = -1 if shape[0] * shape[1] <= MOST_ENLARGED else 0
        last = np.log(max(min(shape) / LEAST_SIDE, 1)) / np.log(STEP)
        return [round(STEP**k, 3) for k in range(first, int(last) + 1)]

    @cached_property
    def _levels(self) -> dict[float, Level]:
        return {}

    def prepared(self) -> "Pyramid":
        """Do what all levels need, so that threads can share it."""
        _ = self._steady, self._levels
        return self

    def level(self, scale: float) -> Level:
        """Give the level of this scale."""
        if scale not in self._levels:
            shape = tuple(max(round(side / scale), 1) for side in self.frames[0].shape[1:])
            scenery = scenery_of(
                [resized(planes, shape) for planes in self._steady], self.sample.shows_motion
            )
            self._levels[scale] = Level(scale, scenery)
        return self._levels[scale]

    def look(self, scale: float, place: int, features: bool = False) -> NetworkOutput:
        """Run the network on one of the frames."""
        return self.level(scale).look(self.frames[place], self.shifts[place], features)
