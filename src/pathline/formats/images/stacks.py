"""Tells whether files of unnamed stacks are volumes, one for each time, or parts of one long recording."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pathline.formats.images.source import Source

# The Cell Tracking Challenge's names, and those of microscopes that save a stack for each time point.
TIME_POINT = re.compile(r"(?<![a-z])(t|tp|tm|time|timepoint|mask|man_track|man_seg)[_ -]?\d+", re.IGNORECASE)
PART = re.compile(r"(?<![a-z])(part|chunk|block|batch|segment|spool)[_ -]?\d", re.IGNORECASE)
CLEAR = 5.0  # standard errors by which one pair of planes must be more alike than another


def are_volumes(files: Sequence[Path], parts: Sequence[Source]) -> bool | None:
    """Decide by the files' names, their lengths or their pixels; None if none of them tells.

    `parts` are the files, read as frames.
    """
    if len({tuple(found[0] for found in TIME_POINT.finditer(file.stem)) for file in files}) == len(files):
        return True
    if all(PART.search(file.stem) for file in files) or len({part.axes.shape for part in parts}) > 1:
        return False
    return _look_like_volumes(*parts[:2]) if len(parts) > 1 else None


def _look_like_volumes(one: Source, other: Source) -> bool | None:
    """Compare two files, each read as frames. Returns None if their pixels show neither.

    In a recording, the second file begins where the first ended. Of volumes, a plane is more like the same
    plane of the next file than like distant planes of its own.
    """
    places = [0, one.count // 2, one.count - 1]
    channel = 0 if one.axes.length("C") > 1 else None
    (first, middle, last), (next_first, next_middle, next_last) = (
        [next(source.read([place], channel)).astype(float) for place in places] for source in (one, other)
    )
    if _is_nearer(next_first, last, first) and _is_nearer(last, next_first, next_last):
        return False
    if _is_nearer(next_first, first, last) or _is_nearer(next_middle, middle, next_first):
        return True
    return None


def _is_nearer(plane: np.ndarray, near: np.ndarray, far: np.ndarray) -> bool:
    gains = np.nan_to_num(np.abs(plane - far) - np.abs(plane - near))
    return bool(gains.mean() > CLEAR * gains.std() / np.sqrt(gains.size))
