"""Flows whose velocity, vorticity and pressure are known exactly, and noisy tracks in them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

SUBSTEPS = 4  # of Runge and Kutta in a frame
GHOST_FRAMES = 3


class Vortices(NamedTuple):
    """A steady solution of Euler's equations: Taylor and Green's in 2-D, and the ABC flow in 3-D."""

    wavelength: float
    speed: float

    def velocity(self, points: np.ndarray) -> np.ndarray:
        """Return the velocity at each point."""
        phase = 2 * np.pi / self.wavelength * points
        sin, cos = np.sin(phase), np.cos(phase)
        if points.shape[1] == 2:
            return self.speed * sin * cos[:, ::-1] * [1, -1]
        return self.speed * (np.roll(sin, 1, axis=1) + np.roll(cos, -1, axis=1)) / 2

    def truth(self, points: np.ndarray) -> pd.DataFrame:
        """Return the points with the columns that `flow` should find there."""
        k, u, axes = 2 * np.pi / self.wavelength, self.velocity(points), "xyz"[: points.shape[1]]
        table = pd.DataFrame(np.hstack([points, u]), columns=[*axes, *(f"v{axis}" for axis in axes)])
        if len(axes) == 2:
            vorticity = 2 * k * self.speed * np.sin(k * points).prod(axis=1)
            return table.assign(
                vorticity_z=vorticity, pressure=self.speed**2 * np.cos(2 * k * points).sum(1) / 4
            )
        table[[f"vorticity_{axis}" for axis in axes]] = k * u
        return table.assign(pressure=-np.square(u).sum(axis=1) / 2)


def carried(velocity: Callable[[np.ndarray], np.ndarray], start: np.ndarray, frames: int) -> np.ndarray:
    """Return the paths of tracers in a steady flow, as (frames, tracers, axes)."""
    paths, at, h = [start], start, 1 / SUBSTEPS
    for _ in range(SUBSTEPS * (frames - 1)):
        a = velocity(at)
        b = velocity(at + h / 2 * a)
        c = velocity(at + h / 2 * b)
        paths.append(at := at + h / 6 * (a + 2 * b + 2 * c + velocity(at + h * c)))
    return np.array(paths[::SUBSTEPS])


def tracks_of(
    paths: np.ndarray, rng: np.random.Generator, noise: float = 0.0, ghosts: float = 0.0
) -> pd.DataFrame:
    """Return the paths as tracks. A share `ghosts` more rows are short tracks that go their own way."""
    frames, count, axes = paths.shape
    frame, particle = np.divmod(np.arange(frames * count), count)
    if false := round(ghosts * frames * count / GHOST_FRAMES):
        born, age = rng.integers(frames - GHOST_FRAMES + 1, size=false), np.arange(GHOST_FRAMES)[:, None]
        velocity = rng.normal(0, np.diff(paths, axis=0).std(), (false, axes))
        places = paths[born, rng.integers(count, size=false)] + (2 + age[..., None]) * velocity
        paths = np.vstack([paths.reshape(-1, axes), places.reshape(-1, axes)])
        frame = np.append(frame, born + age)
        particle = np.append(particle, np.tile(count + np.arange(false), GHOST_FRAMES))
    table = pd.DataFrame(rng.normal(paths.reshape(-1, axes), noise), columns=list("xyz"[:axes]))
    return table.assign(frame=frame, particle=particle)
