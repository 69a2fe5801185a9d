"""Which frames of a movie a detector is learned from."""

import math
from collections.abc import Collection

import numpy as np

from pathline.detection import Sample, sample_indices
from pathline.detection.novelty import novelty
from pathline.errors import PathlineError
from pathline.feedback import progress
from pathline.formats.images import Movie


def read_sample(
    movie: Movie, indices: Collection[int], marked: Collection[int], skip_bad_frames: bool
) -> tuple[Sample, list[int]]:
    """Read these frames and those that the user has `marked`. Also returns the indices that were read."""
    frames = dict(movie.readable(sorted({*indices, *marked}), {} if skip_bad_frames else None))
    frames = frames or {movie.first_sound: movie[movie.first_sound]}
    if lost := sorted(set(marked) - set(frames)):
        raise PathlineError(f"{movie.name}: frame {lost[0]} cannot be read; point at the objects in another.")
    read, coloured = list(frames), movie.in_colour()
    after, following = read[len(read) // 2] + 1, None
    if after < len(movie) and after not in frames:
        following = next(
            (
                (frame, frame if coloured is movie else coloured[after])
                for _, frame in movie.readable([after], {})
            ),
            None,
        )
    return Sample(
        list(frames.values()), None if coloured is movie else list(coloured.read(read)), following
    ), read


def even_indices(movie: Movie) -> list[int]:
    """Spread the sample evenly over the movie."""
    return sample_indices(len(movie), math.prod(movie.shape))


def eventful_indices(movie: Movie, empty: Sample) -> list[int]:
    """Look through the whole movie for frames that hold something which an `empty` sample of it does not.

    Gives a sample's worth of them, or none if there are none.
    """
    if not empty.shows_motion:
        return []
    measure = novelty(empty)
    frames = progress(movie.readable(range(len(movie)), {}), "Looking for objects", len(movie))
    eventful, even = [index for index, frame in frames if measure(frame) > 1], even_indices(movie)
    if not eventful:
        return []
    return [eventful[k] for k in np.unique(np.linspace(0, len(eventful) - 1, len(even)).round().astype(int))]
