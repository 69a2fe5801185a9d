"""Offers a movie as grey frames of one shape, decoded only when they are asked for."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol, TypeVar

import numpy as np

from pathline.errors import PathlineError
from pathline.formats.images.metadata import MovieMetadata

T = TypeVar("T")

# Detection holds about six float32 copies of a frame: 6 GB at this size, 16,384 x 16,384 pixels.
MOST_PIXELS = 2**28
# A movie that begins with so many bad frames is taken to have no sound one.
MOST_BAD_AT_START = 8


class BadFrameError(PathlineError):
    """One frame cannot be read. The others may be sound."""


class Reader(Protocol):
    """A supplier of a movie's frames. It holds no open file, so it can be pickled and shared by threads."""

    name: str
    count: int

    @property
    def files(self) -> Sequence[Path]:
        """Return the files that it reads."""

    def read(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield the grey frames with these indices, which rise."""


@contextmanager
def decoding(name: object, frame: int | None = None) -> Iterator[None]:
    """Turn whatever a decoder raises on a damaged file into one line."""
    try:
        yield
    except PathlineError:
        raise
    except Exception as error:  # the decoders share no base class, and raise built-in errors too
        cause = str(getattr(error, "strerror", None) or error).strip().rstrip(".") or type(error).__name__
        cure = _cure(error)
        if frame is None:
            raise PathlineError(f"{name} cannot be read ({cause}). {cure}") from error
        raise BadFrameError(f"{name}: frame {frame} cannot be read ({cause}). {cure}") from error


def _cure(error: Exception) -> str:
    if isinstance(error, FileNotFoundError):
        return f"Put it back at {error.filename or 'its path'}; a cluster's workers must find it there too."
    if isinstance(error, PermissionError):
        return "Check its permissions."
    return "It may be damaged or cut short; copy or export it again."


def check_size(name: object, shape: Sequence[int]) -> None:
    """Refuse, before it is decoded, a frame that is empty or too large to hold."""
    size = " x ".join(map(str, shape))
    if math.prod(shape) == 0:
        raise PathlineError(f"{name} holds no pixels (its size is {size}); give a movie or a picture.")
    if math.prod(shape) > MOST_PIXELS:
        raise PathlineError(
            f"{name}: a frame of {size} is over the limit of {MOST_PIXELS:,} pixels; crop it."
        )


class Movie:
    """Frames as arrays (y, x) or (z, y, x), in the source's own units and type; colour is float32 grey.

    `shape` and `dtype` are a frame's. Frames are read by their index, from 0 to `len(movie) - 1`; a table
    gives them their `frame_numbers`. A movie read from files pickles to little more than their full names.
    """

    def __init__(
        self, reader: Reader, metadata: MovieMetadata | None = None, colours: Reader | None = None
    ) -> None:
        self.reader, self.metadata, self.colours = reader, metadata or MovieMetadata(), colours
        self.name = reader.name
        self.files = reader.files
        if reader.count == 0:
            raise PathlineError(f"{self.name} holds no frames; give a movie or a picture.")
        self.first_sound, (first,) = first_sound(lambda index: [*reader.read([index])], reader.count)
        self.shape: tuple[int, ...] = first.shape
        self.dtype: np.dtype = first.dtype

    def in_colour(self) -> "Movie":
        """Return the movie with red, green and blue on a last axis; or itself, if it has no `colours`."""
        if self.colours is None:
            return self
        coloured = copy.copy(self)
        coloured.reader, coloured.colours, coloured.shape = self.colours, None, (*self.shape, 3)
        return coloured

    @property
    def frame_numbers(self) -> np.ndarray:
        """Return each frame's number, from 0, with holes where frames were dropped or files are missing."""
        numbers = self.metadata.timeline.numbers
        return np.arange(len(self), dtype=np.int64) if numbers is None else numbers

    @property
    def pixel_size(self) -> tuple[float, ...] | None:
        """Return micrometres along x, y[, z], if the source states them all."""
        size, z_step = self.metadata.pixel_size, self.metadata.z_step
        if size is None or len(self.shape) == 2:
            return size
        return (*size, z_step) if z_step else None

    @property
    def fps(self) -> float | None:
        """Return frames a second, if the source states a constant rate."""
        interval = self.metadata.timeline.interval
        return 1 / interval if interval else None

    @property
    def times(self) -> np.ndarray | None:
        """Return each frame's seconds after the first, if the source states a rate or has time stamps."""
        return self.frame_numbers / self.fps if self.fps else self.metadata.timeline.times

    def described(self, pixel_size: bool = True, fps: bool = True) -> str:
        """Say in one line what is taken from the source, if anything.

        False leaves out what the user replaced.
        """
        taken, remarks = [], list(self.metadata.remarks)
        if pixel_size and self.pixel_size:
            sides = " x ".join(f"{side:.5g}" for side in self.pixel_size)
            taken.append(f"{'voxels' if len(self.shape) == 3 else 'pixels'} of {sides} µm")
        elif pixel_size and self.metadata.pixel_size:
            across, down = self.metadata.pixel_size
            remarks.append(f"The file states no z step; give --pixel-size {across:.5g},{down:.5g},STEP.")
        if fps and self.fps:
            taken.append(f"a frame every {1 / self.fps:.5g} s ({self.fps:.5g} a second)")
            if self.metadata.rate_is_playback:
                remarks.insert(
                    0, "That is the rate at which it plays; give --fps if it was filmed at another."
                )
        elif fps and self.times is not None:
            taken.append("each frame's time")
        return " ".join([f"Taken from the file: {'; '.join(taken)}.", *remarks] if taken else remarks)

    def __len__(self) -> int:
        return self.reader.count

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.frames()

    def __getitem__(self, index: int) -> np.ndarray:
        (frame,) = self.read([range(len(self))[index]])
        return frame

    def frames(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        """Yield the frames from `start` up to, but without, `stop`. The others are not decoded."""
        return self.read(range(len(self))[start:stop])

    def read(self, indices: Iterable[int]) -> Iterator[np.ndarray]:
        """Yield the frames with these rising indices.

        They may be views of the source: do not write to them.
        """
        wanted = indices if isinstance(indices, range) else [int(index) for index in indices]
        for index, frame in zip(wanted, self.reader.read(wanted), strict=True):
            if frame.shape != self.shape:
                raise BadFrameError(
                    f"{self.name}: frame {index} has shape {frame.shape} but frame {self.first_sound} has "
                    f"{self.shape}; give frames of one size."
                )
            yield frame

    def readable(
        self, indices: Sequence[int], bad: dict[int, str] | None
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the frames with their indices.

        Given `bad`, one that cannot be read is noted there and passed.
        """
        done = 0
        while done < len(indices):
            try:
                for frame in self.read(indices[done:]):
                    yield indices[done], frame
                    done += 1
            except BadFrameError as error:
                if bad is None:
                    raise PathlineError(f"{error} Or add --skip-bad-frames.") from error
                bad[indices[done]] = str(error)
                done += 1


def first_sound(read: Callable[[int], T], count: int) -> tuple[int, T]:
    """Return the first of so many things that can be read, with its index."""
    errors = []
    for index in range(min(count, MOST_BAD_AT_START)):
        try:
            return index, read(index)
        except PathlineError as error:
            errors.append(error)
    raise errors[0]
