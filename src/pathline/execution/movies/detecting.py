"""Applies a detector to a movie, a block of frames at a time."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pathline.detection.protocol import Detector, Found, joined
from pathline.execution.blocks import frame_blocks, run_blocks
from pathline.feedback import log, progress
from pathline.formats.images import Movie
from pathline.threads import thread_map

# A block of frames has about this many pixels: a second or two of work.
BLOCK_PIXELS = 2**25


class DetectedBlock(NamedTuple):
    """The objects of a block of frames, and a warning for each frame that was skipped."""

    found: Found
    skipped: np.ndarray


def objects_in(
    movie: Movie, detector: Detector, skip_bad_frames: bool, faint: bool = False
) -> Iterator[Found]:
    """Each block of frames' objects, with a column `frame`. Only a few frames are in memory at once."""
    work, blocks = work_and_blocks(movie, detector, skip_bad_frames, faint)
    for block in progress(run_blocks("detect", work, blocks, DetectedBlock), "Detecting", len(blocks)):
        for warning in block.skipped:
            log.warning(warning)
        yield block.found


def work_and_blocks(
    movie: Movie, detector: Detector, skip_bad_frames: bool, faint: bool
) -> tuple[Callable[[range], DetectedBlock], list[range]]:
    """What finds a block of frames' objects, and the blocks."""
    blocks = frame_blocks(len(movie), int(np.clip(BLOCK_PIXELS // math.prod(movie.shape), 8, 256)))
    return partial(_detect_block, movie, detector, faint, skip_bad_frames), blocks


def _detect_block(
    movie: Movie, detector: Detector, faint: bool, skip_bad_frames: bool, block: range
) -> DetectedBlock:
    numbers = movie.frame_numbers

    def find(indexed: tuple[int, np.ndarray]) -> Found:
        return in_frame(detector.find(indexed[1], faint), numbers[indexed[0]])

    bad: dict[int, str] = {}
    parts = list(thread_map(find, movie.readable(block, bad if skip_bad_frames else None)))
    found = joined(parts) if parts else find((0, movie[movie.first_sound])).take(np.zeros(0, int))
    return DetectedBlock(found, np.array([f"Frame {k} is skipped. {cause}" for k, cause in bad.items()], str))


def in_frame(found: Found, frame: int) -> Found:
    """With the frame's number as the first column."""
    return found._replace(columns={"frame": np.full(len(found.support), frame, np.int64), **found.columns})
