"""Several cameras' movies of a lit slab of tracers, so dense that their spots overlap."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from pathline.imaging.psf import PIXEL_VARIANCE
from pathline.sensors.rig import Rig
from pathline.simulation.movies import rendered
from pathline.simulation.paths import swirling
from pathline.simulation.views import aimed

TILT = np.radians(30)  # of each camera from the slab's normal
SLAB = np.array([0.88, 0.25, 0.88])  # of the pictures' side; a unit of length is a pixel at its centre
FLICKER = 0.01  # of the scenery's light from frame to frame
BLACK = 100.0  # the camera's level without light, in counts
READ_NOISE = 15.0  # counts


class TracerScene(NamedTuple):
    """The movies in the rig's order, and the true tracks."""

    movies: list[np.ndarray]
    rig: Rig
    truth: pd.DataFrame


def tracers(
    rng: np.random.Generator,
    density: float,
    frames: int,
    side: int = 128,
    *,
    cameras: int = 4,
    speed: float = 1.0,
    peak: float = 1000.0,
    size: float = 0.7,
    spread: float = 0.25,
    scatter: float = 0.05,
    size_spread: float = 0.0,
    defocus: float = 0.0,
    misalignment: float = 0.0,
    unlike_sizes: float = 0.0,
    falloff: float = 0.0,
    glare: float = 0.0,
    saturation: float = 2**16 - 1,
) -> TracerScene:
    """Simulate each camera's movie of tracers in a flow.

    `density` is in particles a pixel, `speed` in pixels a frame along an axis, and `peak` in photons.

    The logarithm of the brightness has the standard deviation `spread` between particles, and `scatter`
    between cameras. Spots have the standard deviation `size`, whose logarithm varies by `size_spread`,
    and are wider by the share `defocus` at the slab's faces. Each camera's spots lie off the rig's projection
    by a smooth field of r.m.s. `misalignment`. The last camera's spots are wider than the first's by the
    share `unlike_sizes`. The light is weaker by the share `falloff` at one end of the slab. Walls and specks
    shine with `glare` times a spot's peak, over a haze. Pixels clip at `saturation`.
    """
    box = SLAB * side
    count = round(density * box[0] * box[2] * np.cos(TILT))
    truth = swirling(rng, count, frames, tuple(box), speed, eddy=1.0)
    points, particle = truth[list("xyz")].to_numpy(), truth["particle"].to_numpy()
    flux = peak * 2 * np.pi * (size**2 + PIXEL_VARIANCE) * rng.lognormal(0, spread, particle.max() + 1)
    within = 2 * points / box - 1
    sizes = size * (1 + defocus * within[:, 1] ** 2)
    if size_spread:
        sizes *= rng.lognormal(0, size_spread, len(flux))[particle]
    sensors, movies = [], []
    for number in range(cameras):
        around = 2 * np.pi * number / cameras
        away = np.array([np.sin(TILT) * np.cos(around), -np.cos(TILT), np.sin(TILT) * np.sin(around)])
        sensors.append(aimed(f"cam{number + 1}", box / 2 + 6 * side * away, box / 2, 6 * side, side))
        terms = np.column_stack([np.ones(len(points)), within, within[:, 0] * within[:, 2]])
        error = terms @ rng.normal(size=(terms.shape[1], 2))
        pixels = sensors[-1].project(points) + misalignment * error / np.sqrt(np.square(error).mean())
        spots = pd.DataFrame({"frame": truth["frame"], "x": pixels[:, 0], "y": pixels[:, 1]})
        own = (flux * rng.lognormal(0, scatter, len(flux)))[particle] * (1 - falloff * points[:, 0] / box[0])
        light = rendered(spots, (side, side), sizes * (1 + unlike_sizes * number / (cameras - 1)), own)
        if glare:
            light = light + glare * peak * _scenery(rng, side) * rng.normal(1, FLICKER, (frames, 1, 1))
        counts = rng.poisson(light) + rng.normal(BLACK, READ_NOISE, light.shape)
        movies.append(counts.round().clip(0, saturation).astype(np.uint16))
    return TracerScene(movies, Rig(tuple(sensors), np.column_stack([np.full(3, -1.0), box + 1])), truth)


def _scenery(rng: np.random.Generator, side: int) -> np.ndarray:
    """Draw the streaked edge of a wall, a few specks, and a haze that grows towards one side."""
    across = np.arange(side) / side
    streaks = np.abs(ndimage.gaussian_filter(rng.normal(size=(side, side)), (6, 1)))
    wall = np.exp(-np.square((across - rng.uniform(0.1, 0.3)) / 0.025)) * streaks / streaks.mean()
    specks = 6 * ndimage.gaussian_filter((rng.random((side, side)) < 5e-4) * 1.0, 1)
    return wall + specks + 0.05 * across[:, None]
