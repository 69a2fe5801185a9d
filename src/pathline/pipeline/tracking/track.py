"""The main job: a movie into tracks."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from pathline.formats.images import Movie, MovieSource
from pathline.formats.tables.text.assembly import Assembly
from pathline.options import gathered, keywords_of
from pathline.pipeline.corrections import corrected_chunks
from pathline.pipeline.tracking.one_movie import movie_tracks
from pathline.pipeline.tracking.options import TrackOptions
from pathline.pipeline.tracking.run import run_movie
from pathline.pipeline.tracking.scale import MovieScale
from pathline.tables import concatenated


@keywords_of(TrackOptions)
def track(movie: MovieSource, **options: Any) -> pd.DataFrame:
    """Follow the spots or bodies of a movie, in 2-D or 3-D, with every setting learned from the movie itself.

    Objects too faint for `detect` are kept where a track runs through them, and clutter is dropped.

    Parameters
    ----------
    movie : path, array, or sequence of frames
        A file, a folder, a pattern, or an object of pims, xarray, h5py or Zarr. With `rig`, a list of them.
    **options

    Returns
    -------
    pandas.DataFrame
        The columns of `detect`; `particle`; `confidence`, the probability that the link to the particle's
        previous row is right; and, with one camera, `still`, for tracks that never move.
        After a second pass for faint spots, `track_weight` is the share of a position that comes from the
        track and not from its own frame; it is mostly 0.
        With `count`, `filled` marks the rows that are estimated, and `touching` those within a clump.
        ``attrs["pathline"]`` holds what was learned, and the "warnings".

    Examples
    --------
    >>> y, x = np.mgrid[:32, :48]
    >>> movie = [100 * np.exp(-((x - 10 - 3 * t) ** 2 + (y - 16) ** 2) / 4) for t in range(8)]
    >>> track(movie).groupby("particle").size().tolist()
    [8]
    """
    job = gathered(TrackOptions, options)
    sources = movie if job.rig is not None and isinstance(movie, list | tuple) else [movie]
    return concatenated(track_chunks(job.opened(sources), job))


def track_chunks(
    movies: list[Movie], job: TrackOptions, file: Assembly | None = None
) -> Iterator[pd.DataFrame]:
    """Track, some rows at a time, and then log the summary.

    If the job `has_final_parts`, they may go straight into a `file`. One table without rows is then yielded.
    """
    job.check_outputs(job.inputs(movies))
    job = replace(job, linking=job.linking.checked())
    scale = MovieScale.of(movies, job.units, in_pixels=job.rig is None)
    if job.denoise:
        from pathline.pipeline.tracking.denoised_movie import denoised

        movies = [denoised(movie, job.detection.skip_bad_frames) for movie in movies]
    if job.raw is not None:
        from pathline.pipeline.tracking.masks import with_raw  # scikit-image is slow to load

        movies = [with_raw(*movies)]
    if job.rig is None:
        return movie_tracks(run_movie(movies[0], job), job, scale, file)
    from pathline.pipeline.tracking.views import rig_tracks  # fusion is loaded only if it is wanted

    options = {name: getattr(job, name) for name in ("refine_rig", "dense", "smooth", "fill_gaps")}
    if not any(job.branching):
        return scale.announced(rig_tracks(movies, job.rig, job.detection, job.linking, **options))
    chunks = rig_tracks(movies, job.rig, job.detection, replace(job.linking, corrections=None), **options)
    return scale.announced(corrected_chunks(job.tracer().announced(chunks), job.linking.corrections))
