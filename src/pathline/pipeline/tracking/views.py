"""From several cameras' pictures to tracks in 3-D."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.images import Movie, MovieSource, open_movie
from pathline.formats.rigs.stored import RigSource, read_rig
from pathline.pipeline.fuse import LIKELY, fuse
from pathline.pipeline.linking.link import described, link_table
from pathline.pipeline.tracking.detect import detect

DOUBTFUL = 0.05  # points at least this probable are offered to the tracks
SURE = 0.9  # and those this probable need no track, as a particle may be in view only briefly


def track_views(
    movies: Sequence[MovieSource],
    rig: RigSource,
    *,
    detect_options: Mapping[str, Any] | None = None,
    link_options: Mapping[str, Any] | None = None,
    refine_rig: str | Path | None = None,
) -> pd.DataFrame:
    """Detect in each movie, fuse and link. Movies are in the rig's order; a prism's views share one."""
    names, options = read_rig(rig).pictures, detect_options or {}
    if len(movies) != len(names):
        raise PathlineError(
            f"The rig has {len(names)} pictures ({', '.join(names)}) but {len(movies)} movies were given; "
            "give one for each, in that order."
        )
    opened = [open_movie(movie) for movie in movies]
    _check_movies(opened, names, rig)
    spots = [detect(movie, **options).assign(sensor=name) for movie, name in zip(opened, names, strict=True)]
    points = fuse(pd.concat(spots, ignore_index=True), rig, min_probability=DOUBTFUL, refine_rig=refine_rig)
    return confirmed_tracks(points.drop(columns=points.filter(regex="^row_").columns), **(link_options or {}))


def _check_movies(movies: list[Movie], names: list[str], rig: RigSource) -> None:
    if len({len(movie) for movie in movies}) > 1:
        counts = ", ".join(f"{movie.name} has {len(movie)}" for movie in movies)
        raise PathlineError(
            f"The movies differ in their number of frames ({counts}); cut them to the same instants."
        )
    sizes = {getattr(s, "picture", None) or s.name: getattr(s, "size", None) for s in read_rig(rig).sensors}
    for movie, name in zip(movies, names, strict=True):
        if len(movie.shape) != 2 or sizes[name] not in (None, movie.shape[::-1]):
            raise PathlineError(
                f"{movie.name} has frames of {movie.shape[::-1]} but the rig's {name} takes pictures of "
                f"{sizes[name] or 'two axes'}; check the movies' order and the rig."
            )


def confirmed_tracks(points: pd.DataFrame, **link_options: Any) -> pd.DataFrame:
    """Link fused points. A doubtful one stays if a track bears it out, and goes if it stands alone."""
    probability = points["probability"].to_numpy()
    linked = link_table(points, evidence=logit(np.clip(probability, 1e-4, 1 - 1e-4)), **link_options)
    real = linked.real if linked.model else probability
    tracks = linked.tracks
    kept = tracks["particle"].isin(
        tracks["particle"][: len(points)][(real >= LIKELY) | (probability >= SURE)]
    )
    tracks = tracks[kept].reset_index(drop=True)
    tracks["particle"] = pd.factorize(tracks["particle"])[0]
    doubtful = (tracks["probability"] < LIKELY).sum()
    log.info(f"The tracks confirm {doubtful:,} of {(probability < LIKELY).sum():,} doubtful points.")
    log.info(described(tracks))
    return tracks
