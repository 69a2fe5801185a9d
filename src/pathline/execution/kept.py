"""A table whose blocks of rows stay where they were made: in a spool here, or on a cluster's workers."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pathline.execution.spool import Columns, joined


class Store(Protocol):
    """What holds rows. `Spool` is one."""

    def read(self, start: int, stop: int, names: Iterable[str] = ()) -> Columns:
        """Return these rows, in the named columns or in all."""


@dataclass(frozen=True)
class Place:
    """Where some rows are. A block of work may hold it: a cluster then brings the rows to the work."""

    store: Store
    start: int
    stop: int


class Span(NamedTuple):
    """Consecutive rows of a table, not yet read."""

    places: tuple[Place, ...]

    def read(self, *names: str) -> dict[str, np.ndarray]:
        """Read the named columns, or all."""
        return joined([place.store.read(place.start, place.stop, names) for place in self.places])


class KeptRows:
    """The places of a table's blocks, in order."""

    def __init__(self) -> None:
        self._places, self._bounds = list[Place](), [0]

    def __len__(self) -> int:
        return self._bounds[-1]

    def add(self, place: Place) -> None:
        """Take in the next block."""
        self._places.append(place)
        self._bounds.append(len(self) + place.stop - place.start)

    def span(self, start: int, stop: int) -> Span:
        """Return those rows. Even none have their columns, once there is a block."""
        if start == stop:
            return Span(tuple(Place(one.store, one.start, one.start) for one in self._places[:1]))
        places = []
        for block in range(bisect_right(self._bounds, start) - 1, bisect_left(self._bounds, stop)):
            place = self._places[block]
            shift = place.start - self._bounds[block]
            places.append(Place(place.store, max(start + shift, place.start), min(stop + shift, place.stop)))
        return Span(tuple(places))
