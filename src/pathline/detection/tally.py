"""What each track adds up to: whether it is clutter, and whether it ever moves."""

import numpy as np
import pandas as pd

from pathline.detection.protocol import SURE, confirmed
from pathline.tables import Columns, Totals

LEAST_ROWS = 3  # of a track that is called still
STILL_ERRORS = 2.0  # its rows spread by less than so many standard errors,
STILL_SIZES = 0.1  # or by less than this share of the object's size
SHAKEN = 0.8  # pixels by which passing neighbours may shake it further,
LITTLE = 0.02  # if that is under this share of the movers' variance, which grows in step with their rows
MOVERS = 0.9  # the quantile of the tracks that stands for the movers
UNSTATED_ERROR = 0.3  # pixels, as from rounding, for a detector that states none
PLAIN = 0.7  # of the usual contrast; a fainter body may be fading in, as through focus


def summed(columns: Columns, fragment: np.ndarray, real: np.ndarray) -> Columns:
    """Give the mean place and the sums of each fragment of a track.

    `real` is the linker's probability.
    """
    axes, support = [axis for axis in "xyz" if axis in columns], columns["support"]
    rows = np.bincount(fragment)
    means = {axis: np.bincount(fragment, columns[axis]) / np.maximum(rows, 1) for axis in axes}
    errors = sum(columns.get(f"{axis}_error", UNSTATED_ERROR) ** 2 for axis in axes)
    zeros = np.zeros(len(fragment))
    amounts = {
        "sure": support >= SURE,
        "support": support,
        "belief": real - 0.5,
        "squares": sum((columns[axis] - means[axis][fragment]) ** 2 for axis in axes),
        "allowed": np.maximum(STILL_ERRORS**2 * errors, (STILL_SIZES * columns.get("size", zeros)) ** 2),
    }
    amounts |= _breaks(columns, fragment) if {"length", "brightness", "area"} <= set(columns) else {}
    return means | {"rows": rows} | {name: np.bincount(fragment, each) for name, each in amounts.items()}


def _breaks(columns: Columns, fragment: np.ndarray) -> Columns:
    """Tell which plain bodies are too far `inside` the crowd to have just entered, and which are `fresh`.

    A body is fresh if its track has no row in the frame before, although it is inside.
    """
    time = np.unique(columns["frame"], return_inverse=True)[1]
    order, places = np.lexsort((time, fragment)), np.column_stack([columns["x"], columns["y"]])
    follows = np.zeros(len(time), bool)
    follows[order[1:]] = (np.diff(fragment[order]) == 0) & (np.diff(time[order]) == 1)
    steps = abs(np.diff(places[order], axis=0))[follows[order[1:]]]
    margin = columns["length"][:, None] / 2 + (np.quantile(steps, MOVERS, axis=0) if len(steps) else 0)
    depth = np.minimum(
        places - places.min(axis=0, initial=np.inf), places.max(axis=0, initial=-np.inf) - places
    )
    contrast = columns["brightness"] / np.maximum(columns["area"], np.finfo(np.float32).eps)
    inside = (
        (time > 0)
        & (depth > margin).all(axis=1)
        & (contrast > PLAIN * np.median(contrast if len(time) else 0))
    )
    return {"inside": inside, "fresh": inside & ~follows}


class Tally:
    """Sums for each particle number, taken some fragments at a time."""

    def __init__(self) -> None:
        self.rows, self.sure, self._support, self._belief = Totals(), Totals(), Totals(), Totals()
        self._squares, self._allowed, self._offsets = Totals(), Totals(), [Totals() for _ in "xyz"]
        self._breaks = {"fresh": Totals(), "inside": Totals()}
        self._origin = np.zeros((0, 3))  # each track's first mean, from which small offsets sum exactly

    def add(self, particle: np.ndarray, sums: Columns) -> None:
        """Count in some fragments, given each one's particle and what was `summed` of it."""
        rows, means = sums["rows"], np.column_stack([sums[axis] for axis in "xyz" if axis in sums])
        self.rows.add(particle, rows)
        if more := len(self.rows.sums) - len(self._origin):
            self._origin = np.pad(self._origin, ((0, more), (0, 0)), constant_values=np.nan)
        new, axes = np.isnan(self._origin[particle, 0]), slice(means.shape[1])
        self._origin[particle[new], axes] = means[new]
        offsets = means - self._origin[particle, axes]
        for totals, amounts in (
            (self.sure, sums["sure"]),
            (self._support, sums["support"]),
            (self._belief, sums["belief"]),
            (self._squares, sums["squares"] + rows * (offsets**2).sum(axis=1)),
            (self._allowed, sums["allowed"]),
            *((totals, sums[name]) for name, totals in self._breaks.items() if name in sums),
            *zip(self._offsets, rows * offsets.T, strict=False),
        ):
            totals.add(particle, amounts)

    def real(self) -> np.ndarray:
        return confirmed(self._support.sums, self._belief.sums)

    def kept_rows(self) -> tuple[int, int]:
        """Count the rows of the real tracks, and those of them that are sure by themselves."""
        kept = self.real()
        return int(self.rows.sums[kept].sum(dtype=float)), int(self.sure.sums[kept].sum(dtype=float))

    def breaks(self) -> list[float]:
        """Count the real tracks' fresh bodies, and all those inside. Spots have none of either."""
        return [
            float(each.sums[self.real()].sum()) if len(each.sums) else 0.0 for each in self._breaks.values()
        ]

    def still(self) -> np.ndarray:
        rows = self.rows.sums
        mean_part = sum(axis.sums**2 for axis in self._offsets if len(axis.sums)) / np.maximum(rows, 1)
        squares, long = self._squares.sums - mean_part, rows >= LEAST_ROWS
        growth = np.quantile(squares[long] / rows[long] ** 2, MOVERS) if long.any() else 0.0
        shaken = rows * np.minimum(SHAKEN**2, LITTLE * growth * rows)
        return long & (squares <= np.maximum(self._allowed.sums, shaken))


def still_rows(tracks: pd.DataFrame) -> np.ndarray:
    """Tell, for each row of a whole table, whether its track never moves."""
    tally, particle = Tally(), tracks["particle"].to_numpy()
    columns = {name: tracks[name].to_numpy() for name in tracks} | {"support": np.full(len(tracks), SURE)}
    sums = summed(columns, particle, np.ones(len(tracks)))
    tally.add(np.arange(len(sums["rows"])), sums)
    return tally.still()[particle]
