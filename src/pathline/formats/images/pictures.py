"""Reads pictures and sequences with everything kept: colour, channels, type, order of axes and pixel size."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from pathline.errors import PathlineError
from pathline.formats.images.axes import SourceOptions
from pathline.formats.images.movie import Movie
from pathline.formats.images.notes import PictureMetadata, notes_of
from pathline.formats.images.opening import MovieSource, open_source

MOST_CHANNELS = 64


@dataclass(frozen=True)
class Pictures:
    """A source read a frame at a time, each as (z, y, x, channel). It pickles to little more than names.

    `axes` and `shape` are the whole source's. A stack with depth but no time is read slice by slice,
    as if it were a sequence.
    """

    channels: list[Movie]
    axes: str
    shape: tuple[int, ...]
    notes: PictureMetadata
    bad: Mapping[int, str] = field(default_factory=dict)  # frames that cannot be read, with the causes
    blank: float = 0  # what those are filled with

    @property
    def name(self) -> str:
        return self.channels[0].name

    @property
    def files(self) -> list[Path]:
        return list(self.channels[0].files)

    @property
    def dtype(self) -> np.dtype:
        return self.channels[0].dtype

    @property
    def time_axis(self) -> str:
        return "T" if "T" in self.axes else "Z"

    def __len__(self) -> int:
        return len(self.channels[0])

    def read(self, indices: range) -> Iterator[np.ndarray]:
        """Yield the frames with these rising indices."""
        sound = [index for index in indices if index not in self.bad] if self.bad else indices
        readers = [movie.readable(sound, None) for movie in self.channels]
        for index in indices:
            if index in self.bad:
                parts = [np.full(movie.shape, self.blank, self.dtype) for movie in self.channels]
            else:
                parts = [next(reader)[1] for reader in readers]
            if parts[0].dtype != self.dtype:
                raise PathlineError(
                    f"{self.name}: frame {index} holds {parts[0].dtype} but frame 0 holds {self.dtype}; "
                    "give frames of one type."
                )
            frame = parts[0][..., None] if len(parts) == 1 else np.stack(parts, axis=-1)
            yield frame.reshape(-1, *frame.shape[-3:])

    def with_blanks(self, nodata: float | None) -> "Pictures":
        """Read it all once, to find the bad frames. They then come as `nodata`, or else as NaN or 0."""
        bad: dict[int, str] = {}
        for movie in self.channels:
            deque(movie.readable(range(len(movie)), bad), maxlen=0)
        blank = np.nan if nodata is None else nodata
        if self.dtype.kind != "f":
            limits = np.iinfo(np.uint8 if self.dtype == bool else self.dtype)
            blank = blank if limits.min <= blank <= limits.max else 0
        return replace(self, bad=bad, blank=blank)

    def arranged(self, frame: np.ndarray) -> np.ndarray:
        """Give a frame (z, y, x, channel) the source's own axes, less time."""
        axes = self.axes.replace(self.time_axis, "")
        order = ["ZYXC".index(axis) for axis in axes.replace("S", "C")]
        order = list(dict.fromkeys([*order, *range(4)]))
        return frame.transpose(order).reshape([self.shape[self.axes.index(axis)] for axis in axes])


def open_pictures(
    source: MovieSource | Pictures, axes: str | None = None, series: int | str | None = None
) -> Pictures:
    """Open every channel of anything that `open_movie` opens, with the same `axes` and `series`."""
    if isinstance(source, Pictures):
        return source
    if isinstance(source, Movie):
        return Pictures(
            [source], "T" + "ZYX"[-len(source.shape) :], (len(source), *source.shape), PictureMetadata()
        )
    opened = open_source(source, SourceOptions(axes, series))
    whole = opened.axes.of_one_position()
    if whole.length("C") > 1 and whole.length("S") > 1:
        raise PathlineError(f"{opened.name} has channels that are each in colour; save each channel alone.")
    if whole.channels > MOST_CHANNELS:
        raise PathlineError(
            f"{opened.name} has over {MOST_CHANNELS} channels; if they are frames, say so with --axes."
        )
    read = opened if "T" in whole.letters else opened.with_depth_as_time()
    channels = [read.movie(channel) for channel in range(whole.channels)]
    return Pictures(channels, whole.letters, whole.shape, notes_of(opened))
