"""Smoothing a table too large to hold.

Its rows come in time order, but each track is smoothed whole. So they are sorted on disk into groups of
tracks, and the estimates are sorted back.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.execution.blocks import map_blocks
from pathline.execution.spool import Buckets, Spool
from pathline.feedback import progress
from pathline.linking import Smoothing, spots_of
from pathline.linking.kinematics import (
    Estimates,
    estimates_of,
    gap_rows,
    table_with_kinematics,
    timed_as_linked,
    unfilled,
)
from pathline.tables import Columns, Totals, axes_of, concatenated, numbers, time_columns
from pathline.threads import thread_map

GROUP_ROWS = 50_000  # about; smoothing takes some 1 kB for each
MEDIAN_ROWS = 1_000_000  # of a longer table, an even thinning gives the typical error


def with_kinematics(chunks: Iterable[pd.DataFrame], smoothing: Smoothing) -> Iterator[pd.DataFrame]:
    """Add smoothed columns to chunks of tracks, or rows for the gaps, or both or neither.

    If there are several, their columns are plain numbers and their `attrs` are the same.
    """
    if not (smoothing.smooth or smoothing.fill_gaps):
        yield from chunks
        return
    chunks = iter(chunks)
    first, *second = islice(chunks, 2)
    if not second:
        yield table_with_kinematics(first, *spots_of(first, smoothing.schema), smoothing)
        return
    spool, bounds = Spool(), [0]
    for chunk in chain([first], second, chunks):
        spool.append({name: chunk[name].to_numpy() for name in chunk.columns})
        bounds.append(len(spool))

    def again() -> Iterator[pd.DataFrame]:
        for start, stop in pairwise(bounds):
            tracks = pd.DataFrame(spool.read(start, stop), copy=False)
            tracks.attrs = first.attrs
            yield tracks

    yield from chunks_with_kinematics(again, smoothing)


def chunks_with_kinematics(
    chunks: Callable[[], Iterable[pd.DataFrame]], smoothing: Smoothing
) -> Iterator[pd.DataFrame]:
    """Smooth or fill chunks that can be read twice. They may have any columns, and be in any order."""
    smooth, fill_gaps = smoothing.smooth, smoothing.fill_gaps
    if not (smooth or fill_gaps):
        yield from chunks()
        return
    survey = _Survey(chunks())
    smoothed, gaps = _estimated(survey, smoothing)
    for tracks in chunks():
        if smooth:
            tracks = tracks.assign(**(next(smoothed) if len(tracks) else _no_estimates(tracks, smoothing)))
        if fill_gaps:
            tracks = unfilled(tracks) if len(gaps) else tracks.assign(filled=False)
        if len(tracks):
            like = tracks.iloc[:1].copy()
        yield tracks
    for start in range(0, len(gaps) * fill_gaps, GROUP_ROWS):
        filled = gap_rows(gaps.read(start, min(start + GROUP_ROWS, len(gaps))), like, survey.seen, smooth)
        filled = pd.concat([like, filled], ignore_index=True).iloc[1:]  # in its columns and their types
        filled.attrs = like.attrs
        yield filled


class _Survey:
    """A first look at the chunks: what smoothing needs of them, and what it needs of the whole."""

    def __init__(self, chunks: Iterable[pd.DataFrame]) -> None:
        self._spool, self.bounds, lengths, seen = Spool(), [0], Totals(), []
        for chunk in chunks:
            axes = axes_of(chunk)
            names = [*axes, *(f"{axis}_error" for axis in axes if f"{axis}_error" in chunk)]
            columns = {name: chunk[name].to_numpy(np.int64) for name in ("frame", "particle")}
            self._spool.append(columns | dict(zip(names, numbers(chunk, names).T, strict=True)))
            self.bounds.append(len(self._spool))
            lengths.add(columns["particle"], 1)
            seen.append(chunk[["frame", *axes, *time_columns(chunk)]].drop_duplicates("frame"))
        self.seen = concatenated(seen).drop_duplicates("frame").sort_values("frame")  # a row from each frame
        rows = lengths.sums.astype(np.int64)
        self._group = (np.cumsum(rows) - rows) // GROUP_ROWS  # each particle's

    def groups(self) -> Buckets:
        """Sort the rows into groups of whole tracks, in the order of their numbers. `row` is the table's."""
        groups = Buckets()
        for start, stop in pairwise(self.bounds):
            columns = self._spool.read(start, stop)
            groups.add(columns | {"row": np.arange(start, stop)}, self._group[columns["particle"]])
        return groups

    def typical_errors(self, axes: Iterable[str]) -> np.ndarray:
        """Return each axis's median standard error, or NaN."""
        every, known = 1 + len(self._spool) // MEDIAN_ROWS, {axis: [np.empty(0)] for axis in axes}
        for start, stop in pairwise(self.bounds):
            columns = self._spool.read(start, stop)
            for axis, parts in known.items():
                errors = columns.get(f"{axis}_error", np.empty(0))
                parts.append(errors[np.isfinite(errors) & (errors > 0)][::every].copy())
        return np.array([pd.Series(np.concatenate(parts)).median() for parts in known.values()])


class _Smoother(NamedTuple):
    """Smooths a group of tracks as it would be smoothed in the whole table."""

    smoothing: Smoothing
    frames: np.ndarray
    clock: np.ndarray | None  # at those frames
    typical: np.ndarray

    def estimates(self, group: Columns) -> Estimates:
        tracks = pd.DataFrame(group, copy=False)
        spots, rows = spots_of(tracks, self.smoothing.schema)
        if self.clock is not None:
            spots = replace(spots, clock=self.clock[np.searchsorted(self.frames, group["frame"][rows])])
        estimates = estimates_of(tracks, spots, rows, self.smoothing, self.typical)
        return estimates._replace(rows=estimates.rows | {"row": group["row"]})


def _estimated(survey: _Survey, smoothing: Smoothing) -> tuple[Iterator[Columns], Spool]:
    """Return the smoothed columns of each chunk that has rows, and the estimates for the gaps."""
    schema = smoothing.schema
    clock = timed_as_linked(spots_of(survey.seen, schema)[0], smoothing).clock
    frames, typical = survey.seen["frame"].to_numpy(), survey.typical_errors(schema.axes)
    smoother, chunks, gaps = _Smoother(smoothing, frames, clock, typical), Buckets(), Spool()
    groups = -(-survey.bounds[-1] // GROUP_ROWS)
    for estimates in progress(
        map_blocks(smoother.estimates, survey.groups(), thread_map), "Smoothing", groups
    ):
        gaps.append(estimates.gaps)
        if smoothing.smooth:
            chunks.add(estimates.rows, np.searchsorted(survey.bounds, estimates.rows["row"], "right"))
    return map(_in_order, chunks), gaps


def _in_order(columns: Columns) -> Columns:
    order = np.argsort(columns.pop("row"))
    return {name: column[order] for name, column in columns.items()}


def _no_estimates(tracks: pd.DataFrame, smoothing: Smoothing) -> Columns:
    return estimates_of(tracks, *spots_of(tracks, smoothing.schema), smoothing).rows
