"""The parts of the output: each core's real tracks, as a table or as text, made where its rows are kept."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pathline.execution.blocks import map_blocks
from pathline.formats.tables import Lines
from pathline.pipeline.linking import Census, Core, Counts, LinkedSpool
from pathline.pipeline.tracking.tally import Tally
from pathline.threads import thread_map


class Encoding(NamedTuple):
    """How chunks may become text, once so many rows have been given as tables."""

    encoded: Callable[[pd.DataFrame], Lines]
    after: int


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


def first_rows(parts: Iterator[Part], rows: float) -> Iterator[Part]:
    """Take parts until they hold more rows than that, and leave the others."""
    for part in parts:
        yield part
        if (rows := rows - part.core.length[part.core.particle >= 0].sum()) < 0:
            return


def as_tables(parts: Iterable[Part], settings: dict[str, Any]) -> Iterator[pd.DataFrame]:
    """With those settings in their `attrs`."""
    for tracks in map_blocks(_table, parts):
        tracks.attrs["pathline"] = settings
        yield tracks


def as_lines(parts: Iterable[Part], encoding: Encoding, census: Census) -> Iterator[Lines]:
    """The census counts their rows."""
    for lines, counts in map_blocks(partial(_lines, encoding), parts, thread_map):
        census.add(counts)
        yield lines


def _table(part: Part) -> pd.DataFrame:
    columns, (_, particle, confidence, _) = part.core.objects.read(), part.core.read()
    del columns["support"], columns["evidence"]
    columns |= {"particle": particle, "confidence": confidence, "still": part.core.spread(part.still)}
    stays = np.flatnonzero(particle >= 0)
    return pd.DataFrame({name: column[stays] for name, column in columns.items()}, copy=False)


def _lines(encoding: Encoding, part: Part) -> tuple[Lines, Counts]:
    tracks = _table(part)
    return encoding.encoded(tracks), Counts.of(tracks)
