"""From a linked table to the arrays that lineages are traced on."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pathline.analysis.times import typical_step
from pathline.assignment.chains import links_of
from pathline.linking import features_of
from pathline.linking.lineage import Graph, Objects
from pathline.tables import axes_of

# What a division shares out among the daughters, in order of preference.
MASSES = ("volume", "area", "mass", "brightness")
LEAST_LASTING = 0.5  # correlation along links, of a column that counts as appearance
MOST_EXPLAINED = 0.9  # share of a column's variance; with more, it only restates the time or the place
MOST_FEATURES = 6
MOST_CLIPPED = 0.5  # share of the objects; with more, their sizes are hardly in the unit of their positions
FEWEST_LINKS = 10  # to judge a column by
ROUNDING = 1e-6  # a column that varies by less than this share of its values is constant


class Linked(NamedTuple):
    """Objects in order of time, and their links."""

    objects: Objects
    graph: Graph
    rows: np.ndarray  # each object's row in the table
    stride: float  # frame numbers in one step
    features: list[str]  # the columns that serve as appearance
    mass: str | None


class Masks(NamedTuple):
    """What label images add to a table in order of frame."""

    overlap: sparse.csr_array  # (n, n): the `area` that a row's mask shares with each in the next frame
    at_faces: np.ndarray  # (n, axes), with x last: whether it reaches an end of each axis

    def take(self, rows: np.ndarray) -> "Masks":
        """Keep these rows alone."""
        return Masks(self.overlap[rows][:, rows], self.at_faces[rows])

    def clipped(self) -> np.ndarray:
        """Tell which masks reach a face. Faces that most reach, as in a thin stack, do not count."""
        return self.at_faces @ (self.at_faces.sum(axis=0) <= MOST_CLIPPED * len(self.at_faces))


def linked_of(tracks: pd.DataFrame, appearance: bool = True, shape: tuple[int, ...] | None = None) -> Linked:
    """Turn a table into objects and links. Uneven frame numbers are counted in their usual step.

    `shape` is a frame's, if the objects are from a movie.
    """
    rows = np.argsort(tracks["frame"].to_numpy(), kind="stable")
    table = tracks.iloc[rows]
    frames, place = np.unique(table["frame"].to_numpy(), return_inverse=True)
    stride = float(typical_step(np.diff(frames)))
    steps = np.clip(np.rint(np.diff(frames) / stride), 1, 2**10).astype(np.int64)
    time = np.append(0, np.cumsum(steps))[place]
    axes = [axis for axis in axes_of(table) if table[axis].max() > table[axis].min()] or ["x"]
    at, links = table[axes].to_numpy(float), links_of(table)
    graph = Graph.of(links, probability=np.nan_to_num(_numbers(table, "confidence")[links[:, 1]], nan=1.0))
    if not appearance:
        # Sizes only: the brightness of spots also adds up when they merely pass each other.
        mass = _mass_among(table, [name for name in MASSES[:2] if name in table])
        return Linked(
            Objects(time, at, at[:, :0], None if mass is None else _numbers(table, mass)),
            graph,
            rows,
            stride,
            [],
            mass,
        )
    features = _lasting(table, links, np.column_stack([time, at]))
    mass = _mass_among(table, features)
    orientation = _numbers(table, "orientation")
    objects = Objects(
        time,
        at,
        np.column_stack([at[:, :0], *features.values()]),
        None if mass is None else _numbers(table, mass),
        orientation if np.isfinite(orientation).all() and len(orientation) else None,
        clipped=_clipped(table, shape),
    )
    return Linked(objects, graph, rows, stride, list(map(str, features)), mass)


def _mass_among(table: pd.DataFrame, columns: Iterable[str]) -> str | None:
    names = {str(name).lower(): name for name in columns}
    return next((names[m] for m in MASSES if m in names and (_numbers(table, names[m]) > 0).all()), None)


def _clipped(table: pd.DataFrame, shape: tuple[int, ...] | None) -> np.ndarray | None:
    """Tell which objects are nearer to the edge than their radius. With no shape, the outermost mark it."""
    radius = np.sqrt(np.abs(_numbers(table, "length") * _numbers(table, "width"))) / 2
    if "z" not in table:
        radius = np.where(np.isnan(radius), np.sqrt(np.abs(_numbers(table, "area")) / np.pi), radius)
    if np.isnan(radius).all():
        return None
    at = table[["x", "y"]].to_numpy(float)
    low, high = (at.min(axis=0), at.max(axis=0)) if shape is None else (0, np.array(shape[:-3:-1]) - 1)
    clipped = np.minimum(at - low, high - at).min(axis=1) < radius
    return clipped if clipped.mean() <= MOST_CLIPPED else None


def _numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    if name not in table or not pd.api.types.is_numeric_dtype(table[name]):
        return np.full(len(table), np.nan)
    values = table[name].to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _lasting(table: pd.DataFrame, links: np.ndarray, whereabouts: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns that last along links, masses first; as logs if they are positive."""
    found = []
    for name in features_of(table):
        values = _numbers(table, name)
        known = np.isfinite(values)
        ends = links[known[links].all(axis=1)]
        if len(ends) < FEWEST_LINKS or np.ptp(values[known]) <= ROUNDING * abs(values[known]).max():
            continue
        is_mass = str(name).lower() in MASSES
        if not is_mass and _explained(values[known], whereabouts[known]) > MOST_EXPLAINED:
            continue
        values = np.log(values) if (values[known] > 0).all() else values
        ranks = pd.Series(values).rank().to_numpy()[ends]
        if ranks.std(axis=0).all() and (lasting := np.corrcoef(ranks.T)[0, 1]) >= LEAST_LASTING:
            found.append((is_mass + lasting, name, values))
    return {name: values for _, name, values in sorted(found, key=lambda f: -f[0])[:MOST_FEATURES]}


def _explained(values: np.ndarray, whereabouts: np.ndarray) -> float:
    design, centred = whereabouts - whereabouts.mean(axis=0), values - values.mean()
    design, centred = (
        design / (np.abs(design).max(axis=0) + 1e-300),
        centred / (np.abs(centred).max() + 1e-300),
    )
    rest = centred - design @ np.linalg.lstsq(design, centred, rcond=None)[0]
    return float(1 - rest @ rest / (centred @ centred + 1e-300))
