"""Applies a detector to a movie, a block of frames at a time."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pathline.detection.protocol import Detector, Found, Regions, joined, sees_colour
from pathline.errors import PathlineError
from pathline.execution import spool
from pathline.execution.blocks import frame_blocks, run_blocks
from pathline.execution.movies.outlines import OUTLINE, runs_of
from pathline.feedback import log, progress
from pathline.formats.images import Movie
from pathline.tables import TIMES, Columns
from pathline.threads import thread_map

# A block of frames has about this many pixels: a second or two of work.
BLOCK_PIXELS = 2**25


class DetectedBlock(NamedTuple):
    """The objects of a block of frames, and a warning for each frame that was skipped."""

    found: Found
    skipped: np.ndarray
    outlines: Columns  # as runs; with no columns if they were not asked for


def objects_in(
    movie: Movie, detector: Detector, skip_bad_frames: bool, faint: bool = False
) -> Iterator[Found]:
    """Yield each block of frames' objects, with a column `frame`. Only a few frames are in memory at once."""
    work, blocks = work_and_blocks(movie, detector, skip_bad_frames, faint)
    for block in progress(run_blocks("detect", work, blocks, DetectedBlock), "Detecting", len(blocks)):
        for warning in block.skipped:
            log.warning(warning)
        yield block.found


def work_and_blocks(
    movie: Movie, detector: Detector, skip_bad_frames: bool, faint: bool, outlines: bool = False
) -> tuple[Callable[[range], DetectedBlock], list[range]]:
    """Return the function that finds a block of frames' objects, and the blocks."""
    blocks = frame_blocks(len(movie), int(np.clip(BLOCK_PIXELS // math.prod(movie.shape), 8, 256)))
    return partial(
        _detect_block, as_seen_by(detector, movie), detector, faint, outlines, skip_bad_frames
    ), blocks


def as_seen_by(detector: Detector, movie: Movie) -> Movie:
    """Return the movie in colour if the detector sees that, and else in grey."""
    return movie.in_colour() if sees_colour(detector) else movie


def _detect_block(
    movie: Movie, detector: Detector, faint: bool, outlines: bool, skip_bad_frames: bool, block: range
) -> DetectedBlock:
    numbers = movie.frame_numbers

    def find(indexed: tuple[int, np.ndarray]) -> tuple[Found, Columns]:
        found = in_frame(detector.find(indexed[1], faint), numbers[indexed[0]])
        if not outlines:
            return found._replace(outlines=None), {}
        if found.outlines is None and len(found.support):
            raise PathlineError(
                "--masks needs objects that have outlines, and these are points. Give --objects bodies; or, "
                "if the movie holds a segmenter's label images, add --labels."
            )
        regions = Regions(*(found.outlines() if found.outlines else np.empty((3, 0), int)))
        found.columns[OUTLINE] = np.arange(len(found.support))
        return found._replace(outlines=None), runs_of(regions, numbers[indexed[0]])

    bad: dict[int, str] = {}
    parts = list(thread_map(find, movie.readable(block, bad if skip_bad_frames else None)))
    if not parts:
        found, runs = find((0, movie[movie.first_sound]))
        parts = [(found.take(np.zeros(0, int)), {name: column[:0] for name, column in runs.items()})]
    skipped = np.array([f"Frame {k} is skipped. {cause}" for k, cause in bad.items()], str)
    return DetectedBlock(
        timed(joined([one for one, _ in parts]), movie), skipped, spool.joined([one for _, one in parts])
    )


def timed(found: Found, movie: Movie) -> Found:
    """Add the frames' time stamps if they are uneven, so that linking goes by them."""
    if movie.fps or movie.times is None:
        return found
    times = np.interp(found.columns["frame"], movie.frame_numbers, movie.times)
    return found._replace(columns=found.columns | {TIMES[0]: times})


def in_frame(found: Found, frame: int) -> Found:
    """Add the frame's number as the first column."""
    return found._replace(columns={"frame": np.full(len(found.support), frame, np.int64), **found.columns})
