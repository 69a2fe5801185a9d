"""Reads TIFF stacks: plain, ImageJ, OME, Micro-Manager, MetaMorph, LSM and BigTIFF."""

import logging
import math
import struct
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from pathline.errors import PathlineError
from pathline.formats.images import metamorph, tiff_sets
from pathline.formats.images.axes import ALL_COLOURS, UNKNOWN, Selection, Series, SourceOptions, luma
from pathline.formats.images.metadata import MovieMetadata
from pathline.formats.images.movie import decoding
from pathline.formats.images.source import ArrayFile, gathered, plane_number
from pathline.formats.images.tiff_metadata import stated_metadata

SUFFIXES = {".tif", ".tiff"}
SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
UNNAMED = "IQ"  # tifffile's letters for an axis with no name
POSITIONS = "RMPA"  # for tiles, mosaics, positions and angles
CHANNELS = "EH"  # for wavelengths and lifetimes

# tifffile logs damage and carries on. We find the damage ourselves, and report it in one line.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


class TiffFile(ArrayFile):
    """One series of the file, or all of them in turn where it was written a frame at a time."""

    def __init__(self, path: Path, choice: SourceOptions, named: Sequence[Path] = ()) -> None:
        """Open the file, with the set that it belongs to. `named` are all the files that the user gave."""
        self.choice, self.own, self.named = choice, path, named
        self.options: dict[str, Any] = {}
        self.kept: dict[str, np.ndarray] = {}  # the places on T and Z that are read, of a set of files
        self.set_files: set[Path] = set()
        super().__init__(path, choice)
        self.files = [*self.files, *sorted(self.set_files - set(self.files))]
        if self.palette is not None:
            self.axes = self.axes._replace(letters=self.axes.letters + "S", shape=(*self.axes.shape, 3))

    def _open(self) -> tifffile.TiffFile:
        return tifffile.TiffFile(self.path, **self.options)

    def _inspect(self, choice: SourceOptions) -> None:
        with decoding(self.name), ExitStack() as stack:
            file = stack.enter_context(self._open())
            _check_whole(file, self.name)
            if (described_in := tiff_sets.metadata_file(file)) and self._take_metadata_from(described_in):
                file = stack.enter_context(self._open())
            self.planes = [*map(tiff_sets.plane_files, file.series)] if tiff_sets.is_spread(file) else []
            if self.planes and not any(tiff_sets.are_in(planes, [self.own]).any() for planes in self.planes):
                self.warnings += ("has metadata that describes other files; only its own pictures are read.",)
                self.path, self.options, self.planes = self.own.absolute(), {"is_ome": False}, []
                file = stack.enter_context(self._open())
            self.set_files.update(Path(name) for planes in self.planes for name in set(planes.flat) - {""})
            self._choose(file, choice)
        self.planes = []  # a worker does not need them

    def _take_metadata_from(self, path: Path) -> bool:
        """Open the set by its companion file or its master TIFF from now on. False if that is not there."""
        if not path.is_file():
            self.warnings += (
                f"has its axes and its scale in {path.name}, which is not beside it, so its pictures are "
                "taken for frames; restore that file, or give --axes.",
            )
            return False
        self.set_files.add(path)
        if path.suffix.lower() in (*SUFFIXES, ".tf2", ".tf8", ".btf"):
            self.path = path
        else:
            self.options = {"omexml": tiff_sets.companion_text(path)}
        return True

    def _series(self, file: Any) -> list[Series]:
        self.places = [k for k, series in enumerate(file.series) if not (k and series.keyframe.is_reduced)]
        stored = [file.series[k] for k in self.places]
        held = [Series(_letters(file, s), tuple(s.shape), s.dtype, s.name or "") for s in stored]
        first, self.metamorph = held[0], metamorph.planes_of(file)
        self.time_may_be_depth = stored[0].axes[0] in UNNAMED and first.letters.startswith("TYX")
        if self.metamorph and self.time_may_be_depth and len(held) == 1:
            self.time_may_be_depth = False
            if (depth := self.metamorph.per_volume()) > 1 and not self.choice.axes:
                shape = (first.shape[0] // depth, depth, *first.shape[1:])
                return [first._replace(letters="TZ" + first.letters[1:], shape=shape)]
        unrelated = stored[0].kind not in ("shaped", "generic") or "T" in stored[0].axes
        self.appended = len(held) > 1 and not unrelated and self.choice.series is None
        if not self.appended:
            return held
        if any(series.shape != first.shape for series in held):
            raise PathlineError(
                f"{self.name} holds pictures of different sizes; save those of one size alone, "
                f"or choose one with --series, from 0 to {len(held) - 1}."
            )
        self.time_may_be_depth = first.letters.startswith("YX")
        return [Series("T" + first.letters.replace("T", "Z"), (len(held), *first.shape), first.dtype)]

    def _settled(self, choice: SourceOptions, held: list[Series]) -> SourceOptions:
        """Choose by default the series or the position that the named files hold."""
        if choice.series is not None:
            return choice
        own = list(range(len(held)))
        if self.planes:
            wanted = (tiff_sets.are_in(self.planes[k], self.named or [self.own]) for k in self.places)
            has = [
                tiff_sets.positions_with(w, series.letters) for w, series in zip(wanted, held, strict=True)
            ]
            if len(own := np.flatnonzero(np.concatenate(has)).tolist()) == 1:
                return choice._replace(series=own[0])
        if len(held) == 1 or "P" in held[0].letters:
            return choice
        self.warnings += (
            f"holds {len(own)} separate series; only the first is read. "
            f"Choose one with --series, from 0 to {len(held) - 1}.",
        )
        return choice._replace(series=own[0])

    def _metadata(self, file: Any) -> MovieMetadata:
        series = file.series[self.places[self.index]]
        page, letters = series.keyframe, self.axes.letters
        # A microscope's palette is only a way to show measured values.
        coloured = page.photometric == tifffile.PHOTOMETRIC.PALETTE and not (page.is_imagej or page.is_ome)
        self.palette = page.colormap.T if coloured and "S" not in letters else None
        stated = {"frames", "spacing"} & set(file.imagej_metadata or ())
        self.depth_may_be_time = (
            series.kind == "imagej" and "Z" in letters and not (stated or self.choice.axes)
        )
        self.image = self.axes.position if series.kind == "mmstack" else self.places[self.index]
        metadata = stated_metadata(file, page, self.image, self.count)
        if self.metamorph:
            return self.metamorph.metadata(self.count)._replace(remarks=metadata.remarks)
        if self.planes:
            self._keep_named(self.planes[self.places[self.index]])
            if "T" in self.kept:
                metadata = metadata._replace(timeline=metadata.timeline.of_frames(self.kept["T"]))
        if "Z" in letters and "Z" not in series.axes and not self.choice.axes:
            remark = f"Its axes have no names, and are taken for {letters}; give --axes if they are not."
            return metadata._replace(remarks=(*metadata.remarks, remark))
        return metadata

    def _keep_named(self, planes: np.ndarray) -> None:
        """Keep the times and depths of a set that a pattern names, or else those that are there."""
        present = tiff_sets.places_with(planes != "", self.axes)
        named = tiff_sets.places_with(tiff_sets.are_in(planes, self.named or [self.own]), self.axes)
        if len(named.get("C", ())) == 1:
            self.own_channel = int(named["C"][0])
        places = named if self.named and all(map(len, named.values())) else present
        self.kept = {axis: places[axis] for axis in "TZ" if axis in places}
        if (np.diff(self.kept.get("Z", [])) > 1).any():
            raise PathlineError(f"{self.name}: planes within its volumes are missing; give all of its files.")
        for axis, what in (("T", "frames"), ("Z", "planes")):
            if axis in present and len(present[axis]) < self.axes.length(axis):
                self.warnings += (
                    f"is part of a set of {self.axes.length(axis):,} {what}, of which only "
                    f"{len(present[axis]):,} are there.",
                )
        sizes = zip(self.axes.letters, self.axes.shape, strict=True)
        shape = tuple(len(self.kept[axis]) if axis in self.kept else size for axis, size in sizes)
        self.axes = self.axes._replace(shape=shape)

    def _frame(self, file: Any, index: int, channel: int | None) -> np.ndarray:
        if self.palette is None:
            return super()._frame(file, index, channel)
        stored = self.axes._replace(letters=self.axes.letters[:-1], shape=self.axes.shape[:-1])
        entries = stored.grey(self._block(file, stored.selection(index, None)), None)
        if channel is None:
            return luma(self.palette / np.float32(257))[entries]
        return (self.palette[:, slice(3) if channel == ALL_COLOURS else channel] >> 8).astype(np.uint8)[
            entries
        ]

    def _block(self, file: Any, selection: Selection) -> np.ndarray:
        """Decode the pages that hold one frame. The leading axes count pages; the rest lie within one."""
        shape, page_size = self.series.shape, file.series[self.places[self.index]].keyframe.size
        split = next(k for k in range(len(shape)) if math.prod(shape[k:]) == page_size)

        def plane(place: tuple[int, ...]) -> np.ndarray:
            along = zip(self.axes.letters, place, strict=False)
            stored = tuple(self.kept[axis][k] if axis in self.kept else k for axis, k in along)
            return self._page(file, plane_number(stored, shape))

        return gathered(self.axes.shape[: len(shape)], selection, split, plane)

    def _page(self, tiff: Any, number: int) -> np.ndarray:
        first = tiff.series[self.places[self.index]]
        key = first.keyframe
        part, number = divmod(number, first.size // key.size)
        series = tiff.series[self.places[self.index + part]]
        # The pixels may be one run of bytes, of which ImageJ describes only the first page.
        if series.dataoffset is not None and key.parent is tiff:
            tiff.filehandle.seek(series.dataoffset + number * key.nbytes)
            return tiff.filehandle.read_array(tiff.byteorder + series.dtype.char, key.size)
        if (page := series[number]) is None:
            raise ValueError("its page is missing")
        if not page.parent.filehandle.closed:
            return page.asarray(maxworkers=1)
        page.parent.filehandle.open()  # it lies in another file of the set
        try:
            return page.asarray(maxworkers=1)
        finally:
            page.parent.filehandle.close()


def _check_whole(tiff: Any, name: str) -> None:
    """Refuse a file that ends early, which tifffile would read as a shorter movie."""
    file, whole = tiff.filehandle, len(tiff.pages) > 0
    if whole:
        last = tiff.pages[-1]
        file.seek(tiff.pages.next_page_offset)
        link = file.read(tiff.tiff.offsetsize)
        ends = [start + size for start, size in zip(last.dataoffsets, last.databytecounts, strict=True)]
        whole = len(link) == tiff.tiff.offsetsize and not struct.unpack(tiff.tiff.offsetformat, link)[0]
        whole = whole and max(ends) <= file.size
    if whole and tiff.is_imagej and len(tiff.pages) == 1:
        whole = tiff.series[0].size >= tiff.imagej_metadata.get("images", 1) * math.prod(last.shaped[2:4])
    if not whole:
        raise PathlineError(f"{name} is cut short or damaged; copy or export it again.")


def _letters(tiff: Any, series: Any) -> str:
    """Name the series' axes. If it names neither time nor depth, time comes first and then depth."""
    axes = series.axes
    if "C" not in axes and (tiff.imagej_metadata or {}).get("channels", 1) > 1:
        axes = axes.replace("S", "C")
    spare = iter("" if "T" in axes else "T" if "Z" in axes else "TZ")
    known = {axis: axis for axis in "TZCYXS"} | dict.fromkeys(POSITIONS, "P")
    known |= dict.fromkeys(CHANNELS, "P" if "C" in axes else "C")
    return "".join(next(spare, UNKNOWN) if axis in UNNAMED else known.get(axis, UNKNOWN) for axis in axes)
