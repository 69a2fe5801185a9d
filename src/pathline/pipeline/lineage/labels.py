"""A segmenter's label images into tracks, and back into label images."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from pathline.detection.labels import LabelDetector, Regions, learn_labels, measured, overlaps
from pathline.detection.sample import sample_indices
from pathline.errors import PathlineError
from pathline.feedback import log, progress
from pathline.formats.images import Movie, MovieSource, open_movie
from pathline.formats.tables.masks import check_masks_output, write_masks
from pathline.pipeline.lineage.trace import Branching, lineage_summary, with_lineage
from pathline.pipeline.linking.link import described, link_table
from pathline.pipeline.linking.model import MotionModel
from pathline.threads import thread_map

MOST_LONE = 0.5  # share of the objects that may be in no track before there is a warning


def track_labels(
    movie: Movie,
    *,
    raw: MovieSource | None = None,
    channel: int | None = None,
    masks: str | Path | None = None,
    branching: Branching = Branching(),  # noqa: B008  (a tuple)
    model: MotionModel | str | Path | None = None,
    corrections: str | Path | None = None,
    max_step: float | None = None,
    max_gap: int | None = None,
) -> pd.DataFrame:
    """A row for each object, linked by its motion, shape and overlap. `channel` is the raw movie's."""
    filmed = None if raw is None else _raw_movie(raw, channel, movie)
    if masks is not None:
        inputs = [*movie.files, *(filmed.files if filmed else []), corrections]
        check_masks_output(Path(masks), inputs)
    detector = learn_labels(list(movie.read(sample_indices(len(movie), math.prod(movie.shape)))), movie.name)
    table, overlap = _objects(movie, filmed, detector)
    table.attrs["pathline"] = detector.settings()
    tracks = link_table(
        table, model=model, corrections=corrections, max_step=max_step, max_gap=max_gap
    ).tracks
    tracks = with_lineage(
        tracks, branching, corrections=corrections, max_step=max_step, overlap=overlap, shape=movie.shape
    )
    log.info(detector.described())
    log.info(f"{len(tracks):,} objects in {len(movie):,} frames. {described(tracks)}")
    for line in lineage_summary(tracks, branching, corrections):
        log.info(line)
    _check(tracks, movie)
    if masks is not None:
        by_index = tracks.assign(frame=np.searchsorted(movie.frame_numbers, tracks["frame"]))
        write_masks(by_index, partial(_painted, movie, detector), (len(movie), *movie.shape), Path(masks))
    return tracks


def _raw_movie(raw: MovieSource, channel: int | None, labels: Movie) -> Movie:
    movie = open_movie(raw, channel=channel, in_time=True)
    if (len(movie), *movie.shape) != (len(labels), *labels.shape):
        sizes = [f"{len(m):,} frames of {' x '.join(map(str, m.shape[::-1]))}" for m in (movie, labels)]
        raise PathlineError(
            f"{movie.name} has {sizes[0]}, but the labels have {sizes[1]}; give the movie that was segmented."
        )
    return movie


def _objects(
    movie: Movie, raw: Movie | None, detector: LabelDetector
) -> tuple[pd.DataFrame, sparse.csr_array]:
    """The table, and the pixels that each row's mask shares with those in the next frame."""

    def found(frames: tuple[np.ndarray, ...]) -> tuple[Regions, dict[str, np.ndarray]]:
        regions = detector.regions(frames[0])
        return regions, measured(regions, movie.shape, *frames[1:])

    parts, shared = [], []
    earlier, start = Regions(*np.zeros((3, 0), np.int64)), 0
    results = thread_map(found, zip(*([movie, raw] if raw else [movie]), strict=True))
    for frame, (regions, columns) in zip(
        movie.frame_numbers, progress(results, "Measuring", len(movie)), strict=True
    ):
        before, after, pixels = overlaps(earlier, regions)
        shared.append((before + start - len(earlier.labels), after + start, pixels))
        parts.append({"frame": np.full(len(regions.labels), frame), **columns})
        earlier, start = regions, start + len(regions.labels)
    before, after, pixels = map(np.concatenate, zip(*shared, strict=True))
    table = pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    return table, sparse.csr_array((pixels, (before, after)), shape=(start, start))


def _painted(movie: Movie, detector: LabelDetector, labels: np.ndarray) -> Iterator[np.ndarray]:
    start = 0
    for regions in progress(thread_map(detector.regions, movie), "Writing masks", len(movie)):
        mask = np.zeros(movie.shape, labels.dtype)
        mask.ravel()[regions.at] = labels[start + regions.region]
        start += len(regions.labels)
        yield mask


def _check(tracks: pd.DataFrame, movie: Movie) -> None:
    if not len(tracks):
        log.warning(f"{movie.name} holds no objects: all is background. Give the segmenter's label images.")
    elif len(movie) > 1 and (tracks["particle"].value_counts() == 1).sum() > MOST_LONE * len(tracks):
        log.warning(
            f"Most objects of {movie.name} are in no track. If its pictures are the slices of one volume or "
            "of several, give --axes; otherwise segment the movie again, or film it faster."
        )
