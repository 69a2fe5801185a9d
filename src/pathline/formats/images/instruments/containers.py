"""Reads HDF5, Zarr and OME-Zarr: trees of arrays, each of which is a series."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pathline.formats.extras import library
from pathline.formats.images.axes import Selection, Series, SourceOptions, named_letters
from pathline.formats.images.file_names import natural_key
from pathline.formats.images.metadata import MovieMetadata, micrometres, pixel_size, seconds
from pathline.formats.images.source import ArrayFile
from pathline.formats.images.timeline import from_stamps

ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


def is_zarr(folder: Path) -> bool:
    return any(os.path.isfile(folder / mark) for mark in ZARR_MARKS)  # noqa: PTH113 (it never raises)


class Container(ArrayFile):
    """A file, or a group or an array of one that the caller has open."""

    def __init__(self, source: Any, choice: SourceOptions) -> None:
        self.held, self.choice = None if isinstance(source, Path) else source, choice
        if self.held is None:
            super().__init__(source, choice)
        else:
            self.name = f"The {type(source).__module__.partition('.')[0]} {type(source).__name__.lower()}"
            self._inspect(choice)

    def _series(self, file: Any) -> list[Series]:
        """List the arrays that could be movies, with the stacks first."""
        found = [
            (name, key, array, names)
            for name, key, array, names in self._arrays(file, "", [])
            if len(array.shape or ()) > 1 and np.dtype(array.dtype).kind in "buif"
        ]
        found.sort(key=lambda each: (len(each[2].shape) == 2, natural_key(Path(each[0]))))
        self.keys, self.named = [key for _, key, _, _ in found], [names for *_, names in found]
        return [
            Series(named_letters(names, tuple(array.shape)), tuple(array.shape), np.dtype(array.dtype), name)
            for name, _, array, names in found
        ]

    def _settled(self, choice: SourceOptions, held: list[Series]) -> SourceOptions:
        """Take a lone stack among plain pictures or tables of numbers for the movie."""
        stacks = [series for series in held if len(series.shape) > 2]
        alone = len(stacks) == 1 and "P" not in (choice.axes or stacks[0].letters).upper()
        return choice._replace(series=0) if choice.series is None and alone else choice

    def _array(self, file: Any) -> Any:
        return file[self.keys[self.index]] if self.keys[self.index] else file

    def _block(self, file: Any, selection: Selection) -> np.ndarray:
        return self._array(file)[selection]

    def _remarks(self) -> tuple[str, ...]:
        if self.choice.axes or any(self.named[self.index]) or self.series.letters == "YX":
            return ()
        return (
            f"The axes of {self.series.name or 'the array'} have no names, and are taken for "
            f"{self.series.letters}; give --axes if they are not.",
        )

    def _arrays(self, node: Any, key: str, above: list[Any]) -> Iterator[tuple[str, str, Any, list[Any]]]:
        """Yield each array below a node: its name as a series, its key, itself, and the names of its axes."""
        if hasattr(node, "shape"):
            yield key, key, node, self._axis_names(node)
        elif not any(node == group for group in above):  # a link may lead back up
            for child in node:
                if (member := node.get(child)) is not None and hasattr(member, "keys") | hasattr(
                    member, "shape"
                ):
                    yield from self._arrays(member, f"{key}/{child}".lstrip("/"), [*above, node])

    def _axis_names(self, array: Any) -> list[Any]:
        """Name the axes by the conventions of xarray, of ilastik, or of an attribute such as axes="TYX"."""
        if "axistags" in array.attrs:
            return [axis["key"] for axis in json.loads(array.attrs["axistags"])["axes"]]
        names = array.attrs.get("_ARRAY_DIMENSIONS", array.attrs.get("axes", ()))
        names = names.decode() if isinstance(names, bytes) else names
        listed = [name.decode() if isinstance(name, bytes) else name for name in names]
        return listed if len(listed) == len(array.shape or ()) else []


class Hdf5Container(Container):
    """An HDF5 file, or a group or a dataset of one."""

    def __init__(self, source: Any, choice: SourceOptions) -> None:
        self.root = "/" if isinstance(source, Path) else source.name
        super().__init__(source, choice)
        if self.held is not None and Path(source.file.filename).is_file():
            self.path = Path(source.file.filename).absolute()
            self.files = [self.path]

    def __getstate__(self) -> dict[str, Any]:
        """Send a worker the file's name, as an open file cannot be sent."""
        return vars(self) | {"held": None} if self.files else vars(self)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        if self.held is not None:
            yield self.held
            return
        with library("h5py", "hdf5", self.name, "an HDF5 file").File(self.path, "r") as file:
            yield file[self.root]

    def _axis_names(self, array: Any) -> list[Any]:
        if "MATLAB_class" in array.attrs and array.ndim in (2, 3):  # rows, columns and frames, reversed
            return list("TXY"[-array.ndim :])
        # netCDF attaches a scale to each axis, and names it so.
        labels = [axis.label or (Path(axis[0].name).name if len(axis) else "") for axis in array.dims]
        return labels if any(labels) else super()._axis_names(array)

    def _metadata(self, file: Any) -> MovieMetadata:
        """Read the voxel's size, which Fiji's HDF5 plugins and ilastik state as z, y, x."""
        sides = [micrometres(side) for side in np.ravel(self._array(file).attrs.get("element_size_um", ()))]
        x, y, z = [*sides[::-1], None, None, None][:3]
        return MovieMetadata(pixel_size(x, y), z, remarks=self._remarks())


class ZarrContainer(Container):
    """A Zarr store. Of an OME-Zarr image only the finest level counts; a plate's fields are its series."""

    @contextmanager
    def _open(self) -> Iterator[Any]:
        if self.held is not None:
            yield self.held
        else:
            yield library("zarr", "zarr", self.name, "a Zarr store").open(str(self.path), mode="r")

    def _arrays(self, node: Any, key: str, above: list[Any]) -> Iterator[tuple[str, str, Any, list[Any]]]:
        if hasattr(node, "shape") or not (image := _multiscale(node)):
            yield from super()._arrays(node, key, above)
            return
        level = image["datasets"][0]["path"]
        names = [axis if isinstance(axis, str) else _axis_name(axis) for axis in image.get("axes", "tczyx")]
        yield key, f"{key}/{level}".lstrip("/"), node[level], names

    def _axis_names(self, array: Any) -> list[Any]:
        names = getattr(getattr(array, "metadata", None), "dimension_names", None)
        return list(names) if names else super()._axis_names(array)

    def _metadata(self, file: Any) -> MovieMetadata:
        group = file[self.series.name] if self.series.name else file
        if hasattr(group, "shape") or not (image := _multiscale(group)):
            return MovieMetadata(remarks=self._remarks())
        scale = np.ones(len(self.series.shape))
        for level in (image, image["datasets"][0]):
            for transform in level.get("coordinateTransformations") or ():
                scale = scale * transform.get("scale", 1)
        units = [axis.get("unit") if isinstance(axis, dict) else None for axis in image.get("axes", ())]
        steps = dict(zip(self.series.letters, zip(scale, units, strict=False), strict=False))
        x, y, z = (micrometres(*steps.get(axis, (None, None))) for axis in "XYZ")
        return MovieMetadata(
            pixel_size(x, y), z, from_stamps(self.count, None, seconds(*steps.get("T", (None, None))))
        )


def _multiscale(group: Any) -> dict[str, Any] | None:
    """Return a group's OME-Zarr image, if it is one. Version 0.5 keeps its attributes under "ome"."""
    return next(iter(group.attrs.get("ome", group.attrs).get("multiscales", ())), None)


def _axis_name(axis: dict[str, Any]) -> str:
    return axis["type"] if axis.get("type") in ("time", "channel") else axis["name"]
