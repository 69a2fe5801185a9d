"""TIFF stacks: plain, ImageJ, OME and BigTIFF."""

import logging
import math
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.images.axes import Choice, lay_out, luma
from pathline.formats.images.movie import decoding

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

# tifffile logs damage and carries on. We find the damage ourselves, and report it in one line.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


class TiffReader:
    """The file's main series, or all its series in turn where it was written a frame at a time."""

    def __init__(self, path: Path, choice: Choice) -> None:
        self.name, self.files = str(path), [path]
        with decoding(path), tifffile.TiffFile(path) as tiff:
            _check_whole(tiff, path)
            self.parts = _count_parts(tiff, path)
            series = tiff.series[0]
            shape, axes = tuple(series.shape), _axes(tiff, series)
            if self.parts > 1:
                shape, axes = (self.parts, *shape), "T" + axes.replace("T", "Z")
            self.layout = lay_out(path, shape, series.dtype, axes, choice)
            self.spans_files = series.is_multifile
            # ImageJ calls the pictures of any plain stack "slices", whether they are depths or times.
            stated = {"frames", "spacing"} & set(tiff.imagej_metadata or ())
            in_doubt = series.kind == "imagej" and "Z" in axes and not stated and not choice.axes
            self.axes_if_timed = axes.replace("Z", "T") if in_doubt else None
        self.count = self.layout.length("T")

    def read(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        with decoding(self.name):
            tiff = tifffile.TiffFile(self.files[0])
        with tiff:
            for index in indices:
                with decoding(self.name, index):
                    frame = self._coloured(
                        tiff.series[0].keyframe, self.layout.grey(self._block(tiff, index))
                    )
                yield frame

    def _block(self, tiff: tifffile.TiffFile, frame: int) -> np.ndarray:
        """Decode the pages that hold one frame. The leading axes count pages; the rest lie within one."""
        shape, selection = self.layout.shape, self.layout.selection(frame)
        page_size = tiff.series[0].keyframe.size
        split = next(k for k in range(len(shape)) if math.prod(shape[k:]) == page_size)
        pages = np.zeros((), np.int64)
        for length, chosen in zip(shape[:split], selection, strict=False):
            pages = np.add.outer(pages * length, np.arange(length) if isinstance(chosen, slice) else chosen)
        planes = [
            self._page(tiff, int(page)).reshape(shape[split:])[selection[split:]] for page in pages.flat
        ]
        return np.stack(planes).reshape(pages.shape + planes[0].shape)

    def _page(self, tiff: Any, number: int) -> np.ndarray:
        key = tiff.series[0].keyframe
        part, number = divmod(number, tiff.series[0].size // key.size)
        series = tiff.series[part]
        if (
            series.dataoffset is not None
        ):  # one run of bytes, in which ImageJ may describe only the first page
            tiff.filehandle.seek(series.dataoffset + number * key.nbytes)
            return tiff.filehandle.read_array(tiff.byteorder + series.dtype.char, key.size)
        if (page := series[number]) is None:
            raise ValueError("its page is missing")
        return page.asarray(maxworkers=1)

    @staticmethod
    def _coloured(page: Any, frame: np.ndarray) -> np.ndarray:
        """Look a palette up, unless it is a microscope's display table over measured values."""
        if page.photometric != tifffile.PHOTOMETRIC.PALETTE or page.is_imagej or page.is_ome:
            return frame
        return luma(page.colormap.T / np.float32(257))[frame]


def _check_whole(tiff: Any, path: Path) -> None:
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
        raise PathlineError(f"{path} is cut short or damaged; copy or export it again.")


def _count_parts(tiff: Any, path: Path) -> int:
    """How many of the file's series make up the movie."""
    first, *others = (
        series for k, series in enumerate(tiff.series) if not (k and series.keyframe.is_reduced)
    )
    if others and first.kind not in ("shaped", "generic"):
        log.warning(f"{path} holds {len(others) + 1} separate series; only the first is read.")
        return 1
    if any(series.shape != first.shape for series in others):
        raise PathlineError(f"{path} holds pictures of different sizes; save those of one size alone.")
    return len(others) + 1


def _axes(tiff: Any, series: Any) -> str:
    """The series' axes. Of those that the file leaves unnamed, the first is time and the second depth."""
    axes = series.axes
    if "C" not in axes and (tiff.imagej_metadata or {}).get("channels", 1) > 1:
        axes = axes.replace("S", "C")
    spare = (axis for axis in "TZ" if axis not in series.axes)
    return "".join(axis if axis in "TZCYXS" else next(spare, axis) for axis in axes)
