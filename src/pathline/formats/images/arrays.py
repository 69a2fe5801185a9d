"""Reads frames from arrays, sequences of arrays and .npy files."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from pathline.errors import PathlineError
from pathline.formats.images.axes import (
    Axes,
    Selection,
    Series,
    SourceOptions,
    choose_series,
    usual_letters,
)
from pathline.formats.images.movie import decoding, first_sound
from pathline.formats.images.source import ArrayFile, Source


class ArraySource(Source):
    """A source that is sliced like an array (NumPy, Zarr, Dask, HDF5), one frame at a time."""

    name = "The array"

    def __init__(self, array: Any, choice: SourceOptions, letters: str | None = None) -> None:
        self.array, shape = array, tuple(array.shape)
        series = Series(letters or usual_letters(shape), shape, np.dtype(array.dtype))
        self.axes = choose_series(self.name, [series], choice)[1]

    def read(self, indices: Sequence[int], channel: int | None) -> Iterator[np.ndarray]:
        for index in indices:
            yield self.axes.grey(np.asarray(self.array[self.axes.selection(index, channel)]), channel)


class FrameSequence(Source):
    """A list of frames, or anything else with a length whose items are frames."""

    name = "The sequence of frames"

    def __init__(self, frames: Sequence[Any], choice: SourceOptions) -> None:
        if not len(frames):
            raise PathlineError(f"{self.name} holds no frames; give a movie or a picture.")
        self.frames = frames
        self.choice = choice._replace(axes=choice.axes and choice.axes.upper().removeprefix("T"))
        first = first_sound(self._frame, len(frames))[1][1]
        self.axes = Axes("T" + first.letters, (len(frames), *first.shape), first.position)

    def read(self, indices: Sequence[int], channel: int | None) -> Iterator[np.ndarray]:
        for index in indices:
            frame, axes = self._frame(index)
            axes.check_channel(f"Frame {index}", channel)
            yield axes.grey(frame[axes.selection(0, channel)], channel)

    def _frame(self, index: int) -> tuple[np.ndarray, Axes]:
        with decoding(self.name, index):
            frame = np.asarray(self.frames[index])
        series = Series(usual_letters((1, *frame.shape)).removeprefix("T"), frame.shape, frame.dtype)
        return frame, choose_series(f"Frame {index}", [series], self.choice)[1]


class NpyFile(ArrayFile):
    """A .npy file. It is mapped anew for each frame, so that pages read earlier leave memory."""

    def _open(self) -> AbstractContextManager[None]:
        return nullcontext()

    def _series(self, file: None) -> list[Series]:
        array = self._mapped()
        self.time_may_be_depth = usual_letters(array.shape).startswith("TYX")
        return [Series(usual_letters(array.shape), array.shape, array.dtype)]

    def _block(self, file: None, selection: Selection) -> np.ndarray:
        return np.array(self._mapped()[selection])

    def _mapped(self) -> np.ndarray:
        array = np.load(self.path, mmap_mode="r", allow_pickle=False)
        if not isinstance(array, np.ndarray):
            array.close()
            raise PathlineError(f"{self.name} is an archive of arrays; save the movie alone with numpy.save.")
        return array
