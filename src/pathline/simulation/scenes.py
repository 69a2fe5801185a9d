"""Movies of many kinds of things among many kinds of scenery, for testing the choice of a reading."""

import io
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from scipy.spatial import KDTree


class Shape(NamedTuple):
    """A thing's picture from 0 to 1, at places u + iv in units of half its width, with u along it."""

    draw: Callable[[np.ndarray, np.ndarray], np.ndarray]  # also given random phases that are the thing's own
    aspect: float = 1.0  # length over width
    widths: tuple[float, float] = (6.0, 40.0)  # the range that is drawn from, in pixels


def _grainy(at: np.ndarray, phases: np.ndarray) -> np.ndarray:
    waves = np.cos((at[..., None] * 9 * np.exp(1j * phases)).real + phases[::-1] * 5).sum(axis=-1)
    return (abs(at) < 1) * np.exp(0.18 * waves) / 1.5


def _lobes(at: np.ndarray, phases: np.ndarray) -> np.ndarray:
    return 1 + 0.12 * np.sum([np.cos(k * np.angle(at) + phases[k]) for k in (2, 3, 5)], axis=0)


def _fish(at: np.ndarray, _: np.ndarray) -> np.ndarray:
    along = at.real - 0.8
    taper = np.clip(np.minimum((3 - along) * 1.2, (along + 6) / 7), 0, 1)
    return (abs(at.imag) < taper) * (0.6 + 0.4 * taper)


def _band(distance: np.ndarray, middle: float, width: float) -> np.ndarray:
    return np.exp(-(((distance - middle) / width) ** 2))


def _along(at: np.ndarray, half_length: float) -> np.ndarray:
    """Return the distance from a stretch of the long axis."""
    return np.hypot(np.maximum(abs(at.real) - half_length, 0), at.imag)


def _fly(at: np.ndarray, phases: np.ndarray) -> np.ndarray:
    trunk = np.hypot(at.real / 2.3, at.imag) < 1
    wings = np.hypot((at.real + 1.4) / 1.6, (abs(at.imag) - 0.6 - 0.3 * np.cos(phases[0])) / 0.7) < 1
    legs = (abs(np.sin(3 * np.angle(at))) * abs(at) > 0.97 * abs(at)) & (abs(at) < 2.1)
    return np.maximum.reduce([1.0 * trunk, 0.3 * wings, 0.5 * legs])


def _necked(at: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Draw a rod that is longer, and more constricted, the nearer it is to dividing."""
    age = phases[0] / (2 * np.pi)
    return 1.0 * (_along(at, 1.5 + 2 * age) < 1 - 0.3 * age**2 * _band(at.real, 0, 0.7))


def _haloed(at: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Draw a cell in phase contrast."""
    radius = abs(at) / _lobes(at, phases)
    return np.where(radius < 1, 0.8, 0) - 0.5 * _band(radius, 1.1, 0.18)


SHAPES = {
    "spot": Shape(lambda at, _: np.exp(-2 * abs(at) ** 2), 1.0, (4.0, 12.0)),
    "disc": Shape(lambda at, _: 1.0 * (abs(at) < 1)),
    "ring": Shape(lambda at, _: _band(abs(at), 0.8, 0.25), 1.0, (12.0, 40.0)),
    "rod": Shape(lambda at, _: 1.0 * (_along(at, 2.5) < 1), 3.5, (4, 16)),
    "fish": Shape(_fish, 4.5, (5.0, 14.0)),
    "cell": Shape(lambda at, phases: 1.0 * (abs(at) < _lobes(at, phases)), 1.25, (12.0, 45.0)),
    "nucleus": Shape(_grainy, 1.0, (20.0, 50.0)),
    "bead": Shape(lambda at, _: _band(abs(at), 0, 0.45) - 0.7 * _band(abs(at), 0.75, 0.22), 1.0, (8.0, 36.0)),
    "ball": Shape(lambda at, _: (abs(at) < 1) - 1.3 * _band(abs(at - 0.25), 0, 0.25), 1.0, (10.0, 40.0)),
    "fly": Shape(_fly, 2.6, (6.0, 18.0)),
    "streak": Shape(lambda at, _: np.exp(-2 * _along(at, 3) ** 2), 4.0, (3.5, 7.0)),
    "necked rod": Shape(_necked, 4.0, (5.0, 12.0)),
    "haloed cell": Shape(_haloed, 1.4, (12.0, 40.0)),
}
SUBPIXELS = ((np.arange(5) - 2) / 5 + 1j * ((2 * np.arange(5)) % 5 - 2) / 5)[:, None, None]  # for soft edges
SCENERIES = ("none", "vignette", "specks", "arena", "texture", "clock", "dish", "grid")


class Scene(NamedTuple):
    """The things, the scenery and the camera of one simulated movie."""

    shape: str = "disc"
    width: float = 12.0  # pixels
    polarity: int = 1
    cover: float = 0.05  # the share of the floor under the things' circumscribed circles
    step: float = 0.1  # each frame, in widths
    scenery: str = "none"
    snr: float = 20.0  # the contrast over the noise of a pixel
    variety: float = 0.1  # the spread of the logarithms of size and contrast
    flicker: float = 0.0
    side: int = 256
    frames: int = 12
    smaller: float = 1.0  # every other thing has this share of the width
    resting: float = 0.0  # the share of the things that do not move by themselves
    quality: int | None = None  # of JPEG compression


def any_scene(rng: np.random.Generator) -> Scene:
    """Choose a scene at random, each of its properties apart from the others."""

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    shape = str(rng.choice(list(SHAPES)))
    return Scene(
        shape,
        between(*SHAPES[shape].widths),
        int(rng.choice([-1, 1])),
        between(0.01, 0.6) if rng.random() < 0.8 else rng.uniform(0.5, 0.8),
        between(0.02, 0.3),
        str(rng.choice(SCENERIES)),
        between(5, 40),
        rng.uniform(0.02, 0.2),
        rng.choice([0, 0.05]),
        int(rng.integers(220, 320)),
        smaller=rng.choice([1, 1, 1, 0.7]),
        resting=rng.choice([0, 0, 0, 0.3]),
        quality=int(rng.integers(50, 90)) if rng.random() < 0.25 else None,
    )


def film(scene: Scene, rng: np.random.Generator) -> tuple[np.ndarray, pd.DataFrame]:
    """Return an 8-bit movie of the scene, and its truth: frame, x, y, particle, width and orientation."""
    shape, (floor, margin) = SHAPES[scene.shape], _floor(scene, rng)
    reach = scene.width * shape.aspect / 2
    count = max(round(scene.cover * (scene.side - 2 * margin) ** 2 / (np.pi * reach**2)), 1)
    widths, contrasts = np.exp(rng.normal(0, scene.variety, (2, count))) * [[scene.width], [70]]
    phases, angles = rng.uniform(0, 2 * np.pi, (count, 12)), rng.uniform(0, 2 * np.pi, count)
    widths[1::2] *= scene.smaller
    steps = scene.step * (np.arange(count) < (1 - scene.resting) * count)
    radii = widths * shape.aspect / 2
    places = rng.uniform(margin + reach, scene.side - margin - reach, (count, 2))
    frames, rows = [], []
    for frame in range(scene.frames):
        angles += rng.normal(0, steps)
        ahead = np.column_stack([np.cos(angles), np.sin(angles)]) * (shape.aspect > 2)
        places += steps[:, None] * scene.width * (rng.normal(size=(count, 2)) + ahead)
        places = _apart(places, radii, margin, scene.side - margin, 10 if frame else 200)
        picture = floor.copy()
        for (x, y), width, contrast, angle, own in zip(
            places, widths, contrasts, angles, phases, strict=True
        ):
            half = width * (shape.aspect / 2 + 0.4)
            box = np.s_[
                tuple(slice(max(int(c - half), 0), min(int(c + half) + 2, scene.side)) for c in (y, x))
            ]
            down, across = np.ogrid[box]
            at = (across - x + 1j * (down - y) + SUBPIXELS) * np.exp(-1j * angle) * 2 / width
            picture[box] += scene.polarity * contrast * shape.draw(at, own).mean(axis=0)
        lit = ndimage.gaussian_filter(picture, 0.7) * np.exp(rng.normal(0, scene.flicker))
        lit = _with_clock(lit, frame) if scene.scenery == "clock" else lit
        grey = rng.normal(lit, 70 / scene.snr).round().clip(0, 255).astype(np.uint8)
        frames.append(compressed(grey, scene.quality) if scene.quality else grey)
        own = {"particle": np.arange(count), "width": widths, "orientation": angles.copy()}
        rows.append(pd.DataFrame({"frame": frame, "x": places[:, 0], "y": places[:, 1], **own}))
    return np.array(frames), pd.concat(rows, ignore_index=True)


def compressed(picture: np.ndarray, quality: int) -> np.ndarray:
    """Pass an 8-bit picture through JPEG."""
    Image.fromarray(picture).save(stream := io.BytesIO(), "JPEG", quality=quality)
    return np.array(Image.open(stream))


def _apart(places: np.ndarray, radii: np.ndarray, low: float, high: float, rounds: int) -> np.ndarray:
    """Push overlapping circles apart, within the walls."""
    for _ in range(rounds):
        places = places.clip(low + radii[:, None], high - radii[:, None])
        one, other = KDTree(places).query_pairs(2 * radii.max(), output_type="ndarray").T
        between = places[one] - places[other]
        distance = np.hypot(*between.T) + 1e-9
        push = between * (np.maximum(radii[one] + radii[other] - distance, 0) / distance / 2)[:, None]
        if not push.any():
            break
        np.add.at(places, one, push)
        np.subtract.at(places, other, push)
    return places


def _floor(scene: Scene, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Draw the picture without the things, and give the margin that they keep from its border."""
    side, level = scene.side, 120.0 - 55 * scene.polarity
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    floor = np.full((side, side), level)
    if scene.scenery == "vignette":
        floor *= 1 - 0.25 * ((x - 0.2) ** 2 + y**2)
    elif scene.scenery == "specks":  # far smaller than the things, or, beside small things, far larger
        size, dots = scene.width / 12 if scene.width > 12 else 1.5 * scene.width, np.zeros_like(floor)
        dots.put(rng.integers(0, dots.size, 25), rng.uniform(10, 40, 25))
        floor += scene.polarity * 2 * np.pi * size**2 * ndimage.gaussian_filter(dots, size)
    elif scene.scenery == "texture":
        rough = ndimage.gaussian_filter(rng.normal(size=floor.shape), rng.uniform(1, 10))
        floor += 8 * rough / rough.std()
    elif scene.scenery == "arena":
        wall = np.maximum(abs(x), abs(y))
        floor = np.where(wall < 0.8, floor, np.where(wall < 0.88, level + 90 * scene.polarity, 120))
    elif scene.scenery == "dish":  # a rim with glints, on a table
        radius, glints = np.hypot(x, y), 1 + np.cos(7 * np.arctan2(y, x)) ** 8
        floor += 45 * scene.polarity * (glints * _band(radius, 1.03, 0.03) + (radius > 1.08))
    elif scene.scenery == "grid":  # ruled lines, and a shadow's edge
        lines = np.maximum(*(_band(np.sin(rng.uniform(6, 20) * axis), 0, 0.08) for axis in (x, y)))
        floor += scene.polarity * (20 * lines + 15 * (x + y / 3 > rng.uniform(-0.5, 0.5)))
    return floor, side * {"arena": 0.11, "clock": 0.11, "dish": 0.15}.get(scene.scenery, 0.0)


def _with_clock(picture: np.ndarray, frame: int) -> np.ndarray:
    """Stamp white digits in a corner, on black if the floor is bright."""
    stamp = Image.new("L", (84, 18))
    ImageDraw.Draw(stamp).text((3, 0), f"20:46:{frame * 0.37:05.2f}", 255, ImageFont.load_default(14))
    corner = picture[2:20, 2:86]
    corner[:] = np.maximum(np.asarray(stamp), corner * (corner.mean() < 120))
    return picture
