"""A rig's movies, and what either way of finding their points gives back."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pathline.detection import Chosen
from pathline.errors import PathlineError
from pathline.execution.movies.detecting import as_seen_by
from pathline.feedback import log
from pathline.formats.images import Movie
from pathline.fusion import bounded, diagnostics, learn_fusion, sightings_of, summarise
from pathline.pipeline.tracking.detect import chosen_for
from pathline.pipeline.tracking.instants import Instants, instants_of
from pathline.pipeline.tracking.search import DetectionOptions
from pathline.sensors.camera import Camera
from pathline.sensors.rig import Rig


class Points(NamedTuple):
    """Tables of points in time order. The summary is complete once they have all been read."""

    chunks: Iterator[pd.DataFrame]
    summary: dict[str, Any]
    rig: Rig  # as refined


class Views(NamedTuple):
    """Each of the rig's pictures has a movie, its options and a detector, whose doubts are not yet said."""

    rig: Rig
    movies: list[Movie]
    searches: list[DetectionOptions]
    detectors: list[Chosen]
    instants: Instants

    @property
    def skip_bad_frames(self) -> bool:
        return self.searches[0].skip_bad_frames

    @property
    def filmed(self) -> dict[str, np.ndarray]:
        """The numbers of the instants that each picture has."""
        columns = zip(self.rig.pictures, self.instants.indices.T, strict=True)
        return {name: self.instants.numbers[own >= 0] for name, own in columns}


def views_of(movies: Sequence[Movie], rig: Rig, search: DetectionOptions) -> Views:
    """Check the movies against the rig, pair their frames, and choose how to read each."""
    _check_movies(movies, rig)
    instants = instants_of(movies)
    searches = [search.for_camera(number, len(movies)) for number in range(len(movies))]
    views = Views(rig, list(movies), searches, list(map(chosen_for, movies, searches)), instants)
    views = _with_rows_from_top(views)
    spots = [detector.settings()["objects"] == "spots" for detector in views.detectors]
    if all(spots) or not any(spots):
        return views
    # The cameras film the same things, so the reading that they agree on better is the right one.
    alike = views._replace(
        detectors=[
            detector if is_spots or own.examples else chosen_for(movie, replace(own, objects="spots"))
            for movie, own, detector, is_spots in zip(movies, searches, views.detectors, spots, strict=True)
        ]
    )
    return max(alike, views, key=_agreement)


def _with_rows_from_top(views: Views) -> Views:
    """Turn over the cameras that count rows from the bottom, unless the rays meet far better as they are."""
    cameras = [sensor for sensor in views.rig.sensors if isinstance(sensor, Camera)]
    if not any(camera.y_up for camera in cameras):
        return views
    heights = {name: movie.shape[0] for name, movie in zip(views.rig.pictures, views.movies, strict=True)}
    turned = tuple(camera.with_rows_from_top(heights[camera.picture or camera.name]) for camera in cameras)
    upright = views._replace(rig=replace(views.rig, sensors=turned))
    if _agreement(views) > 2 * max(_agreement(upright), 0.5):
        log.info("The rays meet with the calibration's rows counted from the top, so they are left so.")
        return views._replace(rig=replace(views.rig, sensors=tuple(replace(c, y_up=False) for c in cameras)))
    log.info("The calibration counts rows from the bottom; that is allowed for.")
    return upright


def _agreement(views: Views) -> float:
    """Say how many sightings of one instant are matched, beyond chance."""
    whole = np.flatnonzero((views.instants.indices >= 0).all(axis=1))
    try:
        indices = views.instants.indices[whole[len(whole) // 2] if len(whole) else 0]
        tables = [
            pd.DataFrame(detector.find(as_seen_by(detector, movie)[index]).columns).assign(sensor=name)
            for name, movie, detector, index in zip(
                views.rig.pictures, views.movies, views.detectors, indices, strict=True
            )
            if index >= 0
        ]
        if sum(len(table) > 0 for table in tables) < min(2, len(views.movies)):
            return 0.0
        sightings = bounded(sightings_of(pd.concat(tables, ignore_index=True), views.rig))
        return diagnostics.beyond_chance(summarise(sightings, learn_fusion(sightings)))
    except PathlineError:  # a bad frame, or rays that never cross: the run itself will say so
        return 0.0


def _check_movies(movies: Sequence[Movie], rig: Rig) -> None:
    names = rig.pictures
    if len(movies) != len(names):
        raise PathlineError(
            f"The rig has {len(names)} pictures ({', '.join(names)}) but {len(movies)} movies were given; "
            "give one for each, in that order."
        )
    sizes = {s.picture or s.name: s.size for s in rig.sensors if isinstance(s, Camera)}
    if sum(isinstance(sensor, Camera) for sensor in rig.sensors) < 2:
        raise PathlineError("Positions in space need a rig of two cameras or more; leave out --rig for one.")
    for movie, name in zip(movies, names, strict=True):
        if len(movie.shape) != 2 or sizes[name] not in (None, movie.shape[::-1]):
            raise PathlineError(
                f"{movie.name} has frames of {movie.shape[::-1]} but the rig's {name} takes pictures of "
                f"{sizes[name] or 'two axes'}; check the movies' order and the rig."
            )
