"""Which frame of each camera's movie shows which instant."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.images import Movie

SAME_TIME = 0.25  # of the interval between frames


class Instants(NamedTuple):
    """The numbers that go in the column `frame`, and each movie's index for each, or -1."""

    numbers: np.ndarray
    indices: np.ndarray  # (instants, movies)


def instants_of(movies: Sequence[Movie]) -> Instants:
    """Pair the frames by their time stamps where the cameras' clocks differ, and else by their numbers."""
    numbers = _by_time(movies) or _by_number(movies)
    every = np.unique(np.concatenate(numbers))
    every = every[every >= 0]
    indices = np.full((len(every), len(movies)), -1)
    for column, own in zip(indices.T, numbers, strict=True):
        column[np.searchsorted(every, own[own >= 0])] = np.flatnonzero(own >= 0)
    return Instants(every, indices)


def _by_time(movies: Sequence[Movie]) -> list[np.ndarray] | None:
    """Give each frame the number of the slowest camera's frame of the same time, or -1."""
    times = [movie.times for movie in movies if movie.times is not None and len(movie) > 1]
    if len(times) < len(movies) or len({_span(movie) for movie in movies}) == 1:
        return None
    intervals = np.array([np.median(np.diff(own)) for own in times])
    if np.ptp([own[-1] for own in times]) > intervals.max() * (1 + SAME_TIME):
        return None  # they did not film for equally long, so nothing says that they began together
    if all(movie.fps for movie in movies) and np.allclose(intervals, intervals[0]):
        return None
    slow = np.flatnonzero(intervals > (1 - SAME_TIME) * intervals.max())
    lead: int = max(slow.tolist(), key=lambda number: len(times[number]))
    numbers = []
    for movie, own, interval in zip(movies, times, intervals, strict=True):
        nearest = np.rint(np.interp(times[lead], own, np.arange(len(own)))).astype(int)
        same = np.abs(own[nearest] - times[lead]) < SAME_TIME * interval
        if same.mean() < 0.5:
            raise PathlineError(
                f"By their time stamps, {movie.name} and {movies[lead].name} have few frames in common; "
                "film with one trigger for all cameras."
            )
        numbers.append(np.full(len(own), -1))
        numbers[-1][nearest[same]] = movies[lead].frame_numbers[same]
    log.info(f"The frames are paired by their time stamps, and numbered as in {movies[lead].name}.")
    return numbers


def _by_number(movies: Sequence[Movie]) -> list[np.ndarray]:
    """Numbered files say where each movie begins and ends. Other movies must be equally long."""
    spans = np.array([_span(movie) for movie in movies])
    firsts = np.array([m.metadata.first_number for m in movies if m.metadata.first_number is not None])
    named = len(firsts) == len(movies)
    starts = ", ".join(f"{movie.name} at {movie.metadata.first_number}" for movie in movies)
    if np.ptp(spans) == 0:
        if named and np.ptp(firsts):
            log.warning(
                f"The files' numbers start differently ({starts}). As the movies are equally long, their "
                "first frames are taken for one instant; if they are not, leave out the extra files."
            )
        return [movie.frame_numbers for movie in movies]
    if named and firsts.max() < (firsts + spans).min():
        if np.ptp(firsts):
            log.info(f"The frames are paired by the numbers in the files' names, which start {starts}.")
        return [m.frame_numbers + first - firsts.min() for m, first in zip(movies, firsts, strict=True)]
    counts = ", ".join(f"{movie.name} has {span}" for movie, span in zip(movies, spans, strict=True))
    raise PathlineError(
        f"The movies differ in their number of frames ({counts}); cut them to the same instants."
    )


def _span(movie: Movie) -> int:
    return int(movie.frame_numbers[-1]) + 1
