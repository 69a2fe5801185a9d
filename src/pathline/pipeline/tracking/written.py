"""`track`, straight to a file."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from pathline.formats.images import Movie
from pathline.formats.tables import Lines, encoder_for, write_chunks
from pathline.pipeline.tracking.job import Job
from pathline.pipeline.tracking.track import track_chunks
from pathline.tables import concatenated

REPORTED_ROWS = 1_000_000  # about; a report needs its rows in memory


class Beginning(NamedTuple):
    """The rows of the first frames, and whether there are no others."""

    tracks: pd.DataFrame
    is_whole: bool


def write_tracks(movies: list[Movie], job: Job, output: Path, reported: bool) -> Beginning | None:
    """Write the tracks a chunk at a time. If they are to be `reported` on, their beginning is returned."""
    wanted, held, is_whole = REPORTED_ROWS * reported, list[pd.DataFrame](), True

    def chunks() -> Iterator[pd.DataFrame | Lines]:
        nonlocal is_whole
        for chunk in track_chunks(movies, job, encoder_for(output), wanted):
            if isinstance(chunk, Lines):
                is_whole &= not len(chunk.text)
            elif sum(map(len, held)) < wanted:
                held.append(chunk)
            else:  # a report leaves out the rows that fill gaps anyway
                is_whole &= bool(chunk["filled"].all()) if job.fill_gaps else chunk.empty
            yield chunk

    write_chunks(chunks(), output)
    return Beginning(concatenated(held), is_whole) if reported else None
