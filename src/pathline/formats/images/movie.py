"""A movie: grey frames of one shape, decoded only when they are asked for."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol, TypeVar

import numpy as np

from pathline.errors import PathlineError

T = TypeVar("T")

# Detection holds about six float32 copies of a frame: 6 GB at this size, 16,384 x 16,384 pixels.
MOST_PIXELS = 2**28
# A movie that begins with so many bad frames is taken to have no sound one.
MOST_BAD_AT_START = 8


class BadFrameError(PathlineError):
    """One frame cannot be read. The others may be sound."""


class Reader(Protocol):
    """One kind of source. It holds no open file, so it can be pickled and shared between threads."""

    name: str
    count: int

    @property
    def files(self) -> Sequence[Path]:
        """The files that it reads."""

    def read(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """The grey frames with these indices, which rise."""


@contextmanager
def decoding(name: object, frame: int | None = None) -> Iterator[None]:
    """Turn whatever a decoder raises on a damaged file into one line."""
    try:
        yield
    except PathlineError:
        raise
    except Exception as error:  # the decoders share no base class, and raise built-in errors too
        cause = str(getattr(error, "strerror", None) or error).strip().rstrip(".") or type(error).__name__
        cure = "It may be damaged or cut short; copy or export it again."
        if frame is None:
            raise PathlineError(f"{name} cannot be read ({cause}). {cure}") from error
        raise BadFrameError(f"{name}: frame {frame} cannot be read ({cause}). {cure}") from error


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

    `shape` and `dtype` are a frame's. A movie read from files pickles to little more than their names.
    """

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self.name = reader.name
        self.files = reader.files
        if reader.count == 0:
            raise PathlineError(f"{self.name} holds no frames; give a movie or a picture.")
        self.first_sound, (first,) = first_sound(lambda index: [*reader.read([index])], reader.count)
        self.shape: tuple[int, ...] = first.shape
        self.dtype: np.dtype = first.dtype

    def __len__(self) -> int:
        return self.reader.count

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.frames()

    def __getitem__(self, index: int) -> np.ndarray:
        (frame,) = self.read([range(len(self))[index]])
        return frame

    def frames(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        """The frames from `start` up to, but without, `stop`. The others are not decoded."""
        return self.read(range(len(self))[start:stop])

    def read(self, indices: Iterable[int]) -> Iterator[np.ndarray]:
        """The frames with these rising indices. They may be views of the source: do not write to them."""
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
        """The frames with their indices. Given `bad`, one that cannot be read is noted there and passed."""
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
    """The first of so many things that can be read, with its index."""
    errors = []
    for index in range(min(count, MOST_BAD_AT_START)):
        try:
            return index, read(index)
        except PathlineError as error:
            errors.append(error)
    raise errors[0]
