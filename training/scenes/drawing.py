"""A crowd as light, as cover, and as the labels that the network must find."""

from typing import NamedTuple

import cv2
import numpy as np
from numba import njit

from training.scenes.chance import Rng, blurred, clouds, sometimes, specks, spread
from training.scenes.crowds import Crowd
from training.scenes.kinds import DEPTHS, Kind

OUTSIDE = -1e3
TILE = 96  # pixels of the texture that objects carry
RADIAL_STEPS, RADIAL_REACH = 96, 3.0  # a round object's table of light, and how many widths it spans
HARMONICS = np.array([2, 3, 4, 5, 7])


class Shapes(NamedTuple):
    """Each object in its own axes: circles along a spine, stretched along x, with a wavy outline."""

    place: np.ndarray
    heading: np.ndarray
    spine: np.ndarray
    radii: np.ndarray
    stretch: np.ndarray
    ripples: np.ndarray


class Maps(NamedTuple):
    """For each pixel, the object that it is deepest in or nearest to, and where it is in that object."""

    owner: np.ndarray
    depth: np.ndarray  # in pixels; negative outside
    second: np.ndarray  # the same in the runner-up
    along: np.ndarray
    across: np.ndarray


class Drawn(NamedTuple):
    """One instant."""

    light: np.ndarray
    cover: np.ndarray
    maps: Maps
    labels: np.ndarray  # from 1
    middle: np.ndarray  # of each spine
    gain: np.ndarray  # each object's contrast over the usual


@njit(cache=True, fastmath=True)
def _depth(shapes: Shapes, k: int, u: float, v: float) -> float:
    u /= shapes.stretch[k]
    best = shapes.radii[k, 0] - np.sqrt(
        (u - shapes.spine[k, 0].real) ** 2 + (v - shapes.spine[k, 0].imag) ** 2
    )
    for j in range(shapes.spine.shape[1] - 1):
        start, run = complex(u, v) - shapes.spine[k, j], shapes.spine[k, j + 1] - shapes.spine[k, j]
        t = (start.real * run.real + start.imag * run.imag) / (run.real**2 + run.imag**2 + 1e-9)
        t = min(max(t, 0.0), 1.0)
        way = start - t * run
        radius = shapes.radii[k, j] + t * (shapes.radii[k, j + 1] - shapes.radii[k, j])
        best = max(best, radius - np.sqrt(way.real**2 + way.imag**2))
    if shapes.ripples[k, 0] != 0:
        far = np.sqrt(u * u + v * v) + 1e-6
        turn = complex(u / far, v / far)
        two = turn * turn
        three, four = two * turn, two * two
        r = shapes.ripples[k]
        wave = r[0] * two + r[1] * three + r[2] * four + r[3] * four * turn + r[4] * four * three
        best += wave.real * min(far, shapes.radii[k, shapes.radii.shape[1] // 2])
    return best


@njit(cache=True, fastmath=True)
def _stamp(shapes: Shapes, maps: Maps) -> None:
    height, width = maps.owner.shape
    for k in range(len(shapes.place)):
        x, y, back = shapes.place[k].real, shapes.place[k].imag, np.exp(-1j * shapes.heading[k])
        margin = 1.75 * shapes.radii[k].max() + 1.5
        long = (np.abs(shapes.spine[k].real).max() + margin) * shapes.stretch[k]
        wide = np.abs(shapes.spine[k].imag).max() + margin
        reach = max(long, wide)
        for row in range(max(int(y - reach), 0), min(int(y + reach) + 2, height)):
            for column in range(max(int(x - reach), 0), min(int(x + reach) + 2, width)):
                own = complex(column - x, row - y) * back
                if abs(own.real) < long and abs(own.imag) < wide:
                    depth = _depth(shapes, k, own.real, own.imag)
                    maps.second[row, column] = max(
                        maps.second[row, column], min(depth, maps.depth[row, column])
                    )
                    if depth > maps.depth[row, column]:
                        maps.owner[row, column], maps.depth[row, column] = k, depth
                        maps.along[row, column], maps.across[row, column] = own.real, own.imag


@njit(cache=True, fastmath=True)
def strokes(layer: np.ndarray, paths: np.ndarray, radii: np.ndarray, light: np.ndarray) -> None:
    """Draw tapering lines through each row of points. Where they cross, the stronger shows."""
    height, width = layer.shape
    for k in range(len(paths)):
        for j in range(paths.shape[1] - 1):
            a, b, reach = paths[k, j], paths[k, j + 1], max(radii[k, j], radii[k, j + 1]) + 1
            run = b - a
            rows = max(int(min(a.imag, b.imag) - reach), 0), min(int(max(a.imag, b.imag) + reach) + 2, height)
            ends = max(int(min(a.real, b.real) - reach), 0), min(int(max(a.real, b.real) + reach) + 2, width)
            for row in range(*rows):
                for column in range(*ends):
                    start = complex(column, row) - a
                    t = min(
                        max((start * run.conjugate()).real / (run.real**2 + run.imag**2 + 1e-9), 0.0), 1.0
                    )
                    radius, way = radii[k, j] + t * (radii[k, j + 1] - radii[k, j]), start - t * run
                    cover = min(max(radius - np.sqrt(way.real**2 + way.imag**2) + 0.5, 0), 1, 2 * radius)
                    if abs(cover * light[k]) > abs(layer[row, column]):
                        layer[row, column] = cover * light[k]


@njit(cache=True, fastmath=True)
def _add_radial(layer: np.ndarray, crowd: Crowd, tables: np.ndarray, widths: float) -> None:
    height, width = layer.shape
    for k in range(len(tables)):
        x, y, back = crowd.place[k].real, crowd.place[k].imag, np.exp(-1j * crowd.heading[k])
        half = (crowd.length[k] - crowd.width[k]) / 2
        reach, steps = widths * crowd.width[k] + half, (RADIAL_STEPS - 1) / (RADIAL_REACH * crowd.width[k])
        for row in range(max(int(y - reach), 0), min(int(y + reach) + 2, height)):
            for column in range(max(int(x - reach), 0), min(int(x + reach) + 2, width)):
                own = complex(column - x, row - y) * back
                at = np.sqrt(max(abs(own.real) - half, 0) ** 2 + own.imag**2) * steps
                if at < RADIAL_STEPS - 1:
                    j = int(at)
                    layer[row, column] += tables[k, j] + (at - j) * (tables[k, j + 1] - tables[k, j])


class Painter:
    """What stays the same about a crowd's look through a movie."""

    def __init__(self, rng: Rng, kind: Kind, crowd: Crowd, shape: tuple[int, int]) -> None:
        self.rng, self.kind, self.shape = rng, kind, shape
        count, self.width = len(crowd.place), float(np.median(crowd.width))
        self.gain = np.exp(np.clip(rng.normal(0, kind.light_spread, count), -1.4, 1.6))
        self.gain *= np.where(rng.random(count) < kind.flips, -1, 1)
        self.flicker = sometimes(rng, 0.5, 0, 0.3) if kind.radial else 0.03
        self.ripples = (
            (rng.normal(size=(count, 5)) + 1j * rng.normal(size=(count, 5))) * kind.ragged / HARMONICS**0.8
        )
        self.curl = rng.normal(0, 0.8, count)
        self.corner = rng.uniform(0, TILE, (2, count)).astype(np.float32)
        self.texture_step = np.float32(2.5 / max(kind.grain * self.width, 1.1))
        tile = (TILE, TILE)
        self.texture = kind.texture * (0.85 * clouds(rng, tile, 2.5) + 0.5 * clouds(rng, tile, 7))
        dots = specks(rng, tile, int(spread(rng, 30, 700)), 1.0) * (
            clouds(rng, tile, 12) > rng.uniform(-1, 0.7)
        )
        self.texture += kind.granules * np.minimum(dots, 2)
        self.breaks = np.exp(kind.rim_breaks * clouds(rng, shape, rng.uniform(0.25, 0.9) * self.width + 2))
        self.own_texture = np.exp(rng.normal(0, 0.4, count)).astype(np.float32)
        self.nucleus_at = (rng.normal(0, 0.12, (2, count)) * crowd.width).astype(np.float32)
        self.nucleus_size = rng.uniform(0.12, 0.3)
        self.limb_chance = rng.random((4, count, len(kind.limbs)))
        self.sun = np.exp(2j * np.pi * rng.random())
        self.halo_width = self.width * spread(rng, 0.2, 1.6 if kind.diffraction else 0.9)
        self.crowded = (
            kind.gap < -0.05 and not kind.solid
        ) or rng.random() < 0.5  # neighbours flatten each other
        self.focus = rng.uniform(0, 1, count) * kind.defocus
        self.ring = rng.uniform([-1, 0.2, 0.3, 0.07, -0.3, 0.3], [1, 1.2, 0.55, 0.17, 0.9, 1.2])

    def _shapes(self, crowd: Crowd) -> Shapes:
        kind, half = self.kind, crowd.width[:, None] / 2
        t = np.linspace(-0.5, 0.5, len(kind.girth))
        ripples = self.ripples * np.exp(0.25j * crowd.age[:, None] * HARMONICS)
        if len(t) == 1:
            return Shapes(crowd.place, crowd.heading, 0j * half, half, crowd.length / crowd.width, ripples)
        turn = kind.bend * (np.sin(2 * np.pi * kind.waves * t + crowd.age[:, None]) + self.curl[:, None] * t)
        run = np.maximum(crowd.length - crowd.width * (kind.girth[0] + kind.girth[-1]) / 2, 0.1)[:, None]
        spine = np.cumsum(-np.exp(1j * turn), axis=1) * run / (len(t) - 1)
        dividing = np.clip(crowd.length / crowd.width / kind.aspect - 0.8, 0, 0.4)[:, None] / 0.4
        radii = half * np.array(kind.girth) * (1 - kind.neck * dividing * (abs(t) < 0.01))
        spine -= np.average(spine, axis=1, weights=radii, keepdims=True)
        return Shapes(crowd.place, crowd.heading, spine, radii, np.ones(len(half)), ripples)

    def _limbs(self, crowd: Crowd, shapes: Shapes) -> np.ndarray:
        layer, t = np.zeros(self.shape, np.float32), np.linspace(0, 1, 6)
        for j, (direction, length, width, tip, light) in enumerate(self.kind.limbs):
            anywhere, longer, curl, phase = self.limb_chance[:, :, j, None]
            turn = 2 * np.pi * anywhere if np.isnan(direction) else direction + 0.4 * (anywhere - 0.5)
            end = {0: 0, np.pi: -1}.get(direction, shapes.spine.shape[1] // 2)
            root = shapes.spine[:, [end]] + 0.8 * shapes.radii[:, [end]] * (
                np.cos(turn) * shapes.stretch[:, None] + 1j * np.sin(turn)
            )
            bends = turn + t * (1.6 * (curl - 0.5) + 0.6 * np.sin(5 * t + 7 * phase + crowd.age[:, None]))
            reach = (
                length
                * crowd.width[:, None]
                * (0.7 + 0.5 * longer if self.kind.solid else 0.1 + 1.4 * longer)
            )
            path = root + np.cumsum(np.exp(1j * bends) * (t > 0), axis=1) * reach / 5
            path = crowd.place[:, None] + path * np.exp(1j * crowd.heading)[:, None]
            strokes(layer, path, crowd.width[:, None] * width / 2 * tip**t, light * abs(self.gain))
        return layer

    def _radial(self, crowd: Crowd, gain: np.ndarray) -> np.ndarray:
        r, layer = np.linspace(0, RADIAL_REACH, RADIAL_STEPS), np.zeros(self.shape, np.float32)
        if self.kind.radial == "spot":
            skirt = max(self.ring[0], 0) * 0.08 * np.exp(-0.5 * (r / 0.6) ** 2)
            _add_radial(layer, crowd, gain[:, None] * (np.exp(-0.5 * (r / 0.25) ** 2) + skirt), 1.7)
            return layer
        core, depth, radius, thin, echo, growth = self.ring
        z = np.clip(self.focus + 0.08 * self.kind.defocus * np.sin(crowd.age), 0, 1)[:, None]
        radius, thin = radius * (1 + growth * z), thin * (1 + z)
        tables = (core * 0.8 + 0.5 + 0.3 * np.sin(6 * z)) * np.exp(-0.5 * (r / (0.45 * radius)) ** 2)
        for order, height in enumerate(
            (-depth, depth * echo * 0.6, -depth * echo**2 * 0.3, depth * echo**3 * 0.2)
        ):
            tables += height * np.exp(-0.5 * ((r - radius - 2.2 * order * thin) / thin) ** 2)
        tables *= gain[:, None] / (1 + 2.5 * z) / abs(tables).max(axis=1, keepdims=True)
        _add_radial(layer, crowd, tables, RADIAL_REACH)
        return layer

    def _bodies(self, crowd: Crowd, maps: Maps, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kind, owner = self.kind, maps.owner
        depth = np.minimum(maps.depth, (maps.depth - maps.second) / 2) if self.crowded else maps.depth
        width, cover = crowd.width.astype(np.float32)[owner], np.clip(maps.depth + 0.5, 0, 1)
        profile = np.interp(np.linspace(-1, 1, 256), DEPTHS, kind.profile).astype(np.float32)
        light = profile[np.clip(depth / width * 256 + 128, 0, 255).astype(np.uint8)]
        if kind.texture or kind.granules:
            at = (
                axis * self.texture_step + corner[owner]
                for axis, corner in zip(maps[3:], self.corner, strict=True)
            )
            grain = cv2.remap(self.texture, *at, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)
            light += grain * cover * self.own_texture[owner]
        if kind.rim:
            thin = np.maximum(kind.rim_width * width, 0.55)
            light += kind.rim * self.breaks * np.exp(-0.5 * np.minimum((depth / thin) ** 2, 50))
        if kind.nucleus:
            off = (maps.along - self.nucleus_at[0][owner]) ** 2 / 1.5 + (
                maps.across - self.nucleus_at[1][owner]
            ) ** 2
            light += kind.nucleus * cover / (1 + np.minimum(off / (self.nucleus_size * width) ** 2, 99) ** 3)
        if kind.glint:
            at = (0.15 * self.sun * np.exp(-1j * crowd.heading)).astype(np.complex64)[owner]
            off = (maps.along / width - at.real) ** 2 + (maps.across / width - at.imag) ** 2
            light += kind.glint * cover * np.exp(-np.minimum(off / 0.025, 30))
        if kind.slope:
            light *= 1 - kind.slope * np.clip(0.3 - maps.along / crowd.length.astype(np.float32)[owner], 0, 1)
        return light * gain.astype(np.float32)[owner], cover

    def _through_optics(self, light: np.ndarray) -> np.ndarray:
        kind, fine = self.kind, max(0.04 * self.width, 0.6)
        light = blurred(light, kind.diffraction * self.width)
        if kind.density:
            light = np.tanh(kind.density * light) / np.float32(np.tanh(kind.density))
        if kind.halo:
            light = light - kind.halo * blurred(light, self.halo_width)
        if kind.defocus and not kind.radial:
            light = blurred(light, fine)
            light = light + 2 * kind.defocus * (light - blurred(light, 2.5 * fine))
        if kind.relief:
            down, across = np.gradient(blurred(light, fine))
            slope = down * np.float32(self.sun.imag) + across * np.float32(self.sun.real)
            light = (light + 4 * fine * kind.relief * slope) / (1 + 0.5 * kind.relief)
        return light + kind.glow * blurred(light, 1.5 * self.halo_width) if kind.glow else light

    def draw(self, crowd: Crowd) -> Drawn:
        """Draw the crowd as it is at one instant."""
        shapes = self._shapes(crowd)
        maps = Maps(
            np.zeros(self.shape, np.int32),
            *np.full((2, *self.shape), OUTSIDE, np.float32),
            *np.zeros((2, *self.shape), np.float32),
        )
        _stamp(shapes, maps)
        gain = self.gain * np.exp(self.rng.normal(0, self.flicker, len(self.gain)))
        if self.kind.radial:
            light = self._radial(crowd, gain)
            cover = np.zeros_like(light)
        else:
            light, cover = self._bodies(crowd, maps, gain)
            if self.kind.limbs:
                limbs = self._limbs(crowd, shapes) * (1 - cover)
                light, cover = light + limbs, np.minimum(cover + limbs, 1)
        middle = crowd.place + shapes.spine[:, shapes.spine.shape[1] // 2] * np.exp(1j * crowd.heading)
        labels = (maps.owner + 1) * (maps.depth > 0)
        seen = abs(gain) / (1 + 2.5 * self.focus if self.kind.radial == "rings" else 1)
        return Drawn(self._through_optics(light).astype(np.float32), cover, maps, labels, middle, seen)
