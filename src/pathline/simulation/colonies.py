"""Cells that grow and divide, and drops that merge, with known lineages; and label images of them."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pathline.tables import axes_of

AGE_SPREAD = 0.15  # of the log of the age at which a cell divides
SHARE_SPREAD = 0.04  # of a daughter's share of its mother
AREA_NOISE = 0.03  # of the log of a measured area
JOSTLES = 3  # rounds in which cells that overlap push each other apart, in each frame


def dividing(
    rng: np.random.Generator,
    count: int,
    frames: int,
    size: tuple[float, ...],
    step: float = 1.5,
    radius: float = 4.0,
    cycle: float = 15.0,
) -> pd.DataFrame:
    """Round cells that wander, double their `area` (or volume) in about `cycle` frames, and divide.

    There are `count` at first, and `radius` is a newborn's. The table has the true `particle` and `parent`.
    """
    box, axes = np.array(size, float), len(size)
    at, span = rng.uniform(0, box, (count, axes)), cycle * rng.lognormal(0, AGE_SPREAD, count)
    age = rng.uniform(0, span)
    bulk, who, parent, rows = 2 ** (age / cycle), np.arange(count), np.full(count, -1), []
    for frame in range(frames):
        at = _jostled(at, radius * bulk ** (1 / axes)).clip(0, box - 1)
        area = _unit_ball(axes) * radius**axes * bulk * rng.lognormal(0, AREA_NOISE, len(at))
        place = dict(zip("xyz", at.T, strict=False))
        rows.append(pd.DataFrame({"frame": frame, **place, "area": area, "particle": who, "parent": parent}))
        at, age, bulk = at + rng.normal(0, step, at.shape), age + 1, bulk * 2 ** (1 / cycle)
        stays, mothers = np.flatnonzero(age < span), np.flatnonzero(age >= span)
        heading = rng.normal(size=(len(mothers), axes))
        heading *= radius / np.linalg.norm(heading, axis=1, keepdims=True)
        share, born = rng.normal(0.5, SHARE_SPREAD, len(mothers)), 2 * len(mothers)
        at = np.concatenate([at[stays], at[mothers] + heading, at[mothers] - heading])
        bulk = np.concatenate([bulk[stays], bulk[mothers] * share, bulk[mothers] * (1 - share)])
        age = np.append(age[stays], np.zeros(born))
        span = np.append(span[stays], cycle * rng.lognormal(0, AGE_SPREAD, born))
        parent = np.append(parent[stays], np.tile(who[mothers], 2))
        who = np.append(who[stays], who.max() + 1 + np.arange(born))
    return (
        pd.concat(rows)
        .sample(frac=1, random_state=rng)
        .sort_values("frame", kind="stable", ignore_index=True)
    )


def played_backwards(cells: pd.DataFrame) -> pd.DataFrame:
    """Turn dividing cells into merging drops by reversing time. `parent` becomes `into`."""
    drops = cells.assign(frame=cells["frame"].max() - cells["frame"]).rename(columns={"parent": "into"})
    return drops.sort_values("frame", kind="stable", ignore_index=True)


def label_images(cells: pd.DataFrame, size: tuple[int, ...]) -> np.ndarray:
    """Draw label images (t, [z], y, x). A label is a row's place in its frame, from 1, and no identity."""
    axes = axes_of(cells)
    pixels = np.indices(size[::-1]).reshape(len(size), -1)[::-1].T
    movie = np.zeros((cells["frame"].max() + 1, len(pixels)), np.uint16)
    for frame, rows in cells.groupby("frame"):
        radii = (rows["area"].to_numpy() / _unit_ball(len(axes))) ** (1 / len(axes))
        distance, nearest = KDTree(rows[axes]).query(pixels, distance_upper_bound=radii.max())
        movie[frame] = np.where(distance <= np.append(radii, 0)[nearest], nearest + 1, 0)
    return movie.reshape(-1, *size[::-1])


def _unit_ball(axes: int) -> float:
    return np.pi if axes == 2 else 4 * np.pi / 3


def _jostled(at: np.ndarray, radii: np.ndarray) -> np.ndarray:
    at = at.copy()
    for _ in range(JOSTLES):
        one, other = KDTree(at).query_pairs(2 * radii.max(), output_type="ndarray").T
        apart = at[other] - at[one]
        distance = np.linalg.norm(apart, axis=1) + 1e-9
        push = apart * (np.maximum(radii[one] + radii[other] - distance, 0) / distance / 2)[:, None]
        np.add.at(at, one, -push)
        np.add.at(at, other, push)
    return at
