"""Objects that stay where they were found, until they are linked and written."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from pathline.execution.blocks import keep_blocks
from pathline.execution.kept import Place
from pathline.execution.spool import Columns
from pathline.feedback import log, progress
from pathline.pipeline.linking import Contents, SpooledTable
from pathline.pipeline.tracking.detect import DetectedBlock

T = TypeVar("T")


class KeptBlock(NamedTuple):
    """A `DetectedBlock`, as `keep_blocks` takes it."""

    rows: Columns
    contents: Contents
    skipped: np.ndarray


def kept_objects(
    stage: str, label: str, work: Callable[[T], DetectedBlock], blocks: Iterable[T], count: int
) -> SpooledTable:
    """What the work finds in so many blocks, with the columns `support` and `evidence`."""

    def kept() -> Iterator[tuple[Contents, Place]]:
        for block, place in progress(
            keep_blocks(stage, partial(_kept, work), blocks, KeptBlock), label, count
        ):
            for warning in block.skipped:
                log.warning(warning)
            yield block.contents, place

    return SpooledTable(kept())


def _kept(work: Callable[[T], DetectedBlock], block: T) -> KeptBlock:
    found, skipped = work(block)
    rows = found.columns | {"support": found.support, "evidence": found.evidence}
    return KeptBlock(rows, Contents.of(rows), skipped)
