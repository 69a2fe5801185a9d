"""What is behind the objects: a microscope's field, an arena, or a furnished room. Light is about 0 to 1."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from training.scenes.chance import Rng, blurred, clouds, colour, sign, sometimes, specks, spread
from training.scenes.drawing import strokes

Shape = tuple[int, int]


class Setting(NamedTuple):
    """A still picture (y, x, channels), and where objects can be in it."""

    picture: np.ndarray
    floor: np.ndarray
    level: float  # the floor's light
    contrast: float  # that suits objects in it
    wells: np.ndarray | None = None  # their centres, where each holds one object


def _point(rng: Rng, shape: Shape, margin: float = 0.2) -> np.ndarray:
    return rng.uniform(-margin, 1 + margin, 2) * shape[::-1]


def _whole(point: np.ndarray) -> tuple[int, int]:
    return int(point[0]), int(point[1])


def lettering(rng: Rng, shape: Shape, height: float) -> Callable[[int], np.ndarray]:
    """Choose a place and a font for a time stamp. Returns what draws its ink for any count."""
    at, font = (
        (int(rng.uniform(0, 0.6) * shape[1]), int(rng.choice([1.3 * height, shape[0] - 0.4 * height]))),
        int(rng.integers(3)),
    )
    lead, scale = str(rng.choice(["", "t = ", "12:04:", "frame ", "00"])), height / (11 if font == 1 else 22)

    def ink(count: int) -> np.ndarray:
        layer = np.zeros(shape, np.uint8)
        cv2.putText(
            layer, f"{lead}{count / 100:05.2f}", at, font, scale, 255, max(int(height / 9), 1), cv2.LINE_AA
        )
        return layer * np.float32(1 / 255)

    return ink


def _lines(rng: Rng, shape: Shape, width: float) -> np.ndarray:
    """Draw edges, walls, scratches and hairs."""
    layer = np.zeros(shape, np.float32)
    for _ in range(rng.integers(1, 5)):
        a, b, light = _point(rng, shape), _point(rng, shape), rng.normal(0, 0.8)
        thick, what = int(spread(rng, 1, 2 * width + 2)), rng.integers(4)
        if what == 0:
            b[rng.integers(2)] = a[rng.integers(2)]
            cv2.line(layer, _whole(a + 9 * (a - b)), _whole(b + 9 * (b - a)), light, thick)
        elif what == 1:
            cv2.circle(
                layer,
                _whole(a),
                int(max(4 * width, 45) * spread(rng, 1, 4)),
                light,
                thick if rng.random() < 0.7 else -1,
            )
        elif what == 2 and abs(a - b).min() > max(6 * width, 50):
            cv2.rectangle(layer, _whole(a), _whole(b), light, thick if rng.random() < 0.6 else -1)
        else:
            turns = rng.uniform(0, 7) + np.cumsum(rng.normal(0, 0.2, (1, 14)), axis=1)
            path = complex(*a) + np.cumsum(np.exp(1j * turns), axis=1) * max(shape) / 12
            strokes(
                layer, path, np.full(path.shape, rng.uniform(0.3, 0.2 * width + 0.5)), np.array([light / 2])
            )
    return blurred(layer, rng.uniform(0.5, 1.5)) * (1 + 0.25 * clouds(rng, shape, spread(rng, 3, 40)))


def dirt(rng: Rng, shape: Shape, width: float) -> np.ndarray:
    """Draw specks that are far smaller than the objects, or else far fainter."""
    sigma = rng.uniform(0.4, max(0.6, width / 11))
    count = int(shape[0] * shape[1] / sigma**2 * spread(rng, 3e-5, 6e-3)) + 1
    return specks(rng, shape, count, sigma) * sign(rng) * (spread(rng, 0.05, 0.6) if width > 8 else 0.04)


def _smudges(rng: Rng, shape: Shape, width: float) -> np.ndarray:
    """Draw the faint rings of dust that is out of focus."""
    layer, radius = np.zeros(shape, np.float32), width * spread(rng, 0.5, 3) + 2
    for _ in range(rng.integers(1, 8)):
        own = radius * spread(rng, 0.6, 1.6)
        cv2.circle(
            layer,
            _whole(_point(rng, shape, 0)),
            int(own),
            rng.normal(),
            int(own / 4) + 1 if rng.random() < 0.6 else -1,
        )
    layer = blurred(layer, radius / 7)
    return (layer - rng.random() * blurred(layer, radius / 3)) * spread(rng, 0.02, 0.16)


def _dust(rng: Rng, shape: Shape, width: float) -> np.ndarray:
    """Draw grains and rings that are somewhat smaller and fainter than the objects."""
    sigma = max(width * spread(rng, 0.08, 0.22), 0.6)
    count = int(shape[0] * shape[1] / width**2 * spread(rng, 0.01, 0.4)) + 1
    layer = np.minimum(specks(rng, shape, count, sigma), 2.5)
    return (
        (layer - sometimes(rng, 0.5, 0.5, 1) * blurred(layer, 1.6 * sigma))
        * sign(rng, 0.3)
        * spread(rng, 0.08, 0.45)
    )


def glinting_wall(rng: Rng, shape: Shape, width: float) -> Callable[[], np.ndarray]:
    """Choose a bright wall or a ruler. Returns what draws it, with glints that shimmer."""
    start, way = (
        complex(*_point(rng, shape, -0.05)),
        np.exp(1j * (np.pi / 2 * rng.integers(2) + rng.normal(0, 0.1))),
    )
    thick, pitch = width * spread(rng, 0.2, 1.2), width * spread(rng, 1, 5)
    ends = np.arange(-max(shape), max(shape), pitch)[:, None]
    if ruler := rng.random() < 0.4:
        ends = ends + np.array([0, max(pitch * rng.uniform(0.4, 0.95) - 2 * thick, 0.1)])
    else:
        ends = (
            ends
            + pitch * rng.random(ends.shape)
            + np.array([0, 1]) * width * rng.exponential(0.5, ends.shape)
        )
    light, shimmer = rng.exponential(1, len(ends)) ** (not ruler), sometimes(rng, 0.6 * (not ruler), 0, 0.3)
    wall = np.zeros(shape, np.float32)
    strokes(
        wall,
        start + way * max(shape) * np.array([[-1.0, 1.0]]),
        np.full((1, 2), thick),
        np.array([rng.uniform(0, 0.4)]),
    )

    def draw() -> np.ndarray:
        layer = wall.copy()
        strokes(
            layer,
            start + way * ends,
            np.full(ends.shape, thick),
            light * np.exp(rng.normal(0, shimmer, len(light))),
        )
        return blurred(layer, 0.5 if ruler else thick / 2)

    return draw


def microscope(rng: Rng, shape: Shape, width: float, channels: int, polarity: float) -> Setting:
    """Draw a field with uneven light, dirt and now and then an edge."""
    level = spread(rng, 0.02, 0.2) if polarity > 0 and rng.random() < 0.6 else rng.uniform(0.3, 0.85)
    contrast = spread(rng, 0.15, 0.9) * (level if polarity < 0 else 1 - level)
    layer = clouds(rng, shape, max(width * spread(rng, 4, 20), 40)) * spread(rng, 0.01, 0.5)
    if rng.random() < 0.45:
        layer += clouds(rng, shape, spread(rng, 1.5, 2.5 * width + 2)) * spread(rng, 0.01, 0.12)
    for chance, draw in ((0.25, _lines), (0.45, dirt), (0.3, _smudges), (0.3 * (width > 6), _dust)):
        if rng.random() < chance:
            layer += draw(rng, shape, width)
    picture = (level + contrast * layer)[..., None] * colour(rng, channels, 0.25)
    return Setting(picture, np.ones(shape, bool), level, contrast)


def _wells(rng: Rng, shape: Shape, length: float) -> tuple[np.ndarray, np.ndarray]:
    radius, floor = length * spread(rng, 1.8, 7), np.zeros(shape, np.uint8)
    pitch, square = radius * rng.uniform(2.1, 2.9), rng.random() < 0.25
    x, y = (np.arange(rng.uniform(0.1, 0.7) * min(pitch, side), side + radius, pitch) for side in shape[::-1])
    centres = np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)
    for centre in centres:
        if square:
            cv2.rectangle(floor, _whole(centre - radius), _whole(centre + radius), 1, -1)
        else:
            cv2.circle(floor, _whole(centre), int(radius), 1, -1)
    return floor, centres @ [1, 1j] + radius * 0.95 * rng.random(len(centres)) ** 0.15 * np.exp(
        7j * rng.random(len(centres))
    )


def arena(rng: Rng, shape: Shape, width: float, channels: int, polarity: float, length: float) -> Setting:
    """Draw a floor within walls: a dish, a tank, a plate of wells, or a part of one."""
    level = rng.uniform(0.4, 0.95) if polarity < 0 else spread(rng, 0.03, 0.45)
    contrast, what, wells = (
        rng.uniform(0.3, 0.95) * (level if polarity < 0 else 1 - level),
        rng.random(),
        None,
    )
    floor, side = np.zeros(shape, np.uint8), max(min(shape) * spread(rng, 0.38, 0.9), 2.5 * length)
    middle = np.array(shape[::-1]) * rng.uniform(0.35, 0.65, 2)
    if what < 0.22:
        floor, wells = _wells(rng, shape, length)
    elif what < 0.45:
        cv2.circle(floor, _whole(middle), int(side), 1, -1)
    elif what < 0.8:
        reach = side * rng.uniform(0.8, 1.3, 2)
        cv2.rectangle(floor, _whole(middle - reach), _whole(middle + reach), 1, -1)
    if not floor.any():
        floor[:], wells = 1, None
    inside = blurred(floor.astype(np.float32), spread(rng, 0.5, 0.2 * width + 0.6))
    ground = clouds(rng, shape, max(6 * width, 50)) * spread(rng, 0.02, 0.3)
    ground -= sometimes(rng, 0.5, 0, 1) * (1 - blurred(inside, width * spread(rng, 0.5, 3)))
    if rng.random() < 0.4:
        ground += clouds(rng, shape, spread(rng, 1.2, width + 2)) * spread(rng, 0.02, 0.2)
    if width > 7 and rng.random() < 0.15:  # holes or a grid
        pitch, grid = int(width * spread(rng, 0.4, 2.5)) + 3, np.zeros(shape, np.float32)
        grid[::pitch, ::pitch] = 0.07 * width**2 * rng.uniform(0.1, 1)
        if rng.random() < 0.4:
            grid[::pitch], grid[:, ::pitch] = 0.5, 0.5
        ground += blurred(grid, width / 14) * sign(rng) * rng.uniform(0.2, 0.8)
    for chance, draw, strength in (
        (0.4, _lines, 0.5),
        (0.45, dirt, 1),
        (0.2, _smudges, 1),
        (0.2 * (width > 6), _dust, 1),
    ):
        if rng.random() < chance:
            ground += strength * draw(rng, shape, width)
    picture = (level + contrast * ground)[..., None] * colour(rng, channels, 0.15)
    beyond = (
        _furniture(rng, shape, channels, width)
        if rng.random() < 0.3
        else rng.random() ** 2 * colour(rng, channels, 0.2)
    )
    picture = picture * inside[..., None] + beyond * (1 - inside[..., None])
    if rng.random() < 0.5:  # the wall's own edge, with its glints
        wall = 4 * (edge := blurred(inside, spread(rng, 0.7, 0.6 * width + 1))) * (1 - edge)
        picture += (wall * rng.normal(0, 0.3) * (1 + rng.random() * clouds(rng, shape, spread(rng, 2, 30))))[
            ..., None
        ]
    return Setting(picture.astype(np.float32), floor > 0, level, contrast, wells)


def _furniture(rng: Rng, shape: Shape, channels: int, width: float) -> np.ndarray:
    """Pile up shapes of all sizes, some with bricks, stripes or the marks of a ruler."""
    dim, saturation = spread(rng, 0.04, 1) ** 0.75, spread(rng, 0.1, 0.7)

    def paint() -> list[float]:
        return (dim * rng.random() ** 1.5 * colour(rng, channels, saturation)).tolist()

    picture = np.full((*shape, channels), paint(), np.float32)
    for reach in sorted(
        (spread(rng, 0.4 * width, 1.5 * max(shape)) for _ in range(int(spread(rng, 2, 60)))), reverse=True
    ):
        centre, what = _point(rng, shape, 0.05), rng.random()
        angle = float(rng.choice([0, 90]) + rng.normal(0, 3) if rng.random() < 0.7 else rng.uniform(0, 180))
        size = reach, max(reach * spread(rng, 0.04, 1), 1)
        if what < 0.2:
            cv2.ellipse(
                picture,
                (tuple(centre), size, angle),
                paint(),
                -1 if rng.random() < 0.7 else int(reach / 15) + 1,
            )
            continue
        cv2.fillConvexPoly(picture, cv2.boxPoints((tuple(centre), size, angle)).astype(np.int32), paint())
        if what > 0.7:
            ink, pitch, along = paint(), max(width * spread(rng, 0.4, 3), 3), np.exp(1j * np.radians(angle))
            thick = int(pitch * rng.uniform(0.05, 0.5)) + 1
            for turn, (long, wide) in ((along, size), (1j * along, size[::-1]))[: rng.integers(1, 3)]:
                for step in np.arange(-long / 2, long / 2, pitch)[:80]:
                    a, b = (complex(*centre) + turn * complex(step, end * wide / 2) for end in (-1, 1))
                    cv2.line(picture, (int(a.real), int(a.imag)), (int(b.real), int(b.imag)), ink, thick)
    shade = 0.25 * clouds(rng, shape, spread(rng, 30, 120)) + spread(rng, 0.01, 0.2) * clouds(
        rng, shape, spread(rng, 1.5, 12)
    )
    return blurred(picture, rng.uniform(0.5, 1.3)) * np.exp(shade)[..., None]


def room(rng: Rng, shape: Shape, width: float, channels: int) -> Setting:
    """Draw a furnished room."""
    picture = _furniture(rng, shape, channels, width)
    return Setting(picture, np.ones(shape, bool), float(np.median(picture[::4, ::4])), rng.uniform(0.15, 0.6))


def bystander(
    rng: Rng, shape: Shape, width: float, channels: int
) -> Callable[[np.ndarray, float], np.ndarray]:
    """Choose an arm that reaches in from the border. Returns what draws it into a picture at any time."""
    middle, way = complex(*shape[::-1]) / 2, np.exp(7j * rng.random())
    root = middle + way * 1.1 * min(
        middle.real / (abs(way.real) + 1e-9), middle.imag / (abs(way.imag) + 1e-9)
    )
    thick, reach = width * spread(rng, 0.7, 4), min(shape) * spread(rng, 0.08, 0.55)
    sway, phase, paint = (
        spread(rng, 0.02, 0.5),
        rng.uniform(0, 7, 2),
        spread(rng, 0.08, 0.7) * colour(rng, channels, 0.3),
    )
    folds = np.exp(rng.uniform(0.1, 0.6) * clouds(rng, shape, thick))[..., None]
    # A dark sleeve leaves the hand alone in view.
    sleeve = np.array([rng.choice([1.0, 0.15, 0.02, 0.0]), 1, 1, 1, 1])
    fan, short = rng.uniform(0.1, 0.7), rng.uniform(0.4, 1)

    def draw(picture: np.ndarray, time: float) -> np.ndarray:
        turns = sway * np.sin(1.3 * time + phase)
        arm = root - np.cumsum([0, *(way * np.exp(1j * np.cumsum(turns)) * reach / 2)])
        fingers = arm[-1] - way * np.exp(1j * (turns.sum() + np.linspace(-fan, fan, 4)))[
            :, None
        ] * thick * short * np.array([0.5, 1.2, 1.9])
        cover = np.zeros(shape, np.float32)
        strokes(
            cover,
            np.vstack([arm, fingers]),
            thick * np.array([[1, 0.8, 0.8], *[[0.55, 0.25, 0.15]] * 4]),
            sleeve,
        )
        return picture + cover[..., None] * (paint * folds - picture)

    return draw
