"""Where the particles will be in the next frame: on their own tracks, or else with their neighbours.

These links only start the fit of the next frame. The tracks that are reported are the linker's.
"""

import numpy as np
from scipy.spatial import KDTree

NEIGHBOURS = 12  # that a local linear flow is fitted to
GATE = 0.4  # of the usual distance to the nearest neighbour: 4 % of strangers come so close
PROBES = 500  # particles whose first displacements are found by a vote
CHOICES = 16  # displacements that are tried for each
WITNESSES = 7  # neighbours that vote on them
FEWEST = 2 * NEIGHBOURS  # known velocities from which a flow is interpolated


class Predictor:
    """A tracker that follows particles from frame to frame, in either direction of time."""

    def __init__(self, position: np.ndarray, time: float) -> None:
        self.position, self.time = position, time
        self.velocity = np.full_like(position, np.nan)  # NaN for a particle that is new
        self.change = np.zeros_like(position)  # of the velocity, in the last step
        self.persistence = 0.0  # the share of that change which comes again: a one-tap Wiener predictor
        self.error = np.inf  # the median miss of the last predictions

    @property
    def tracked(self) -> np.ndarray:
        """Tell which particles were in the frame before, too."""
        return np.isfinite(self.velocity[:, 0])

    def expected(self, time: float) -> np.ndarray:
        """Predict where each tracked particle will be; NaN for the others."""
        return self.position + (time - self.time) * (self.velocity + self.persistence * self.change)

    def turn(self) -> None:
        """Prepare to follow the particles back in time."""
        self.change[:] = 0

    def advance(self, position: np.ndarray, time: float) -> np.ndarray:
        """Take in the next frame's particles. Return the row of each in the last frame, or -1."""
        before, step = np.full(len(position), -1), time - self.time
        velocity, change = np.full_like(position, np.nan), np.zeros_like(position)
        if min(len(position), len(self.position)) > max(CHOICES, WITNESSES):
            before = self._linked(position, time)
        linked = np.flatnonzero(before >= 0)
        velocity[linked] = (position[linked] - self.position[before[linked]]) / step
        again = linked[self.tracked[before[linked]]]
        change[again] = velocity[again] - self.velocity[before[again]]
        last = self.change[before[again]]
        self.persistence = float(
            np.clip((last * change[again]).sum() / (np.square(last).sum() + 1e-300), 0, 1)
        )
        self.position, self.time, self.velocity, self.change = position, time, velocity, change
        return before

    def _linked(self, position: np.ndarray, time: float) -> np.ndarray:
        """Link by each track's own prediction, and then by the neighbours' flow for those that are left."""
        gate = GATE * float(
            np.median(KDTree(position).query(position[:: 1 + len(position) // PROBES], [2])[0])
        )
        before, tracked = np.full(len(position), -1), np.flatnonzero(self.tracked)
        _link(expected := self.expected(time)[tracked], tracked, position, gate, before)
        self.error = float(np.median(KDTree(position).query(expected)[0])) if len(tracked) else 0.0
        for _ in range(2):
            linked = np.flatnonzero(before >= 0)
            places, shifts = self.position[before[linked]], position[linked] - self.position[before[linked]]
            if len(linked) < max(FEWEST, len(tracked) / 4):
                places, shifts = _voted(self.position, position, gate)
            rest = np.setdiff1d(np.arange(len(self.position)), before[linked])
            flow = local_flow(places, shifts, self.position[rest]) if len(places) >= FEWEST else 0
            _link(self.position[rest] + flow, rest, position, gate, before)
        return before


def _link(
    expected: np.ndarray, rows: np.ndarray, position: np.ndarray, gate: float, before: np.ndarray
) -> None:
    """Give each expected place the nearest free particle within the gate; the closest claim wins."""
    free = np.flatnonzero(before < 0)
    if len(free) and len(rows):
        distance, nearest = KDTree(position[free]).query(expected, distance_upper_bound=gate)
        order = np.argsort(distance, kind="stable")[: np.count_nonzero(distance < gate)]
        order = order[np.unique(nearest[order], return_index=True)[1]]
        before[free[nearest[order]]] = rows[order]


def _voted(first: np.ndarray, second: np.ndarray, gate: float) -> tuple[np.ndarray, np.ndarray]:
    """Find some particles' displacements without tracks. Each takes what suits its neighbours best."""
    probes, tree = first[:: 1 + len(first) // PROBES], KDTree(second)
    shifts = second[tree.query(probes, CHOICES)[1]] - probes[:, None]
    witnesses = first[KDTree(first).query(probes, np.arange(2, WITNESSES + 2))[1]]
    misses = tree.query(witnesses[:, None] + shifts[:, :, None], distance_upper_bound=gate)[0]
    cost = np.minimum(misses / gate, 1).mean(axis=2)
    chosen = np.arange(len(probes)), cost.argmin(axis=1)
    agreed = (misses[chosen] < gate).mean(axis=1) > 0.5
    return probes[agreed], shifts[chosen][agreed]


def local_flow(places: np.ndarray, shifts: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Estimate the displacement at some points, by a robust linear fit to that of the nearest places."""
    distance, nearest = KDTree(places).query(at, NEIGHBOURS)
    arms = (places[nearest] - at[:, None]) / (distance[:, -1:, None] + 1e-300)
    design, values = np.concatenate([np.ones_like(arms[..., :1]), arms], axis=2), shifts[nearest]
    fitted, ridge = np.median(values, axis=1, keepdims=True), np.diag([0, 0.01, 0.01, 0.01])
    for _ in range(2):
        squares = np.square(values - fitted).sum(axis=2, keepdims=True)
        weighted = (
            design / (1 + squares / (2 * np.median(squares, axis=1, keepdims=True) + 1e-100)) ** 2
        ).swapaxes(1, 2)
        slopes = np.linalg.solve(weighted @ design + ridge, weighted @ values)
        fitted = design @ slopes
    return slopes[:, 0]
