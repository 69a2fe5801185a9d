"""Learns one detector and one model of motion from a bounded part of each movie of an experiment."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from contextvars import Context
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pathline.detection import Chosen, Detector
from pathline.detection.protocol import gives_evidence, joined
from pathline.errors import PathlineError
from pathline.execution.blocks import map_blocks
from pathline.execution.movies.detecting import as_seen_by, in_frame
from pathline.feedback import overheard, progress
from pathline.formats.images import Movie
from pathline.linking import learn_together, spots_of
from pathline.pipeline.linking.model import MotionModel, terms_for
from pathline.pipeline.tracking.detect import chosen_for, saved_detector
from pathline.pipeline.tracking.options import TrackOptions
from pathline.tables import concatenated
from pathline.threads import single_threaded, thread_map

R = TypeVar("R")

MOST_TRIED = 8  # movies on which a detector is learned
MOST_SAMPLED = 48  # movies whose motion is sampled
ALL_FRAMES = 300  # that are sampled from all the movies together
FEWEST_FRAMES = 16  # in a row that are sampled from each, however many movies there are
ENOUGH_ROWS = 3000  # of one movie; its sample ends there, once it has the fewest frames


class MovieDetector(NamedTuple):
    """A detector that was learned from one movie, and what it sees there."""

    name: str
    detector: Chosen
    kind: tuple[Any, ...]  # spots or bodies, and bright or dark
    size: float
    objects: int


def opened(source: Any, job: TrackOptions) -> Movie:
    """Open one of the movies."""
    (movie,) = job.opened([source])
    if len(movie) < 2:
        raise PathlineError(f"{movie.name} is one picture, not a movie. For a folder of frames, use `track`.")
    return movie


def common_detector(movies: Mapping[str, Any], job: TrackOptions) -> MovieDetector | None:
    """Learn a detector on several movies, and take the most typical. None if the options settle it.

    Clicks and taught points lie in the first movie, so that alone is then learned from.
    """
    with overheard():
        if job.labels or job.detection.detector is not None or saved_detector(job.detection) is not None:
            return None
    some = (
        dict([next(iter(movies.items()))]) if job.detection.points_at_things else _spread(movies, MOST_TRIED)
    )
    trials = list(_on_each(_trial, some, job, "Choosing"))
    if not trials and job.detection.points_at_things:
        _trial(*next(iter(some.items())), job)  # this raises the cause
    trials = [one for one in trials if math.isfinite(one.size)] or trials
    if not trials:
        return None
    kind = Counter(one.kind for one in trials).most_common(1)[0][0]
    alike = [one for one in trials if one.kind == kind]
    # The median is over objects, so that a nearly empty movie has little say.
    sizes = np.repeat([one.size for one in alike], [one.objects for one in alike])
    middle = np.median(sizes) if len(sizes) else 0.0
    return min(alike, key=lambda one: (bool(one.detector.doubts), abs(one.size - middle)))


def common_motion(
    movies: Mapping[str, Any], job: TrackOptions, detector: Detector | None
) -> MotionModel | None:
    """Learn the motion from a run of frames in the middle of each movie. None if nothing moves in them."""
    some = _spread(movies, MOST_SAMPLED)
    work = partial(_middle_objects, detector, max(ALL_FRAMES // len(some), FEWEST_FRAMES))
    tables = [table for table in _on_each(work, some, job, "Sampling") if len(table)]
    if not tables:
        return None
    columns = Counter(tuple(table.columns) for table in tables).most_common(1)[0][0]
    tables = [table for table in tables if tuple(table.columns) == columns]
    _, schema, limits = terms_for(concatenated(tables), None, job.linking.max_step, job.linking.max_gap)
    with single_threaded():
        model = learn_together(
            [spots_of(table, schema, table.get("evidence"))[0] for table in tables], limits
        )
    return MotionModel(schema, model) if model else None


def with_detector(job: TrackOptions, detector: Detector | None) -> TrackOptions:
    """Return the options under which a movie is searched by a detector that was learned already."""
    return job if detector is None else replace(job, detection=job.detection.settled(detector))


def _spread(movies: Mapping[str, Any], most: int) -> dict[str, Any]:
    names = list(movies)
    places = np.unique(np.linspace(0, len(names) - 1, most).round().astype(int))
    return {names[place]: movies[names[place]] for place in places}


def _on_each(
    work: Callable[[str, Any, TrackOptions], R], movies: Mapping[str, Any], job: TrackOptions, label: str
) -> Iterator[R]:
    """Yield the results of the movies that can be read. The others are reported when they are tracked."""
    results = progress(map_blocks(partial(_quietly, work, job), movies.items()), label, len(movies))
    return (result for result in results if result is not None)


def _quietly(
    work: Callable[[str, Any, TrackOptions], R], job: TrackOptions, movie: tuple[str, Any]
) -> R | None:
    with overheard(), suppress(PathlineError):
        return Context().run(work, *movie, job)
    return None


def _trial(name: str, source: Any, job: TrackOptions) -> MovieDetector:
    movie = opened(source, job)
    detector = chosen_for(movie, job.detection)
    seen = as_seen_by(detector, movie)
    middle = [frame for _, frame in seen.readable([len(movie) // 2], {})] or [seen[movie.first_sound]]
    sizes, settings = detector.find(middle[0]).columns["size"], detector.settings()
    kind = len(movie.shape), settings["objects"], str(settings.get(settings["objects"]))
    return MovieDetector(
        name, detector, kind, float(np.median(sizes)) if len(sizes) else math.inf, len(sizes)
    )


@single_threaded()
def _middle_objects(
    detector: Detector | None, frames: int, name: str, source: Any, job: TrackOptions
) -> pd.DataFrame:
    movie = opened(source, job)
    own = chosen_for(movie, with_detector(job, detector).detection, job.labels)
    indices = range(max((len(movie) - frames) // 2, 0), len(movie))[:frames]
    numbers, parts = movie.frame_numbers, []
    for found in thread_map(
        lambda one: in_frame(own.find(one[1], True), numbers[one[0]]),
        as_seen_by(own, movie).readable(indices, {}),
    ):
        parts.append(found._replace(outlines=None))
        if len(parts) >= FEWEST_FRAMES and sum(len(part.support) for part in parts) > ENOUGH_ROWS:
            break
    if not parts:
        return pd.DataFrame()
    found = joined(parts)
    return pd.DataFrame(found.columns | ({"evidence": found.evidence} if gives_evidence(own) else {}))
