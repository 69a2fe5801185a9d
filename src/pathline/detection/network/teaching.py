"""Two more layers on the network's features, fitted to the objects that a user has marked.

They add to the logit of a centre, and start at nothing, so what the marks do not contradict stays as it was.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import expit

from pathline.detection.network.inputs import halved, resized
from pathline.detection.network.instances import as_rows
from pathline.detection.network.level import NetworkOutput
from pathline.detection.network.runtime import USUAL_SIZE, WAY_UNIT, Maps, unet

FEATURES = 106  # of each cell: the network's input, its maps, and two of its layers
HIDDEN = 48
STEPS = 100
BATCH = 1024  # cells
RATE = 0.006
DECAY = 3.0  # of the weights, for each unit of the rate
PEAK_WIDTH = 0.19  # of an object's size: the standard deviation of its peak, as in the network's own training
NEAR = 1.5  # sizes around the marks, within which every cell is learned from
MOST_CELLS = 4000  # of each sort, from each view of a frame
MOST_PIXELS = 2**21  # of all the turned and mirrored views of the marked frames together
CONTEXT = 5  # cells across the square over which the features are also averaged
LOWEST = -6.0  # the network's own logit is raised to this, so that marks can overrule it
ROUGHNESS = 0.6  # of a feature's spread, added as noise so that one frame is not learned by heart


class Marks(NamedTuple):
    """One frame's marks in the network's pixels, as x + iy."""

    wanted: np.ndarray
    ignored: np.ndarray
    known: np.ndarray  # the cells in which all objects are marked


class Head(NamedTuple):
    """The fitted layers, and the taught objects' size and least spacing in the network's pixels."""

    mean: np.ndarray
    first: np.ndarray
    bias: np.ndarray
    second: np.ndarray
    size: float
    spacing: float

    def applied(self, look: NetworkOutput) -> NetworkOutput:
        """Give the look with the taught centres in place of the network's own."""
        features = _features(look.given, look.maps, look.layers)
        hidden = (
            self.first.T @ features.reshape(len(features), -1) + (self.bias - self.mean @ self.first)[:, None]
        )
        centre = np.maximum(look.maps.centre, LOWEST) + (self.second @ np.maximum(hidden, 0)).reshape(
            features.shape[1:]
        )
        # Where the network saw no object, the peak itself is the outline. And the cells' ways are halved,
        # since the user may part what it had joined.
        disc = ndimage.maximum_filter(centre, 2 * int(self.size / 6) + 1) * (
            ndimage.maximum_filter(look.maps.inside, 3) < 0
        )
        maps = look.maps._replace(
            centre=centre,
            inside=np.where(disc > 0, np.float32(3), look.maps.inside),
            across=look.maps.across / 2,
            down=look.maps.down / 2,
            size=np.full_like(centre, np.log(self.size / USUAL_SIZE)),
        )
        return replace(look, maps=maps, spacing=self.spacing)


def _features(given: np.ndarray, maps: Maps, layers: Sequence[np.ndarray]) -> np.ndarray:
    fine, coarse = layers
    way = np.hypot(maps.across, maps.down) * WAY_UNIT / USUAL_SIZE
    own = np.concatenate(
        [fine, given, [maps.centre.clip(-9), maps.inside.clip(-9), maps.size, maps.spot.clip(-5, 5), way]]
    )
    around = ndimage.uniform_filter(own, (1, CONTEXT, CONTEXT))
    wide = resized(coarse, (2 * coarse.shape[1], 2 * coarse.shape[2]))[:, : fine.shape[1], : fine.shape[2]]
    return np.concatenate([own, around, wide])


def _distances(places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Measure the way from each cell to the nearest of these places."""
    if not len(places):
        return np.full(shape, np.inf)
    y, x = np.indices(shape).reshape(2, -1) * 2 + 0.5
    return KDTree(as_rows(places)).query(np.column_stack([x, y]), distance_upper_bound=60)[0].reshape(shape)


def _viewed(pictures: np.ndarray, view: int) -> np.ndarray:
    """Turn and mirror pictures in one of the eight ways."""
    pictures = pictures[..., :: 1 - 2 * (view & 1), :: 1 - (view & 2)]
    return pictures.swapaxes(-1, -2) if view & 4 else pictures


def _cases(
    given: np.ndarray, marks: Marks, size: float, views: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Give features, the network's logit, the target and a weight, for cells of each sort in each view."""
    given = np.pad(given, [(0, 0), (0, given.shape[1] % 2), (0, given.shape[2] % 2)], "edge")
    near = _distances(marks.wanted, marks.known.shape)
    target = np.exp(-0.5 * (near / max(PEAK_WIDTH * size, 1.15)) ** 2)
    known = marks.known & (_distances(marks.ignored, near.shape) > np.minimum(0.7 * size, near))
    cases = []
    for view in (0, 7, 3, 4, 1, 6, 2, 5)[:views]:
        seen = _viewed(given, view)
        raw, *layers = unet(seen, features=True)
        maps, cells, usable = Maps(*raw), halved(seen), _viewed(known, view)
        busy = (maps.centre > -4.5) | (maps.inside > -1) | (cells[5] > 0.8)
        sort = np.where(
            _viewed(target, view) > 0.1,
            0,
            np.where(_viewed(near, view) < NEAR * size, 1, np.where(busy, 2, 3)),
        )
        features = _features(cells, maps, layers)
        for at in (np.flatnonzero(usable & (sort == k)) for k in range(4)):
            some = rng.permutation(at)[:MOST_CELLS]
            columns = (
                np.maximum(maps.centre, LOWEST).take(some),
                _viewed(target, view).take(some),
                np.full(len(some), len(at) / max(len(some), 1)),
            )
            cases.append(
                np.column_stack([features.reshape(len(features), -1)[:, some].T, *columns]).astype(np.float32)
            )
    return cases


def fit_head(frames: Sequence[tuple[np.ndarray, Marks]], size: float, spacing: float) -> Head:
    """Fit the layers to the marks on some of the network's inputs, by Adam on the cross-entropy."""
    rng, views = (
        np.random.default_rng(0),
        int(np.clip(MOST_PIXELS // sum(given[0].size for given, _ in frames), 1, 8)),
    )
    cases = np.concatenate(
        [part for given, marks in frames for part in _cases(given, marks, size, views, rng)]
    )
    features, (own, target, weight) = cases[:, :-3], cases[:, -3:].T
    mean, spread = features.mean(axis=0), features.std(axis=0) + np.float32(0.05)
    features, weight = (features - mean) / spread, weight * (1 + 2 * target)
    first = rng.normal(0, len(mean) ** -0.5, (len(mean), HIDDEN)).astype(np.float32)
    weights = [first, np.zeros(HIDDEN, np.float32), np.zeros(HIDDEN, np.float32)]
    moments = [np.zeros((2, *each.shape), np.float32) for each in weights]
    noise = ROUGHNESS * rng.standard_normal((4 * BATCH, len(mean)), np.float32)
    for step in range(STEPS):
        if step % 25 == 0:  # cells are drawn by how wrong they are, and weighted to make up for it
            logit = own + np.maximum(features @ weights[0] + weights[1], 0) @ weights[2]
            chance = weight * (abs(expit(logit) - target) + 0.1 * target + 0.002)
            chance = np.cumsum(chance / chance.sum(), dtype=float)
            amends = (
                weight / np.maximum(np.diff(chance, prepend=0), 1e-12) / (target @ weight + 1) / BATCH
            ).astype(np.float32)
        rows = np.minimum(chance.searchsorted(rng.random(BATCH)), len(chance) - 1)
        batch = features[rows] + noise[(start := rng.integers(3 * BATCH)) : start + BATCH]
        hidden = np.maximum(batch @ weights[0] + weights[1], 0)
        pull = (expit(own[rows] + hidden @ weights[2]) - target[rows]) * amends[rows]
        back = np.outer(pull, weights[2]) * (hidden > 0)
        rate = RATE * min(1, 2 - 2 * step / STEPS)
        for each, moment, slope in zip(
            weights, moments, (batch.T @ back, back.sum(axis=0), pull @ hidden), strict=True
        ):
            moment[0] += 0.1 * (slope - moment[0])
            moment[1] += 0.01 * (slope**2 - moment[1])
            each -= rate * (moment[0] / (np.sqrt(moment[1] / (1 - 0.99 ** (step + 1))) + 1e-7) + DECAY * each)
    return Head(mean, weights[0] / spread[:, None], weights[1], weights[2], size, spacing)
