"""Reads the files of high-speed and scientific cameras: Photron MRAW, Norpix and Princeton SPE."""

import re
import struct
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
from defusedxml import ElementTree

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.extras import library
from pathline.formats.images.axes import Selection, Series, SourceOptions
from pathline.formats.images.metadata import MovieMetadata
from pathline.formats.images.source import ArrayFile, gathered
from pathline.formats.images.timeline import from_stamps

SPE_DATA_AT = 4100  # bytes: the length of the header
SPE_FOOTER_POINTER_AT = 678
SPE_VERSION_AT = 1992


class PimsFile(ArrayFile):
    """A file that one of pims' readers opens."""

    reader: str
    kind: str

    def _open(self) -> Any:
        return closing(self._reader()(str(self.path)))

    def _reader(self) -> Any:
        return getattr(library("pims", "pims", self.name, self.kind), self.reader)

    def _series(self, file: Any) -> list[Series]:
        first = np.asarray(file[0])
        return [Series("TYXS"[: first.ndim + 1], (len(file), *first.shape), first.dtype)]

    def _block(self, file: Any, selection: Selection) -> np.ndarray:
        return gathered(self.series.shape, selection, 1, lambda place: file[place[0]])


class NorpixFile(PimsFile):
    """A sequence file of Norpix StreamPix."""

    reader, kind = "NorpixSeq", "a Norpix sequence"

    def _metadata(self, file: Any) -> MovieMetadata:
        if len(file) < file.header_dict["allocated_frames"]:
            raise PathlineError(f"{self.name} is cut short or damaged; copy or export it again.")
        stamps = [file.get_time_float(frame) for frame in range(len(file))]
        return MovieMetadata(timeline=from_stamps(self.count, stamps, None), taken_at=stamps[0])


class SpeFile(PimsFile):
    """An SPE file of Princeton Instruments."""

    reader, kind = "SpeStack", "a Princeton SPE file"

    def _open(self) -> Any:
        return closing(self._reader()(str(self.path), check_filesize=False))

    def _series(self, file: Any) -> list[Series]:
        """Refuse frames that are not back to back, as pims assumes. Version 3 may put stamps between them."""
        with self.path.open("rb") as stream:
            head = stream.read(SPE_DATA_AT)
        end = SPE_DATA_AT + len(file) * int(np.prod(file.frame_shape)) * file.pixel_type.itemsize
        if self.path.stat().st_size < end:
            raise PathlineError(f"{self.name} is cut short or damaged; copy or export it again.")
        (version,) = struct.unpack_from("<f", head, SPE_VERSION_AT)
        if version >= 3 and struct.unpack_from("<Q", head, SPE_FOOTER_POINTER_AT)[0] not in (0, end):
            raise PathlineError(f"{self.name} has other data between its frames; export it as TIFF.")
        return super()._series(file)


class PhotronHeader(NamedTuple):
    """The header of a Photron movie. One frame in every `step` of those `recorded` was saved."""

    frames: int
    height: int
    width: int
    bits: int  # to a pixel, with all its colours
    rate: float
    step: int
    recorded: float
    depth: int  # the bits of a sample that hold its value
    depth_is_high: bool


# Each field's place in a .cihx file, its key in a .cih file, and its value if there is neither.
_PHOTRON_FIELDS = [
    ("frameInfo/totalFrame", "Total Frame", None),
    ("imageDataInfo/resolution/height", "Image Height", None),
    ("imageDataInfo/resolution/width", "Image Width", None),
    ("imageDataInfo/colorInfo/bit", "Color Bit", None),
    ("recordInfo/recordRate", "Record Rate(fps)", "0"),
    ("frameInfo/skipFrame", "Save Step", "1"),
    ("frameInfo/recordedFrame", "Original Total Frame", "inf"),
    ("imageDataInfo/effectiveBit/depth", "EffectiveBit Depth", "16"),
    ("imageDataInfo/effectiveBit/side", "EffectiveBit Side", "Lower"),
]


class MrawFile(ArrayFile):
    """A Photron movie: bare pixels and a header. pyMRAW is not used, as it loads a 12-bit movie whole."""

    def __init__(self, path: Path, choice: SourceOptions) -> None:
        self.header_file, pixels = _beside(path, ".cihx", ".cih"), _beside(path, ".mraw")
        super().__init__(pixels, choice)
        self.files = [self.path, self.header_file.absolute()]

    def _open(self) -> Any:
        return self.path.open("rb")

    def _series(self, file: Any) -> list[Series]:
        self.header = header = _photron_header(self.header_file)
        colour = (3,) if header.bits in (24, 36, 48) else ()
        self.bits = header.bits // 3 if colour else header.bits
        self.frame_bytes = header.height * header.width * header.bits // 8
        if self.bits not in (8, 12, 16) or self.path.stat().st_size != header.frames * self.frame_bytes:
            raise PathlineError(
                f"{self.name} does not hold the {header.frames} frames of {header.width} x {header.height} "
                f"at {header.bits} bits that {self.header_file.name} states; copy or export both again."
            )
        shape = (header.frames, header.height, header.width, *colour)
        return [Series("TYXS"[: len(shape)], shape, np.dtype("u1" if self.bits == 8 else "u2"))]

    def _block(self, file: Any, selection: Selection) -> np.ndarray:
        def frame(place: tuple[int, ...]) -> np.ndarray:
            file.seek(place[0] * self.frame_bytes)
            data = file.read(self.frame_bytes)
            if self.bits == 12:
                return imagecodecs.packints_decode(data, np.uint16, 12)
            spare = max(self.bits - self.header.depth, 0) * self.header.depth_is_high
            return np.frombuffer(data, f"<u{self.bits // 8}") >> spare

        return gathered(self.series.shape, selection, 1, frame)

    def _metadata(self, file: Any) -> MovieMetadata:
        rate, step = self.header.rate, max(self.header.step, 1)
        if (self.header.frames - 1) * step >= self.header.recorded and step > 1 and rate:
            log.warning(
                f"{self.header_file} says that one frame in {step} was saved, but too few were recorded "
                f"for that. The rate is taken as {rate:g} a second; "
                f"give --fps {rate / step:g} if the step is true."
            )
            step = 1
        return MovieMetadata(timeline=from_stamps(self.count, None, rate and step / rate))


def _beside(path: Path, *suffixes: str) -> Path:
    if path.suffix.lower() in suffixes:
        return path
    names = (path.with_suffix(spelt) for suffix in suffixes for spelt in (suffix, suffix.upper()))
    if found := next((name for name in names if name.is_file()), None):
        return found
    raise PathlineError(
        f"{path} is half of a Photron recording; put its {' or '.join(suffixes)} file beside it."
    )


def _photron_header(path: Path) -> PhotronHeader:
    text = path.read_bytes().decode("utf-8", "replace")
    if tree := re.search(r"<cih>.*</cih>", text, re.DOTALL):
        root = ElementTree.fromstring(tree[0])
        values = [root.findtext(place) or default for place, _, default in _PHOTRON_FIELDS]
    else:
        said = {key.strip(): value.strip() for key, _, value in (s.partition(":") for s in text.splitlines())}
        values = [said.get(key) or default for _, key, default in _PHOTRON_FIELDS]
    if None in values:
        raise ValueError(f"{path.name} does not state its {_PHOTRON_FIELDS[values.index(None)][1]}")
    count, height, width, bits, rate, step, recorded, depth, side = map(str, values)
    sizes = int(count), int(height), int(width), int(bits)
    return PhotronHeader(
        *sizes, float(rate), int(step), float(recorded), int(depth), side.lower() == "higher"
    )
