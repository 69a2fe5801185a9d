"""How much of a movie some Gaussian spots explain, and how they lie."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from pathline.detection.bodies.bandpass import binned, grid_for, layers_of
from pathline.detection.bodies.kind import weighted_quantile
from pathline.detection.hints import Hints
from pathline.detection.protocol import Found, joined
from pathline.detection.sample import Sample, some_of
from pathline.detection.spots.readout import ANY_SPIKE, find_spikes, mend
from pathline.imaging.noise import Noise
from pathline.imaging.psf import render
from pathline.kalman.robust import robust_spread
from pathline.threads import thread_map

SIGNIFICANT = 6.0  # standard deviations from which a response is structure
MOST_CORRELATION = 4.0  # times what the finest scale implies; a response that spreads more is structure
LEAST_STRUCTURE = 4  # pixels
FILTER_REACH = 3.5  # filter scales, to which an edge shows
TILE = 192  # pixels
PACKED = 0.5  # the share of a packed tile that is on an edge
EDGE_BINNING = 4  # pixels
LEAST_EDGES = 20  # from which a gain can be measured
WIDE = 1.4  # times the usual size
TOUCHING = 3.5  # standard deviations within which two spots look like one thing
SAME_PLACE = 0.3  # standard deviations


def misfit(
    sample: Sample, spots: dict[int, Found], settings: dict[str, Any], scales: Sequence[float], hints: Hints
) -> float:
    """Give the share of the change between two frames that is left when the spots are drawn and taken away.

    If nothing changes, it is the share of the structure in the picture itself.
    """
    sign = -1 if settings["spots"] == "dark" else 1
    depth = settings.get("spot size in z", 1) / settings["spot size"]

    def residual(place: int) -> np.ndarray:
        volume, shape, found = sample.volume(place), sample.frames[0].shape, spots[place]
        size, flux = found.columns["size"], sign * found.columns["brightness"] / sample.levels[1]
        drawn = np.zeros(shape, np.float32)
        for rows in (
            usual := size < WIDE * settings["spot size"],
            ~usual,
        ):  # a stamp is as wide as the widest
            widths = np.outer(size[rows], (1, 1, depth)[: len(shape)])
            drawn += render(shape, _places(found)[rows], widths, flux[rows]) if rows.any() else 0
        span = float(np.ptp(volume))  # a saturated spot is fitted higher than it shows
        left = volume - drawn.clip(-span, span)
        mend(left, find_spikes(left, Noise(sample.noise**2, 0.0, sample.noise**2), ANY_SPIKE))
        return left

    def energy(view: _View, volume: Callable[[int], np.ndarray]) -> float:
        picture = view.of(volume)
        return sum(_structure(picture, view.noise, scale, sample.aspect, hints) for scale in scales)

    places = sorted({min(spots), max(spots)})
    residuals = dict(zip(places, thread_map(residual, places), strict=True))
    for view in _views(sample, spots, hints):
        left, whole = thread_map(partial(energy, view), (residuals.__getitem__, sample.volume))
        if whole:
            return float(left / whole)
    return 0.0


class _View(NamedTuple):
    """A weighted sum of the sample's frames, and its noise."""

    weights: dict[int, float]
    noise: float
    mask: np.ndarray | None = None

    def of(self, volume: Callable[[int], np.ndarray]) -> np.ndarray:
        total = reduce(np.add, (np.float32(weight) * volume(k) for k, weight in self.weights.items()))
        return total if self.mask is None else np.where(self.mask, total, np.median(some_of(total)))


def _views(sample: Sample, places: Collection[int], hints: Hints) -> Iterator[_View]:
    """Yield the change from the first of these frames to the last, and then the last itself."""
    first, last = min(places), max(places)
    if first < last:
        yield _View({last: 1.0, first: -_gain(sample, first, last)}, 2**0.5 * sample.noise, hints.mask)
    yield _View({last: 1.0}, sample.noise)


def _least_edge(sample: Sample) -> float:
    """Give the least step between two binned pixels that is more than noise."""
    return SIGNIFICANT * 2**0.5 * sample.noise / EDGE_BINNING


def packed_tile(sample: Sample, hints: Hints) -> tuple[slice, slice] | None:
    """Find the tile of a large picture that is fullest of structure, if that covers most of it."""
    volume, side = sample.volume(-1), TILE // EDGE_BINNING
    if min(volume.shape[1:]) < TILE or volume.size < 3 * TILE**2:
        return None
    steps = abs(np.diff(binned(volume, (1, EDGE_BINNING, EDGE_BINNING))[0], axis=1, append=0))
    edges = steps > _least_edge(sample)
    if hints.mask is not None:
        edges &= hints.mask[::EDGE_BINNING, ::EDGE_BINNING][: len(edges), : edges.shape[1]]
    rows, columns = len(edges) // side, edges.shape[1] // side
    share = edges[: rows * side, : columns * side].reshape(rows, side, columns, side).mean(axis=(1, 3))
    top, left = np.multiply(np.unravel_index(np.argmax(share), share.shape), TILE)
    return (slice(top, top + TILE), slice(left, left + TILE)) if share.max() > PACKED else None


def _gain(sample: Sample, first: int, last: int) -> float:
    """Estimate the gain between two frames, as the usual ratio of the edges that they share."""
    if min(sample.volume(first).shape[1:]) < 2 * EDGE_BINNING:
        return 1.0
    coarse = (binned(sample.volume(k), (1, EDGE_BINNING, EDGE_BINNING)) for k in (first, last))
    then, now = (np.concatenate([np.diff(v, axis=axis).ravel() for axis in (1, 2)]) for v in coarse)
    least = _least_edge(sample)
    shared = (abs(then) > least) & (now * then > least**2)
    return float(np.median(now[shared] / then[shared])) if np.count_nonzero(shared) >= LEAST_EDGES else 1.0


def _structure(picture: np.ndarray, noise: float, scale: float, aspect: float, hints: Hints) -> float:
    """Sum the squares of the band-passed picture, where it stands clear of its noise."""
    grid = grid_for(scale, picture.shape, aspect)
    band, white = (
        layers_of(binned(picture, grid.binning), grid).band,
        noise * grid.white_gain(1, surround=True),
    )
    values = some_of(band)
    if hints.mask is not None:  # its own edge is no structure
        clear = binned(hints.mask[None].astype(np.float32), (1, *grid.binning[1:])) > 0.5
        clear = ndimage.minimum_filter(clear, 2 * round(FILTER_REACH * grid.widths[2]) + 1)
        band *= clear
        values = values[some_of(np.broadcast_to(clear, band.shape))]
    spread = robust_spread(values) if len(values) else white
    at = np.flatnonzero(abs(band) > SIGNIFICANT * np.clip(spread, white, MOST_CORRELATION * white))
    return (
        float(np.sum(band.take(at).astype(float) ** 2) * np.prod(grid.binning))
        if len(at) >= LEAST_STRUCTURE
        else 0.0
    )


def _places(spots: Found) -> np.ndarray:
    return np.column_stack([spots.columns[axis] for axis in "xyz" if axis in spots.columns])


def touching(spots: Found, shape: tuple[int, ...]) -> tuple[float, float]:
    """Give the share of the light in spots that touch another, and that share if they lay at random."""
    places, size, light = _places(spots), spots.columns["size"], spots.columns["brightness"]
    if len(places) < 2 or light.sum() <= 0:
        return 0.0, 0.0
    reach = TOUCHING * np.maximum(size, np.median(size))
    near = KDTree(places).query(places, [2])[0][:, 0] < reach
    ball = np.pi * reach**2 * (1 if len(shape) == 2 else np.minimum(4 / 3 * reach, shape[0]))
    chance = 1 - np.exp(-(len(places) - 1) * ball / np.prod(shape))
    return float(np.average(near, weights=light)), float(np.average(chance, weights=light))


def leading_size(spots: dict[int, Found]) -> float:
    """Give the size of the spots that take most from the picture's sum of squares."""
    columns = joined(list(spots.values())).columns
    squares = (columns["brightness"] / columns["size"]) ** 2
    return weighted_quantile(columns["size"], squares, 0.5) if squares.any() else 0.0


def staying(one: Found, other: Found) -> np.ndarray:
    """Tell which spots of one frame are in the very same place in another."""
    if not len(other.support) or not len(one.support):
        return np.zeros(len(one.support), bool)
    reach = np.maximum(SAME_PLACE * one.columns["size"], 3 * one.columns["x_error"])
    return KDTree(_places(other)).query(_places(one))[0] < np.minimum(reach, one.columns["size"])
