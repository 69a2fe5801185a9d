"""Chooses the reader for a source."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.images import bitmaps, instruments, pnm, stacks, tiff, tiff_sets
from pathline.formats.images.arrays import FrameSequence, NpyFile
from pathline.formats.images.axes import SourceOptions
from pathline.formats.images.file_names import (
    VIDEO_SUFFIXES,
    Numbering,
    in_order,
    matching,
    natural_key,
    numbering,
)
from pathline.formats.images.file_sequence import FileSequence
from pathline.formats.images.instruments.containers import ZarrContainer, is_zarr
from pathline.formats.images.movie import MOST_BAD_AT_START, Movie, decoding, first_sound
from pathline.formats.images.objects import library_source
from pathline.formats.images.source import Source

MovieSource = str | os.PathLike[str] | np.ndarray | Iterable[Any] | Movie
STILL_ENDINGS = (*bitmaps.SUFFIXES, *tiff.SUFFIXES, *pnm.ENDINGS, *instruments.STILL_SUFFIXES, ".npy")
HEAD_BYTES = 132  # enough for every signature; DICOM's comes last


def open_movie(
    source: MovieSource,
    *,
    channel: int | None = None,
    axes: str | None = None,
    series: int | str | None = None,
    in_time: bool = False,
) -> Movie:
    """Open a movie without reading its frames, and warn of frames that are missing or unevenly spaced.

    Parameters
    ----------
    source
        A file, a folder, a pattern, a list of files, an array, a sequence of frames, or an object of pims,
        xarray, h5py or Zarr.
    channel
        The one to read, from 0.
    axes
        Such as "TZYX", in place of what the source says. An array without it is YX, TYX or TZYX, with colour
        last if that axis has length 3 or 4.
    series
        The position, series, scene or dataset to read, from 0 or by its name.
    in_time
        Take the "slices" of a plain ImageJ stack for frames, as one volume has nothing to track.

    Examples
    --------
    >>> movie = open_movie(np.zeros((2, 5, 48, 64)), axes="PTYX", series=1)
    >>> len(movie), movie.shape
    (5, (48, 64))
    """
    if isinstance(source, Movie):
        return source
    opened = open_source(source, SourceOptions(axes, series))
    if in_time and opened.depth_may_be_time:
        log.warning(
            f"{opened.name} calls its pictures slices, with no spacing and no frames; they are taken for "
            f"frames. Give --axes {opened.axes.letters} if they are depths."
        )
        opened = opened.with_depth_as_time()
    movie = opened.movie(channel)
    if in_time and isinstance(opened, FileSequence) and opened.first.count > 1:
        from pathline.formats.images.continuity import check_continuity  # SciPy is slow to load

        check_continuity(opened, movie)
    return movie


def open_source(source: Any, choice: SourceOptions) -> Source:
    """Return the reader for anything that `open_movie` takes."""
    opened = _path_source(Path(source), choice) if _is_path(source) else _object_source(source, choice)
    for warning in (*opened.warnings, *opened.metadata.timeline.warnings()):
        log.warning(f"{opened.name} {warning}")
    return opened


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _object_source(source: Any, choice: SourceOptions) -> Source:
    if opened := library_source(source, choice):
        return opened
    indexed = hasattr(source, "__len__") and hasattr(source, "__getitem__")
    if not (indexed or isinstance(source, Iterable)) or hasattr(source, "columns") or hasattr(source, "keys"):
        raise PathlineError(f"A {type(source).__name__} is not a movie; give a path, an array or frames.")
    # A camera may hand over the same buffer again, so what is kept is a copy.
    frames = source if indexed else [item if _is_path(item) else np.array(item) for item in source]
    if not (len(frames) and isinstance(frames, list | tuple) and _is_path(frames[0])):
        return FrameSequence(frames, choice)
    files = [Path(name) for name in frames]
    return _joined(f"{frames[0]} and the files after it", files, choice, _as_listed, is_folder=False)


def _as_listed(files: list[Path]) -> Numbering:
    found = numbering(files)
    return found if found and found.files == files else Numbering(files, [])


def picture_files(source: str | os.PathLike[str]) -> list[Path]:
    """List the files of a name, a folder or a pattern in natural order, be they a movie or not."""
    path = Path(source)
    if os.path.isfile(path):  # noqa: PTH113 (unlike Path's, this does not raise on a name too long)
        return [path]
    if is_folder := os.path.isdir(path):  # noqa: PTH112
        with decoding(path):
            found = [file for file in path.iterdir() if not file.name.startswith(".")]
    elif not (found := matching(path)):
        raise PathlineError(f"{path} does not exist and matches no file; check the name.")
    endings = STILL_ENDINGS if is_folder else (*STILL_ENDINGS, *VIDEO_SUFFIXES, *instruments.SUFFIXES)
    found = sorted((file for file in found if file.is_file()), key=natural_key)
    files = [f for f in found if f.name.lower().endswith(endings) or _is_tiff(_head(f))]
    if not files:
        raise PathlineError(f"{path} holds no pictures; give a movie file, or the folder with its frames.")
    return files


def _path_source(path: Path, choice: SourceOptions) -> Source:
    if is_zarr(path):
        return ZarrContainer(path, choice)
    is_folder = os.path.isdir(path)  # noqa: PTH112
    if path.name.lower().endswith(tiff_sets.COMPANION):
        with decoding(path):
            files = tiff_sets.files_described(path)
    else:
        files = picture_files(path)
    return _joined(str(path), files, choice, partial(in_order, path, is_folder=is_folder), is_folder)


def _joined(
    name: str,
    files: list[Path],
    choice: SourceOptions,
    ordered: Callable[[list[Path]], Numbering],
    is_folder: bool,
) -> Source:
    """Open one file, one set of files that name each other, or several of either that follow in time."""
    if len(files) == 1:
        return _file_source(files[0], choice)
    try:
        first = _first_source(files, choice)
    except PathlineError:
        if not (choice.axes or "").upper().startswith("T"):
            raise
        first = _first_source(files, choice := choice._replace(axes=str(choice.axes)[1:]))  # T counts files
    if isinstance(first, tiff.TiffFile) and first.set_files:
        leaders = _first_of_each_set(files, first, choice)
        if len(leaders) == 1:
            return first
        return FileSequence(name, ordered(leaders), first, partial(_file_source, choice=choice, named=files))
    order, remarks = ordered(files), tuple[str, ...]()
    if (first.time_may_be_depth or first.depth_may_be_time) and not choice.axes:
        choice, remarks = _settled_stacks(order.files, first, choice, is_folder)
        first = _first_source(files, choice)
    joined = FileSequence(name, order, first, partial(_file_source, choice=choice))
    joined.metadata = joined.metadata._replace(remarks=joined.metadata.remarks + remarks)
    return joined


def _first_source(files: list[Path], choice: SourceOptions) -> Source:
    stills = all(file.name.lower().endswith(STILL_ENDINGS) for file in files[:MOST_BAD_AT_START])
    return first_sound(lambda k: _file_source(files[k], choice, files), len(files) if stills else 1)[1]


def _first_of_each_set(files: list[Path], first: Source, choice: SourceOptions) -> list[Path]:
    leaders, covered = files[:1], {file.resolve() for file in first.files}
    for file in files[1:]:
        if file.resolve() not in covered:
            leaders.append(file)
            covered.update(other.resolve() for other in _file_source(file, choice, files).files)
    return leaders


def _settled_stacks(
    files: list[Path], first: Source, choice: SourceOptions, is_folder: bool
) -> tuple[SourceOptions, tuple[str, ...]]:
    """Choose the axes of files whose stacks may run through time or through depth, and say how to overrule.

    Where nothing tells, ImageJ's slices and a folder's stacks are volumes, and a pattern joins recordings.
    """
    letters = first.axes.letters.replace("Z", "T")
    as_frames, as_volumes = choice._replace(axes=letters), choice._replace(axes=letters.replace("T", "Z"))
    if max(first.count, first.axes.length("Z")) == 1:
        return choice, ()
    parts = []
    for file in files:
        with suppress(PathlineError):  # it is reported when its frames are read
            parts.append(_file_source(file, as_frames))
    are_volumes = stacks.are_volumes(files, parts)
    if are_volumes or (are_volumes is None and (is_folder or first.depth_may_be_time)):
        return as_volumes, (f"Each file is taken for a volume; give --axes {letters} if it holds frames.",)
    return as_frames, (f"Give --axes {as_volumes.axes} if each is a volume.",)


def _file_source(path: Path, choice: SourceOptions, named: Sequence[Path] = ()) -> Source:
    if not path.is_file():
        raise PathlineError(f"{path} is not a file that exists; check the name.")
    head, suffix = _head(path), path.suffix.lower()
    if not head:
        raise PathlineError(f"{path} is empty; copy or export it again.")
    if _is_tiff(head):
        return tiff.TiffFile(path, choice, named)
    if reader := instruments.reader_for(path, head):
        return reader(path, choice)
    if suffix == ".npy":
        return NpyFile(path, choice)
    if str(choice.series or 0) != "0":
        raise PathlineError(f"{path} holds one series only; leave out --series.")
    if pnm.is_pnm(path) and not head.startswith(bitmaps.SIGNATURES):
        return pnm.PnmFile(path)
    if suffix in bitmaps.SUFFIXES or head.startswith(bitmaps.SIGNATURES):
        return bitmaps.Bitmap(path)
    from pathline.formats.images import video  # FFmpeg is slow to load

    if video.is_video(path):
        return video.Video(path)
    raise PathlineError(
        f"{path} is not a movie; give a TIFF, a video, an instrument's file or a folder of pictures."
    )


def _is_tiff(head: bytes) -> bool:
    return head.startswith(tiff.SIGNATURES) and not instruments.is_dicom(head)


def _head(path: Path) -> bytes:
    with decoding(path), path.open("rb") as file:
        return file.read(HEAD_BYTES)
