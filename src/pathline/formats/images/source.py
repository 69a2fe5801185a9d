"""Defines what every format's reader offers. Movies take one channel of a source, and pictures take all."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from pathline.formats.images.axes import (
    ALL_COLOURS,
    COLOUR_SIZES,
    Axes,
    Selection,
    Series,
    SourceOptions,
    choose_series,
)
from pathline.formats.images.metadata import MovieMetadata
from pathline.formats.images.movie import Movie, decoding


class Source(ABC):
    """Pixels with named axes. It holds no open file, so it can be pickled and shared between threads."""

    name: str
    files: Sequence[Path] = ()  # full names, so that a worker in another folder finds them
    axes: Axes
    metadata = MovieMetadata()
    depth_may_be_time = False  # ImageJ calls the pictures of any plain stack "slices"
    time_may_be_depth = False  # the file does not say what its pictures run through
    own_channel: int | None = None  # the only one that the named files hold, of a set of files
    warnings: tuple[str, ...] = ()  # in sentences that follow the source's name

    @property
    def count(self) -> int:
        return self.axes.length("T")

    @abstractmethod
    def read(self, indices: Sequence[int], channel: int | None) -> Iterator[np.ndarray]:
        """Yield one channel of the frames with these indices, which rise.

        With no channel, colour becomes grey.
        """

    def movie(self, channel: int | None) -> Movie:
        channel = self.own_channel if channel is None else channel
        self.axes.check_channel(self.name, channel)
        has_colour = channel is None and self.axes.length("S") in COLOUR_SIZES
        colours = ChannelReader(self, ALL_COLOURS) if has_colour else None
        return Movie(ChannelReader(self, channel), self.metadata, colours)

    def with_depth_as_time(self) -> "Source":
        """Return the same pixels, where they have a Z axis and no T, read slice by slice."""
        other = copy.copy(self)
        other.axes = self.axes._replace(letters=self.axes.letters.replace("Z", "T"))
        other.depth_may_be_time = False
        return other


class ChannelReader:
    """One channel of a source, as a movie's reader."""

    def __init__(self, source: Source, channel: int | None) -> None:
        self.source, self.channel = source, channel
        self.name, self.files, self.count = source.name, source.files, source.count
        self.axes_if_timed = source.axes.letters.replace("Z", "T") if source.depth_may_be_time else None

    def read(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        return self.source.read(indices, self.channel)


class ArrayFile(Source):
    """A file of arrays. A format says how to open it, what it holds, and how to cut a block from a series."""

    def __init__(self, path: Path, choice: SourceOptions) -> None:
        self.name, self.path = str(path), path.absolute()
        self.files = [self.path]
        self._inspect(choice)

    def _inspect(self, choice: SourceOptions) -> None:
        with decoding(self.name), self._open() as file:
            self._choose(file, choice)

    def _choose(self, file: Any, choice: SourceOptions) -> None:
        held = self._series(file)
        self.index, self.axes = choose_series(self.name, held, self._settled(choice, held))
        self.series = held[self.index]
        self.metadata = self._metadata(file)

    def read(self, indices: Sequence[int], channel: int | None) -> Iterator[np.ndarray]:
        with ExitStack() as stack:
            with decoding(self.name):
                file = stack.enter_context(self._open())
            for index in indices:
                with decoding(self.name, index):
                    frame = self._frame(file, index, channel)
                yield frame

    def _frame(self, file: Any, index: int, channel: int | None) -> np.ndarray:
        return self.axes.grey(np.asarray(self._block(file, self.axes.selection(index, channel))), channel)

    def _settled(self, choice: SourceOptions, held: list[Series]) -> SourceOptions:
        """Return the user's choice, with what the format does by default."""
        return choice

    def _metadata(self, file: Any) -> MovieMetadata:
        return MovieMetadata()

    @abstractmethod
    def _open(self) -> AbstractContextManager[Any]: ...

    @abstractmethod
    def _series(self, file: Any) -> list[Series]: ...

    @abstractmethod
    def _block(self, file: Any, selection: Selection) -> np.ndarray:
        """Read what `selection` takes from the chosen series. It must outlive the open file."""


def gathered(
    shape: tuple[int, ...], selection: Selection, split: int, plane: Callable[[tuple[int, ...]], np.ndarray]
) -> np.ndarray:
    """Gather a block of an array stored in planes.

    `plane` reads one, by its place on the axes before `split`.
    """
    outer = [
        range(size) if isinstance(part, slice) else [part]
        for size, part in zip(shape[:split], selection, strict=False)
    ]
    planes = [np.asarray(plane(place)).reshape(shape[split:])[selection[split:]] for place in product(*outer)]
    kept = tuple(len(places) for places in outer if isinstance(places, range))
    return np.stack(planes).reshape(kept + planes[0].shape)


def plane_number(place: tuple[int, ...], shape: tuple[int, ...]) -> int:
    """Return the count of a plane, where they are stored in the order of the axes."""
    return int(np.ravel_multi_index(place, shape[: len(place)])) if place else 0
