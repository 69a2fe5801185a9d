"""Movies of many kinds of things among many kinds of scenery, for testing the choice of a reading."""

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


def _irregular(at: np.ndarray, phases: np.ndarray) -> np.ndarray:
    lobes = sum(0.12 * np.cos(k * np.angle(at) + phases[k]) for k in (2, 3, 5))
    return 1.0 * (abs(at) < 1 + lobes)


def _fish(at: np.ndarray, _: np.ndarray) -> np.ndarray:
    along = at.real - 0.8
    taper = np.clip(np.minimum((3 - along) * 1.2, (along + 6) / 7), 0, 1)
    return (abs(at.imag) < taper) * (0.6 + 0.4 * taper)


SHAPES = {
    "spot": Shape(lambda at, _: np.exp(-2 * abs(at) ** 2), 1.0, (4.0, 12.0)),
    "disc": Shape(lambda at, _: 1.0 * (abs(at) < 1)),
    "ring": Shape(lambda at, _: np.exp(-(((abs(at) - 0.8) / 0.25) ** 2)), 1.0, (12.0, 40.0)),
    "rod": Shape(
        lambda at, _: 1.0 * (np.hypot(np.maximum(abs(at.real) - 2.5, 0), at.imag) < 1), 3.5, (4, 16)
    ),
    "fish": Shape(_fish, 4.5, (5.0, 14.0)),
    "cell": Shape(_irregular, 1.25, (12.0, 45.0)),
    "nucleus": Shape(_grainy, 1.0, (20.0, 50.0)),
}
SUBPIXELS = ((np.arange(5) - 2) / 5 + 1j * ((2 * np.arange(5)) % 5 - 2) / 5)[:, None, None]  # for soft edges
SCENERIES = ("none", "vignette", "specks", "arena", "texture", "clock")


class Scene(NamedTuple):
    """What is filmed."""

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


def any_scene(rng: np.random.Generator) -> Scene:
    """Each choice is drawn apart from the others."""

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    shape = str(rng.choice(list(SHAPES)))
    return Scene(
        shape,
        between(*SHAPES[shape].widths),
        int(rng.choice([-1, 1])),
        between(0.01, 0.6),
        between(0.02, 0.3),
        str(rng.choice(SCENERIES)),
        between(5, 40),
        rng.uniform(0.02, 0.2),
        rng.choice([0, 0.05]),
        int(rng.integers(220, 320)),
    )


def film(scene: Scene, rng: np.random.Generator) -> tuple[np.ndarray, pd.DataFrame]:
    """An 8-bit movie, and the truth: `frame`, `x`, `y`, `particle`, `width` and `orientation`."""
    shape, (floor, margin) = SHAPES[scene.shape], _floor(scene, rng)
    reach = scene.width * shape.aspect / 2
    count = max(round(scene.cover * (scene.side - 2 * margin) ** 2 / (np.pi * reach**2)), 1)
    widths, contrasts = np.exp(rng.normal(0, scene.variety, (2, count))) * [[scene.width], [70]]
    phases, angles = rng.uniform(0, 2 * np.pi, (count, 12)), rng.uniform(0, 2 * np.pi, count)
    radii = widths * shape.aspect / 2
    places = rng.uniform(margin + reach, scene.side - margin - reach, (count, 2))
    frames, rows = [], []
    for frame in range(scene.frames):
        angles += rng.normal(0, scene.step, count)
        ahead = np.column_stack([np.cos(angles), np.sin(angles)]) * (shape.aspect > 2)
        places += scene.step * scene.width * (rng.normal(size=(count, 2)) + ahead)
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
        frames.append(rng.normal(lit, 70 / scene.snr).round().clip(0, 255))
        own = {"particle": np.arange(count), "width": widths, "orientation": angles.copy()}
        rows.append(pd.DataFrame({"frame": frame, "x": places[:, 0], "y": places[:, 1], **own}))
    return np.array(frames, np.uint8), pd.concat(rows, ignore_index=True)


def _apart(places: np.ndarray, radii: np.ndarray, low: float, high: float, rounds: int) -> np.ndarray:
    """Circles that overlap push each other away, within the walls."""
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
    """The picture without the things, and the margin that they keep from its border."""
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
    return floor, 0.11 * side * (scene.scenery in ("arena", "clock"))


def _with_clock(picture: np.ndarray, frame: int) -> np.ndarray:
    """White digits in a corner; on black, if the floor is bright."""
    stamp = Image.new("L", (84, 18))
    ImageDraw.Draw(stamp).text((3, 0), f"20:46:{frame * 0.37:05.2f}", 255, ImageFont.load_default(14))
    corner = picture[2:20, 2:86]
    corner[:] = np.maximum(np.asarray(stamp), corner * (corner.mean() < 120))
    return picture
