"""A regular grid over the tracers, and the coordinates of a pipe."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from pathline.errors import PathlineError
from pathline.kalman.robust import robust_spread

PROFILE_DEGREE = 4  # in the squared radius, which is enough for a flat, turbulent profile


class Grid(NamedTuple):
    """Evenly spaced nodes. Each is the middle of a cell."""

    low: np.ndarray
    step: np.ndarray
    counts: tuple[int, ...]

    def nodes(self) -> np.ndarray:
        """Return the nodes, with the last axis running fastest."""
        return self.low + self.step * np.indices(self.counts).reshape(len(self.counts), -1).T

    def cells(self, points: np.ndarray) -> np.ndarray:
        """Return the number of each point's node, or -1 beyond the grid."""
        index = np.floor((points - self.low) / self.step + 0.5).clip(-1, self.counts).astype(int)
        inside = ((index >= 0) & (index < self.counts)).all(axis=1)
        return np.where(inside, np.ravel_multi_index(tuple(index.T), self.counts, mode="clip"), -1)


def grid_over(box: np.ndarray, spacing: float, most: int) -> Grid:
    """Return square cells of that size over a box, which is a row of low and high for each axis."""
    counts = np.floor(np.ptp(box, axis=1) / spacing) + 1
    if counts.prod() > most:
        raise PathlineError(
            f"A spacing of {spacing:.3g} makes {counts.prod():,.0f} nodes; give one for under {most:,}."
        )
    return Grid(
        box.mean(axis=1) - spacing * (counts - 1) / 2, np.full(len(box), spacing), tuple(map(int, counts))
    )


def spacing_for(box: np.ndarray, nodes: float) -> float:
    """Return the spacing that puts about so many nodes in the box. A thin side holds one."""
    sides = np.sort(np.ptp(box, axis=1))[::-1]
    return max((sides[:axes].prod() / nodes) ** (1 / axes) for axes in range(1, len(sides) + 1)) or 1.0


def box_of(clouds: Sequence[np.ndarray]) -> np.ndarray:
    """Return the box around some sets of points."""
    points = np.vstack(clouds)
    return np.column_stack([points.min(axis=0), points.max(axis=0)])


class Pipe(NamedTuple):
    """An axis, which points downstream."""

    point: np.ndarray
    direction: np.ndarray

    def frame_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's radius, and rows of its axial, radial and (in 3-D) azimuthal directions."""
        out = points - self.point
        out -= np.outer(out @ self.direction, self.direction)
        radius = np.linalg.norm(out, axis=1)
        directions = [np.broadcast_to(self.direction, out.shape), out / np.maximum(radius, 1e-300)[:, None]]
        if len(self.direction) == 3:
            directions.append(np.cross(directions[0], directions[1]))
        return radius, np.stack(directions, axis=1)


def pipe_of(position: np.ndarray, velocity: np.ndarray) -> Pipe:
    """Find the axis about which the speed is most nearly symmetric. The mean flow says where it points."""
    mean, middle = velocity.mean(axis=0), position.mean(axis=0)
    if np.linalg.norm(mean) <= np.sqrt(velocity.var(axis=0).mean()) / 2:
        raise PathlineError("The tracers have no mean flow to show a pipe's axis; give the axis.")
    along = mean / np.linalg.norm(mean)
    across, speed = linalg.null_space(along[None]).T, velocity @ along
    size = float(np.sqrt(np.square((position - middle) @ across.T).sum(axis=1).mean())) or 1.0
    length = float(np.std(position @ along)) or 1.0

    def pipe(changes: np.ndarray) -> Pipe:
        shift, tilt = size * changes.reshape(2, -1) @ across
        return Pipe(middle + shift, (along + tilt / length) / np.linalg.norm(along + tilt / length))

    def misses(changes: np.ndarray) -> np.ndarray:
        terms = np.vander(np.square(pipe(changes).frame_at(position)[0] / size), PROFILE_DEGREE + 1)
        return speed - terms @ np.linalg.lstsq(terms, speed, rcond=None)[0]

    start = np.zeros(2 * len(across))
    noise = max(robust_spread(misses(start)), 1e-6 * float(np.linalg.norm(mean)))
    # The pull towards the tracers' middle decides where the profile is flat.
    best = optimize.least_squares(lambda c: np.append(misses(c) / noise, 3 * c), start, loss="soft_l1")
    return pipe(best.x)
