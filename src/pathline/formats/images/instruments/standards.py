"""Reads FITS and DICOM."""

from contextlib import nullcontext
from typing import Any

import numpy as np

from pathline.formats.extras import library
from pathline.formats.images.axes import UNKNOWN, Selection, Series
from pathline.formats.images.metadata import MovieMetadata, micrometres, pixel_size, seconds
from pathline.formats.images.source import ArrayFile, gathered
from pathline.formats.images.timeline import from_stamps

# How a FITS axis' CTYPE begins. The first two axes are the picture's, and a third with no type is time.
FITS_TYPES = {
    **dict.fromkeys(["TIME", "UTC", "TAI", "TT"], "T"),
    **dict.fromkeys(["WAVE", "AWAV", "FREQ", "ENER", "VRAD", "VOPT", "VELO"], "C"),
    "STOK": "P",
}
CENTIMETRES = 3  # DICOM's code for that unit of an ultrasound region


class FitsFile(ArrayFile):
    """A FITS file, with a series for each image. Rows are as stored; FITS viewers draw the first lowest."""

    def _open(self) -> Any:
        return library("astropy.io.fits", "fits", self.name, "a FITS file").open(self.path, memmap=False)

    def _series(self, file: Any) -> list[Series]:
        self.units = [k for k, unit in enumerate(file) if unit.is_image and len(unit.shape) > 1]
        held = []
        for unit in (file[k] for k in self.units):
            types = [str(unit.header.get(f"CTYPE{n}", "")).upper() for n in range(len(unit.shape), 2, -1)]
            letters = "T" if types == [""] else "".join(FITS_TYPES.get(kind[:4], UNKNOWN) for kind in types)
            corner = unit.section[(slice(1),) * len(unit.shape)]
            held.append(Series(letters + "YX", unit.shape, corner.dtype, unit.name))
        return held

    def _block(self, file: Any, selection: Selection) -> np.ndarray:
        return file[self.units[self.index]].section[selection]

    def _metadata(self, file: Any) -> MovieMetadata:
        """Read the steps of the axes. An angle on the sky is no pixel size."""
        header, letters = file[self.units[self.index]].header, self.axes.letters
        steps = {
            letter: (header.get(f"CDELT{number}"), header.get(f"CUNIT{number}"))
            for number, letter in enumerate(reversed(letters), 1)
        }
        interval = seconds(*steps["T"]) if "T" in steps else None
        size = pixel_size(micrometres(*steps["X"]), micrometres(*steps["Y"]))
        return MovieMetadata(size, None, from_stamps(self.count, None, interval))


class DicomFile(ArrayFile):
    """One file of one or more frames, with the values as stored, or the colours of its palette."""

    def _open(self) -> Any:
        return nullcontext(library("pydicom", "dicom", self.name, "a DICOM file"))

    def _series(self, pydicom: Any) -> list[Series]:
        said = pydicom.dcmread(self.path, stop_before_pixels=True)
        self.palette = said if said.get("PhotometricInterpretation") == "PALETTE COLOR" else None
        first, count = self._picture(pydicom, 0), int(said.get("NumberOfFrames") or 1)
        timed = "FrameTime" in said or "FrameTimeVector" in said
        # Only the user can say what the frames of any other file run through.
        outer = "T" if timed or count == 1 else UNKNOWN
        return [Series(outer + "YXS"[: first.ndim], (count, *first.shape), first.dtype)]

    def _block(self, pydicom: Any, selection: Selection) -> np.ndarray:
        return gathered(self.series.shape, selection, 1, lambda place: self._picture(pydicom, place[0]))

    def _picture(self, pydicom: Any, index: int) -> np.ndarray:
        stored = pydicom.pixels.pixel_array(self.path, index=index)
        return stored if self.palette is None else pydicom.pixels.apply_color_lut(stored, self.palette)

    def _metadata(self, pydicom: Any) -> MovieMetadata:
        said = pydicom.dcmread(self.path, stop_before_pixels=True)
        shared = said.get("SharedFunctionalGroupsSequence") or [{}]
        measures = (shared[0].get("PixelMeasuresSequence") or [said])[0]
        down, across = measures.get("PixelSpacing") or _ultrasound_spacing(said)
        steps = np.array(said.get("FrameTimeVector") or [], float, ndmin=1)
        return MovieMetadata(
            pixel_size(micrometres(across, "mm"), micrometres(down, "mm")),
            micrometres(measures.get("SpacingBetweenSlices"), "mm"),
            from_stamps(self.count, np.cumsum(steps) / 1000, seconds(said.get("FrameTime"), "ms")),
        )


def _ultrasound_spacing(said: Any) -> tuple[float | None, float | None]:
    """Return a pixel's height and width in mm, if all the regions that show space agree on them."""
    regions = said.get("SequenceOfUltrasoundRegions") or []
    spacings = {
        (10 * abs(region.PhysicalDeltaY), 10 * abs(region.PhysicalDeltaX))
        for region in regions
        if region.get("PhysicalUnitsXDirection") == region.get("PhysicalUnitsYDirection") == CENTIMETRES
    }
    return spacings.pop() if len(spacings) == 1 else (None, None)
