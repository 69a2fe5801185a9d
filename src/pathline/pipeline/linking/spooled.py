"""A table of spots too large to hold, linked from a spool."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.times import time_columns, times_in
from pathline.execution.spool import Spool
from pathline.feedback import log, progress
from pathline.formats.tables import read_chunks
from pathline.linking import (
    NO_TRACKS,
    Constraints,
    Spots,
    stitched,
)
from pathline.pipeline.linking.census import Census
from pathline.pipeline.linking.model import LinkOptions, MotionModel, terms_for
from pathline.pipeline.linking.outcome import Outcome
from pathline.pipeline.linking.pieces import Links, link_source
from pathline.pipeline.linking.spots import Schema, constraints_of, features_of, numbers, spots_of
from pathline.tables import axes_of


class LinkedRows(NamedTuple):
    """A run of whole frames, linked."""

    rows: slice
    particle: np.ndarray
    confidence: np.ndarray
    real: np.ndarray  # each row's probability of being a particle


@dataclass(frozen=True)
class LinkedSpool:
    """The links of a `SpooledTable`."""

    outcome: Outcome
    corrected: np.ndarray  # the rows that the corrections name
    _links: Links

    def chunks(self) -> Iterator[LinkedRows]:
        """All the rows in order, in one run at least. It may be called again."""
        start = 0
        for particle, confidence, real in stitched(self._links):
            yield LinkedRows(slice(start, start := start + len(real)), particle, confidence, real)
        if not start:
            yield LinkedRows(slice(0, 0), *NO_TRACKS)


class SpooledTable:
    """Numeric columns, with `frame`, taken in a chunk at a time. A column `evidence` goes to the linker."""

    def __init__(self, chunks: Iterable[pd.DataFrame]) -> None:
        self._spool, self.in_order = Spool(), True
        digests, starts, last = [], [], None
        for chunk in chunks:
            frame = chunk["frame"].to_numpy()
            steps = np.diff(frame, prepend=frame[:1] - 1 if last is None else last)
            self.in_order &= bool((steps >= 0).all())
            starts.append(len(self._spool) + np.flatnonzero(steps * self.in_order))
            self._spool.append({name: chunk[name].to_numpy() for name in chunk.columns})
            rows = np.unique(frame, return_index=True)[1]
            if len(chunk):
                values, last = chunk[axes_of(chunk)].to_numpy(), frame[-1]
                rows = np.concatenate([rows, values.argmin(axis=0), values.argmax(axis=0)])
            digests.append(chunk.iloc[rows].copy())
        self.first = np.append(np.concatenate(starts), len(self._spool))
        # Every frame number, and each axis's extremes: all that the schema depends on.
        self._digest = pd.concat(digests)
        self._schema = Schema((), (), 1)

    def __len__(self) -> int:
        return len(self._spool)

    def __getitem__(self, rows: slice) -> Spots:
        return self._spots(self.rows(rows.start, rows.stop))[0]

    def _spots(self, table: pd.DataFrame) -> tuple[Spots, np.ndarray]:
        return spots_of(table, self._schema, table["evidence"].to_numpy() if "evidence" in table else None)

    def rows(self, start: int, stop: int) -> pd.DataFrame:
        """Those rows, as they were given."""
        return pd.DataFrame(self._spool.read(start, stop), copy=False)

    def column(self, name: str, rows: slice) -> np.ndarray:
        """One column of those rows."""
        return self._spool.read(rows.start, rows.stop, [name])[name]

    def link(
        self,
        model: MotionModel | str | Path | None,
        max_step: float | None,
        max_gap: int | None,
        constraints: Constraints | None = None,
    ) -> tuple[MotionModel | None, Links, np.ndarray | None]:
        """The model and the links. Rows out of time order are sorted in memory; that order comes third."""
        given, self._schema, limits = terms_for(self._digest, model, max_step, max_gap)
        spots, order = (self, None) if self.in_order else self._spots(self.rows(0, len(self)))
        return *link_source(spots, self._schema, given, limits, constraints), order

    def linked(self, options: LinkOptions) -> LinkedSpool:
        """Link rows that are in time order."""
        constraints = None
        if options.corrections is not None:
            constraints = constraints_of(options.corrections, self.rows(0, len(self)), np.arange(len(self)))
        model, links, _ = self.link(options.model, options.max_step, options.max_gap, constraints)
        corrected = np.concatenate(constraints).ravel() if constraints else np.empty(0, int)
        return LinkedSpool(links.outcome(model), corrected, links)


def link_file(
    path: Path, model: MotionModel | str | Path | None, max_step: float | None, max_gap: int | None
) -> Iterator[pd.DataFrame]:
    """`link`, a chunk at a time. The file is read twice: for its positions, then to pass its rows on."""
    table = SpooledTable(_linked_columns(progress(read_chunks(path), "Reading")))
    learned, links, order = table.link(model, max_step, max_gap)
    verdicts, census, done = Spool(), Census(), 0
    verdicts.append({"particle": np.empty(0, np.int64), "confidence": np.empty(0)})
    for particle, confidence, _ in stitched(links):
        verdicts.append({"particle": particle, "confidence": confidence})
    if order is not None:
        unsorted = {name: column[np.argsort(order)] for name, column in verdicts.read(0, len(table)).items()}
        verdicts = Spool()
        verdicts.append(unsorted)
    for chunk in read_chunks(path):
        added = verdicts.read(done, done + len(chunk))
        yield (tracks := chunk.assign(**added))
        census.add(tracks)
        done += len(chunk)
    links.outcome(learned).announce()
    log.info(census)


def _linked_columns(chunks: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    names: list[str] = []
    times: list[str] | None = None
    for chunk in chunks:
        axes = axes_of(chunk)
        optional = [*(f"{axis}_error" for axis in axes), *features_of(chunk)]
        names = names or axes + [
            n for n in optional if n in chunk and pd.api.types.is_numeric_dtype(chunk[n])
        ]
        times = time_columns(chunk) if times is None else times
        columns = {name: times_in(chunk[name]) for name in times} | {"frame": chunk["frame"].to_numpy()}
        yield pd.DataFrame(numbers(chunk, names), columns=names).assign(**columns)
