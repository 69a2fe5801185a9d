"""Simulates animals in an arena, and the blobs that a detector would make of them."""

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

LENGTH = 12.0  # pixels
SPEED = 2.5  # pixels a frame, along each axis
PERSISTENCE = 0.92  # of the velocity, from frame to frame
TOUCHING = 0.7  # lengths between two animals that make one blob
RESTS = 0.01  # the chance in each frame of stopping; a rest lasts 20 frames on average


def roaming(
    rng: np.random.Generator, count: int, frames: int, side: float, variety: float = 0.0
) -> pd.DataFrame:
    """Return true tracks with an `area`, which differs between the animals by the share `variety`."""
    at, velocity = rng.uniform(0, side, (count, 2)), rng.normal(0, SPEED, (count, 2))
    area, resting, rows = 50 * np.exp(rng.normal(0, variety, count)), np.zeros(count, bool), []
    for frame in range(frames):
        resting = rng.random(count) < np.where(resting, 0.95, RESTS)
        kick = rng.normal(0, SPEED * np.sqrt(1 - PERSISTENCE**2), (count, 2))
        velocity = np.where(resting[:, None], 0.3 * velocity, PERSISTENCE * velocity + kick)
        velocity[(at + velocity < 0) | (at + velocity > side)] *= -1
        at = at + velocity
        rows.append(np.column_stack([np.full(count, frame), at, area, np.arange(count)]))
    table = pd.DataFrame(np.concatenate(rows), columns=["frame", "x", "y", "area", "particle"])
    return table.astype({"frame": int, "particle": int})


def blobs_of(rng: np.random.Generator, truth: pd.DataFrame, missed: float = 0.03) -> pd.DataFrame:
    """Merge the animals that touch, add noise, and lose some. `animal` is -1 where a blob holds several."""
    rows = []
    for frame, own in truth.groupby("frame"):
        at, area, animals = own[["x", "y"]].to_numpy(), own["area"].to_numpy(), own["particle"].to_numpy()
        count, blob = connected_components(np.linalg.norm(at[:, None] - at, axis=2) < TOUCHING * LENGTH)
        for inside in (blob == k for k in range(count) if rng.random() >= missed):
            centre = np.average(at[inside], axis=0, weights=area[inside]) + rng.normal(0, 0.3, 2)
            seen = area[inside].sum() * (1 if inside.sum() == 1 else 0.85) * np.exp(rng.normal(0, 0.06))
            length = LENGTH * np.sqrt(seen / 50)
            rows.append((frame, *centre, seen, length, animals[inside][0] if inside.sum() == 1 else -1))
    return pd.DataFrame(rows, columns=["frame", "x", "y", "area", "length", "animal"])
