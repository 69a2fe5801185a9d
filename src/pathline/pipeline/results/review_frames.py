"""The movie's frames as small pictures, for the review page to draw the tracks over."""

import io
from typing import NamedTuple

import numpy as np
import pandas as pd
from PIL import Image

from pathline.errors import PathlineError
from pathline.feedback import progress
from pathline.formats.images import Movie
from pathline.pipeline.results.grey import flattened, grey_scale, has_dark_spots
from pathline.pipeline.results.review import Material

MOST_BYTES = 48_000_000  # of pictures; a page of this size opens in about a second
LONGEST_SIDE = 2048  # pixels
QUALITY = 80
DIMMED_WHITE = 140  # a bright background would drown the lines drawn over it
FRAMES_AROUND = 2  # on each side of a link
SAMPLED_FRAMES = 5


class Backdrop(NamedTuple):
    """JPEG pictures by frame number, and the movie's own width and height."""

    pictures: dict[int, bytes]
    size: tuple[int, int]
    notes: list[str]


def backdrop(movie: Movie, shown: Material) -> Backdrop:
    """As many frames as fit, those around the least sure links first, on one grey scale."""
    (height, width), frames = movie.shape[-2:], shown.rows["frame"].to_numpy()
    end = int(movie.frame_numbers[-1])  # dropped frames leave holes in the numbers
    first, last = (int(frames[0]), int(frames[-1])) if len(frames) else (0, end)
    offset = int(first >= 1 and last == end + 1)
    numbers = np.asarray(movie.frame_numbers) + offset
    start, stop = np.searchsorted(numbers, [first, last + 1]).tolist()
    if start >= stop:
        raise PathlineError(
            f"{movie.name} has frames 0 to {end}, but the tracks are in frames {first} to {last}; "
            "give the movie that they came from."
        )
    notes = _mismatches(movie, shown.rows, offset, last)
    samples = list(movie.read(np.unique(np.linspace(start, stop - 1, SAMPLED_FRAMES).astype(int))))
    dark = has_dark_spots(samples[0])
    levels = grey_scale([flattened(sample, dark) for sample in samples])

    def picture(frame: np.ndarray) -> bytes:
        return _jpeg(flattened(frame, dark), *levels, DIMMED_WHITE if dark else 255)

    wanted = np.arange(start, stop)
    room = max(MOST_BYTES // max(len(picture(sample)) for sample in samples), 1)
    if room < len(wanted):
        ends = np.searchsorted(numbers, frames[np.column_stack([shown.previous[shown.queue], shown.queue])])
        around = (ends[:, :, None] + np.arange(-FRAMES_AROUND, FRAMES_AROUND + 1)).ravel()
        wanted = np.sort(
            pd.unique(np.concatenate([around[(around >= start) & (around < stop)], wanted]))[:room]
        )
        notes.append(
            f"The movie is thinned to {room:,} of {stop - start:,} frames, around the least sure links."
        )
    read = progress(zip(wanted.tolist(), movie.read(wanted), strict=True), "Packing frames", len(wanted))
    return Backdrop({int(numbers[index]): picture(frame) for index, frame in read}, (width, height), notes)


def _mismatches(movie: Movie, rows: pd.DataFrame, offset: int, last: int) -> list[str]:
    height, width = movie.shape[-2:]
    outside = ~(rows["x"].between(-1, width) & rows["y"].between(-1, height))
    late = last - offset > movie.frame_numbers[-1]
    notes = {
        "The table seems to count frames from 1, so its frame 1 is drawn on the movie's first.": offset,
        f"The movie ends after {len(movie):,} frames, before the tracks do.": late,
        "Most spots lie outside the movie: it is another movie, or they are not in pixels.": outside.mean()
        > 0.5,
        f"The frames are shrunk to {LONGEST_SIDE} pixels.": max(height, width) > LONGEST_SIDE,
        "The stacks are projected along z, and shown in the view from the top.": len(movie.shape) == 3,
    }
    return [note for note, applies in notes.items() if applies]


def _jpeg(frame: np.ndarray, low: float, high: float, white: int) -> bytes:
    grey = np.clip(np.nan_to_num((frame.astype(float) - low) / (high - low)), 0, 1)
    image, stream = Image.fromarray((white * grey + 0.5).astype(np.uint8)), io.BytesIO()
    image.thumbnail((LONGEST_SIDE, LONGEST_SIDE))
    image.save(stream, "JPEG", quality=QUALITY)
    return stream.getvalue()
