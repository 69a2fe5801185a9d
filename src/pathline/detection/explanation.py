"""How much of a movie some objects explain, whichever detector found them."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from pathline.detection.bodies.bandpass import binned, grid_for, layers_of
from pathline.detection.bodies.evidence import weighted_quantile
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
MOST_POINTS = 4000  # that are compared with the objects
SPOT_RADIUS = 2.5  # standard deviations
OUTLINE_SLACK, FILTER_REACH = 1.3, 3.5  # an object explains so many radii, and so many filter scales more
CONTACT = 1.1  # radii within which bodies touch
TILE, PACKED = 192, 0.5  # pixels; the share of a packed one that is on an edge
EDGE_BINNING, LEAST_EDGES = 4, 20
MIDDLE, BESIDE = 0.6, 1.5  # of an object's radii; the gaps of a packing are within the second
WIDE = 1.4  # times the usual size
TOUCHING = 3.5  # standard deviations within which two spots look like one thing
SAME_PLACE = 0.3  # standard deviations


class Outlines(NamedTuple):
    """Objects as ellipses in the plane."""

    x: np.ndarray
    y: np.ndarray
    long: np.ndarray  # half the axes
    short: np.ndarray
    angle: np.ndarray

    def owners(self, x: np.ndarray, y: np.ndarray, slack: float = 1.0, margin: float = 0.0) -> np.ndarray:
        """For each point, an object that holds it, or -1. The ellipses are scaled, and then widened."""
        owner = np.full(len(x), -1)
        if len(self.x) and len(x):
            tree = KDTree(np.column_stack([self.x, self.y]))
            for near in tree.query(np.column_stack([x, y]), list(range(min(len(self.x), 4), 0, -1)))[1].T:
                turned = (x - self.x[near] + 1j * (y - self.y[near])) * np.exp(-1j * self.angle[near])
                along, across = (slack * axis[near] + margin for axis in (self.long, self.short))
                owner = np.where(np.hypot(turned.real / along, turned.imag / across) <= 1, near, owner)
        return owner

    def radii(self, rows: np.ndarray, towards: np.ndarray) -> np.ndarray:
        """From these objects' centres to their outlines, in directions given as x + iy."""
        turned = np.exp(1j * (np.angle(towards) - self.angle[rows]))
        return 1 / np.hypot(turned.real / self.long[rows], turned.imag / self.short[rows])


def outlines_of(columns: dict[str, np.ndarray]) -> Outlines:
    """Of bodies, or of spots."""
    if "length" in columns:
        return Outlines(
            columns["x"], columns["y"], columns["length"] / 2, columns["width"] / 2, columns["orientation"]
        )
    radius = SPOT_RADIUS * columns["size"]
    return Outlines(columns["x"], columns["y"], radius, radius, np.zeros(len(radius)))


def unexplained(sample: Sample, found: dict[int, Found], scale: float, hints: Hints) -> float:
    """The share of the change between two frames, at this scale, that lies beside all their objects.

    If nothing changes, it is the share of the structure in the picture itself.
    """
    for view in _views(sample, found, hints):
        x, y, energy = _structure(view.of(sample.volume), view.noise, scale, sample.aspect, hints)
        if energy.any():
            owned = [
                outlines_of(one.columns).owners(x, y, OUTLINE_SLACK, FILTER_REACH * scale) >= 0
                for one in found.values()
            ]
            return float(energy[~np.any(owned, axis=0)].sum() / energy.sum())
    return 0.0


def misfit(
    sample: Sample, spots: dict[int, Found], settings: dict[str, Any], scales: Sequence[float], hints: Hints
) -> float:
    """The share of that change, or structure, which is left when the spots are drawn and taken away."""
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
        return sum(_structure(picture, view.noise, scale, sample.aspect, hints)[2].sum() for scale in scales)

    places = sorted({min(spots), max(spots)})
    residuals = dict(zip(places, thread_map(residual, places), strict=True))
    for view in _views(sample, spots, hints):
        left, whole = thread_map(partial(energy, view), (residuals.__getitem__, sample.volume))
        if whole:
            return float(left / whole)
    return 0.0


def overlap(one: dict[int, Found], other: dict[int, Found]) -> float:
    """The F1 of some objects against others. Two are the same if each holds the other's centre."""
    shared = total = 0.0
    for ours, theirs in zip(one.values(), other.values(), strict=True):
        a, b = outlines_of(ours.columns), outlines_of(theirs.columns)
        shared, total = shared + _same(a, b), total + len(a.x) + len(b.x)
    return 2 * shared / total if total else 1.0


def compared(old: dict[int, Found], new: dict[int, Found]) -> tuple[int, int, int]:
    """Of two readings: the objects that they share; those that the new one adds, cuts or joins; and the old
    ones that are nowhere near a new one. Of these last, those that stay put do not count."""
    shared = changed = lost = 0
    for k, other in zip(old, reversed(old), strict=True):
        a, b = outlines_of(old[k].columns), outlines_of(new[k].columns)
        same = _same(a, b)
        touched = np.isin(np.arange(len(a.x)), a.owners(b.x, b.y)) | (b.owners(a.x, a.y, BESIDE) >= 0)
        rests = staying(old[k], old[other]) & (k != other)
        shared += same
        changed += max(len(b.x), int(touched.sum())) - same
        lost += int(np.sum(~touched & ~rests))
    return shared, changed, lost


def _same(a: Outlines, b: Outlines) -> int:
    there, back = b.owners(a.x, a.y, MIDDLE, 1.0), a.owners(b.x, b.y, MIDDLE, 1.0)
    return int(np.count_nonzero(back[there[there >= 0]] == np.flatnonzero(there >= 0)))


class _View(NamedTuple):
    """A weighted sum of the sample's frames, and its noise."""

    weights: dict[int, float]
    noise: float
    mask: np.ndarray | None = None

    def of(self, volume: Callable[[int], np.ndarray]) -> np.ndarray:
        total = reduce(np.add, (np.float32(weight) * volume(k) for k, weight in self.weights.items()))
        return total if self.mask is None else np.where(self.mask, total, np.median(some_of(total)))


def _views(sample: Sample, places: Collection[int], hints: Hints) -> Iterator[_View]:
    """The change from the first of these frames to the last, and then the last itself."""
    first, last = min(places), max(places)
    if first < last:
        yield _View({last: 1.0, first: -_gain(sample, first, last)}, 2**0.5 * sample.noise, hints.mask)
    yield _View({last: 1.0}, sample.noise)


def _least_edge(sample: Sample) -> float:
    """The step between two binned pixels that is more than noise."""
    return SIGNIFICANT * 2**0.5 * sample.noise / EDGE_BINNING


def packed_tile(sample: Sample, hints: Hints) -> tuple[slice, slice] | None:
    """In a large picture, the tile that is fullest of structure, if that covers most of it."""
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
    """From one frame's light to another's: the usual ratio of the edges that both have in the same place."""
    if min(sample.volume(first).shape[1:]) < 2 * EDGE_BINNING:
        return 1.0
    coarse = (binned(sample.volume(k), (1, EDGE_BINNING, EDGE_BINNING)) for k in (first, last))
    then, now = (np.concatenate([np.diff(v, axis=axis).ravel() for axis in (1, 2)]) for v in coarse)
    least = _least_edge(sample)
    shared = (abs(then) > least) & (now * then > least**2)
    return float(np.median(now[shared] / then[shared])) if np.count_nonzero(shared) >= LEAST_EDGES else 1.0


def _structure(
    picture: np.ndarray, noise: float, scale: float, aspect: float, hints: Hints
) -> tuple[np.ndarray, ...]:
    """Places where the band-passed picture stands clear of its noise, and each one's sum of squares."""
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
    step = len(at) // MOST_POINTS + 1
    at = at[::step] if len(at) >= LEAST_STRUCTURE else at[:0]
    y, x = ((index + 0.5) * grid.binning[2] - 0.5 for index in np.unravel_index(at, band.shape)[1:])
    return x, y, band.take(at).astype(float) ** 2 * step * np.prod(grid.binning)


def _places(spots: Found) -> np.ndarray:
    return np.column_stack([spots.columns[axis] for axis in "xyz" if axis in spots.columns])


def touching(spots: Found, shape: tuple[int, ...]) -> tuple[float, float]:
    """The share of the light in spots that touch another; and the share if they lay at random."""
    places, size, light = _places(spots), spots.columns["size"], spots.columns["brightness"]
    if len(places) < 2 or light.sum() <= 0:
        return 0.0, 0.0
    reach = TOUCHING * np.maximum(size, np.median(size))
    near = KDTree(places).query(places, [2])[0][:, 0] < reach
    ball = np.pi * reach**2 * (1 if len(shape) == 2 else np.minimum(4 / 3 * reach, shape[0]))
    chance = 1 - np.exp(-(len(places) - 1) * ball / np.prod(shape))
    return float(np.average(near, weights=light)), float(np.average(chance, weights=light))


def leading_size(spots: dict[int, Found]) -> float:
    """The size of the spots that take most from the picture's sum of squares."""
    columns = joined(list(spots.values())).columns
    squares = (columns["brightness"] / columns["size"]) ** 2
    return weighted_quantile(columns["size"], squares, 0.5) if squares.any() else 0.0


def mixed(bodies: dict[int, Found]) -> float:
    """The standard deviation of the logarithm of their elongation; less what a few may have by chance."""
    columns = joined(list(bodies.values())).columns
    elongation = np.log(columns["length"] / columns["width"])
    return float(elongation.std() * (1 - 1 / len(elongation))) if len(elongation) else 0.0


def paired(bodies: Iterable[Found]) -> float:
    """The share of the bodies that touch just one other, which touches no third; less what chance may add."""
    pairs = total = 0.0
    for found in bodies:
        ours, total = outlines_of(found.columns), total + len(found.support)
        if len(ours.x) > 2:
            places = np.column_stack([ours.x, ours.y])
            near = KDTree(places).query(places, [2, 3])[1].T
            between = (ours.x[near] - ours.x) + 1j * (ours.y[near] - ours.y)
            own = np.broadcast_to(np.arange(len(ours.x)), near.shape)
            touch = abs(between) < CONTACT * (ours.radii(own, between) + ours.radii(near, between))
            single = touch[0] & ~touch[1]
            pairs += np.count_nonzero(single & single[near[0]] & (near[0][near[0]] == own[0]))
    return max(pairs - 2 * pairs**0.5, 0) / (total or 1)


def staying(one: Found, other: Found) -> np.ndarray:
    """Which spots of one frame are in the very same place in another."""
    if not len(other.support) or not len(one.support):
        return np.zeros(len(one.support), bool)
    reach = np.maximum(SAME_PLACE * one.columns["size"], 3 * one.columns["x_error"])
    return KDTree(_places(other)).query(_places(one))[0] < np.minimum(reach, one.columns["size"])
