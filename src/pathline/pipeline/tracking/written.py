"""`track`, straight to a file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from pathline.formats.images import Movie
from pathline.formats.tables import TableSource, is_written_in_chunks, write_chunks
from pathline.formats.tables.text.assembly import assembled, has_parts
from pathline.pipeline.tracking.job import Job
from pathline.pipeline.tracking.one_movie import write_movie_tracks
from pathline.pipeline.tracking.track import prepared, track_chunks
from pathline.tables import concatenated


class Written(NamedTuple):
    """Where the tracks can be read again, with all their columns; and their `attrs`."""

    tracks: TableSource
    attrs: dict[Any, Any]


def write_tracks(movies: list[Movie], job: Job, output: Path) -> Written:
    """CSV and Parquet take bounded memory; the other formats are held whole."""
    if not is_written_in_chunks(output):
        write_chunks([tracks := concatenated(track_chunks(movies, job))], output)
        return Written(tracks, tracks.attrs)
    if not (has_parts(output) and job.has_final_parts()):
        attrs: dict[Any, Any] = {}

        def chunks() -> Iterator[pd.DataFrame]:
            for chunk in track_chunks(movies, job):
                attrs.update(chunk.attrs)
                yield chunk

        write_chunks(chunks(), output)
        return Written(output, attrs)
    (movie,), job, stated = prepared(movies, job)
    with assembled(output) as file:
        head = write_movie_tracks(movie, job, stated, file)
        stated.announce()
    return Written(output, head.attrs)
