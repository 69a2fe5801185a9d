"""The parts of the output: each core's real tracks, as a table or in a file, made where its rows are kept."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pathline.execution.assembly import write_blocks
from pathline.execution.blocks import map_blocks, start_block
from pathline.execution.spool import Columns
from pathline.formats.tables.text.assembly import Assembly, Encoded, Encoder
from pathline.pipeline.lineage.trace import SUSPICION_ROWS, suggestions
from pathline.pipeline.linking import Census, Core, Counts, LinkedSpool, SpooledTable
from pathline.pipeline.tracking.stated import Stated
from pathline.pipeline.tracking.tally import Tally
from pathline.tables import concatenated


class Part(NamedTuple):
    """A core with its final particle numbers, -1 for clutter; and whether each fragment's track is still."""

    core: Core
    still: np.ndarray


def parts_of(linked: LinkedSpool, tally: Tally) -> Iterator[Part]:
    """At least one. The real tracks are numbered afresh."""
    kept, still = tally.real(), tally.still()
    number = np.where(kept, np.cumsum(kept) - 1, -1)
    for core in linked.fragments.cores():
        yield Part(core._replace(particle=number[core.particle]), still[core.particle])


def as_tables(parts: Iterable[Part], settings: dict[str, Any]) -> Iterator[pd.DataFrame]:
    """With those settings in their `attrs`."""
    for tracks in map_blocks(_table, parts):
        tracks.attrs["pathline"] = settings
        yield tracks


def write_parts(parts: Iterable[Part], head: pd.DataFrame, stated: Stated, file: Assembly) -> Census:
    """Write them under that head, and count their tracks."""
    census = Census()
    for counts in write_blocks(partial(_encoded, stated, file.begin(head)), parts, file):
        census.add(counts)
    return census


def head_of(objects: SpooledTable, settings: dict[str, Any]) -> pd.DataFrame:
    """The parts' table without its rows."""
    head = _tracks(objects.no_rows(), np.empty(0, np.int64), np.empty(0), np.empty(0, bool))
    head.attrs["pathline"] = settings
    return head


def suggested(parts: Iterable[Part]) -> Callable[[], list[str]]:
    """Begin to see whether the first parts call for --divisions or --merges."""
    first, rows = [], 0
    for part in parts:
        first.append(part)
        if (rows := rows + part.core.length[part.core.particle >= 0].sum()) >= SUSPICION_ROWS:
            break
    return start_block(_suggestions, first)


def _suggestions(parts: list[Part]) -> list[str]:
    return suggestions(concatenated(map(_table, parts)))


def _table(part: Part) -> pd.DataFrame:
    _, particle, confidence, _ = part.core.read()
    return _tracks(part.core.objects.read(), particle, confidence, part.core.spread(part.still))


def _tracks(
    objects: Columns, particle: np.ndarray, confidence: np.ndarray, still: np.ndarray
) -> pd.DataFrame:
    columns = objects | {"particle": particle, "confidence": confidence, "still": still}
    del columns["support"], columns["evidence"]
    stays = np.flatnonzero(particle >= 0)
    return pd.DataFrame({name: column[stays] for name, column in columns.items()}, copy=False)


def _encoded(stated: Stated, encoder: Encoder, part: Part) -> tuple[Counts, Encoded]:
    tracks = _table(part)
    return Counts.of(tracks), encoder(stated.added_to(tracks))
