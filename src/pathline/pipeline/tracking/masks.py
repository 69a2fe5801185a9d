"""Brings label images into tracking, and writes the tracked objects' outlines back as label images."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from pathline.detection.labels import at_faces, overlaps
from pathline.detection.protocol import Regions
from pathline.errors import PathlineError
from pathline.execution.movies.outlines import KeptOutlines
from pathline.feedback import progress
from pathline.formats.images import Movie
from pathline.formats.tables.exchange.masks import write_masks
from pathline.pipeline.lineage.objects import Masks


def with_raw(labels: Movie, raw: Movie) -> Movie:
    """Join a segmenter's frames and the movie that it was given, as the fields `labels` and `raw`."""
    if (len(raw), *raw.shape) != (len(labels), *labels.shape):
        sizes = [f"{len(m):,} frames of {' x '.join(map(str, m.shape[::-1]))}" for m in (raw, labels)]
        raise PathlineError(
            f"{raw.name} has {sizes[0]}, but the labels have {sizes[1]}; give the movie that was segmented."
        )
    return Movie(_PairedReader(labels, raw), labels.metadata)


class _PairedReader:
    def __init__(self, labels: Movie, raw: Movie) -> None:
        self.name, self.files, self.count, self.movies = labels.name, labels.files, len(labels), (labels, raw)

    def read(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        for labels, raw in zip(*(movie.read(indices) for movie in self.movies), strict=True):
            pair = np.empty(labels.shape, [("labels", labels.dtype), ("raw", raw.dtype)])
            pair["labels"], pair["raw"] = labels, raw
            yield pair


def overlaps_of(table: pd.DataFrame, outlines: KeptOutlines, movie: Movie) -> Masks:
    """Measure how the rows' outlines overlap from frame to frame, and which reach the frame's edges."""
    shared, faces = [], np.zeros((len(table), len(movie.shape)), bool)
    earlier = Regions(*np.zeros((3, 0), np.int64))
    for regions in progress(outlines.of_rows(table, movie.frame_numbers.tolist()), "Overlapping", len(movie)):
        before, after, pixels = overlaps(earlier, regions)
        shared.append((earlier.labels[before], regions.labels[after], pixels))
        faces[regions.labels] = at_faces(regions, movie.shape)
        earlier = regions
    before, after, pixels = map(np.concatenate, zip(*shared, strict=True))
    return Masks(sparse.csr_array((pixels, (before, after)), shape=(len(table), len(table))), faces)


def save_masks(tracks: pd.DataFrame, outlines: KeptOutlines, movie: Movie, path: Path) -> None:
    """Write the rows' outlines as label images that are numbered by track."""

    def painted(labels: np.ndarray) -> Iterator[np.ndarray]:
        frames = outlines.of_rows(tracks, movie.frame_numbers.tolist())
        for regions in progress(frames, "Writing masks", len(movie)):
            mask = np.zeros(movie.shape, labels.dtype)
            mask.ravel()[regions.at] = labels[regions.labels[regions.region]]
            yield mask

    by_index = tracks.assign(frame=np.searchsorted(movie.frame_numbers, tracks["frame"]))
    write_masks(by_index, painted, (len(movie), *movie.shape), path)
