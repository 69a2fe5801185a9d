"""Objects that stay where they were found, until they are linked and written."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pathline.execution.blocks import keep_blocks
from pathline.execution.kept import Place
from pathline.execution.linking.head_start import HeadStart
from pathline.execution.linking.spooled import Contents, SpooledTable
from pathline.execution.movies.detecting import DetectedBlock
from pathline.execution.movies.outlines import KeptOutlines
from pathline.feedback import log, progress
from pathline.linking import WHEN
from pathline.tables import Columns

T = TypeVar("T")
# Begins to learn the motion from some windows, which are that share of the movie.
Learner = Callable[[list[SpooledTable], float], HeadStart | None]

WINDOWS_IN_MOVIE = 8  # a window that the motion is learned from is an eighth of the movie at most
FEWEST_FRAMES = 16  # of such a window
MOST_BLOCKS = 4  # of such a window


class KeptBlock(NamedTuple):
    """A `DetectedBlock`, as `keep_blocks` takes it."""

    rows: Columns
    contents: Contents
    skipped: np.ndarray
    outlines: Columns


def kept_objects(
    stage: str,
    label: str,
    work: Callable[[Any], DetectedBlock],
    blocks: list[range],
    learn_ahead: Learner | None,
    furnished: Callable[[list[range]], Iterable[Any]] = iter,
    outlines: KeptOutlines | None = None,
    evidence: bool = True,
) -> SpooledTable:
    """Keep what the work finds in the blocks of frames, with the columns `support` and `evidence`.

    They may be `furnished` with what else the work needs. With `learn_ahead`,
    a long movie's windows that teach the motion are done first.
    """
    windows = _windows(blocks) if learn_ahead else []
    early = [number for window in windows for number in window]
    order = list(dict.fromkeys([*early, *range(len(blocks))]))
    found = _kept_blocks(
        stage,
        label,
        partial(_kept, work, evidence),
        furnished([blocks[number] for number in order]),
        len(blocks),
        outlines,
    )
    kept, head_start = dict(zip(early, found, strict=False)), None
    if learn_ahead and windows:
        tables = [SpooledTable(kept[number] for number in window) for window in windows]
        share = sum(len(blocks[number]) for number in early) / blocks[-1].stop
        head_start = learn_ahead(tables, share)
    kept.update(zip(order[len(early) :], found, strict=True))
    objects = SpooledTable(kept.pop(number) for number in range(len(blocks)))
    objects.head_start = head_start
    return objects


def _windows(blocks: list[range]) -> list[range]:
    """Return two runs of block numbers; or none, if they would be much of the movie."""
    length = min(len(blocks) // WINDOWS_IN_MOVIE, MOST_BLOCKS)
    if length * len(blocks[0]) < FEWEST_FRAMES:
        return []
    starts = (int(when * len(blocks)) - length // 2 for when in WHEN)
    return [range(start, start + length) for start in starts]


def _kept_blocks(
    stage: str,
    label: str,
    work: Callable[[T], KeptBlock],
    blocks: Iterable[T],
    count: int,
    outlines: KeptOutlines | None,
) -> Iterator[tuple[Contents, Place]]:
    for block, place in progress(keep_blocks(stage, work, blocks, KeptBlock), label, count):
        for warning in block.skipped:
            log.warning(warning)
        if outlines is not None:
            outlines.add(block.outlines)
        yield block.contents, place


def _kept(work: Callable[[T], DetectedBlock], evidence: bool, block: T) -> KeptBlock:
    found, skipped, outlines = work(block)
    rows = found.columns | {"support": found.support} | ({"evidence": found.evidence} if evidence else {})
    return KeptBlock(rows, Contents.of(rows), skipped, outlines)
