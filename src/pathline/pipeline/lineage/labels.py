"""A segmenter's label images into tracks, and back into label images."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pathline.detection.labels import LabelDetector, Regions, at_faces, learn_labels, measured, overlaps
from pathline.detection.tally import still_rows
from pathline.errors import PathlineError
from pathline.feedback import log, progress
from pathline.formats.images import Movie
from pathline.formats.tables.exchange.masks import write_masks
from pathline.linking import Census
from pathline.pipeline.lineage.objects import Masks
from pathline.pipeline.lineage.trace import Branching, lineage_summary, with_lineage
from pathline.pipeline.linking import LinkOptions, Outcome, link_table
from pathline.pipeline.tracking.search import DetectionOptions
from pathline.threads import thread_map

MOST_LONE = 0.5  # share of the objects that may be in no track before there is a warning


class Segmented(NamedTuple):
    """A segmenter's frames, and the movie that it was given."""

    labels: Movie
    raw: Movie | None = None


def track_labels(
    movies: Segmented,
    search: DetectionOptions,
    linking: LinkOptions,
    branching: Branching,
    masks: str | Path | None,
) -> tuple[pd.DataFrame, Outcome]:
    """A row for each object, linked by its motion, shape and overlap. The masks are written on the way."""
    movie = movies.labels
    _check_input(movies, search)
    sample, hints, _ = search.sample_of(movie)
    detector = learn_labels(sample.frames, movie.name)
    table, outlines = _objects(*movies, detector)
    kept = np.flatnonzero(hints.allows(table["x"].to_numpy(), table["y"].to_numpy()))
    tracks, outcome, _ = link_table(table.iloc[kept].reset_index(drop=True), **vars(linking))
    tracks = with_lineage(
        tracks,
        branching,
        corrections=linking.corrections,
        max_step=linking.max_step,
        masks=outlines.take(kept),
    )
    outcome = outcome.traced()
    tracks["still"] = still_rows(tracks)
    doubts, learned = _doubts(tracks, movie), tracks.attrs["pathline"] | outcome.settings()
    tracks.attrs["pathline"] = detector.settings() | learned | {"warnings": [*doubts, *learned["warnings"]]}
    if masks is not None:
        by_index = tracks.assign(frame=np.searchsorted(movie.frame_numbers, tracks["frame"]))
        painted = partial(_painted, movie, detector, np.isin(np.arange(len(table)), kept))
        write_masks(by_index, painted, (len(movie), *movie.shape), Path(masks))
    log.info(detector.described())
    outcome.announce()
    log.info(f"{len(tracks):,} objects in {len(movie):,} frames. {Census().add(tracks)}")
    for line in lineage_summary(tracks, branching, linking.corrections):
        log.info(line)
    for doubt in doubts:
        log.warning(doubt)
    return tracks, outcome


def _check_input(movies: Segmented, search: DetectionOptions) -> None:
    for name, default in vars(DetectionOptions()).items():
        if name not in ("region", "mask") and not np.array_equal(getattr(search, name), default):
            flag = "--example" if name == "examples" else "--" + name.replace("_", "-")
            raise PathlineError(f"With --labels the objects are found already; leave out {flag}.")
    labels, raw = movies
    if raw is not None and (len(raw), *raw.shape) != (len(labels), *labels.shape):
        sizes = [f"{len(m):,} frames of {' x '.join(map(str, m.shape[::-1]))}" for m in (raw, labels)]
        raise PathlineError(
            f"{raw.name} has {sizes[0]}, but the labels have {sizes[1]}; give the movie that was segmented."
        )


def _objects(movie: Movie, raw: Movie | None, detector: LabelDetector) -> tuple[pd.DataFrame, Masks]:
    """Only a few frames' pixels are held at a time."""

    def found(frames: tuple[np.ndarray, ...]) -> tuple[Regions, dict[str, np.ndarray]]:
        regions = detector.regions(frames[0])
        return regions, measured(regions, movie.shape, *frames[1:])

    parts, shared, faces = [], [], []
    earlier, start = Regions(*np.zeros((3, 0), np.int64)), 0
    results = thread_map(found, zip(*([movie, raw] if raw is not None else [movie]), strict=True))
    for frame, (regions, columns) in zip(
        movie.frame_numbers, progress(results, "Measuring", len(movie)), strict=True
    ):
        before, after, pixels = overlaps(earlier, regions)
        shared.append((before + start - len(earlier.labels), after + start, pixels))
        parts.append({"frame": np.full(len(regions.labels), frame), **columns})
        faces.append(at_faces(regions, movie.shape))
        earlier, start = regions, start + len(regions.labels)
    before, after, pixels = map(np.concatenate, zip(*shared, strict=True))
    table = pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    if raw is not None and table["brightness"].median() < 0:  # dark objects, as in phase contrast
        table["brightness"] *= -1
    return table, Masks(
        sparse.csr_array((pixels, (before, after)), shape=(start, start)), np.concatenate(faces)
    )


def _painted(
    movie: Movie, detector: LabelDetector, kept: np.ndarray, labels: np.ndarray
) -> Iterator[np.ndarray]:
    """`labels` are for the objects that are `kept`; the others become background."""
    start, numbers = 0, np.zeros(len(kept), labels.dtype)
    numbers[kept] = labels
    for regions in progress(thread_map(detector.regions, movie), "Writing masks", len(movie)):
        mask = np.zeros(movie.shape, labels.dtype)
        mask.ravel()[regions.at] = numbers[start + regions.region]
        start += len(regions.labels)
        yield mask


def _doubts(tracks: pd.DataFrame, movie: Movie) -> list[str]:
    if not len(tracks):
        return [f"{movie.name} holds no objects: all is background. Give the segmenter's label images."]
    if len(movie) > 1 and (tracks["particle"].value_counts() == 1).sum() > MOST_LONE * len(tracks):
        return [
            f"Most objects of {movie.name} are in no track. If its pictures are the slices of one volume or "
            "of several, give --axes; otherwise segment the movie again, or film it faster."
        ]
    return []
