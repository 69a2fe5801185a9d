"""Refuses to join recordings in time if one does not go on where the one before it ended."""

import numpy as np
from scipy import ndimage

from pathline.errors import PathlineError
from pathline.formats.images.file_sequence import FileSequence
from pathline.formats.images.movie import Movie
from pathline.formats.images.stacks import PART

MOST_JOINS = 12  # that are looked at
STEPS = 3  # on each side of a join, which show the usual change between frames
BLUR = 1.5  # pixels; it leaves objects, and takes away most noise
SUDDEN = 1.5  # times the largest of those changes


def check_continuity(sequence: FileSequence, movie: Movie) -> None:
    """Raise an error at a join that changes the picture far more than a frame does, and as a whole file does.

    Files whose names call them parts of one recording are believed.
    """
    starts, files = sequence.starts, sequence.files
    if len(files) != len(starts) - 1 or all(PART.search(file.stem) for file in files):
        return
    for join in range(1, min(len(files), MOST_JOINS + 1)):
        first, start, stop = starts[join - 1 : join + 2]
        near = range(max(start - 1 - STEPS, first), min(start + 1 + STEPS, stop))
        indices, bad = sorted({first, *near, stop - 1}), dict[int, str]()
        frames = (
            {index: _smooth(frame) for index, frame in movie.readable(indices, bad)} if len(near) > 2 else {}
        )
        if bad or not frames:
            continue
        usual = max(_change(frames[k - 1], frames[k]) for k in near[1:] if k != start)
        whole = min(_change(frames[first], frames[start - 1]), _change(frames[start], frames[stop - 1]))
        if _change(frames[start - 1], frames[start]) > max(SUDDEN * usual, (usual + whole) / 2):
            raise PathlineError(
                f"{sequence.name}: {files[join].name} does not go on where {files[join - 1].name} ends. "
                "If they are separate movies, such as wells, use `pathline batch`. If they are one "
                "recording all the same, name them part1, part2 and so on."
            )


def _smooth(frame: np.ndarray) -> np.ndarray:
    flat = (
        np.nan_to_num(frame.astype(np.float32), posinf=0, neginf=0).reshape(-1, *frame.shape[-2:]).max(axis=0)
    )
    return ndimage.gaussian_filter(flat - np.median(flat), BLUR)


def _change(one: np.ndarray, other: np.ndarray) -> float:
    """Return a mean square in which a few objects count for more than noise all over."""
    return float(np.sqrt(np.mean(np.subtract(one, other, dtype=float) ** 4)))
