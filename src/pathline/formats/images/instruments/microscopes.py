"""Reads Nikon ND2, Zeiss CZI and Leica LIF."""

from typing import Any

import numpy as np
from defusedxml import ElementTree

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.extras import library
from pathline.formats.images.axes import Selection, Series
from pathline.formats.images.metadata import MovieMetadata, micrometres, pixel_size, seconds
from pathline.formats.images.source import ArrayFile, gathered, plane_number
from pathline.formats.images.timeline import from_stamps


def _letters(dimensions: list[str], spectral: str = "") -> str:
    """Give each dimension its letter.

    Wavelengths are channels if nothing else is, and each tile, view, phase or loop is a movie of its own.
    """
    channel = next((name for name in ("C", *spectral) if name in dimensions), None)
    return "".join("C" if name == channel else name if name in "TZYXS" else "P" for name in dimensions)


class Nd2File(ArrayFile):
    """A Nikon file. Its leading axes are the experiment's loops, and a stored plane holds every channel."""

    def _open(self) -> Any:
        return library("nd2", "nd2", self.name, "a Nikon ND2 file").ND2File(self.path)

    def _series(self, file: Any) -> list[Series]:
        self.loops = sum(name not in "CYXS" for name in file.sizes)
        return [Series(_letters(list(file.sizes)), tuple(file.shape), file.dtype)]

    def _block(self, file: Any, selection: Selection) -> np.ndarray:
        shape = self.series.shape
        return gathered(
            shape, selection, self.loops, lambda place: file.read_frame(plane_number(place, shape))
        )

    def _drop_unrecorded(self, recorded: int) -> None:
        """Leave out the frames that a stopped experiment lacks, which the library gives as black."""
        letters, shape = self.axes.letters, self.axes.shape
        ends = (self.axes.last_plane(frame)[: self.loops] for frame in range(self.count))
        whole = sum(plane_number(place, shape) < recorded for place in ends)
        if whole == 0:
            raise PathlineError(
                f"{self.name} was stopped before this series had a whole frame; take another."
            )
        if whole < self.count:
            log.warning(f"{self.name} was stopped after {whole:,} of the {self.count:,} frames planned.")
            kept = tuple(whole if axis == "T" else size for axis, size in zip(letters, shape, strict=True))
            self.axes = self.axes._replace(shape=kept)

    def _metadata(self, file: Any) -> MovieMetadata:
        self._drop_unrecorded(file.attributes.sequenceCount)
        if file.is_legacy or not file.metadata.channels:
            return MovieMetadata()
        volume = file.metadata.channels[0].volume
        sides = zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
        x, y, z = (micrometres(side) if calibrated else None for side, calibrated in sides)
        places = (self.axes.first_plane(frame)[: self.loops] for frame in range(self.count))
        planes = [plane_number(place, self.series.shape) for place in places]
        stamps = [file.frame_metadata(plane).channels[0].time.relativeTimeMs / 1000 for plane in planes]
        return MovieMetadata(pixel_size(x, y), z, from_stamps(self.count, stamps, None))


class CziFile(ArrayFile):
    """A Zeiss file. Each scene is a series, with its tiles stitched."""

    def _open(self) -> Any:
        return library("pylibCZIrw.czi", "czi", self.name, "a Zeiss CZI file").open_czi(str(self.path))

    def _series(self, file: Any) -> list[Series]:
        bounds = file.total_bounding_box
        self.spans = {
            name: range(*bounds[name])
            for name in "BVHIRTZC"
            if name in bounds and bounds[name][1] - bounds[name][0] > 1
        }
        boxes = file.scenes_bounding_rectangle_no_pyramid or {None: file.total_bounding_rectangle_no_pyramid}
        self.scenes = [(scene, tuple(box)) for scene, box in sorted(boxes.items())]
        scene, (left, top, _, _) = self.scenes[0]
        corner = file.read(roi=(left, top, 1, 1), scene=scene)
        colour = corner.shape[2:] if corner.shape[2] > 1 else ()
        letters, outer = _letters(list(self.spans)) + "YX" + "S" * len(colour), map(len, self.spans.values())
        shape = tuple(outer)
        return [Series(letters, (*shape, box[3], box[2], *colour), corner.dtype) for _, box in self.scenes]

    def _block(self, file: Any, selection: Selection) -> np.ndarray:
        scene, box = self.scenes[self.index]

        def plane(place: tuple[int, ...]) -> np.ndarray:
            where = {name: span[k] for (name, span), k in zip(self.spans.items(), place, strict=True)}
            return file.read(roi=box, plane=where, scene=scene)[..., ::-1]  # colour is stored blue first

        return gathered(self.series.shape, selection, len(self.spans), plane)

    def _metadata(self, file: Any) -> MovieMetadata:
        if not file.raw_metadata:
            return MovieMetadata()
        said = ElementTree.fromstring(file.raw_metadata)
        x, y, z = (
            micrometres(said.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value"), "m")
            for axis in "XYZ"
        )
        times = "Metadata/Information/Image/Dimensions/T/Positions"
        offsets = [float(offset) for offset in (said.findtext(f"{times}/List/Offsets") or "").split()]
        interval = seconds(said.findtext(f"{times}/Interval/Increment"))
        return MovieMetadata(pixel_size(x, y), z, from_stamps(self.count, offsets, interval))


class LifFile(ArrayFile):
    """A Leica file. Each image of the project is a series."""

    def _open(self) -> Any:
        return library("liffile", "lif", self.name, "a Leica LIF file").LifFile(self.path)

    def _series(self, file: Any) -> list[Series]:
        return [Series(_letters(list(i.dims), "λΛ"), i.shape, i.dtype, i.path) for i in _images(file)]

    def _block(self, file: Any, selection: Selection) -> np.ndarray:
        image = _images(file)[self.index]
        outer = image.dims[: -len(image.frames.frame_dims)]
        return gathered(
            image.shape,
            selection,
            len(outer),
            lambda place: image.frame(**dict(zip(outer, place, strict=True))),
        )

    def _metadata(self, file: Any) -> MovieMetadata:
        image = _images(file)[self.index]
        steps = {
            name: abs(at[1] - at[0]) for name, at in image.coords.items() if name in "XYZT" and len(at) > 1
        }
        x, y, z = (micrometres(steps.get(axis), "m") for axis in "XYZ")
        outer, stamps = image.shape[: -len(image.frames.frame_dims)], None
        if outer and image.timestamps is not None and image.timestamps.size == np.prod(outer):
            elapsed = ((image.timestamps - image.timestamps[0]) / np.timedelta64(1, "s")).reshape(outer)
            stamps = [elapsed[self.axes.first_plane(frame)[: len(outer)]] for frame in range(self.count)]
        return MovieMetadata(pixel_size(x, y), z, from_stamps(self.count, stamps, steps.get("T")))


def _images(file: Any) -> list[Any]:
    """List the file's images, without raw lifetime data, which is not pixels."""
    return [image for image in file.images if not image.is_flim]
