"""The parts of the output: each core's real tracks, as a table or in a file, made where its rows are kept."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pathline.detection.tally import Tally
from pathline.execution.assembly import write_blocks
from pathline.execution.blocks import map_blocks, start_block
from pathline.execution.linking.fragments import Core, LinkedFragments
from pathline.execution.linking.spooled import SpooledTable
from pathline.formats.tables.columns.record import with_record_columns
from pathline.formats.tables.text.assembly import Assembly, Encoded, Encoder
from pathline.linking import Census, Counts
from pathline.tables import Columns, concatenated, run_record

R = TypeVar("R")
Finisher = Callable[[pd.DataFrame], pd.DataFrame]  # adds the last columns to a part


class Part(NamedTuple):
    """A core with its final particle numbers, -1 for clutter; and whether each fragment's track is still."""

    core: Core
    still: np.ndarray


def parts_of(fragments: LinkedFragments, tally: Tally) -> Iterator[Part]:
    """Yield at least one part. The real tracks are numbered afresh."""
    kept, still = tally.real(), tally.still()
    number = np.where(kept, np.cumsum(kept) - 1, -1)
    for core in fragments.cores():
        yield Part(core._replace(particle=number[core.particle]), still[core.particle])


def as_tables(parts: Iterable[Part], settings: dict[str, Any]) -> Iterator[pd.DataFrame]:
    """Read the parts, with those settings in their `attrs`."""
    for tracks in map_blocks(_table, parts):
        tracks.attrs["pathline"] = settings
        yield tracks


def write_parts(parts: Iterable[Part], head: pd.DataFrame, finished: Finisher, file: Assembly) -> Census:
    """Write them under that head, and count their tracks."""
    census = Census()
    record = run_record(head)
    encode = partial(_encoded, finished, record, file.begin(with_record_columns(head, record, True)))
    for counts in write_blocks(encode, _with_first_marked(parts), file):
        census.add(counts)
    return census


def _with_first_marked(parts: Iterable[Part]) -> Iterator[tuple[Part, bool]]:
    """Say of each part whether no row comes before it."""
    is_first = True
    for part in parts:
        yield part, is_first
        is_first &= not (part.core.particle >= 0).any()


def head_of(objects: SpooledTable, settings: dict[str, Any]) -> pd.DataFrame:
    """Make the parts' table without its rows."""
    head = _tracks(objects.no_rows(), np.empty(0, np.int64), np.empty(0), np.empty(0, bool))
    head.attrs["pathline"] = settings
    return head


def begin_on_first(work: Callable[[pd.DataFrame], R], parts: Iterable[Part], rows: int) -> Callable[[], R]:
    """Begin some work on the first parts that hold so many rows. What is returned waits for its result."""
    first = []
    for part in parts:
        first.append(part)
        if (rows := rows - part.core.length[part.core.particle >= 0].sum()) <= 0:
            break
    return start_block(partial(_on_table, work), first)


def _on_table(work: Callable[[pd.DataFrame], R], parts: list[Part]) -> R:
    return work(concatenated(map(_table, parts)))


def _table(part: Part) -> pd.DataFrame:
    _, particle, confidence, _ = part.core.read()
    return _tracks(part.core.objects.read(), particle, confidence, part.core.spread(part.still))


def _tracks(
    objects: Columns, particle: np.ndarray, confidence: np.ndarray, still: np.ndarray
) -> pd.DataFrame:
    columns = objects | {"particle": particle, "confidence": confidence, "still": still}
    columns = {name: column for name, column in columns.items() if name not in ("support", "evidence")}
    stays = np.flatnonzero(particle >= 0)
    return pd.DataFrame({name: column[stays] for name, column in columns.items()}, copy=False)


def _encoded(
    finished: Finisher, record: Mapping[str, Any], encoder: Encoder, marked: tuple[Part, bool]
) -> tuple[Counts, Encoded]:
    part, is_first = marked
    tracks = _table(part)
    return Counts.of(tracks), encoder(with_record_columns(finished(tracks), record, is_first))
