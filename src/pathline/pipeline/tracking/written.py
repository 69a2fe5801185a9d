"""`track`, straight to a file."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from pathline.formats.images import Movie
from pathline.formats.tables import write_chunks
from pathline.formats.tables.assembly import assembled, has_parts
from pathline.pipeline.tracking.job import Job
from pathline.pipeline.tracking.one_movie import write_movie_tracks
from pathline.pipeline.tracking.track import prepared, track_chunks
from pathline.tables import concatenated

REPORTED_ROWS = 1_000_000  # about; a report needs its rows in memory


class Beginning(NamedTuple):
    """The rows of the first frames, and whether there are no others."""

    tracks: pd.DataFrame
    is_whole: bool


def write_tracks(movies: list[Movie], job: Job, output: Path, reported: bool) -> Beginning | None:
    """Write the tracks a chunk at a time. If they are to be `reported` on, their beginning is returned."""
    if not reported and job.has_final_parts() and has_parts(output):
        (movie,), job, stated = prepared(movies, job)
        with assembled(output) as file:
            write_movie_tracks(movie, job, stated, file)
            stated.announce()
        return None
    wanted, held, is_whole = REPORTED_ROWS * reported, list[pd.DataFrame](), True

    def chunks() -> Iterator[pd.DataFrame]:
        nonlocal is_whole
        for chunk in track_chunks(movies, job):
            if sum(map(len, held)) < wanted:
                held.append(chunk)
            else:  # a report leaves out the rows that fill gaps anyway
                is_whole &= bool(chunk["filled"].all()) if job.fill_gaps else chunk.empty
            yield chunk

    write_chunks(chunks(), output)
    return Beginning(concatenated(held), is_whole) if reported else None
