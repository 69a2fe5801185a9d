"""The main job: a movie into tracks."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.units import PixelSize, check_units, with_units
from pathline.compiled import compiling_beside
from pathline.detection.protocol import FAINT, confirmed
from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.images import Movie, MovieSource, open_movie
from pathline.formats.output import check_output
from pathline.formats.rigs.stored import RigSource
from pathline.linking.association.constraints import Constraints
from pathline.linking.association.time_windows import NO_TRACKS, stitched
from pathline.pipeline.linking.census import Census, Totals
from pathline.pipeline.linking.model import MotionModel, load_model
from pathline.pipeline.linking.pieces import Links
from pathline.pipeline.linking.spooled import SpooledTable
from pathline.pipeline.linking.spots import constraints_of, limits_of
from pathline.pipeline.tracking import detect
from pathline.tables import concatenated
from pathline.threads import thread_count

LINK_SOMETHING = (
    "import pathline; "
    "pathline.link({'frame': [0, 0, 1, 1, 2, 2], 'x': [0, 9, 1, 8, 2, 7], 'y': [0, 9, 0, 9, 1, 9]})"
)


def track(
    movie: MovieSource,
    *,
    rig: RigSource | None = None,
    refine_rig: str | Path | None = None,
    channel: int | None = None,
    axes: str | None = None,
    false_alarms: float = detect.FALSE_ALARMS,
    dark: bool | None = None,
    size: float | None = None,
    skip_bad_frames: bool = False,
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
    refine_rig: as for `fuse`.
    channel, axes, false_alarms, dark, size, skip_bad_frames: as for `detect`.
    denoise: run `denoise` on the frames first. It is slower, and seldom better.
    model, corrections, max_step, max_gap: as for `link`.
    pixel_size, fps: in micrometres and frames a second; they add x_um, y_um, [z_um] and time_s.

    >>> y, x = np.mgrid[:32, :48]
    >>> movie = [100 * np.exp(-((x - 10 - 3 * t) ** 2 + (y - 16) ** 2) / 4) for t in range(8)]
    >>> track(movie).groupby("particle").size().tolist()
    [8]
    """
    search = detect.Search(false_alarms, dark, size, skip_bad_frames)
    sources: Sequence[Any] = movie if rig is not None and isinstance(movie, list | tuple) else [movie]
    movies = [open_in_time(source, channel, axes) for source in sources]
    linking = Linking(model, corrections, max_step, max_gap)
    return concatenated(track_chunks(movies, rig, refine_rig, search, denoise, linking, pixel_size, fps))


class Linking(NamedTuple):
    """The options that go to the linker."""

    model: MotionModel | str | Path | None
    corrections: str | Path | None
    max_step: float | None
    max_gap: int | None


def track_chunks(
    movies: list[Movie],
    rig: RigSource | None,
    refine_rig: str | Path | None,
    search: detect.Search,
    denoise: bool,
    linking: Linking,
    pixel_size: PixelSize,
    fps: float | None,
) -> Iterator[pd.DataFrame]:
    """`track`, some rows at a time."""
    check_units(pixel_size, fps)
    limits_of(linking.max_step, linking.max_gap, 1)
    if rig is not None and pixel_size is not None:
        raise PathlineError("A rig gives positions in its own units; leave out --pixel-size.")
    if refine_rig is not None:
        if rig is None:
            raise PathlineError("There is no rig to refine; give --rig, or leave out --refine-rig.")
        check_output(refine_rig, [rig, *linking, *(file for movie in movies for file in movie.files)])
    if linking.model is not None:
        linking = linking._replace(model=load_model(linking.model))
    if denoise:
        from pathline.pipeline.tracking.denoised_movie import denoised

        movies = [denoised(movie, search.skip_bad_frames) for movie in movies]
    if rig is None:
        chunks = _track_movie(movies[0], search, linking)
    else:
        from pathline.pipeline.tracking.views import track_views  # fusion is loaded only if it is wanted

        tracks = track_views(
            movies, rig, detect_options=vars(search), link_options=linking._asdict(), refine_rig=refine_rig
        )
        chunks = iter([tracks])
    return (with_units(tracks, pixel_size, fps) for tracks in chunks)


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


def _track_movie(movie: Movie, search: detect.Search, linking: Linking) -> Iterator[pd.DataFrame]:
    """The peaks wait in a spool, because one is known to be clutter only once its whole track is."""
    with compiling_beside(LINK_SOMETHING if thread_count() > 1 else ""):
        detector = detect.detector_for(movie, search)
    peaks = SpooledTable(
        pd.DataFrame(found.columns | {"support": found.support, "evidence": found.evidence})
        for found in detect.objects_in(movie, detector, search.skip_bad_frames, faint=True)
    )
    constraints = None
    if linking.corrections is not None:
        constraints = constraints_of(linking.corrections, peaks.rows(0, len(peaks)), np.arange(len(peaks)))
    model, links, _ = peaks.link(linking.model, linking.max_step, linking.max_gap, constraints)
    kept = _real_tracks(peaks, links, constraints)
    number, census, rows, faint = np.cumsum(kept) - 1, Census(), 0, 0
    for span, particle, confidence, _ in _linked_chunks(peaks, links):
        table, stays = peaks.rows(span.start, span.stop), np.flatnonzero(kept[particle])
        columns = {name: table[name].to_numpy()[stays] for name in table if name != "evidence"}
        rows, faint = rows + len(stays), faint + int((columns.pop("support") == FAINT).sum())
        columns |= {"particle": number[particle[stays]], "confidence": confidence[stays]}
        tracks = pd.DataFrame(columns, copy=False)
        tracks.attrs["pathline"] = detector.settings() | (model.summary() if model else {})
        census.add(tracks)
        yield tracks
    log.info(detector.described())
    if model and rows:
        log.info(model)
    log.info(
        f"{rows:,} spots in {detect.counted_frames(movie)}, with {faint:,} "
        f"faint ones that tracks confirm; {len(peaks) - rows:,} other peaks were dropped as clutter."
    )
    log.info(census)


def _linked_chunks(
    peaks: SpooledTable, links: Links
) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
    """At least one run of rows, with their particles, confidences and chances of being real."""
    start = 0
    for particle, confidence, real in stitched(links) if len(peaks) else [NO_TRACKS]:
        yield slice(start, start := start + len(real)), particle, confidence, real


def _real_tracks(peaks: SpooledTable, links: Links, constraints: Constraints | None) -> np.ndarray:
    """For each particle number, whether it stays. What an operator has looked at is not clutter."""
    support, belief = Totals(), Totals()
    seen = np.concatenate(constraints).ravel() if constraints else np.empty(0, int)
    for span, particle, _, real in _linked_chunks(peaks, links):
        vouched = np.where(np.isin(np.arange(span.start, span.stop), seen), np.inf, 0)
        amounts = peaks.column("support", span), real - 0.5
        for totals, amount in zip((support, belief), amounts, strict=True):
            totals.add(particle, amount + vouched)
    return confirmed(support.sums, belief.sums)
