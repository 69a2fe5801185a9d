"""Frames from arrays, sequences of arrays and .npy files."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pathline.errors import PathlineError
from pathline.formats.images.axes import Choice, lay_out, usual_axes
from pathline.formats.images.movie import decoding


class ArrayReader:
    """Anything sliced like an array: NumPy, Zarr, Dask, HDF5. One frame is fetched at a time."""

    files = ()

    def __init__(self, array: Any, choice: Choice, name: str = "The array") -> None:
        self.name, self.array = name, array
        shape = tuple(array.shape)
        self.layout = lay_out(name, shape, np.dtype(array.dtype), usual_axes(shape), choice)
        self.count = self.layout.length("T")

    def read(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        for index in indices:
            yield self.layout.grey(np.asarray(self.array[self.layout.selection(index)]))


class SequenceReader:
    """A list of frames, or anything else with a length whose items are frames."""

    name = "The sequence of frames"
    files = ()

    def __init__(self, frames: Sequence[Any], choice: Choice) -> None:
        self.frames, self.count = frames, len(frames)
        self.choice = choice._replace(axes=choice.axes and choice.axes.upper().removeprefix("T"))

    def read(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        for index in indices:
            with decoding(self.name, index):
                frame = np.asarray(self.frames[index])
            axes = usual_axes((1, *frame.shape)).removeprefix("T")
            layout = lay_out(f"Frame {index}", frame.shape, frame.dtype, axes, self.choice)
            yield layout.grey(frame[layout.selection(0)])


class NpyReader:
    """A .npy file. It is mapped anew for each frame, so that pages read earlier leave memory."""

    def __init__(self, path: Path, choice: Choice) -> None:
        self.name, self.files, self.choice = str(path), [path], choice
        self.count = self._mapped().count

    def _mapped(self) -> ArrayReader:
        with decoding(self.name):
            array = np.load(self.files[0], mmap_mode="r", allow_pickle=False)
        if not isinstance(array, np.ndarray):
            raise PathlineError(f"{self.name} is an archive of arrays; save the movie alone with numpy.save.")
        return ArrayReader(array, self.choice, self.name)

    def read(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        for index in indices:
            (frame,) = self._mapped().read([index])
            yield frame.copy()
