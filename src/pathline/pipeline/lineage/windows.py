"""Traces a table in overlapping windows of time, so that memory does not grow with its length.

Each window learns its own model, and decides the edges that end in its core. The cuts depend on the table's
frames alone, so a table that is held and one that is streamed get the same lineage.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pathline.assignment.chains import roots
from pathline.assignment.lineages import CONFIDENCES, LINEAGE_COLUMNS, RELATIONS
from pathline.execution.spool import Spool, joined
from pathline.linking import LONGEST_GAP
from pathline.linking.lineage import DIVISION, LINK, MERGE, Branching, Graph, trace
from pathline.pipeline.lineage.objects import Linked, Masks, linked_of
from pathline.tables import Columns
from pathline.threads import thread_map

CORE_ROWS = 100_000  # about; several times what a model is learned from, so that learning costs little
LEAST_MARGIN = 4  # frames to either side of a core, which give its first and last objects their velocities
CORE_PER_MARGIN = 6  # a core is this many margins long, or the margins grow
DOUBTFUL = 0.9  # probability


class Terms(NamedTuple):
    """What is asked for, and what is known beside the table."""

    branching: Branching
    max_step: float | None = None
    shape: tuple[int, ...] | None = None  # a frame's, if the objects are from a movie
    masks: Masks | None = None


class _Window(NamedTuple):
    """Some frames, traced."""

    offset: int  # its first row in the table
    core: slice  # among its own rows
    linked: Linked
    graph: Graph  # the edges that end in the core


class Lineage:
    """The tracks of a table, and how they are related. It holds one byte a row, and the events."""

    def __init__(self, read: Callable[[int, int], pd.DataFrame], counts: np.ndarray, terms: Terms) -> None:
        """Trace the rows that `read` gives in order of frame. `counts` has the rows in each frame."""
        first = np.append(0, np.cumsum(counts))
        self._branching, self._rows, self._tracks = terms.branching, Spool(), 0
        self._continued = np.zeros(first[-1], bool)
        events = []
        for window in thread_map(partial(_traced, read, first, terms), pairwise(_cuts(first))):
            events.append(self._add(window))
        self._events = [joined(kind) for kind in zip(*events, strict=True)]
        self._settings = {
            name: _settings(found, window.linked, int(first[-2:][0]))
            for name, wanted, found in zip(Branching._fields, terms.branching, self._events, strict=True)
            if wanted
        }

    def _add(self, window: _Window) -> list[Columns]:
        """Number the core's tracks, and return its divisions and its merges."""
        offset, core, linked, graph = window
        graph = graph.take(~self._continued[offset + graph.source])  # an earlier window has the first claim
        self._continued[offset + graph.source] = True
        graph.kind[np.bincount(graph.target)[graph.target] < 2 * (graph.kind == MERGE)] = LINK
        links = graph.take(graph.kind == LINK)
        head, particle, confidence = (
            np.arange(core.stop),
            np.empty(core.stop, int),
            np.full(core.stop, np.nan),
        )
        head[links.target], confidence[links.target] = links.source, links.probability
        begins = np.flatnonzero(head[core] == np.arange(core.start, core.stop)) + core.start
        if core.start:
            particle[: core.start] = self._rows.read(offset, offset + core.start)["particle"]
        particle[begins] = self._tracks + np.arange(len(begins))
        particle, self._tracks = particle[roots(head)], self._tracks + len(begins)
        self._rows.append({"particle": particle[core], "confidence": confidence[core]})
        return [_splits(edges, linked, particle) for edges in (graph, graph.reversed())]

    def rows(self, start: int, stop: int) -> Columns:
        """Return the lineage's columns for these rows, which count in order of frame."""
        columns = self._rows.read(start, stop)
        for wanted, relation, sureness, found in zip(
            self._branching, RELATIONS, CONFIDENCES, self._events, strict=True
        ):
            if wanted:
                event = pd.Index(found["part"]).get_indexer(columns["particle"])
                columns[relation] = np.append(found["whole"], -1)[event]
                columns[sureness] = np.append(found["probability"], np.nan)[event]
        return columns

    def written(self, tracks: pd.DataFrame, columns: Columns) -> pd.DataFrame:
        """Return the tracks with those columns for any that they had, and with the summary in `attrs`."""
        stale = [name for name in LINEAGE_COLUMNS if name in tracks and name not in columns]
        result = tracks.drop(columns=stale).assign(**columns)
        result.attrs = tracks.attrs | {"pathline": tracks.attrs.get("pathline", {}) | self._settings}
        return result


def _cuts(first: np.ndarray) -> list[int]:
    """Return the frames at which cores begin, and then the number of frames."""
    frames, rows = len(first) - 1, int(first[-1])
    cores = max(min(round(rows / CORE_ROWS), frames // (CORE_PER_MARGIN * LEAST_MARGIN)), 1)
    inner = np.unique(np.searchsorted(first, np.arange(1, cores) * rows // cores))
    return [0, *inner[inner < frames].tolist(), frames]


def _traced(
    read: Callable[[int, int], pd.DataFrame], first: np.ndarray, terms: Terms, frames: tuple[int, int]
) -> _Window:
    start, stop = frames
    before = after = max(LEAST_MARGIN, (stop - start) // CORE_PER_MARGIN)
    while True:
        low, high = int(first[max(start - before, 0)]), int(first[min(stop + after, len(first) - 1)])
        table, core = read(low, high), slice(first[start] - low, first[stop] - low)
        over_a_gap = (table["confidence"].notna() & ~table["particle"].duplicated()).to_numpy()[core]
        if not (low and over_a_gap.any() and before <= LONGEST_GAP):  # such a link must start in the window
            break
        before += LEAST_MARGIN + before // 2
    linked = linked_of(table, shape=terms.shape)
    if (masks := terms.masks) is not None:
        known = {"overlap": masks.overlap[low:high, low:high], "clipped": masks.clipped()[low:high]}
        linked = linked._replace(objects=linked.objects._replace(mass=table["area"].to_numpy(float), **known))
    graph = trace(linked.objects, linked.graph, terms.branching, (terms.max_step or np.inf) * linked.stride)
    return _Window(low, core, linked, graph.take((graph.target >= core.start) & (graph.target < core.stop)))


def _splits(graph: Graph, linked: Linked, particle: np.ndarray) -> Columns:
    """Describe each edge of the graph's divisions. Give it reversed for the merges."""
    whole, part, _, probability = graph.take(graph.kind == DIVISION)
    at, mass = linked.objects.position, linked.objects.mass
    return {
        "whole": particle[whole],
        "part": particle[part],
        "probability": probability,
        "distance": np.linalg.norm(at[part] - at[whole], axis=1),
        "share": np.full(len(part), np.nan) if mass is None else mass[part] / mass[whole],
    }


def _settings(splits: Columns, linked: Linked, exposed: int) -> dict[str, Any]:
    """Sum up one kind of event. `exposed` rows could have had one, and `linked` tells what was weighed."""
    count = len(np.unique(splits["whole"]))
    return {
        "count": count,
        "doubtful": len(np.unique(splits["whole"][splits["probability"] < DOUBTFUL])),
        "rate": count / max(exposed * linked.stride, 1),
        "distance": _median(splits["distance"]),
        "share": _median(splits["share"]),
        "share_of": linked.mass or "area",
        "appearance": linked.features,
    }


def _median(values: np.ndarray) -> float | None:
    values = values[~np.isnan(values)]
    return float(np.median(values)) if len(values) else None
