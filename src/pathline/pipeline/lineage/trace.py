"""Divisions and merges, added to a table of tracks."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pathline.assignment.lineages import CONFIDENCES, LINEAGE_COLUMNS, RELATIONS
from pathline.execution.spool import Shelf
from pathline.feedback import log
from pathline.linking.lineage import Branching, suspicion
from pathline.pipeline.lineage.objects import Masks, linked_of
from pathline.pipeline.lineage.windows import Lineage, Terms
from pathline.tables import concatenated

__all__ = ["Branching", "Tracer", "lineage_summary", "with_filled_lineage", "with_lineage", "without_lineage"]

SUSPICION_ROWS = 20_000  # that the suggestion of --divisions or --merges rests on
AS_STRONG = 0.75  # of the stronger suggestion, for the other to be made too
MOST_DOUBTFUL = 0.5  # share of the events; with more, there is a warning


def with_lineage(
    tracks: pd.DataFrame,
    branching: Branching,
    *,
    max_step: float | None = None,
    masks: Masks | None = None,
    shape: tuple[int, ...] | None = None,
) -> pd.DataFrame:
    """End the tracks where they divide or merge, and add the columns that relate them.

    `shape` is a frame's, if the objects are from a movie.
    """
    frames = tracks["frame"].to_numpy()
    order, counts = np.argsort(frames, kind="stable"), np.unique(frames, return_counts=True)[1]
    terms = Terms(branching, max_step, shape, masks)
    lineage, places = Lineage(lambda a, b: tracks.iloc[order[a:b]], counts, terms), np.argsort(order)
    return lineage.written(tracks, {name: own[places] for name, own in lineage.rows(0, len(order)).items()})


def chunks_with_lineage(
    chunks: Iterable[pd.DataFrame], branching: Branching, max_step: float | None
) -> Iterator[pd.DataFrame]:
    """Do `with_lineage` for one or more chunks. They wait on disk, unless they are out of frame order."""
    shelf = Shelf(chunks)
    runs, last = [], np.iinfo(np.int64).min
    for chunk in shelf:
        frames = chunk["frame"].to_numpy(np.int64)
        if (frames < np.append(last, frames[:-1])).any():
            yield with_lineage(concatenated(shelf), branching, max_step=max_step)
            return
        runs.append(pd.Series(frames).value_counts())
        last = frames.max(initial=last)
    counts = pd.concat(runs).groupby(level=0).sum().to_numpy()
    lineage, done = Lineage(shelf.rows, counts, Terms(branching, max_step)), 0
    for chunk in shelf:
        yield lineage.written(chunk, lineage.rows(done, done := done + len(chunk)))


def without_lineage(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the lineage that came with spots. It is of other tracks, which corrections cannot know."""
    return table.drop(columns=list(LINEAGE_COLUMNS), errors="ignore")


def with_filled_lineage(tracks: pd.DataFrame) -> pd.DataFrame:
    """Carry the lineage's columns into the rows that fill gaps."""
    names = [name for pair in zip(RELATIONS, CONFIDENCES, strict=True) if pair[1] in tracks for name in pair]
    if not names or "filled" not in tracks:
        return tracks
    along = tracks.groupby("particle")[names].transform("first")
    return tracks.assign(**{n: along[n].astype(np.int64 if n in RELATIONS else float) for n in names})


def lineage_summary(
    tracks: pd.DataFrame, branching: Branching, corrections: str | Path | None = None, suggest: bool = True
) -> list[str]:
    """Say what was found, and which flags the data seems to call for. Warnings are logged."""
    lines, settings = [], tracks.attrs.get("pathline", {})
    for name, wanted, relation in zip(Branching._fields, branching, RELATIONS, strict=True):
        if wanted and name in settings:
            lines.append(_described(name, settings[name]))
        if relation in tracks and not wanted and corrections is None:
            log.warning(
                f"The column `{relation}` came with the input, and does not refer to the new particle "
                f"numbers; add --{name} to find it anew."
            )
    suggest = suggest and not any(branching) and log.isEnabledFor(logging.INFO)  # it takes time
    return lines + (suggestions(tracks) if suggest else [])


def _described(name: str, found: dict[str, Any]) -> str:
    if not found["count"]:
        return f"{name.capitalize()}: none found."
    if found["doubtful"] > MOST_DOUBTFUL * found["count"]:
        log.warning(
            f"Most of the {name} are doubtful: chance would explain them almost as well. Look at them with "
            "`pathline review`. A shorter time between frames, or a column such as area, would settle them."
        )
    part, whole = ("A daughter", "its mother") if name == "divisions" else ("A part", "the whole")
    share = f", with {found['share']:.0%} of the {found['share_of']}" if found["share"] else ""
    used = f" Also used: {', '.join(found['appearance'])}." if found["appearance"] else ""
    return (
        f"{name.capitalize()}: {found['count']:,} ({found['doubtful']:,} doubtful), {found['rate']:.2%} "
        f"of the objects in each frame. {part} is {found['distance']:.3g} from {whole}{share}.{used}"
    )


def suggestions(tracks: pd.DataFrame) -> list[str]:
    """Suggest the flags that the tracks seem to call for, from a run of frames in the middle."""
    frames = tracks["frame"].to_numpy()
    if len(frames) > SUSPICION_ROWS:
        ends = [(len(frames) - SUSPICION_ROWS) // 2, (len(frames) + SUSPICION_ROWS) // 2]
        low, high = np.partition(frames, ends)[ends]
        tracks = tracks[(frames >= low) & (frames <= high)]
    if "filled" in tracks:
        tracks = tracks[~tracks["filled"].eq(True)]
    objects, graph, *_ = linked_of(tracks, appearance=False)
    words = ("start", "divided", "divisions"), ("end", "merged", "merges")
    shares = [suspicion(objects, edges) for edges in (graph, graph.reversed())]
    return [
        f"Many tracks {event} beside another, as if objects {verb}. If they do, add --{flag}."
        for (event, verb, flag), share in zip(words, shares, strict=True)
        if share > AS_STRONG * max(shares)
    ]


def summarised(
    chunks: Iterable[pd.DataFrame], branching: Branching, corrections: str | Path | None
) -> Iterator[pd.DataFrame]:
    """Pass on one or more chunks, and then log the `lineage_summary` of the first ones."""
    seen = list[pd.DataFrame]()
    for chunk in chunks:
        if sum(map(len, seen)) < SUSPICION_ROWS:
            seen.append(chunk)
        yield chunk
    for line in lineage_summary(concatenated(seen), branching, corrections):
        log.info(line)


@dataclass
class Tracer:
    """The options for tracing a table that comes in chunks."""

    branching: Branching
    corrections: str | Path | None = None
    max_step: float | None = None

    def announced(self, chunks: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        """Trace one or more chunks, or with no branching pass them on, and then log the summary."""
        if any(self.branching):
            chunks = chunks_with_lineage(chunks, self.branching, self.max_step)
        yield from summarised(chunks, self.branching, self.corrections)
