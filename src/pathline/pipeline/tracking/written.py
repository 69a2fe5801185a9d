"""`track`, straight to a file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from pathline.formats.images import Movie
from pathline.formats.output import readable_name
from pathline.formats.tables import TableSource, is_written_in_chunks, write_chunks
from pathline.formats.tables.text.assembly import assembled, has_parts
from pathline.pipeline.tracking.options import TrackOptions
from pathline.pipeline.tracking.track import track_chunks
from pathline.tables import concatenated


class Written(NamedTuple):
    """Where the tracks can be read again, with all their columns; and their `attrs`."""

    tracks: TableSource
    attrs: dict[Any, Any]


def write_tracks(movies: list[Movie], job: TrackOptions, output: Path) -> Written:
    """Track into a file. CSV and Parquet take bounded memory; the other formats are held whole."""
    if has_parts(output) and job.has_final_parts():
        with assembled(output) as file:
            (head,) = track_chunks(movies, job, file)
        return Written(readable_name(output), head.attrs)
    if not is_written_in_chunks(output):
        write_chunks([tracks := concatenated(track_chunks(movies, job))], output)
        return Written(tracks, tracks.attrs)
    attrs: dict[Any, Any] = {}

    def chunks() -> Iterator[pd.DataFrame]:
        for chunk in track_chunks(movies, job):
            attrs.update(chunk.attrs)
            yield chunk

    write_chunks(chunks(), output)
    return Written(readable_name(output), attrs)
