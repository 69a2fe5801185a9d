"""Links a file of spots that is too large to hold."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pathline.analysis.rows import of_one_movie
from pathline.execution.linking.smoothing import chunks_with_kinematics
from pathline.execution.linking.spooled import SpooledTable
from pathline.execution.spool import Shelf, Spool
from pathline.feedback import log, progress
from pathline.formats.tables import read_chunks
from pathline.linking import Census, features_of
from pathline.pipeline.corrections import corrected_chunks
from pathline.pipeline.lineage.trace import Branching, chunks_with_lineage, without_lineage
from pathline.pipeline.linking.model import LinkOptions
from pathline.pipeline.linking.outcome import Outcome
from pathline.pipeline.linking.whole import link_spooled
from pathline.tables import axes_of, numbers, time_columns, times_in


def link_file(
    path: Path, options: LinkOptions, smooth: bool, fill_gaps: bool, branching: Branching
) -> Iterator[pd.DataFrame]:
    """Do `link` a chunk at a time. The file is read for its positions, and again to pass its rows on.

    With `branching`, there can be no corrections and no filled gaps.
    """
    verdicts, outcome = _verdicts(
        SpooledTable(_linked_columns(of_one_movie(progress(read_chunks(path), "Reading"), path))), options
    )

    if any(branching):
        outcome = outcome.traced()

    def chunks() -> Iterator[pd.DataFrame]:
        done, attrs = 0, dict[Any, Any]()
        for chunk in read_chunks(path):
            tracks = chunk.assign(**verdicts.read(done, done := done + len(chunk)))
            tracks.attrs = attrs = attrs or outcome.recorded_in(chunk)
            yield tracks

    census, final = Census(), chunks
    if any(branching):
        final = Shelf(chunks_with_lineage(chunks(), branching, options.max_step)).__iter__
    elif options.corrections is not None:
        final = Shelf(corrected_chunks(map(without_lineage, chunks()), options.corrections)).__iter__
    for tracks in chunks_with_kinematics(final, outcome.smoothing(smooth, fill_gaps)):
        yield tracks
        census.add(tracks[~tracks["filled"]] if fill_gaps else tracks)
    outcome.announce()
    log.info(census)


def _verdicts(table: SpooledTable, options: LinkOptions) -> tuple[Spool, Outcome]:
    """Return each row's particle and confidence. Rows out of time order are sorted in memory."""
    order = None
    if not table.in_order:
        order = np.argsort(table.column("frame", slice(0, len(table))), kind="stable")
        table = SpooledTable([table.rows(0, len(table)).iloc[order]])
    linked, verdicts = link_spooled(table, options), Spool()
    for rows in linked.chunks():
        verdicts.append({"particle": rows.particle, "confidence": rows.confidence})
    if order is not None:
        unsorted = {name: column[np.argsort(order)] for name, column in verdicts.read(0, len(table)).items()}
        verdicts = Spool()
        verdicts.append(unsorted)
    return verdicts, linked.outcome


def _linked_columns(chunks: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    names: list[str] = []
    times: list[str] | None = None
    for chunk in chunks:
        axes = axes_of(chunk)
        optional = [*(f"{axis}_error" for axis in axes), *features_of(chunk)]
        names = names or axes + [
            n for n in optional if n in chunk and pd.api.types.is_numeric_dtype(chunk[n])
        ]
        times = time_columns(chunk) if times is None else times
        columns = {name: times_in(chunk[name]) for name in times} | {"frame": chunk["frame"].to_numpy()}
        yield pd.DataFrame(numbers(chunk, names), columns=names).assign(**columns)
