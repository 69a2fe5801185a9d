"""Frames into a table of spots."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.detection.protocol import Detector, Found, joined
from pathline.detection.sample import sample_indices
from pathline.detection.spots import learn_spots
from pathline.errors import PathlineError
from pathline.execution.blocks import frame_blocks, run_blocks
from pathline.feedback import log, progress
from pathline.formats.images import Movie, MovieSource, open_movie
from pathline.tables import concatenated
from pathline.threads import single_threaded, thread_map

FALSE_ALARMS = 0.01  # a frame: one ghost in a hundred empty frames
# A block of frames has about this many pixels: a second or two of work.
BLOCK_PIXELS = 2**25


def detect(
    movie: MovieSource,
    *,
    channel: int | None = None,
    axes: str | None = None,
    false_alarms: float = FALSE_ALARMS,
    dark: bool | None = None,
    size: float | None = None,
    skip_bad_frames: bool = False,
) -> pd.DataFrame:
    """Find the spots in each frame, to a fraction of a pixel, with settings learned from the movie.

    `movie` is a file, a folder, a glob, an array or a sequence of frames. Returns frame, x, y, [z], their
    standard errors x_error, y_error, [z_error], brightness (summed over the spot, from the background) and
    size (the standard deviation of its Gaussian, in pixels). Time is linear in the pixels and the spots.

    channel: the one to read, from 0, where there are several.
    axes: such as "TZYX", in place of what the source says of its own axes.
    false_alarms: how many spots pure noise may give in a frame. It sets the threshold.
    dark, size: whether spots are dark, and their usual size, in place of what would be learned.
    skip_bad_frames: warn of a frame that cannot be read, and go on.

    >>> y, x = np.mgrid[:32, :32]
    >>> picture = 100 * np.exp(-((x - 20.3) ** 2 + (y - 9.6) ** 2) / 4)
    >>> detect(picture)[["x", "y"]].round(2).to_numpy().tolist()
    [[20.3, 9.6]]
    """
    opened = open_movie(movie, channel=channel, axes=axes)
    return concatenated(detect_chunks(opened, Search(false_alarms, dark, size, skip_bad_frames)))


@dataclass(frozen=True)
class Search:
    """The options of `detect`."""

    false_alarms: float = FALSE_ALARMS
    dark: bool | None = None
    size: float | None = None
    skip_bad_frames: bool = False

    def __post_init__(self) -> None:
        for name, value in (("--false-alarms", self.false_alarms), ("--size", self.size)):
            if value is not None and not 0 < value < math.inf:
                raise PathlineError(f"{name} is {value}; give a number above 0.")


def detect_chunks(movie: Movie, search: Search) -> Iterator[pd.DataFrame]:
    """`detect`, a block of frames at a time."""
    detector, count = detector_for(movie, search), 0
    for found in objects_in(movie, detector, search.skip_bad_frames):
        table = pd.DataFrame(found.columns)
        table.attrs["pathline"], count = detector.settings(), count + len(table)
        yield table
    log.info(detector.described())
    log.info(f"{count:,} spots in {counted_frames(movie)}, {count / len(movie):,.1f} a frame.")


@single_threaded()
def detector_for(movie: Movie, search: Search) -> Detector:
    """Learn a detector from a bounded sample of the movie's frames."""
    if search.size is not None and search.size > min(movie.shape[-2:]) / 4:
        raise PathlineError(
            f"{movie.name}: spots of --size {search.size} do not fit its frames; give a smaller one."
        )
    indices = sample_indices(len(movie), math.prod(movie.shape))
    sample = [frame for _, frame in movie.readable(indices, {} if search.skip_bad_frames else None)]
    return learn_spots(sample or [movie[movie.first_sound]], search.false_alarms, search.dark, search.size)


class DetectedBlock(NamedTuple):
    """The objects of a block of frames, and a warning for each frame that was skipped."""

    found: Found
    skipped: np.ndarray


def objects_in(
    movie: Movie, detector: Detector, skip_bad_frames: bool, faint: bool = False
) -> Iterator[Found]:
    """Each block of frames' objects, with a column `frame`. Only a few frames are in memory at once."""
    blocks = frame_blocks(len(movie), int(np.clip(BLOCK_PIXELS // math.prod(movie.shape), 8, 256)))
    work = partial(_detect_block, movie, detector, faint, skip_bad_frames)
    for block in progress(run_blocks("detect", work, blocks, DetectedBlock), "Detecting", len(blocks)):
        for warning in block.skipped:
            log.warning(warning)
        yield block.found


def _detect_block(
    movie: Movie, detector: Detector, faint: bool, skip_bad_frames: bool, block: range
) -> DetectedBlock:
    def find(numbered: tuple[int, np.ndarray]) -> Found:
        return in_frame(detector.find(numbered[1], faint), numbered[0])

    bad: dict[int, str] = {}
    parts = list(thread_map(find, movie.readable(block, bad if skip_bad_frames else None)))
    found = joined(parts) if parts else find((0, movie[movie.first_sound])).take(np.zeros(0, int))
    return DetectedBlock(found, np.array([f"Frame {k} is skipped. {cause}" for k, cause in bad.items()], str))


def in_frame(found: Found, frame: int) -> Found:
    """With the frame's number as the first column."""
    return found._replace(columns={"frame": np.full(len(found.support), frame, np.int64), **found.columns})


def counted_frames(movie: Movie) -> str:
    return f"{len(movie):,} frame{'s' * (len(movie) != 1)} of {' x '.join(map(str, movie.shape[::-1]))}"
