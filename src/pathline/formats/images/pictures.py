"""Pictures and sequences with everything kept: colour, channels, type, order of axes and pixel size."""

import glob
import os
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from PIL import Image

from pathline.errors import PathlineError
from pathline.formats.images import Movie, MovieSource, open_movie, pnm
from pathline.formats.images.axes import Choice, Layout, usual_axes
from pathline.formats.images.bitmaps import PictureReader
from pathline.formats.images.movie import decoding, first_sound
from pathline.formats.images.tiff import TiffReader

MOST_CHANNELS = 64
# What ImageJ and OME files say of sizes and times, which a denoised copy shares.
IMAGEJ_KEYS = ("unit", "yunit", "zunit", "spacing", "finterval", "fps", "tunit", "mode", "LUTs", "Info")
OME_PREFIXES = ("PhysicalSize", "TimeIncrement")


class Notes(NamedTuple):
    """What a file says beside its pixels. `resolution` is pixels to a TIFF `unit`, across and down."""

    resolution: tuple[Any, Any] | None = None
    unit: int | None = None
    dialect: str | None = None
    metadata: dict[str, Any] | None = None
    pnm_header: pnm.Header | None = None


@dataclass(frozen=True)
class Pictures:
    """A source read a frame at a time, each as (z, y, x, channel). It pickles to little more than names.

    `axes` and `shape` are the whole source's. A stack with depth but no time is read slice by slice,
    as if it were a sequence.
    """

    channels: list[Movie]
    axes: str
    shape: tuple[int, ...]
    notes: Notes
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
        """The frames with these rising indices."""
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
        """A frame (z, y, x, channel) with the source's own axes, less time."""
        axes = self.axes.replace(self.time_axis, "")
        order = ["ZYXC".index(axis) for axis in axes.replace("S", "C")]
        order = list(dict.fromkeys([*order, *range(4)]))
        return frame.transpose(order).reshape([self.shape[self.axes.index(axis)] for axis in axes])


def open_pictures(source: MovieSource, axes: str | None = None) -> Pictures:
    """Open anything that `open_movie` does, and .pgm.gz files. `axes` replaces what the source says."""
    if files := _pnm_files(source):
        header = pnm.read_header(files[0])
        name = str(source if isinstance(source, str | os.PathLike) else files[0])
        movies = [Movie(pnm.PnmReader(name, files, channel)) for channel in range(header.shape[2])]
        return Pictures(movies, *_plain_layout(movies, len(files) > 1), Notes(pnm_header=header))
    if isinstance(source, Iterator):
        source = list(source)
    first = open_movie(source, channel=0, axes=axes)
    reader, notes = first.reader, _notes(first)
    if isinstance(reader, TiffReader) and _has_palette(first.files[0]):
        movies = [Movie(PictureReader(first.files[0], Choice(channel))) for channel in range(3)]
        return Pictures(movies, *_plain_layout(movies, len(first) > 1), notes)
    layout = _layout(first, axes)
    if layout and layout.length("C") > 1 and layout.length("S") > 1:
        raise PathlineError(f"{first.name} has channels that are each in colour; save each channel alone.")
    if layout and "Z" in layout.axes and "T" not in layout.axes:
        axes = layout.axes.replace("Z", "T")
        first = open_movie(source, channel=0, axes=axes)
    movies = [first] if isinstance(source, Movie) else _channels(first, source, axes)
    if layout and not isinstance(source, Movie):
        return Pictures(movies, layout.axes, layout.shape, notes)
    return Pictures(movies, *_plain_layout(movies, len(first) > 1 or not first.files), notes)


def _pnm_files(source: Any) -> list[Path]:
    """The files of a source that is all PGM or PPM, in natural order; otherwise none."""
    if isinstance(source, list | tuple):
        all_pnm = all(isinstance(name, str | os.PathLike) and pnm.is_pnm(str(name)) for name in source)
        return [Path(name) for name in source] if all_pnm else []
    if not isinstance(source, str | os.PathLike):
        return []
    name = os.fspath(source)
    if os.path.isfile(name):  # noqa: PTH113 (unlike Path's, this does not raise on a name too long)
        return [Path(name)] if pnm.is_pnm(name) else []
    pattern = f"{glob.escape(name)}/*" if os.path.isdir(name) else name  # noqa: PTH112
    found = [file for file in glob.glob(pattern) if pnm.is_pnm(file)]  # noqa: PTH207
    if found and not found[0].lower().endswith(".gz"):
        return list(open_movie(source, channel=0).files) if len(found) > 1 else [Path(found[0])]
    return [Path(file) for file in sorted(found, key=lambda file: (len(file), file))]


def _layout(movie: Movie, axes: str | None) -> Layout | None:
    """The axes of a source that is one array or one file of them."""
    if len(movie.files) == 1 and movie.files[0].suffix.lower() == ".npy":
        shape = np.load(movie.files[0], mmap_mode="r").shape
        return Layout(axes.upper() if axes else usual_axes(shape), shape, None)
    return getattr(movie.reader, "layout", None)


def _plain_layout(channels: list[Movie], timed: bool) -> tuple[str, tuple[int, ...]]:
    first = channels[0]
    axes, shape = "ZYX"[-len(first.shape) :], first.shape
    if len(channels) > 1:
        axes, shape = axes + "S", (*shape, len(channels))
    return ("T" + axes, (len(first), *shape)) if timed or "Z" in axes else (axes, shape)


def _channels(first: Movie, source: MovieSource, axes: str | None) -> list[Movie]:
    """Every channel of a source that has opened once, so that only a lack of channels can now stop it."""
    movies = [first]
    while len(movies) <= MOST_CHANNELS:
        try:
            movies.append(open_movie(source, channel=len(movies), axes=axes))
        except PathlineError:
            return movies
    raise PathlineError(
        f"{first.name} has over {MOST_CHANNELS} channels; if they are frames, say so with --axes."
    )


def _has_palette(path: Path) -> bool:
    """Whether a TIFF's values stand for colours. A microscope's palette is only a way to show them."""
    with decoding(path), tifffile.TiffFile(path) as tiff:
        return tiff.series[0].keyframe.photometric == tifffile.PHOTOMETRIC.PALETTE and not (
            tiff.is_imagej or tiff.is_ome
        )


def _notes(movie: Movie) -> Notes:
    if not movie.files:
        return Notes()
    return first_sound(lambda number: _file_notes(movie, movie.files[number]), len(movie.files))[1]


def _file_notes(movie: Movie, path: Path) -> Notes:
    reader = open_movie(path, channel=0).reader if len(movie.files) > 1 else movie.reader
    with decoding(path):
        if isinstance(reader, TiffReader):
            return _tiff_notes(path)
        if isinstance(reader, PictureReader):
            with Image.open(path) as picture:
                dpi = picture.info.get("dpi", (0, 0))
            return Notes(dpi, tifffile.RESUNIT.INCH) if min(dpi) > 0 else Notes()
    return Notes()


def _tiff_notes(path: Path) -> Notes:
    with tifffile.TiffFile(path) as tiff:
        page = tiff.series[0].keyframe
        resolution = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
        stated = all(isinstance(part, tuple) and len(part) == 2 and min(part) > 0 for part in resolution)
        notes = Notes(resolution, int(page.resolutionunit)) if stated else Notes()
        if tiff.ome_metadata:
            image = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
            pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
            sizes = {key: value for key, value in pixels.items() if key.startswith(OME_PREFIXES)}
            return notes._replace(dialect="ome", metadata=sizes)
        if said := tiff.imagej_metadata:
            return notes._replace(dialect="imagej", metadata={k: said[k] for k in IMAGEJ_KEYS if k in said})
        said = (tiff.shaped_metadata or [{}])[0]
        return notes._replace(
            metadata={k: v for k, v in said.items() if k not in ("shape", "axes", "truncated")}
        )
