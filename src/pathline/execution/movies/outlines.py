"""Keeps the objects' outlines as runs of pixels on disk, so that no frame has to be segmented twice."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pathline.detection.protocol import Regions
from pathline.execution.spool import Spool
from pathline.tables import Columns

OUTLINE = "outline_index"  # the column that gives each object's place among its frame's outlines


def runs_of(regions: Regions, frame: int) -> Columns:
    """Encode a frame's outlines as runs of consecutive pixels."""
    order = np.argsort(regions.at, kind="stable")
    at, region = np.asarray(regions.at, np.int64)[order], np.asarray(regions.region, np.int32)[order]
    starts = np.flatnonzero((np.diff(at, prepend=-2) != 1) | (np.diff(region, prepend=-1) != 0))
    lengths = np.diff(starts, append=len(at)).astype(np.int32)
    return {
        "frame": np.full(len(starts), frame),
        "region": region[starts],
        "at": at[starts],
        "length": lengths,
    }


class KeptOutlines:
    """The outlines of a movie's frames, which may come in any order."""

    def __init__(self) -> None:
        self._spool, self._bounds = Spool(), dict[int, tuple[int, int]]()

    def add(self, runs: Columns) -> None:
        """Take in the runs of some whole frames."""
        frames, starts, counts = np.unique(runs["frame"], return_index=True, return_counts=True)
        for frame, start, count in zip(frames.tolist(), len(self._spool) + starts, counts, strict=True):
            self._bounds[frame] = int(start), int(start + count)
        self._spool.append({name: runs[name] for name in ("region", "at", "length")})

    def of_rows(self, table: pd.DataFrame, frames: Sequence[int]) -> Iterator[Regions]:
        """Yield each frame's regions, labelled with their rows in the table. An `OUTLINE` under 0 is none."""
        rows, index = table.groupby("frame").indices, table[OUTLINE].to_numpy()
        for frame in frames:
            own = rows.get(frame, np.empty(0, int))
            own = own[index[own] >= 0]
            if frame not in self._bounds:
                yield Regions(np.empty(0, int), np.empty(0, int), own)
                continue
            runs = self._spool.read(*self._bounds[frame])
            ends = np.cumsum(runs["length"])
            at = np.arange(ends[-1]) + np.repeat(runs["at"] - ends + runs["length"], runs["length"])
            count = 1 + max(runs["region"].max(), index[own].max(initial=0))
            every = Regions(at, np.repeat(runs["region"], runs["length"]), np.arange(count))
            yield every.take(index[own])._replace(labels=own)
