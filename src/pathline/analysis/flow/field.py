"""The velocity and the pressure at any points of one frame, patch by patch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg
from scipy.spatial import KDTree

from pathline.analysis.flow.covariance import Covariance, Kriging, Samples
from pathline.analysis.flow.ghosts import velocity_samples
from pathline.analysis.flow.kinematics import Tracers
from pathline.analysis.flow.patches import blended, centres_of, covered, nearest_rows
from pathline.threads import thread_map

FEWEST_TRACERS = 8  # in a frame that is to have a field
CORE = 32  # tracers to a patch
OWN = 104  # samples that a patch takes from its own frame
BESIDE = 56  # samples that it takes from each other frame
ACCELERATIONS = 80  # that a patch takes
MISFITS = 20  # neighbours whose misfits scale a point's errors
MOST_POINTS = 1000  # in one solve, which bounds its memory
STITCH = 0.5  # of the distance between patches, over which their pressures are compared


class TracerFrame(NamedTuple):
    """The tracers of a frame, and its time less that of the frame whose field is wanted."""

    tracers: Tracers
    time: float


def patch_rows(layers: Sequence[Samples], centres: np.ndarray, own: int, beside: int) -> list[np.ndarray]:
    """Return each layer's rows for each patch. In other frames a patch is where its tracers have gone."""
    rows = [nearest_rows(KDTree(layers[0].position), centres, own)]
    velocity = np.median(layers[0].value[rows[0][:, :beside]], axis=1)
    return rows + [
        nearest_rows(KDTree(layer.position), centres + layer.time[0] * velocity, beside)
        for layer in layers[1:]
    ]


def joined(parts: Sequence[Samples]) -> Samples:
    """Join the samples of several frames. The first is the one whose field is wanted."""
    position, time, particle, value, variance = map(np.concatenate, list(zip(*parts, strict=True))[:-1])
    return Samples(position, time, particle, value, variance, parts[0].stream)


def velocity_at(
    layers: Sequence[TracerFrame], model: Covariance, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the velocity, its standard error and its gradient in the first layer's frame, or NaN."""
    tracers, axes = layers[0].tracers, points.shape[1]
    results = [np.full((len(points), *shape), np.nan) for shape in ((axes,), (axes,), (axes, axes))]
    if len(tracers.seen) >= FEWEST_TRACERS:
        inside = np.flatnonzero(covered(tracers.position, points))
        samples = [velocity_samples(*layer) for layer in layers if len(layer.tracers.seen)]
        centres = centres_of(tracers.position, CORE)
        near = patch_rows(samples, centres, OWN, BESIDE)

        def solve(job: tuple[int, np.ndarray, np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
            patch, rows, weight = job
            kriging = Kriging(
                model, joined([s.take(own[patch]) for s, own in zip(samples, near, strict=True)])
            )
            parts = map(kriging.at, np.array_split(points[inside[rows]], -(-len(rows) // MOST_POINTS)))
            return inside[rows], [(np.concatenate(each).T * weight).T for each in zip(*parts, strict=True)]

        for result in results:
            result[inside] = 0
        for rows, parts in thread_map(solve, blended(centres, points[inside])):
            for result, part in zip(results, parts, strict=True):
                result[rows] += part
        misfits = tracers.misfit[nearest_rows(KDTree(tracers.position), points[inside], MISFITS)]
        results[1][inside] *= ((misfits.sum(axis=1) + 1) / (misfits.shape[1] + 1))[:, None]
    return results[0], np.sqrt(results[1]), results[2]


def acceleration_samples(tracers: Tracers) -> Samples:
    """Return the accelerations that the tracks show, as samples of a field."""
    own = tracers.take(np.isfinite(tracers.acceleration).all(axis=1))
    time, stream = np.zeros(len(own.seen)), np.zeros(own.position.shape[1])
    return Samples(own.position, time, own.particle, own.acceleration, own.acceleration_variance, stream)


def pressure_at(tracers: Tracers, model: Covariance, points: np.ndarray) -> np.ndarray:
    """Return the pressure over the density, whose gradient is minus the tracers' acceleration, or NaN.

    Each patch gives it but for a constant. The constants make the patches agree best where they overlap,
    and make the mean 0 over each group of tracers that is apart from the rest.
    """
    samples, pressure = acceleration_samples(tracers), np.full(len(points), np.nan)
    if (count := len(samples.time)) < FEWEST_TRACERS:
        return pressure
    inside, centres = np.flatnonzero(covered(samples.position, points)), centres_of(samples.position, CORE)
    near = nearest_rows(KDTree(samples.position), centres, ACCELERATIONS)
    places = np.vstack([samples.position, points[inside]])

    def solve(job: tuple[int, np.ndarray, np.ndarray]) -> tuple[np.ndarray, ...]:
        patch, rows, weight = job
        kriging = Kriging(model, samples.take(near[patch]))
        parts = map(kriging.potential, np.array_split(places[rows], -(-len(rows) // MOST_POINTS)))
        return rows, np.full(len(rows), patch), weight, -np.concatenate(list(parts))

    solved = thread_map(solve, blended(centres, places, STITCH))
    row, patch, weight, value = map(np.concatenate, zip(*solved, strict=True))
    W = sparse.csr_array((weight, (row, patch)), (len(places), len(centres)))
    blend, shared = np.bincount(row, weight * value), row < count
    laplacian = sparse.diags_array(W[:count].sum(axis=0) + 1e-9) - W[:count].T @ W[:count]
    pull = np.bincount(patch[shared], (weight * (blend[row] - value))[shared], len(centres))
    whole = blend + W @ cg(laplacian, pull, rtol=1e-8)[0]
    groups, group = connected_components(laplacian, directed=False)
    group = group[KDTree(centres).query(places)[1]]
    members = np.maximum(np.bincount(group[:count], minlength=groups), 1)
    pressure[inside] = (whole - (np.bincount(group[:count], whole[:count], groups) / members)[group])[count:]
    return pressure


def field_columns(velocity: np.ndarray, error: np.ndarray, gradient: np.ndarray) -> dict[str, np.ndarray]:
    """Name the velocity's components, and add the vorticity, Q = -tr(G G) / 2 and the divergence."""
    axes = "xyz"[: velocity.shape[1]]
    columns = {f"v{axis}": velocity[:, k] for k, axis in enumerate(axes)}
    columns |= {f"v{axis}_error": error[:, k] for k, axis in enumerate(axes)}
    for axis, (i, j) in {"x": (1, 2), "y": (2, 0), "z": (0, 1)}.items():
        if max(i, j) < len(axes):
            columns[f"vorticity_{axis}"] = gradient[:, j, i] - gradient[:, i, j]
    q_criterion = -np.einsum("nij,nji->n", gradient, gradient) / 2
    return columns | {"q_criterion": q_criterion, "divergence": np.einsum("nii->n", gradient)}
