"""A table of spots too large to hold, linked from a spool or on the workers that found them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.times import time_columns, times_in
from pathline.execution.blocks import spooled
from pathline.execution.kept import KeptRows, Place, Span
from pathline.execution.spool import Columns, Spool, joined
from pathline.feedback import log, progress
from pathline.formats.corrections import named_frames, read_corrections
from pathline.formats.tables import read_chunks
from pathline.linking import NO_EVENTS, Constraints, Model, Spots, window_rows
from pathline.pipeline.linking.census import Census
from pathline.pipeline.linking.fragments import LinkedFragments, LinkedRows, Linker, Summer
from pathline.pipeline.linking.head_start import HeadStart
from pathline.pipeline.linking.long_kinematics import chunks_with_kinematics
from pathline.pipeline.linking.model import LinkOptions, terms_for
from pathline.pipeline.linking.outcome import Outcome, outcome_of
from pathline.pipeline.linking.pieces import under_model
from pathline.pipeline.linking.spots import Schema, features_of, numbers, spots_of
from pathline.tables import axes_of, concatenated

# Corrections are sought in all of a table up to so many rows. In a longer one they are sought in the frames
# that they name, and so many others show the width of the scene.
SEARCHED_ROWS, SAMPLED_FRAMES = 100_000, 30


class Contents(NamedTuple):
    """What must be known of a block of rows without reading it."""

    starts: np.ndarray  # the rows at which the frame changes, from 0
    frames: np.ndarray  # their frames
    digest: Columns  # rows with every frame number and each axis's extremes: all that the schema depends on

    @classmethod
    def of(cls, columns: Columns) -> "Contents":
        """From its columns."""
        frame = columns["frame"]
        starts = np.flatnonzero(np.diff(frame, prepend=frame[:1] - 1))
        rows = starts[np.unique(frame[starts], return_index=True)[1]]
        if len(frame):
            axes = [columns[axis] for axis in "xyz" if axis in columns]
            rows = np.append(rows, [(axis.argmin(), axis.argmax()) for axis in axes])
        return cls(starts, frame[starts], {name: column[rows] for name, column in columns.items()})


@dataclass(frozen=True)
class LinkedSpool:
    """The links of a `SpooledTable`."""

    outcome: Outcome
    corrected: np.ndarray  # the rows that the corrections name
    fragments: LinkedFragments

    def chunks(self) -> Iterator[LinkedRows]:
        """All the rows in order, in one run at least. It may be called again."""
        return (core.read() for core in self.fragments.cores())


class SpooledTable:
    """Numeric columns, with `frame`, taken in a chunk at a time. A column `evidence` goes to the linker."""

    def __init__(self, chunks: Iterable[pd.DataFrame | tuple[Contents, Place]]) -> None:
        """A chunk is a table, or rows that are kept already. There is at least one."""
        self._rows, self._schema, spool, blocks = KeptRows(), Schema((), (), 1), Spool(), []
        for chunk in chunks:
            if isinstance(chunk, pd.DataFrame):
                columns = {name: chunk[name].to_numpy() for name in chunk.columns}
                contents, place = Contents.of(columns), spooled(spool, columns)
            else:
                contents, place = chunk
            blocks.append(contents._replace(starts=len(self) + contents.starts))
            self._rows.add(place)
        frames = np.concatenate([block.frames for block in blocks])
        steps = np.diff(frames, prepend=frames[:1] - 1)
        self.in_order, self.frames = bool((steps >= 0).all()), frames[steps != 0]
        self.first = np.append(np.concatenate([block.starts for block in blocks])[steps != 0], len(self))
        self._digest = pd.DataFrame(joined([block.digest for block in blocks]))
        self.head_start: HeadStart | None = None

    @staticmethod
    def learn_ahead(windows: list["SpooledTable"], share: float, options: LinkOptions) -> HeadStart | None:
        """The `head_start` for a table that is yet to come, from two windows that are that share of it."""
        if options.model is not None or not all(map(len, windows)):
            return None
        spans = [window.span(0, window_rows(window.first)) for window in windows]
        digest = concatenated(window._digest for window in windows)
        return HeadStart.on(spans, digest, round(sum(map(len, windows)) / share), options)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, rows: slice) -> Spots:
        table = self.rows(rows.start, rows.stop)
        return spots_of(table, self._schema, table["evidence"].to_numpy() if "evidence" in table else None)[0]

    def span(self, start: int, stop: int) -> Span:
        """Those rows, to be read later or elsewhere."""
        return self._rows.span(start, stop)

    def rows(self, start: int, stop: int) -> pd.DataFrame:
        """Those rows, as they were given."""
        return pd.DataFrame(self.span(start, stop).read(), copy=False)

    def no_rows(self) -> Columns:
        """The columns, with their types."""
        return {name: self._digest[name].to_numpy()[:0] for name in self._digest.columns}

    def column(self, name: str, rows: slice) -> np.ndarray:
        """One column of those rows."""
        return self.span(rows.start, rows.stop).read(name)[name]

    def linked(self, options: LinkOptions, summer: Summer | None = None) -> LinkedSpool:
        """Link rows that are in time order."""
        constraints = None if options.corrections is None else self._constraints(options.corrections)
        given, self._schema, limits = terms_for(
            self._digest, options.model, options.max_step, options.max_gap
        )
        linker = Linker(len(self), self._schema, limits, constraints, summer)

        def link_all(model: Model | None) -> LinkedFragments:
            return LinkedFragments(self._rows, self.first, linker._replace(model=model))

        lesson = self.head_start and self.head_start.lesson_for(self._schema, limits, len(self))
        model, links = under_model(self, self._schema, given, limits, link_all, lesson)
        outcome = outcome_of(model, links.coverage, NO_EVENTS.joined(*links.events))
        return LinkedSpool(outcome, linker.corrected(), links)

    def _constraints(self, corrections: str | Path) -> Constraints:
        wanted = np.isin(self.frames, named_frames(corrections))
        wanted[:: 1 if len(self) <= SEARCHED_ROWS else 1 + len(wanted) // SAMPLED_FRAMES] = True
        edges = np.flatnonzero(np.diff(wanted, prepend=False, append=False))
        runs = self.first[edges].reshape(-1, 2).tolist() or [[0, 0]]
        table = pd.DataFrame(joined([self.span(*run).read() for run in runs]), copy=False)
        rows = np.concatenate([np.arange(*run) for run in runs])
        return Constraints(*(rows[pairs] for pairs in read_corrections(corrections, table)))


def link_file(path: Path, options: LinkOptions, smooth: bool, fill_gaps: bool) -> Iterator[pd.DataFrame]:
    """`link`, a chunk at a time. The file is read for its positions, and again to pass its rows on."""
    verdicts, outcome = _verdicts(
        SpooledTable(_linked_columns(progress(read_chunks(path), "Reading"))), options
    )

    def chunks() -> Iterator[pd.DataFrame]:
        done = 0
        for chunk in read_chunks(path):
            yield chunk.assign(**verdicts.read(done, done := done + len(chunk)))

    census = Census()
    for tracks in chunks_with_kinematics(chunks, outcome, smooth, fill_gaps):
        yield tracks
        census.add(tracks[~tracks["filled"]] if fill_gaps else tracks)
    outcome.announce()
    log.info(census)


def _verdicts(table: SpooledTable, options: LinkOptions) -> tuple[Spool, Outcome]:
    """Each row's particle and confidence. Rows out of time order are sorted in memory."""
    order = None
    if not table.in_order:
        order = np.argsort(table.column("frame", slice(0, len(table))), kind="stable")
        table = SpooledTable([table.rows(0, len(table)).iloc[order]])
    linked, verdicts = table.linked(options), Spool()
    for rows in linked.chunks():
        verdicts.append({"particle": rows.particle, "confidence": rows.confidence})
    if order is not None:
        unsorted = {name: column[np.argsort(order)] for name, column in verdicts.read(0, len(table)).items()}
        verdicts = Spool()
        verdicts.append(unsorted)
    return verdicts, linked.outcome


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
