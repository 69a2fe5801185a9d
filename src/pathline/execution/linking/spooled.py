"""A table of spots too large to hold, linked from a spool or on the workers that found them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.execution.blocks import spooled
from pathline.execution.kept import KeptRows, Place, Span
from pathline.execution.linking.head_start import HeadStart
from pathline.execution.spool import Spool, joined
from pathline.linking import Schema, Spots, spots_of
from pathline.tables import Columns


class Contents(NamedTuple):
    """What must be known of a block of rows without reading it."""

    starts: np.ndarray  # the rows at which the frame changes, from 0
    frames: np.ndarray  # their frames
    digest: Columns  # rows with every frame number and each axis's extremes: all that the schema depends on

    @classmethod
    def of(cls, columns: Columns) -> "Contents":
        """Describe a block by its columns."""
        frame = columns["frame"]
        starts = np.flatnonzero(np.diff(frame, prepend=frame[:1] - 1))
        rows = starts[np.unique(frame[starts], return_index=True)[1]]
        if len(frame):
            axes = [columns[axis] for axis in "xyz" if axis in columns]
            rows = np.append(rows, [(axis.argmin(), axis.argmax()) for axis in axes])
        return cls(starts, frame[starts], {name: column[rows] for name, column in columns.items()})


class SpooledTable:
    """Numeric columns, with `frame`, taken in a chunk at a time. A column `evidence` goes to the linker."""

    def __init__(self, chunks: Iterable[pd.DataFrame | tuple[Contents, Place]]) -> None:
        """Take in one or more chunks. Each is a table, or rows that are kept already."""
        self.kept, spool, blocks = KeptRows(), Spool(), []
        for chunk in chunks:
            if isinstance(chunk, pd.DataFrame):
                columns = {name: chunk[name].to_numpy() for name in chunk.columns}
                contents, place = Contents.of(columns), spooled(spool, columns)
            else:
                contents, place = chunk
            blocks.append(contents._replace(starts=len(self) + contents.starts))
            self.kept.add(place)
        frames = np.concatenate([block.frames for block in blocks])
        steps = np.diff(frames, prepend=frames[:1] - 1)
        self.in_order, self.frames = bool((steps >= 0).all()), frames[steps != 0]
        self.first = np.append(np.concatenate([block.starts for block in blocks])[steps != 0], len(self))
        self.digest = pd.DataFrame(joined([block.digest for block in blocks]))
        self.head_start: HeadStart | None = None

    def __len__(self) -> int:
        return len(self.kept)

    def span(self, start: int, stop: int) -> Span:
        """Refer to those rows, so that they can be read later or elsewhere."""
        return self.kept.span(start, stop)

    def rows(self, start: int, stop: int) -> pd.DataFrame:
        """Read those rows, as they were given."""
        return pd.DataFrame(self.span(start, stop).read(), copy=False)

    def no_rows(self) -> Columns:
        """Return the columns with their types, and no rows."""
        return {name: self.digest[name].to_numpy()[:0] for name in self.digest.columns}

    def column(self, name: str, rows: slice) -> np.ndarray:
        """Read one column of those rows."""
        return self.span(rows.start, rows.stop).read(name)[name]


@dataclass(frozen=True)
class SpooledSpots:
    """A spooled table as the linker reads it."""

    table: SpooledTable
    schema: Schema

    @property
    def first(self) -> np.ndarray:
        return self.table.first

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: slice) -> Spots:
        table = self.table.rows(rows.start, rows.stop)
        return spots_of(table, self.schema, table["evidence"].to_numpy() if "evidence" in table else None)[0]
