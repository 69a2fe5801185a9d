"""What each track adds up to: whether it is clutter, and whether it ever moves."""

import numpy as np
import pandas as pd

from pathline.detection.protocol import SURE, confirmed
from pathline.pipeline.linking import Totals
from pathline.tables import axes_of

# A track is still if it has so many rows, and they spread by less than so many standard errors
LEAST_ROWS, STILL_ERRORS, STILL_SIZES = 3, 2.0, 0.1  # or this share of the object's size.


class Tally:
    """Sums for each particle number, taken a chunk of rows at a time."""

    def __init__(self) -> None:
        self.rows, self.sure, self._support, self._belief = Totals(), Totals(), Totals(), Totals()
        self._squares, self._allowed, self._offsets = Totals(), Totals(), [Totals() for _ in "xyz"]
        self._origin = np.zeros((0, 3))  # each track's first place, from which small offsets sum exactly

    def add(self, table: pd.DataFrame, particle: np.ndarray, real: np.ndarray, vouched: np.ndarray) -> None:
        """`real` is the linker's probability. What an operator has `vouched` for is not clutter."""
        axes, support = axes_of(table), table["support"].to_numpy()
        places = table[axes].to_numpy()
        self.rows.add(particle, 1.0)
        self._origin = np.pad(
            self._origin, ((0, len(self.rows.sums) - len(self._origin)), (0, 0)), constant_values=np.nan
        )
        new = np.isnan(self._origin[particle, 0])
        self._origin[particle[new], : len(axes)] = places[new]
        offsets = places - self._origin[particle, : len(axes)]
        errors = (table[[f"{axis}_error" for axis in axes]].to_numpy() ** 2).sum(axis=1)
        for totals, amounts in (
            (self.sure, support >= SURE),
            (self._support, np.where(vouched, np.inf, support)),
            (self._belief, np.where(vouched, np.inf, real - 0.5)),
            (self._squares, (offsets**2).sum(axis=1)),
            (
                self._allowed,
                np.maximum(STILL_ERRORS**2 * errors, (STILL_SIZES * table["size"].to_numpy()) ** 2),
            ),
            *zip(self._offsets, offsets.T, strict=False),
        ):
            totals.add(particle, amounts)

    def real(self) -> np.ndarray:
        return confirmed(self._support.sums, self._belief.sums)

    def kept_rows(self) -> tuple[int, int]:
        """The rows of the real tracks, and how many of them are sure by themselves."""
        kept = self.real()
        return int(self.rows.sums[kept].sum(dtype=float)), int(self.sure.sums[kept].sum(dtype=float))

    def still(self) -> np.ndarray:
        rows = self.rows.sums
        mean_part = sum(axis.sums**2 for axis in self._offsets if len(axis.sums)) / np.maximum(rows, 1)
        return (rows >= LEAST_ROWS) & (self._squares.sums - mean_part <= self._allowed.sums)


def still_rows(tracks: pd.DataFrame) -> np.ndarray:
    """For each row of a whole table, whether its track never moves."""
    tally, particle = Tally(), tracks["particle"].to_numpy()
    tally.add(tracks.assign(support=SURE), particle, np.ones(len(tracks)), np.zeros(len(tracks), bool))
    return tally.still()[particle]
