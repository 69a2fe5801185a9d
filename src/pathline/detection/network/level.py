"""A frame as the network sees it at one scale, and the traits of each object that it finds there."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from pathline.detection.network.inputs import Scenery, halved, inputs_of, rescaled, resized, surroundings
from pathline.detection.network.instances import Instances, as_rows, instances_of
from pathline.detection.network.runtime import USUAL_SIZE, Maps, unet
from pathline.detection.network.steadying import shifted

BEST_SIZE = 12.0  # pixels
SIZE_RANGE = 0.45  # the standard deviation of the logarithm, over which the network does nearly as well
NEIGHBOURS = 4  # among which a stronger object is sought
ROOMY = 3.0  # sizes; a neighbour that is further away is no neighbour
BARE = 0.02  # the weight of an object's own cells in its background, for crowds that leave nothing bare


class Traits(NamedTuple):
    """What the judge knows of each object. All are of the order of 1, and have no unit."""

    peak: np.ndarray
    inside: np.ndarray
    size: np.ndarray
    bulk: np.ndarray  # the outline's size over the stated size
    elongation: np.ndarray
    miss: np.ndarray
    spot: np.ndarray
    light: np.ndarray
    detail: np.ndarray
    local_light: np.ndarray
    red: np.ndarray
    yellow: np.ndarray
    change: np.ndarray
    activity: np.ndarray
    novelty: np.ndarray  # the share of its light that the scenery lacks
    solidity: np.ndarray
    border: np.ndarray
    room: np.ndarray  # to the nearest stronger object
    contrast: np.ndarray
    signal: np.ndarray


def suitability(traits: np.ndarray) -> np.ndarray:
    """Tell from 0 to 1 how near each object's size is to that which the network reads best."""
    return np.exp(-0.5 * ((Traits(*traits.T).size / 2 - np.log(BEST_SIZE / USUAL_SIZE)) / SIZE_RANGE) ** 2)


class Level(NamedTuple):
    """One scale, in the frame's pixels for each of the network's, and the scenery at it."""

    scale: float
    scenery: Scenery

    def look(self, planes: np.ndarray, shift: complex = 0j, features: bool = False) -> "NetworkOutput":
        """Run the network on a frame (planes, y, x), in which the scenery has moved by `shift` pixels."""
        scenery = self.scenery
        small = resized(planes, scenery.activity.shape)
        if shift:
            moved = shifted(np.concatenate([scenery.median, scenery.activity[None]]), shift / self.scale)
            scenery = scenery._replace(median=moved[:-1], activity=moved[-1])
        given = inputs_of(small, scenery)
        maps, *layers = unet(given, features)
        return NetworkOutput(planes.shape[1:], small[0], scenery, given, halved(given), Maps(*maps), layers)


@dataclass(frozen=True, eq=False)
class NetworkOutput:
    """The network's input and answer for one frame. What follows from them is worked out on demand."""

    shape: tuple[int, ...]  # of the frame
    light: np.ndarray  # at this scale
    scenery: Scenery
    inputs: np.ndarray
    given: np.ndarray  # the same, in the maps' cells
    maps: Maps
    layers: list[np.ndarray]  # the fine and the coarse features, if they were asked for
    spacing: float | None = None  # of taught objects

    @cached_property
    def objects(self) -> Instances:
        return instances_of(self.maps, self.spacing)

    @property
    def steps(self) -> tuple[float, float]:
        """The frame's pixels for each of the network's, along x and y."""
        return self.shape[1] / self.light.shape[1], self.shape[0] / self.light.shape[0]

    def in_frame(self, places: np.ndarray) -> np.ndarray:
        """Turn places x + iy into the frame's pixels."""
        return rescaled(places, *self.steps)

    def from_frame(self, places: np.ndarray) -> np.ndarray:
        """Do the reverse of `in_frame`."""
        return rescaled(places, 1 / self.steps[0], 1 / self.steps[1])

    def owners(self, rows: np.ndarray | None = None) -> np.ndarray:
        """Give each cell's object, or -1. With `rows`, only those count, numbered in that order."""
        objects, owners = self.objects, np.full(self.maps.centre.shape, -1, np.int32)
        number = np.arange(len(objects.peak))
        if rows is not None:
            number[:] = -1
            number[rows] = np.arange(len(rows))
        owners.put(objects.at, number[objects.owner])
        return owners

    @cached_property
    def contrast(self) -> np.ndarray:
        """Each object's mean light above that of the bare ground around it."""
        light, bare = halved(self.light[None])[0], np.maximum(expit(-2 - self.maps.inside), np.float32(BARE))
        ground = surroundings(light * bare, 4) / surroundings(bare, 4)
        return self.objects.mean((light - ground).take(self.objects.at))

    @cached_property
    def traits(self) -> np.ndarray:
        """The `Traits`, as a row for each object."""
        objects, scenery = self.objects, self.scenery
        given = self.given.reshape(len(self.given), -1)[:, objects.at]
        means, (length, width, _) = [objects.mean(channel) for channel in given], objects.moments.axes()
        mark, (down, across) = objects.mark, self.light.shape
        to_border = np.minimum.reduce([mark.real, mark.imag, across - 1 - mark.real, down - 1 - mark.imag])
        traits = Traits(
            peak=np.minimum(objects.peak, 4) / 2,
            inside=objects.mean(np.minimum(self.maps.inside.take(objects.at), 6)) / 3,
            size=2 * np.log(objects.size / USUAL_SIZE),
            bulk=np.log(objects.moments.area / objects.size**2),
            elongation=np.log(length / width),
            miss=5 * objects.mean(objects.miss),
            spot=objects.mean(expit(self.maps.spot.take(objects.at))),
            light=means[0],
            detail=np.log(objects.mean(given[0] ** 2) + 1e-3) / 2,
            local_light=means[3],
            red=means[1],
            yellow=means[2],
            change=means[5],
            activity=means[6],
            novelty=np.minimum(abs(means[4]) / (abs(means[0]) + 0.1), 2),
            solidity=np.minimum(objects.moments.area / (np.pi / 4 * length * width), 1.5),
            border=np.clip(to_border / objects.size, 0, 1),
            room=np.minimum(_to_stronger(mark) / objects.size, ROOMY) / 2,
            contrast=np.log(abs(self.contrast) / scenery.contrast + 0.01) / 2,
            signal=np.minimum(np.arcsinh(abs(self.contrast) * objects.size / (scenery.noise + 1e-9) / 10), 6)
            / 2,
        )
        return np.column_stack(traits).astype(np.float32)


def _to_stronger(mark: np.ndarray) -> np.ndarray:
    """Measure the way from each mark to the nearest earlier one."""
    if len(mark) < 2:
        return np.full(len(mark), np.inf)
    distance, near = KDTree(as_rows(mark)).query(as_rows(mark), NEIGHBOURS + 1)
    return np.where(near < np.arange(len(mark))[:, None], distance, np.inf).min(axis=1)
