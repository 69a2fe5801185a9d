"""Reads a table of tracks that may be too large to hold, and gives it out in groups of whole tracks."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pathline.analysis.digest import UNSEEN, ColumnRange, digest_of
from pathline.analysis.quality import confidence_of
from pathline.analysis.rows import check_tracks, measured, of_one_movie
from pathline.analysis.sums import TrackGroup
from pathline.analysis.times import elapsed_frames
from pathline.analysis.velocity import smoothed_columns
from pathline.errors import PathlineError
from pathline.execution.spool import Buckets, Columns, Spool
from pathline.execution.tracks.ids import hashed, id_numbers
from pathline.feedback import progress
from pathline.formats.tables import TRACKS, TableSource, read_chunks, read_table
from pathline.formats.tables.columns.record import gathered_warnings
from pathline.formats.tables.sources import has_pieces
from pathline.tables import axes_of, concatenated, run_record

LARGE = 16 * 2**20  # bytes of a file that is not held
GROUP_ROWS = 100_000  # about; measuring takes some 1 kB for each
MOST_COLUMNS = 60  # that are described


class GroupedTracks:
    """A table of tracks that was looked over once, without the rows that only fill gaps.

    `digest` has rows with each frame's number and times and each axis's extremes, and the table's `attrs`.
    """

    def __init__(self, source: TableSource, attrs: Mapping[str, Any] | None = None) -> None:
        """Set up the table. The `attrs` are for a file that cannot hold its own."""
        path = Path(source) if isinstance(source, str | Path) else None
        is_large = path and path.is_file() and path.stat().st_size > LARGE and has_pieces(path)
        self._path, self._whole = (
            path,
            None if is_large else measured(check_tracks(read_table(source, TRACKS), source)),
        )
        self._spool, self._bounds, self._buckets = Spool(), [0], Buckets()
        self.ranges, counts, digests, kinds = dict[Any, ColumnRange](), [], [], dict[str, type]()
        chunks = map(measured, read_chunks(source, TRACKS)) if self._whole is None else [self._whole]
        warnings: list[str] = []
        for chunk in of_one_movie(progress(chunks, "Reading"), source):
            warnings += run_record(chunk).get("warnings", ())
            for place, (name, column) in enumerate(chunk.items()):
                if place < MOST_COLUMNS or name == "confidence":
                    self.ranges[name] = ColumnRange.of(column).plus(self.ranges.get(name, UNSEEN))
            counts.append(chunk.groupby("frame").size())
            if is_large:
                digests.append(digest_of(chunk))
                self._spool.append(_as_numbers(chunk, kinds := kinds or _kinds_of(chunk)))
                self._bounds.append(len(self._spool))
        self.column_count = chunk.shape[1]
        self.spots_per_frame = pd.concat(counts).groupby(level=0).sum()
        self.digest = digest_of(concatenated(digests)) if is_large else chunk.copy(deep=False)
        record = (
            {"pathline": {**run_record(chunk), "warnings": gathered_warnings(warnings)}} if warnings else {}
        )
        self.digest.attrs = chunk.attrs | record | dict(attrs or {})
        self.group_count = 1 + len(self._spool) // GROUP_ROWS
        optional = [name for name in ("confidence", "speed", *smoothed_columns(chunk)) if name in kinds]
        measurable = ["frame", "particle", *axes_of(chunk), *optional]
        for start, stop in pairwise(self._bounds):
            rows = self._spool.read(start, stop, measurable)
            keys = np.where(rows["particle"] < 0, np.arange(start, stop), rows["particle"])
            self._buckets.add(rows, hashed(keys) % self.group_count)

    def __len__(self) -> int:
        return int(self.spots_per_frame.sum())

    def has_confidence(self) -> bool:
        """Say whether it has a column of that name that holds probabilities."""
        return (
            confidence_of(pd.DataFrame({"confidence": self.ranges.get("confidence", UNSEEN)[1:]})) is not None
        )

    def groups(self) -> Iterator[TrackGroup]:
        """Yield one or more fair samples of tracks, with their places, confidences and smoothed values."""
        if self._whole is not None or not len(self):
            tracks = self.digest.assign(particle=0) if self._whole is None else self._whole
            yield TrackGroup(tracks, elapsed_frames(tracks))
            return
        elapsed = pd.Series(elapsed_frames(self.digest)).groupby(self.digest["frame"].to_numpy()).first()
        for rows in self._buckets:
            tracks = pd.DataFrame(rows, copy=False)
            if (twice := tracks.duplicated(["particle", "frame"]) & (tracks["particle"] >= 0)).any():
                raise PathlineError(
                    f"{self._path} has a particle twice in frame {tracks['frame'][twice].iloc[0]}; "
                    "give each track its own id."
                )
            yield TrackGroup(tracks, elapsed.loc[rows["frame"]].to_numpy())

    def in_frames(self, frames: Iterable[int]) -> pd.DataFrame:
        """Return their rows. Those of a large file have only the columns of numbers."""
        wanted = list(frames)
        spooled = (pd.DataFrame(self._spool.read(*bounds), copy=False) for bounds in pairwise(self._bounds))
        chunks = spooled if self._whole is None else [self._whole]
        rows = concatenated(chunk[chunk["frame"].isin(wanted)] for chunk in chunks)
        rows.attrs = self.digest.attrs
        return rows


def _kinds_of(chunk: pd.DataFrame) -> dict[str, type]:
    """Choose the columns to set aside. Another chunk may lack some values, so numbers are floats."""
    kinds = {name: kind.kind for name, kind in chunk.dtypes.items() if isinstance(name, str) and name}
    numbers = {name: bool if kind == "b" else float for name, kind in kinds.items() if kind in "biuf"}
    return numbers | ({"confidence": float} if "confidence" in kinds else {})


def _as_numbers(chunk: pd.DataFrame, kinds: dict[str, type]) -> Columns:
    columns = {
        name: pd.to_numeric(chunk[name], errors="coerce").to_numpy(float, na_value=np.nan) for name in kinds
    }
    columns |= {name: columns[name] == 1 for name, kind in kinds.items() if kind is bool}
    return columns | {"frame": chunk["frame"].to_numpy(), "particle": id_numbers(chunk["particle"])}
