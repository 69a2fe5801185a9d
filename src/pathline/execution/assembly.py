"""The parts of one output file, each written by the process that made it."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

from pathline.execution.blocks import remote
from pathline.execution.kept import Place, Span
from pathline.execution.spool import Columns
from pathline.formats.tables.text.assembly import Assembly, Encoded, Slot
from pathline.threads import thread_map

T = TypeVar("T")
R = TypeVar("R")


def write_blocks(work: Callable[[T], tuple[R, Encoded]], blocks: Iterable[T], file: Assembly) -> Iterator[R]:
    """Add each block's part to the file, in order. Yields what the work gives beside the parts.

    On a cluster the calling process learns only each part's length, and answers with its place in the file.
    A worker that cannot write there sends the bytes instead.
    """
    if (workers := remote.get()) is None:
        for result, part in thread_map(work, blocks):
            file.append(part)
            yield result
        return
    results = deque[list[R]]()

    def slots() -> Iterator[list[tuple[Slot, Place]]]:
        for batch in workers.kept(partial(_held, work), blocks):
            results.append([result for result, _ in batch])
            yield [(file.reserve(place.stop - place.start), place) for _, place in batch]

    for unwritten in workers.mapped(_filled, slots()):
        for slot, data in unwritten:
            slot.write(data)
        yield from results.popleft()


def _held(work: Callable[[T], tuple[R, Encoded]], block: T) -> tuple[R, Columns]:
    result, part = work(block)
    return result, {"bytes": part}


def _filled(batch: list[tuple[Slot, Place]]) -> list[tuple[Slot, np.ndarray]]:
    """Return the parts that could not be written from here."""
    parts = ((slot, Span((place,)).read()["bytes"]) for slot, place in batch)
    return [(slot, data) for slot, data in parts if not slot.written_from_afar(data)]
