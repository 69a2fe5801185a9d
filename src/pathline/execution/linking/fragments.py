"""Linking rows where they are kept. A fragment is the part of a track in one piece's core.

Each piece's worker numbers its own fragments. The calling process only joins their ends, so its work goes
with the fragments and not with the rows. The tracks are those that `stitched` gives.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.execution.blocks import keep_blocks
from pathline.execution.kept import KeptRows, Span
from pathline.execution.spool import Columns, Spool
from pathline.feedback import progress
from pathline.linking import (
    NO_TRACKS,
    Coverage,
    Covered,
    Events,
    Limits,
    Linked,
    Model,
    Piece,
    Schema,
    Spots,
    Stitcher,
    about_how_many_pieces,
    link_piece,
    pieces_of,
    spots_of,
)
from pathline.threads import thread_map

# From a core's columns and each row's fragment and probability of being real, to columns by fragment.
Summer = Callable[[Columns, np.ndarray, np.ndarray], Columns]


class LinkedRows(NamedTuple):
    """A run of whole frames, linked."""

    rows: slice
    particle: np.ndarray
    confidence: np.ndarray
    real: np.ndarray  # each row's probability of being a particle


class Core(NamedTuple):
    """`LinkedRows` that are not yet read, so that a worker may read them. The arrays are by fragment."""

    rows: slice
    objects: Span
    links: Span
    particle: np.ndarray
    continues: np.ndarray  # whether it goes on from an earlier core
    length: np.ndarray

    def read(self) -> LinkedRows:
        """Read the verdict on each row."""
        if not len(self.particle):
            return LinkedRows(self.rows, *NO_TRACKS)
        links = self.links.read()
        begins = links["first"] & ~self.continues[links["fragment"]]
        confidence = np.where(begins, np.nan, links["confidence"])
        return LinkedRows(self.rows, self.particle[links["fragment"]], confidence, links["real"])

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return each row's fragment's value."""
        return values[self.links.read("fragment")["fragment"]] if len(values) else values


class Cut(NamedTuple):
    """A `Piece` whose rows are not yet read."""

    objects: Span
    offset: int
    core: slice


class Fragments(NamedTuple):
    """The verdict on one core."""

    rows: Columns
    ends: Columns  # by fragment: the earlier row that it would go on from, or -1; its last row; its length
    sums: Columns
    reach: int
    covered: Covered
    events: Events


class Linker(NamedTuple):
    """All that the pieces of one table share."""

    rows: int
    schema: Schema
    limits: Limits
    summer: Summer | None
    model: Model | None = None

    def link(self, cut: Cut) -> Fragments:
        """Link one piece, wherever this runs."""
        columns, start = cut.objects.read(), cut.offset + cut.core.start
        spots = spots_of(pd.DataFrame(columns, copy=False), self.schema, columns.get("evidence"))[0]
        piece, coverage = Piece(spots, cut.offset, cut.core), Coverage(self.rows, start)
        linked = link_piece(piece, self.model, self.limits)
        coverage.add_places(piece)
        coverage.add_links(linked)
        rows, ends = fragments_of(linked, start)
        sums = {}
        if self.summer:
            own = {name: column[cut.core] for name, column in columns.items()}
            sums = self.summer(own, rows["fragment"], linked.real)
        return Fragments(rows, ends, sums, cut.offset, coverage.noted(), linked.events)


def fragments_of(linked: Linked, start: int) -> tuple[Columns, Columns]:
    """Return the `rows` and the `ends` of a core whose first row is `start`."""
    fragment = Stitcher().add(linked._replace(before=linked.before - start, reach=0))[0]
    first = np.diff(np.maximum.accumulate(fragment), prepend=-1) > 0  # they are numbered as they begin
    before, last = linked.before[first], np.zeros(first.sum(), np.int64)
    np.maximum.at(last, fragment, start + np.arange(len(fragment)))
    rows = {"fragment": fragment.astype(np.int32), "first": first}
    ends = {"before": np.where(before < start, before, -1), "last": last, "length": np.bincount(fragment)}
    return rows | {"confidence": linked.confidence, "real": linked.real}, ends


class Joiner:
    """Numbers the tracks, core after core. It remembers the loose ends that a later link can reach."""

    def __init__(self) -> None:
        self._tracks = 0
        self._last, self._particle = np.empty((2, 0), np.int64)

    def add(self, ends: Columns, reach: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each fragment's particle, and whether it continues one.

        An end that two want goes to the first.
        """
        place = np.searchsorted(self._last, ends["before"])
        wanting = np.flatnonzero(np.append(self._last, -2)[place] == ends["before"])
        taken, first = np.unique(place[wanting], return_index=True)
        continues = np.zeros(len(place), bool)
        continues[wanting[first]] = True
        particle = self._tracks + np.cumsum(~continues) - 1
        particle[wanting[first]] = self._particle[taken]
        self._tracks += len(place) - len(taken)
        loose, order = self._last >= reach, np.argsort(ends["last"])
        loose[taken] = False
        self._last = np.concatenate([self._last[loose], ends["last"][order]])
        self._particle = np.concatenate([self._particle[loose], particle[order]])
        return particle, continues


@dataclass(frozen=True)
class _Timetable:
    """Spots with nothing but their frames, which is all that cutting them into pieces looks at."""

    first: np.ndarray

    def __len__(self) -> int:
        return int(self.first[-1])

    def __getitem__(self, rows: slice) -> Spots:
        low, high = np.searchsorted(self.first, [rows.start, rows.stop])
        time = np.repeat(np.arange(low, high, dtype=np.int32), np.diff(self.first[low : high + 1]))
        return Spots(time, np.empty((len(time), 0)))


class LinkedFragments:
    """The links of a whole table. `first` is each frame's first row, and then the number of rows."""

    def __init__(self, objects: KeptRows, first: np.ndarray, linker: Linker) -> None:
        self.coverage, self.events = Coverage(len(objects)), list[Events]()
        self._objects, self._links, self._fragments, self._sums = objects, KeptRows(), Spool(), Spool()
        self._rows, self._counts = [0], [0]  # before each core: of rows, and of fragments
        terms, joiner = (_Timetable(first), linker.model, linker.limits), Joiner()
        cuts = (
            Cut(objects.span(offset, offset + len(spots)), offset, core)
            for spots, offset, core in pieces_of(*terms)
        )
        done = keep_blocks("link", linker.link, cuts, Fragments, thread_map)
        for core, place in progress(done, "Linking", about_how_many_pieces(*terms)):
            particle, continues = joiner.add(core.ends, core.reach)
            self._fragments.append(
                {"particle": particle, "continues": continues, "length": core.ends["length"]}
            )
            if core.sums:
                self._sums.append(core.sums)
            self._links.add(place)
            self._rows.append(len(self._links))
            self._counts.append(len(self._fragments))
            self.coverage.add_noted(core.covered)
            self.events.append(core.events)

    def cores(self, start: int = 0, stop: int | None = None) -> Iterator[Core]:
        """Yield the cores that hold these rows, or all, in order.

        With no rows there is one, which is empty.
        """
        stop = self._rows[-1] if stop is None else stop
        if start == stop:
            nothing = np.empty(0, np.int64)
            yield Core(slice(start, stop), self._objects.span(0, 0), Span(()), nothing, nothing > 0, nothing)
            return
        for core in range(bisect_right(self._rows, start) - 1, bisect_left(self._rows, stop)):
            rows, fragments = self._rows[core : core + 2], self._fragments.read(*self._bounds(core))
            yield Core(slice(*rows), self._objects.span(*rows), self._links.span(*rows), **fragments)

    def sums(self) -> Iterator[tuple[np.ndarray, Columns]]:
        """Yield for each core its fragments' particles, and what the summer made of them."""
        for start, stop in map(self._bounds, range(len(self._counts) - 1)):
            yield self._fragments.read(start, stop, ["particle"])["particle"], self._sums.read(start, stop)

    def _bounds(self, core: int) -> tuple[int, int]:
        return self._counts[core], self._counts[core + 1]
