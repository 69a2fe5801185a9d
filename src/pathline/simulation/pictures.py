"""Clean test pictures of the kinds that the denoising papers used, and a moving scene."""

import numpy as np
from scipy import ndimage


def geometric(side: int = 128) -> np.ndarray:
    """Draw flat shapes with edges at 0, 45, 90 and 135 degrees and a disc, with mean 0 and variance 1."""
    down, across = (np.mgrid[:side, :side] + 0.5) / side
    picture = np.zeros((side, side))
    picture[np.maximum(np.abs(down - 0.28), np.abs(across - 0.28)) < 0.19] = 1.0
    picture[np.abs(down - 0.7) + np.abs(across - 0.7) < 0.26] = 1.0
    picture[np.hypot(down - 0.25, across - 0.75) < 0.16] = -0.8
    picture[(down < 0.92) & (across > 0.08) & (down - across > 0.5)] = -0.8
    return (picture - picture.mean()) / picture.std()


def square_on_plane(side: int = 128, height: float = 20.0, tilt: float = 0.05) -> np.ndarray:
    """Draw a range image of a square that is `height` nearer than a plane, which recedes `tilt` a pixel."""
    ranges = 100 + tilt * np.arange(side) + np.zeros((side, 1))
    ranges[side // 4 : -side // 4, side // 4 : -side // 4] = 100 - height
    return ranges


def clouds(
    rng: np.random.Generator,
    frames: int,
    side: int = 32,
    speeds: tuple[float, float] = (0.01, 0.94),
    width: float = 2.0,
    switch: float = 0.1,
) -> tuple[np.ndarray, np.ndarray]:
    """Simulate puffs that jostle slowly or quickly. Each quarter of the picture switches on its own.

    Returns the frames, and whether each quarter (frame, 2, 2) moved quickly into each. `speeds` are
    pixels a frame, `width` is a puff's standard deviation, and `switch` is the chance of a change a frame.
    """
    half, puffs = side / 2, max(round(side**2 / (10 * width) ** 2 * 2), 1)
    origins = half * np.moveaxis(np.mgrid[:2, :2], 0, -1)[:, :, None]
    places = rng.uniform(0, half, (2, 2, puffs, 2))
    quick = np.logical_xor.accumulate(np.r_[[np.eye(2, dtype=bool)], rng.random((frames - 1, 2, 2)) < switch])
    pictures = []
    for now in quick:
        heading = rng.uniform(0, 2 * np.pi, (2, 2, puffs))
        moves = np.where(now, speeds[1], speeds[0])[..., None, None] * np.stack(
            [np.sin(heading), np.cos(heading)], -1
        )
        places = half - np.abs(half - np.abs(places + moves))  # puffs bounce off their quarter's walls
        down, across = (
            np.exp(-0.5 * ((np.arange(side)[:, None] + 0.5 - at) / width) ** 2)
            for at in (origins + places).reshape(-1, 2).T
        )
        pictures.append(down @ across.T)
    return np.array(pictures), quick


def leaves(rng: np.random.Generator, side: int = 128) -> np.ndarray:
    """Draw overlapping, slightly blurred discs of all sizes from 0 to 1, with the edges of a photograph."""
    down, across = np.mgrid[:side, :side]
    picture = np.full((side, side), 0.5)
    for radius in np.sort(3 / rng.uniform(0.06, 1, side**2 // 80))[::-1]:
        row, column = rng.uniform(0, side, 2)
        picture[(down - row) ** 2 + (across - column) ** 2 < radius**2] = rng.random()
    return ndimage.gaussian_filter(picture, 0.8)


def panning(
    rng: np.random.Generator, frames: int, side: int = 64, velocity: tuple[float, float] = (0.6, 1.7)
) -> np.ndarray:
    """Film a picture of `leaves` that slides by `velocity` (down, across; not negative) pixels a frame."""
    scene = leaves(rng, side + int(frames * max(velocity)) + 1)
    return np.array(
        [
            ndimage.shift(scene, -frame * np.array(velocity), mode="mirror")[:side, :side]
            for frame in range(frames)
        ]
    )
