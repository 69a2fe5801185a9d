"""The mean velocity and the Reynolds stresses in each cell of a grid.

Samples along one track are alike, so the errors come from the scatter between whole tracks (a cluster-robust
variance). Tracks in one eddy are alike too, so the scatter between spans of time is taken if it is larger.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd

FEWEST_TRACKS = 5  # in a cell that is to have stresses and errors
RIDGE = 1e-3  # of a cell's squared size; it keeps the gradient at 0 along an axis that samples do not span


class BinnedSamples(NamedTuple):
    """Samples of the velocity, in whole tracks."""

    particle: np.ndarray
    span: np.ndarray  # of time
    cell: np.ndarray
    offset: np.ndarray  # from the cell's middle, in cells
    velocity: np.ndarray
    noise: np.ndarray  # (samples, components, components): what it adds to the velocities' covariance


def _sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    columns = values.reshape(len(values), np.prod(values.shape[1:], dtype=int)).T
    return np.stack([np.bincount(groups, column, count) for column in columns], 1).reshape(
        count, *values.shape[1:]
    )


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[:, :, None] * b[:, None]


def _planes(
    parts: Iterable[BinnedSamples], cells: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each cell's count, mean offset, mean velocity, and gradient. Shear is no fluctuation."""
    moments: np.ndarray = np.zeros(1)
    for part in parts:
        terms = np.column_stack([np.ones(len(part.cell)), part.offset])
        moments = moments + _sums(part.cell, _outer(terms, np.hstack([terms, part.velocity])), cells)
    count, axes = moments[:, 0, 0], moments.shape[1] - 1
    moments = moments[:, :, 1:] / np.maximum(count, 1)[:, None, None]
    means = moments[:, 0]
    covariance = moments[:, 1:] - _outer(means[:, :axes], means)
    gradient = np.linalg.solve(covariance[..., :axes] + RIDGE * np.eye(axes), covariance[..., axes:])
    return count, means[:, :axes], means[:, axes:], gradient


class _Scatter:
    """The variance of each cell's means, from the sums of groups that are independent of each other."""

    def __init__(self, cells: int, columns: int) -> None:
        self.groups, self.counts = np.zeros((2, cells))
        self.total, self.squares, self.mixed = np.zeros((3, cells, columns))

    def add(self, cell: np.ndarray, count: np.ndarray, sums: np.ndarray) -> None:
        cells = len(self.groups)
        self.groups += np.bincount(cell, minlength=cells)
        self.counts += np.bincount(cell, count**2, cells)
        self.total += _sums(cell, sums, cells)
        self.squares += _sums(cell, sums**2, cells)
        self.mixed += _sums(cell, sums * count[:, None], cells)

    def variance(self, count: np.ndarray) -> np.ndarray:
        """Sum (S_g - n_g mean)^2 over the groups. It falls short by the share of the mean in each."""
        squared = np.maximum(count, 1)[:, None] ** 2
        mean = self.total / np.sqrt(squared)
        scatter = np.maximum(self.squares - 2 * mean * self.mixed + mean**2 * self.counts[:, None], 0)
        return scatter / np.where(self.groups[:, None] > 1, squared - self.counts[:, None], np.inf)


def mean_flow(
    parts: Callable[[], Iterable[BinnedSamples]], cells: int, spans: int, names: Sequence[str]
) -> pd.DataFrame:
    """Return a row for each cell. `parts` is read twice, and `names` are the components'."""
    count, centroid, mean, gradient = _planes(parts(), cells)
    size = len(names)
    first, second = np.transpose(list(combinations_with_replacement(range(size), 2)))
    by_track, by_span = (_Scatter(cells, size + len(first)) for _ in range(2))
    spanned, shared = np.zeros((cells * spans, 1 + size + len(first))), np.zeros((cells, len(first)))
    for part in parts():
        change = part.velocity - mean[part.cell]
        rest = change - np.einsum("na,nac->nc", part.offset - centroid[part.cell], gradient[part.cell])
        products = (_outer(rest, rest) - part.noise)[:, first, second]
        values = np.column_stack([np.ones(len(rest)), change, products])
        spanned += _sums(part.cell * spans + part.span, values, len(spanned))
        keys, visit = np.unique(pd.factorize(part.particle)[0] * cells + part.cell, return_inverse=True)
        sums, drift = _sums(visit, values, len(keys)), _sums(visit, rest, len(keys))
        by_track.add(keys % cells, sums[:, 0], sums[:, 1:])
        shared += _sums(keys % cells, drift[:, first] * drift[:, second], cells)
    held = np.flatnonzero(spanned[:, 0])
    by_span.add(held // spans, spanned[held, 0], spanned[held, 1:])
    enough = np.where(by_track.groups >= FEWEST_TRACKS, 1, np.nan)[:, None]
    error = np.sqrt(np.maximum(by_track.variance(count), by_span.variance(count))) * enough
    # The plane took up some of the scatter: a mean's variance for each of its terms (Bessel's correction).
    samples, terms = np.maximum(count, 1)[:, None], 1 + centroid.shape[1]
    bessel = terms * by_track.groups / np.maximum(by_track.groups - terms, 1)
    stress = (by_track.total[:, size:] / samples + bessel[:, None] * shared / samples**2) * enough
    stress[:, first == second] = np.maximum(stress[:, first == second], 0)
    joint = "_" if len(names[0]) > 1 else ""
    labels = [f"v{joint}{name}" for name in names]
    labels += [f"stress_{names[i]}{joint}{names[j]}" for i, j in zip(first, second, strict=True)]
    values = np.column_stack([np.where(count[:, None] > 0, mean, np.nan), stress, error])
    table = pd.DataFrame(values, columns=[*labels, *(f"{label}_error" for label in labels)])
    return table.assign(count=count.astype(int), tracks=by_track.groups.astype(int))
