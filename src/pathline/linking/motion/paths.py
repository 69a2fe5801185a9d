"""Known tracks, as the filter and its fit take them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pathline.records import record_type

# Most particles are stuck if half the steps' interquartile range is below this share of their mean deviation.
STUCK = 0.25
# Records have room for this many axes, so that one kernel serves for any number.
MOST_AXES = 3
# A spot as the filter's kernels take it. `Covariates` explains all but the position.
SIGHTING = record_type(axis=(record_type("position", "excess", "flow", "flow_change"), MOST_AXES))


class Covariates(NamedTuple):
    """What is known at each spot, beside its position. Zeros mean nothing special."""

    excess: np.ndarray  # (n, axes) its stated variance over the typical one, less 1
    flow: np.ndarray  # (n, 2, axes) the filter's u and w

    def write(self, position: np.ndarray, sightings: np.ndarray) -> None:
        """Fill an array of SIGHTING, which is all zeros, with these covariates and positions."""
        columns = {"position": position, "excess": self.excess}
        if self.flow.any():
            columns |= {"flow": self.flow[:, 0], "flow_change": self.flow[:, 1]}
        for axis in range(position.shape[1]):
            along = sightings["axis"][:, axis]
            for name, values in columns.items():
                along[name] = values[:, axis]


@dataclass(frozen=True, eq=False)
class Paths:
    """Tracks, one after another. Many motions are tried on them, so what they say by themselves is kept.

    Such arrays lie in memory axis by axis, which makes NumPy's sums over the rows several times as fast.
    """

    steps: np.ndarray  # (n,) float, time since the row before; 0 begins a track
    move: np.ndarray  # (n, axes) from the row before
    covariates: Covariates

    @cached_property
    def sightings(self) -> np.ndarray:
        """Pack the rows for the filter. Each position counts from the row before."""
        sightings = np.zeros(len(self.steps), SIGHTING)
        self.covariates.write(self.move, sightings)
        return sightings

    @cached_property
    def moved(self) -> np.ndarray:
        """Return the rows that do not begin a track."""
        return np.flatnonzero(self.steps)

    @cached_property
    def velocity(self) -> np.ndarray:
        """Return the velocity of the move into each row of `moved`."""
        return np.asfortranarray(self.move[self.moved] / self.steps[self.moved, None])

    @cached_property
    def flow(self) -> np.ndarray:
        """Return the neighbours' step where each of those moves began."""
        return np.asfortranarray(self.covariates.flow[self.moved - 1, 0])

    @cached_property
    def drift(self) -> np.ndarray:
        """Return the mean velocity, or the median if most particles are stuck and a few would swamp it."""
        ordered, count = np.sort(self.velocity, axis=0), len(self.moved)
        low, middle, high = ordered[np.arange(1, 4) * count // 4]
        stuck = (high - low) / 2 < STUCK * np.abs(self.velocity - middle).mean(axis=0)
        return middle.copy() if stuck.all() else ordered[count // 50 : count - count // 50].mean(axis=0)

    def differences(self, order: int) -> np.ndarray:
        """Return differences of position of order 1 to 3, over the steps of about the usual duration."""
        return self._differences[order - 1]

    def padded_differences(self, order: int) -> np.ndarray:
        """Return the `differences`, with NaN in the rows that have none."""
        return self._padded[order - 1]

    @cached_property
    def _padded(self) -> list[np.ndarray]:
        steps, moved = self.steps[:, None], self.steps[self.steps > 0]
        usual = np.partition(moved, rank := int(0.3 * (len(moved) - 1)))[rank]
        velocity = np.asfortranarray(self.move) / np.where(np.abs(steps - usual) < 0.5 * usual, steps, np.nan)
        return [np.diff(velocity, order, axis=0) for order in range(3)]

    @cached_property
    def _differences(self) -> list[np.ndarray]:
        return [padded.T.compress(~np.isnan(padded[:, 0]), axis=1).T for padded in self._padded]
