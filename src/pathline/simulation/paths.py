"""Particles in motion, with known identities, and what a detector would report of them."""

import numpy as np
import pandas as pd

from pathline.tables import axes_of


def swirling(
    rng: np.random.Generator,
    count: int,
    frames: int,
    size: tuple[float, ...],
    speed: float = 2.0,
    eddy: float = 0.3,
) -> pd.DataFrame:
    """Simulate tracers in an unsteady incompressible flow, in 2-D or 3-D.

    `count` particles are in view at a time, `speed` is their r.m.s. step along an axis, and `eddy` is the
    smallest eddy's size as a share of the field's. The flow is periodic: who leaves comes back as another.
    """
    box, axes, waves = np.array(size, float), len(size), 24
    turns = rng.integers(-round(1 / eddy), round(1 / eddy) + 1, (waves, axes))
    wave = 2 * np.pi * turns[turns.any(axis=1)] / box
    number = np.linalg.norm(wave, axis=1, keepdims=True)
    swing = rng.normal(size=wave.shape)
    swing = (swing - wave * (swing * wave).sum(axis=1, keepdims=True) / number**2) / number
    swing *= speed * np.sqrt(2 * axes / (swing**2).sum())
    phase, pace = (
        rng.uniform(0, 2 * np.pi, len(wave)),
        0.3 * speed * number[:, 0] * rng.normal(size=len(wave)),
    )

    def velocity(at: np.ndarray, time: float) -> np.ndarray:
        return np.sin(at @ wave.T + phase + pace * time) @ swing

    path = [rng.uniform(0, box, (count, axes))]
    for frame in range(frames - 1):  # Kutta's third-order rule
        first = velocity(path[-1], frame)
        second = velocity(path[-1] + first / 2, frame + 0.5)
        third = velocity(path[-1] + 2 * second - first, frame + 1)
        path.append(path[-1] + (first + 4 * second + third) / 6)
    return _wrapped(np.array(path), box)


def wandering(
    rng: np.random.Generator,
    count: int,
    frames: int,
    size: tuple[float, ...],
    step: float = 1.5,
    run: float = 0.0,
) -> pd.DataFrame:
    """Simulate Brownian motion. With `run`, it alternates with straight runs at that speed, of 10 frames."""
    box = np.array(size, float)
    moves = rng.normal(0, step, (frames, count, len(box)))
    if run:
        spell = np.cumsum(rng.random((frames, count)) < 0.1, axis=0) + rng.integers(0, 2, count)
        heading = rng.normal(size=(frames + 2, count, len(box)))[spell, np.arange(count)]
        runs = run * heading / np.linalg.norm(heading, axis=2, keepdims=True) + moves / 4
        moves = np.where(spell[..., None] % 2, runs, moves)
    return _wrapped(rng.uniform(0, box, (count, len(box))) + np.cumsum(moves, axis=0), box)


def piped(
    rng: np.random.Generator, count: int, frames: int, size: tuple[float, float], speed: float = 20.0
) -> pd.DataFrame:
    """Simulate turbulent flow in a pipe, seen from the side, so that neighbours move at unlike speeds."""
    box, memory = np.array(size, float), 0.93
    across = np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    cruise = np.column_stack([speed * (1 - np.abs(across)) ** (1 / 7), np.zeros(count)])
    gust = rng.normal(size=(count, 2))
    path = [np.column_stack([rng.uniform(0, box[0], count), box[1] / 2 * (1 + across.real)])]
    for _ in range(frames - 1):
        gust = memory * gust + np.sqrt(1 - memory**2) * rng.normal(size=(count, 2))
        path.append(path[-1] + cruise + 0.07 * speed * gust)
    return _wrapped(np.array(path), box)


def observed(
    truth: pd.DataFrame,
    rng: np.random.Generator,
    noise: float = 0.2,
    missed: float = 0.03,
    clutter: float = 0.03,
) -> pd.DataFrame:
    """Add noise to the truth, leave out a share of its rows, and add clutter whose particle is -1."""
    axes = axes_of(truth)
    seen = truth[rng.random(len(truth)) >= missed].copy()
    seen[axes] += rng.normal(0, noise, (len(seen), len(axes)))
    false = truth.sample(frac=clutter, replace=True, random_state=rng).assign(particle=-1)
    false[axes] = rng.uniform(truth[axes].min(), truth[axes].max(), (len(false), len(axes)))
    both = pd.concat([seen, false]).sample(frac=1, random_state=rng)
    return both.sort_values("frame", kind="stable", ignore_index=True)


def _wrapped(path: np.ndarray, box: np.ndarray) -> pd.DataFrame:
    """Tabulate paths (frames, particles, axes) folded into the box, with a new particle at each fold."""
    frames, count, axes = path.shape
    tile = np.floor(path / box)
    folds = np.cumsum((np.diff(tile, axis=0, prepend=tile[:1]) != 0).any(axis=2), axis=0)
    table = pd.DataFrame((path - tile * box).reshape(-1, axes), columns=list("xyz"[:axes]))
    table.insert(0, "frame", np.repeat(np.arange(frames), count))
    return table.assign(particle=pd.factorize((folds * count + np.arange(count)).ravel())[0])
