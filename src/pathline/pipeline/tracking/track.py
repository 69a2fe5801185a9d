"""The main job: a movie into tracks."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pathline.analysis.units import PixelSize, check_units
from pathline.detection import FALSE_ALARMS
from pathline.errors import PathlineError
from pathline.formats.images import Movie, MovieSource
from pathline.formats.output import check_output
from pathline.formats.rigs.stored import RigSource
from pathline.pipeline.lineage.trace import Branching, with_filled_lineage
from pathline.pipeline.linking import MotionModel, with_kinematics
from pathline.pipeline.tracking.job import Job
from pathline.pipeline.tracking.one_movie import movie_tracks
from pathline.pipeline.tracking.search import Background, Examples, Mask, Objects, Region
from pathline.pipeline.tracking.stated import Stated
from pathline.tables import concatenated


def track(
    movie: MovieSource,
    *,
    rig: RigSource | None = None,
    refine_rig: str | Path | None = None,
    dense: bool | None = None,
    channel: int | None = None,
    axes: str | None = None,
    false_alarms: float = FALSE_ALARMS,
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
    series: int | str | None = None,
    objects: Objects = None,
    both_polarities: bool = False,
    background: Background = None,
    split: float | None = None,
    min_contrast: float | None = None,
    examples: Examples = None,
    region: Region = None,
    mask: Mask = None,
    smooth: bool = False,
    fill_gaps: bool = False,
    divisions: bool = False,
    merges: bool = False,
    labels: bool = False,
    raw: MovieSource | None = None,
    masks: str | Path | None = None,
) -> pd.DataFrame:
    """Follow the spots or bodies of a movie, in 2-D or 3-D, with every setting learned from the movie itself.

    Objects too faint for `detect` are kept where a track runs through them, and clutter is dropped.

    Parameters
    ----------
    movie : path, array, or sequence of frames
        A file, a folder, a pattern, or an object of pims, xarray, h5py or Zarr. With `rig`, a list of them.
    rig : path, optional
        The rig of the cameras that filmed the movies, in their order. The tracks are then in its units.
    refine_rig : path, optional
        Correct the rig from the matches first, and save the better one here.
    dense : bool, optional
        With `rig`: fit the particles in the pictures, or else match spots. By default their crowding decides.
    channel : int, optional
        The one to read, from 0, where there are several.
    axes : str, optional
        Such as "TZYX", in place of what the source says of its own axes.
    false_alarms : float
        How many objects pure noise may give in a frame. It sets the threshold.
    dark : bool, optional
        Whether the objects are darker than their surroundings.
    size : float, optional
        A spot's standard deviation, or about a quarter of a body's width, in pixels.
    skip_bad_frames : bool
        Warn of a frame that cannot be read, and go on.
    denoise : bool
        Run `denoise` on the frames first. It is slower, and seldom better.
    model : MotionModel or path, optional
        A model from `learn`, in place of the one that would be learned.
    corrections : path, optional
        Links to make and to break, from the review page.
    max_step : float, optional
        The farthest that an object moves in a frame, in pixels.
    max_gap : int, optional
        The most frames that a track may skip.
    pixel_size : float or one for each axis, optional
        Micrometres, in place of what the file states. It adds `x_um`, `y_um` and [`z_um`].
    fps : float, optional
        Frames a second, in place of what the file states. It adds `time_s`.
    series : int or str, optional
        The position, series or scene to read, from 0 or by name.
    objects : {"spots", "bodies", "circles"}, optional
        Spots are fitted as Gaussians. Bodies have an outline, of any shape. Circles are bodies that are
        found by their round rims, so they may touch, or be hollow.
    both_polarities : bool
        Find bright and dark bodies at once.
    background : {"local", "level", "scenery"}, optional
        What bodies are seen against: their surroundings, one level, or the frame without its movers.
    split : float, optional
        From 0 to 1. The higher it is, the more readily touching bodies come apart.
    min_contrast : float, optional
        The least by which a body differs from its surroundings, in the movie's intensities.
    examples : list of (x, y), (x, y, frame) or (x, y, frame, camera), optional
        Points at the middle of things of the wanted kind. Frames and cameras count from 0.
    region : (left, top, right, bottom), optional
        Only objects within these columns and rows are tracked. With `rig`, there may be one for each camera.
    mask : path or array, optional
        Likewise: a picture of a frame's size, which is not 0 where objects may be.
    smooth : bool
        Add positions, velocities and accelerations that are estimated from the whole track, as `link` does.
    fill_gaps : bool
        Add a row for each frame that a track skips.
    divisions, merges : bool
        Objects may divide, or merge. Adds `parent`, or `into`, and its confidence, as `link` does.
    labels : bool
        The movie holds a segmenter's label images or masks. Adds `label`, the object's value in its frame.
    raw : path, array, or sequence of frames, optional
        With `labels`, the movie that was segmented, for `brightness`. `channel` and `series` are then its.
    masks : path, optional
        With `labels`, write the masks numbered `particle` + 1: as a .tif, or as a folder such as "01_RES"
        for the Cell Tracking Challenge.

    Returns
    -------
    pandas.DataFrame
        The columns of `detect`; `particle`; `confidence`, the probability that the link to the particle's
        previous row is right; and, with one camera, `still`, for tracks that never move.
        After a second pass for faint spots, `track_weight` is the share of a position that comes from the
        track and not from its own frame; it is mostly 0.
        ``attrs["pathline"]`` holds what was learned, and the "warnings".

    Examples
    --------
    >>> y, x = np.mgrid[:32, :48]
    >>> movie = [100 * np.exp(-((x - 10 - 3 * t) ** 2 + (y - 16) ** 2) / 4) for t in range(8)]
    >>> track(movie).groupby("particle").size().tolist()
    [8]
    """
    job = Job.of(locals())
    sources: Sequence[Any] = movie if rig is not None and isinstance(movie, list | tuple) else [movie]
    return concatenated(track_chunks(job.opened(sources, channel, axes, series), job))


def prepared(movies: list[Movie], job: Job) -> tuple[list[Movie], Job, Stated]:
    """The movies to search, the job once it is checked, and what the files state."""
    check_units(job.pixel_size, job.fps)
    if job.rig is not None and job.pixel_size is not None:
        raise PathlineError("A rig gives positions in its own units; leave out --pixel-size.")
    if job.rig is None and job.dense:
        raise PathlineError("Dense tracking is for several cameras; give --rig, or leave out --dense.")
    if job.refine_rig is not None:
        if job.rig is None:
            raise PathlineError("There is no rig to refine; give --rig, or leave out --refine-rig.")
        check_output(job.refine_rig, job.inputs(movies))
    job = job._replace(linking=job.linking.checked())
    stated = Stated.of(movies, job.pixel_size, job.fps, in_pixels=job.rig is None)
    if job.denoise:
        from pathline.pipeline.tracking.denoised_movie import denoised

        movies = [denoised(movie, job.search.skip_bad_frames) for movie in movies]
    return movies, job, stated


def track_chunks(movies: list[Movie], job: Job) -> Iterator[pd.DataFrame]:
    """`track`, some rows at a time."""
    movies, job, stated = prepared(movies, job)
    if job.labels:
        chunks = _track_labels(movies, job)
    elif job.rig is None:
        chunks = movie_tracks(movies[0], job)
    else:
        from pathline.pipeline.tracking.views import rig_tracks  # fusion is loaded only if it is wanted

        options = {name: getattr(job, name) for name in ("refine_rig", "dense", "smooth", "fill_gaps")}
        chunks = rig_tracks(movies, job.rig, job.search, job.linking, **options)
    if job.rig is not None and (job.divisions or job.merges):
        if job.smooth or job.fill_gaps:
            raise PathlineError(
                "With --rig, lineages cannot be smoothed or filled; `link` the points again for that."
            )
        chunks = job.tracer().announced(chunks)
    return stated.announced(chunks)


def _track_labels(movies: list[Movie], job: Job) -> Iterator[pd.DataFrame]:
    from pathline.formats.tables.exchange.masks import check_masks_output
    from pathline.pipeline.lineage.labels import Segmented, track_labels  # scikit-image is slow to load

    if job.masks is not None:
        check_masks_output(Path(job.masks), job.inputs(movies))
    branching = Branching(job.divisions, job.merges)
    tracks, outcome = track_labels(Segmented(*movies), job.search, job.linking, branching, job.masks)
    yield from map(with_filled_lineage, with_kinematics([tracks], outcome, job.smooth, job.fill_gaps))
