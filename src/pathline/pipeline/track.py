"""The main job: a movie into tracks."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pathline.analysis.units import PixelSize, check_units, with_units
from pathline.detection.evidence import candidate_threshold, confirmed, evidence_of
from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.corrections import read_corrections
from pathline.formats.movies import Movie, MovieSource, open_movie
from pathline.formats.rig import RigSource
from pathline.pipeline import detect, link
from pathline.pipeline.model import MotionModel, load_model
from pathline.pipeline.spots import limits_of


def track(
    movie: MovieSource,
    *,
    rig: RigSource | None = None,
    channel: int | None = None,
    axes: str | None = None,
    false_alarms: float = detect.FALSE_ALARMS,
    dark: bool | None = None,
    size: float | None = None,
    denoise: bool = False,
    model: MotionModel | str | Path | None = None,
    corrections: str | Path | None = None,
    max_step: float | None = None,
    max_gap: int | None = None,
    pixel_size: PixelSize = None,
    fps: float | None = None,
) -> pd.DataFrame:
    """Follow the spots of a movie, in 2-D or 3-D, with every setting learned from the movie itself.

    Returns the columns of `detect`, then `particle`, and `confidence`: the probability that the link to the
    particle's previous row is right. Peaks too faint for `detect` are kept where a track runs through them,
    and clutter is dropped. Positions are measured in each frame alone, never smoothed along the track.

    rig: with it, `movie` is a list of the cameras' movies in the rig's order, and the tracks are in 3-D.
    channel, axes, false_alarms, dark, size: as for `detect`.
    denoise: run `denoise` on the frames first. It is slower, and seldom better.
    model, corrections, max_step, max_gap: as for `link`.
    pixel_size, fps: in micrometres and frames a second; they add x_um, y_um, [z_um] and time_s.

    >>> y, x = np.mgrid[:32, :48]
    >>> movie = [100 * np.exp(-((x - 10 - 3 * t) ** 2 + (y - 16) ** 2) / 4) for t in range(8)]
    >>> track(movie).groupby("particle").size().tolist()
    [8]
    """
    detect.check_options(false_alarms, size)
    check_units(pixel_size, fps)
    limits_of(max_step, max_gap, 1)
    link_options = {
        "model": model if model is None else load_model(model),
        "corrections": corrections,
        "max_step": max_step,
        "max_gap": max_gap,
    }
    if rig is None:
        tracks = _track_movie(
            _prepared(movie, channel, axes, denoise), false_alarms, dark, size, link_options
        )
    elif pixel_size is not None:
        raise PathlineError("A rig gives positions in its own units; leave out --pixel-size.")
    else:
        from pathline.pipeline.track_views import track_views  # fusion is loaded only if it is wanted

        sources: Sequence[Any] = movie if isinstance(movie, list | tuple) else [movie]
        movies = [_prepared(source, channel, axes, denoise) for source in sources]
        detect_options = {"false_alarms": false_alarms, "dark": dark, "size": size}
        tracks = track_views(movies, rig, detect_options=detect_options, link_options=link_options)
    return with_units(tracks, pixel_size, fps)


def open_in_time(source: MovieSource, channel: int | None, axes: str | None) -> Movie:
    """Open a movie. A plain ImageJ stack calls its pictures slices; one volume has nothing to track."""
    movie = open_movie(source, channel=channel, axes=axes)
    if axes_in_time := getattr(movie.reader, "axes_if_timed", None):
        log.warning(
            f"{movie.name} calls its pictures slices, with no spacing and no frames; they are taken for "
            f"frames. Give --axes {axes_in_time.replace('T', 'Z')} if they are depths."
        )
        return open_movie(movie.files[0], channel=channel, axes=axes_in_time)
    return movie


def _prepared(source: MovieSource, channel: int | None, axes: str | None, denoise: bool) -> Movie:
    movie = open_in_time(source, channel, axes)
    if not denoise:
        return movie
    from pathline.pipeline.denoised_movie import denoised

    return denoised(movie)


def _track_movie(
    movie: Movie, false_alarms: float, dark: bool | None, size: float | None, link_options: dict[str, Any]
) -> pd.DataFrame:
    detector = detect.detector_for(movie, dark, size)
    sure = detector.threshold(false_alarms)
    least = candidate_threshold(detector, sure)
    table, significance = detect.spots_table(detect.spots_in(movie, detector, least))
    table.attrs["pathline"] = detect.settings_of(detector, sure)
    linked = link.link_table(table, evidence=evidence_of(significance, detector, least), **link_options)
    particle = linked.tracks["particle"].to_numpy()
    kept = confirmed(particle, significance, linked.real, sure)
    if link_options["corrections"] is not None:  # what an operator has looked at is not clutter
        kept |= np.isin(
            particle, particle[np.concatenate(read_corrections(link_options["corrections"], table))]
        )
    tracks = linked.tracks[kept].reset_index(drop=True)
    tracks["particle"] = pd.factorize(tracks["particle"])[0]

    faint = np.count_nonzero(significance[kept] < sure)
    log.info(detect.described(table.attrs["pathline"]))
    if linked.model and len(tracks):
        log.info(linked.model)
    log.info(
        f"{len(tracks):,} spots in {detect.counted_frames(movie)}, with {faint:,} "
        f"faint ones that tracks confirm; {(~kept).sum():,} other peaks were dropped as clutter."
    )
    log.info(link.described(tracks))
    return tracks
