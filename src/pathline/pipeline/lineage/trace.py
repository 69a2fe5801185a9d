"""Divisions and merges, added to a table of tracks."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pathline.assignment.chains import chain_numbers
from pathline.assignment.lineages import (
    CONFIDENCES,
    LINEAGE_COLUMNS,
    RELATIONS,
    Branches,
    along_tracks,
    relations_of,
)
from pathline.feedback import log
from pathline.linking.lineage import DIVISION, LINK, MERGE, Branching, Graph, suspicion, trace
from pathline.pipeline.lineage.objects import Linked, Masks, linked_of
from pathline.tables import concatenated

__all__ = ["Branching", "Tracer", "lineage_summary", "with_filled_lineage", "with_lineage", "without_lineage"]

SUSPICION_ROWS = 20_000  # that the suggestion of --divisions or --merges rests on
AS_STRONG = 0.75  # of the stronger suggestion, for the other to be made too
DOUBTFUL = 0.9  # probability
MOST_DOUBTFUL = 0.5  # share of the events; with more, there is a warning


def with_lineage(
    tracks: pd.DataFrame,
    branching: Branching,
    *,
    max_step: float | None = None,
    masks: Masks | None = None,
    shape: tuple[int, ...] | None = None,
) -> pd.DataFrame:
    """The same rows, with tracks that end where they divide or merge, and the columns that relate them.

    `shape` is a frame's, if the objects are from a movie.
    """
    linked = linked_of(tracks, shape=shape)
    objects = linked.objects
    if masks is not None:
        objects = objects._replace(
            overlap=masks.overlap, mass=tracks["area"].to_numpy(float), clipped=masks.clipped()
        )
    graph = trace(objects, linked.graph, branching, (max_step or np.inf) * linked.stride)
    columns = _columns(graph, linked.rows, branching)
    result = tracks.drop(columns=[c for c in LINEAGE_COLUMNS if c in tracks and c not in columns]).assign(
        **columns
    )
    learned = tracks.attrs.get("pathline", {}) | _settings(linked._replace(objects=objects), graph, branching)
    result.attrs = tracks.attrs | {"pathline": learned}
    return result


def without_lineage(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the lineage that came with spots. It is of other tracks, which corrections cannot know."""
    return table.drop(columns=list(LINEAGE_COLUMNS), errors="ignore")


def _columns(graph: Graph, rows: np.ndarray, branching: Branching) -> dict[str, np.ndarray]:
    links, *events = (graph.take(graph.kind == kind) for kind in (LINK, DIVISION, MERGE))
    particle, confidence = np.empty(len(rows), np.int64), np.full(len(rows), np.nan)
    particle[rows] = chain_numbers(np.column_stack(links[:2]), len(rows))
    confidence[rows[links.target]] = links.probability
    branches = Branches(*(rows[np.column_stack(edges[:2])] for edges in events))
    relations, columns = relations_of(particle, branches), {"particle": particle, "confidence": confidence}
    for k, own in enumerate((branches.divided[:, 1], branches.merged[:, 0])):
        if branching[k]:
            columns[RELATIONS[k]] = relations[RELATIONS[k]]
            columns[CONFIDENCES[k]] = along_tracks(particle, own, events[k].probability, np.nan)
    return columns


def _settings(linked: Linked, graph: Graph, branching: Branching) -> dict[str, Any]:
    """For each kind of event: its count, rate for each object and frame, distance, and ratio of masses."""
    (time, at, _, mass, *_), settings = linked.objects, {}
    for name, wanted, edges in zip(Branching._fields, branching, (graph, graph.reversed()), strict=True):
        edges = edges.take(edges.kind == DIVISION)
        count = len(np.unique(edges.source))
        if wanted:
            exposure = np.count_nonzero(time < time.max(initial=0)) * linked.stride
            settings[name] = {
                "count": count,
                "doubtful": len(np.unique(edges.source[edges.probability < DOUBTFUL])),
                "rate": count / max(exposure, 1),
                "distance": _median(np.linalg.norm(at[edges.target] - at[edges.source], axis=1)),
                "share": None if mass is None else _median(mass[edges.target] / mass[edges.source]),
                "share_of": linked.mass or "area",
                "appearance": linked.features,
            }
    return settings


def _median(values: np.ndarray) -> float | None:
    return float(np.median(values)) if len(values) else None


def with_filled_lineage(tracks: pd.DataFrame) -> pd.DataFrame:
    """The table with the lineage's columns carried into the rows that fill gaps."""
    names = [name for pair in zip(RELATIONS, CONFIDENCES, strict=True) if pair[1] in tracks for name in pair]
    if not names or "filled" not in tracks:
        return tracks
    along = tracks.groupby("particle")[names].transform("first")
    return tracks.assign(**{n: along[n].astype(np.int64 if n in RELATIONS else float) for n in names})


def lineage_summary(
    tracks: pd.DataFrame, branching: Branching, corrections: str | Path | None = None, suggest: bool = True
) -> list[str]:
    """Lines on what was found, and on the flags that the data seems to call for. Warnings are logged."""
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
    """The flags that the tracks seem to call for, from a run of frames in the middle of the table."""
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


@dataclass
class Tracer:
    """`with_lineage` for a table that comes in chunks, and afterwards its summary."""

    branching: Branching
    corrections: str | Path | None = None
    max_step: float | None = None
    _seen: list[pd.DataFrame] = field(default_factory=list)

    def traced(
        self, chunks: Iterable[pd.DataFrame], shape: tuple[int, ...] | None = None
    ) -> Iterator[pd.DataFrame]:
        """There is at least one chunk. With no branching they pass straight through."""
        if any(self.branching):
            whole = concatenated(chunks)
            chunks = [with_lineage(whole, self.branching, max_step=self.max_step, shape=shape)]
        for chunk in chunks:
            if sum(map(len, self._seen)) < SUSPICION_ROWS:
                self._seen.append(chunk)
            yield chunk

    def announce(self, suggest: bool = True) -> None:
        """Log the summary."""
        for line in lineage_summary(concatenated(self._seen), self.branching, self.corrections, suggest):
            log.info(line)

    def announced(self, chunks: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        """`traced`, with the summary at the end."""
        yield from self.traced(chunks)
        self.announce()
