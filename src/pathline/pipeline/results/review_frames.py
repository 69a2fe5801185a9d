"""Packs the movie's frames as small pictures, for the review page to draw the tracks over."""

import io
from typing import NamedTuple

import numpy as np
import pandas as pd
from PIL import Image

from pathline.feedback import counted, progress
from pathline.formats.images import Movie
from pathline.imaging.display import GreyScale
from pathline.pipeline.results.movie_fit import table_fit
from pathline.pipeline.results.review import ReviewData

MOST_BYTES = 48_000_000  # of pictures; a page of this size opens in about a second
LONGEST_SIDE = 2048  # pixels
QUALITY = 80
DIMMED_WHITE = 140  # a bright background would drown the lines drawn over it
FRAMES_AROUND = 2  # on each side of a link
SAMPLED_FRAMES = 5
STORED_EXPONENT = 0.5  # of bright objects' greys, so that dim ones keep their detail in 8 bits


class Greys(NamedTuple):
    """The coding of greys. A grey g from 0 to 1 is stored as g ** `stored`.

    It is at first shown as `white` * g ** `shown`.
    """

    stored: float = 1.0
    shown: float = 1.0
    background: float = 0.0
    white: int = 255


class Backdrop(NamedTuple):
    """The movie behind the tracks: JPEG pictures by frame number, and the movie's own width and height."""

    pictures: dict[int, bytes]
    size: tuple[int, int]
    greys: Greys
    notes: list[str]


def backdrop(movie: Movie, shown: ReviewData) -> Backdrop:
    """Pack as many frames as fit, those around the least sure links first, on one grey scale."""
    (height, width), frames = movie.shape[-2:], shown.rows["frame"].to_numpy()
    numbers, notes, warnings = table_fit(movie, shown.rows)
    notes += warnings
    if max(height, width) > LONGEST_SIDE:
        notes.append(f"The frames are shrunk to {LONGEST_SIDE} pixels.")
    if len(movie.shape) == 3:
        notes.append("The stacks are projected along z, and shown in the view from the top.")
    tracked = np.flatnonzero(np.isin(numbers, frames) | (len(frames) == 0))
    sampled = tracked[np.unique(np.linspace(0, len(tracked) - 1, SAMPLED_FRAMES).astype(int))]
    scale = GreyScale.of(samples := list(movie.read(sampled)))
    greys = Greys(
        stored=1.0 if scale.dark else STORED_EXPONENT,
        shown=scale.exponent(samples, numbers[sampled], shown.rows),
        background=float(np.median(scale.applied(samples[0]))),
        white=DIMMED_WHITE if scale.dark else 255,
    )

    def picture(frame: np.ndarray) -> bytes:
        return _jpeg(scale.applied(frame) ** greys.stored)

    wanted = np.arange(len(movie))
    room = max(MOST_BYTES // max(len(picture(sample)) for sample in samples), 1)
    if room < len(movie):
        ends = np.searchsorted(numbers, frames[np.column_stack([shown.previous[shown.queue], shown.queue])])
        around = (ends[:, :, None] + np.arange(-FRAMES_AROUND, FRAMES_AROUND + 1)).ravel()
        wanted = np.sort(pd.unique(np.concatenate([around[np.isin(around, wanted)], tracked, wanted]))[:room])
        notes.append(
            f"The movie is thinned to {room:,} of {len(movie):,} frames, around the least sure links."
        )
    read = progress(movie.readable(wanted.tolist(), bad := dict[int, str]()), "Packing frames", len(wanted))
    pictures = {int(numbers[index]): picture(frame) for index, frame in read}
    if bad:
        notes.append(f"{counted(len(bad), 'frame')} cannot be read. {next(iter(bad.values()))}")
    return Backdrop(pictures, (width, height), greys, notes)


def _jpeg(grey: np.ndarray) -> bytes:
    image, stream = Image.fromarray((255 * grey + 0.5).astype(np.uint8)), io.BytesIO()
    image.thumbnail((LONGEST_SIDE, LONGEST_SIDE))
    image.save(stream, "JPEG", quality=QUALITY)
    return stream.getvalue()
