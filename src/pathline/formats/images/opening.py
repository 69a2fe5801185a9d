"""Choosing the reader for a source, and joining many files into one movie."""

import glob
import math
import os
import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, groupby
from pathlib import Path
from typing import Any

import numpy as np

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.images import bitmaps as pictures
from pathline.formats.images import tiff, video
from pathline.formats.images.arrays import ArrayReader, NpyReader, SequenceReader
from pathline.formats.images.axes import Choice
from pathline.formats.images.movie import (
    MOST_BAD_AT_START,
    BadFrameError,
    Movie,
    Reader,
    decoding,
    first_sound,
)

MovieSource = str | os.PathLike[str] | np.ndarray | Iterable[Any] | Movie
STILL_SUFFIXES = pictures.SUFFIXES | {".tif", ".tiff", ".npy"}


def open_movie(source: MovieSource, *, channel: int | None = None, axes: str | None = None) -> Movie:
    """Open a file, a folder, a glob, a list of files, an array or a sequence of frames.

    `channel` counts from 0. `axes`, such as "TZYX", replaces what the source says of its own axes.
    An array without it is YX, TYX or TZYX, with colour last if that axis has length 3 or 4.
    """
    return source if isinstance(source, Movie) else Movie(_reader(source, Choice(channel, axes)))


def _reader(source: Any, choice: Choice) -> Reader:
    if isinstance(source, str | os.PathLike):
        return _files_reader(str(source), _find_files(Path(source)), choice)
    if hasattr(source, "shape") and hasattr(source, "dtype"):
        return ArrayReader(source, choice)
    if not isinstance(source, Iterable) or hasattr(source, "columns"):
        raise PathlineError(f"A {type(source).__name__} is not a movie; give a path, an array or frames.")
    frames: Any = source if hasattr(source, "__len__") and hasattr(source, "__getitem__") else list(source)
    if len(frames) and isinstance(frames[0], str | os.PathLike):
        return _files_reader(f"{frames[0]} and the files after it", [Path(name) for name in frames], choice)
    return SequenceReader(frames, choice)


def _files_reader(name: str, files: list[Path], choice: Choice) -> Reader:
    stills = all(file.suffix.lower() in STILL_SUFFIXES for file in files[:MOST_BAD_AT_START])
    first = first_sound(lambda number: _file_reader(files[number], choice), len(files) if stills else 1)[1]
    if isinstance(first, tiff.TiffReader) and first.spans_files:  # its metadata names the other files
        first.files = files
        return first
    if len(files) == 1:
        return first
    return FilesReader(name, files, choice, one_each=first.count == 1)


def _file_reader(path: Path, choice: Choice) -> Reader:
    if not path.is_file():
        raise PathlineError(f"{path} is not a file that exists; check the name.")
    head, suffix = _head(path), path.suffix.lower()
    if not head:
        raise PathlineError(f"{path} is empty; copy or export it again.")
    if head in tiff.SIGNATURES:
        return tiff.TiffReader(path, choice)
    if suffix == ".npy":
        return NpyReader(path, choice)
    if suffix in pictures.SUFFIXES or head == b"\x89PNG":
        return pictures.PictureReader(path, choice)
    if suffix in video.SUFFIXES:
        return video.VideoReader(path, choice)
    raise PathlineError(f"{path} is not a movie; give a TIFF, a video, a .npy file or a folder of pictures.")


def _head(path: Path) -> bytes:
    with decoding(path), path.open("rb") as file:
        return file.read(4)


def _find_files(path: Path) -> list[Path]:
    """The files that a name, a folder or a glob stands for, in natural order."""
    if os.path.isfile(path):  # noqa: PTH113 (unlike Path's, this does not raise on a name too long)
        return [path]
    if folder := os.path.isdir(path):  # noqa: PTH112
        with decoding(path):
            found = [file for file in path.iterdir() if not file.name.startswith(".")]
    else:
        found = [Path(name) for name in glob.glob(str(path))]  # noqa: PTH207 (the pattern may be absolute)
        if not found:
            raise PathlineError(f"{path} does not exist and matches no file; check the name.")
    suffixes = STILL_SUFFIXES if folder else STILL_SUFFIXES | video.SUFFIXES
    files = [
        f for f in found if f.is_file() and (f.suffix.lower() in suffixes or _head(f) in tiff.SIGNATURES)
    ]
    if not files:
        raise PathlineError(f"{path} holds no pictures; give a movie file, or the folder with its frames.")
    files.sort(key=_natural)
    if folder:
        _check_one_sequence(path, files)
    return files


def _natural(path: Path) -> tuple[list[Any], str]:
    """A sort key under which frame2 comes before frame10."""
    parts = re.split(r"(\d+)", str(path).lower())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], str(path)


def _check_one_sequence(folder: Path, files: list[Path]) -> None:
    """Refuse a folder of several cameras or channels, whose frames would be strung together."""
    patterns = [re.sub(r"\d+", "*", file.name) for file in files]
    if len(set(patterns)) > 1:
        usual = (
            max(sorted(set(patterns)), key=patterns.count) if len(set(patterns)) < len(files) / 2 else None
        )
        if usual is not None:
            other = next(file for file, pattern in zip(files, patterns, strict=True) if pattern != usual)
            raise PathlineError(
                f"{folder} mixes {usual} with other pictures, such as {other.name}; "
                f"choose the frames with a quoted pattern, such as '{folder / usual}'."
            )
        log.warning(f"{folder}: the pictures' names share no pattern; they are taken in alphabetical order.")
        return
    counters = [len(set(field)) for field in zip(*(re.findall(r"\d+", f.name) for f in files), strict=True)]
    if sum(count > 1 for count in counters) > 1 and math.prod(counters) == len(files):
        raise PathlineError(
            f"{folder} holds several sequences, from {files[0].name} to {files[-1].name}; "
            "choose one with a quoted pattern, in which * stands for the frame number."
        )


class FilesReader:
    """Files that follow each other in time. If the first holds one frame, so must all."""

    def __init__(self, name: str, files: list[Path], choice: Choice, one_each: bool) -> None:
        self.name, self.files, self.choice = name, files, choice
        counts = [1 if one_each else _file_reader(file, choice).count for file in files]
        self.starts = [0, *accumulate(counts)]
        self.count = self.starts[-1]

    def read(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        for number, group in groupby(indices, lambda index: bisect_right(self.starts, index) - 1):
            start, stop = self.starts[number : number + 2]
            try:
                reader = _file_reader(self.files[number], self.choice)
                if reader.count != stop - start:
                    raise PathlineError(
                        f"{reader.name} holds {reader.count} frames, unlike the first file; move it away."
                    )
                yield from reader.read([index - start for index in group])
            except PathlineError as error:
                cause = str(error).replace(": frame 0 cannot", " cannot") if stop - start == 1 else error
                where = f"frame {start}" if stop - start == 1 else f"frames {start} to {stop - 1}"
                raise BadFrameError(f"{self.name}, {where}: {cause}") from error
