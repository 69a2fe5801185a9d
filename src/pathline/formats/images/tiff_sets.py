"""Finds the files of an OME-TIFF or Micro-Manager set, and the part of the set that the named files hold."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from defusedxml import ElementTree

from pathline.errors import PathlineError
from pathline.formats.images.axes import Axes

COMPANION = ".companion.ome"


def metadata_file(tiff: Any) -> Path | None:
    """Return the file that holds this one's OME metadata, if that is another."""
    if "BinaryOnly" not in (text := tiff.ome_metadata or ""):
        return None
    stub = ElementTree.fromstring(text).find("{*}BinaryOnly[@MetadataFile]")
    return None if stub is None else Path(tiff.filehandle.dirname, stub.get("MetadataFile"))


def companion_text(path: Path) -> str:
    """Read a companion file in the encoding that it declares."""
    return ElementTree.tostring(ElementTree.fromstring(path.read_bytes()), encoding="unicode")


def files_described(companion: Path) -> list[Path]:
    """Return the TIFF files that a companion file names, where they exist."""
    ids = ElementTree.fromstring(companion.read_bytes()).iterfind(".//{*}UUID[@FileName]")
    files = [companion.parent / name for name in dict.fromkeys(each.get("FileName") for each in ids)]
    if not (found := [file for file in files if file.is_file()]):
        raise PathlineError(f"{companion} holds no pixels; put the TIFF files that it describes beside it.")
    return found


def is_spread(tiff: tifffile.TiffFile) -> bool:
    """Tell whether the metadata describes planes in other files, be they there or not."""
    if tiff.series[0].kind not in ("ome", "mmstack"):
        return False
    if any(series.is_multifile or series.keyframe.parent is not tiff for series in tiff.series):
        return True
    text = tiff.ome_metadata or ""
    if text.count("FileName") < 2:
        return False
    ids = ElementTree.fromstring(text).iterfind(".//{*}UUID[@FileName]")
    return len({each.get("FileName") for each in ids}) > 1


def plane_files(series: Any) -> np.ndarray:
    """Return the real path of each plane's file, or "" if it is missing, over the series' leading axes."""
    paths = ["" if page is None else page.parent.filehandle.path for page in series]
    real = {path: path and os.path.realpath(path) for path in set(paths)}
    leading = series.shape[: series.ndim - series.keyframe.ndim]
    return np.array([real[path] for path in paths], object).reshape(leading)


def are_in(planes: np.ndarray, files: Collection[Path]) -> np.ndarray:
    """Tell for each plane whether one of these files holds it."""
    real = {os.path.realpath(file) for file in files}
    return np.array([path in real for path in planes.flat], bool).reshape(planes.shape)


def positions_with(wanted: np.ndarray, letters: str) -> np.ndarray:
    """Tell for each position of a series whether it has a wanted plane."""
    return np.ravel(wanted.any(axis=tuple(k for k in range(wanted.ndim) if letters[k] != "P")))


def places_with(wanted: np.ndarray, axes: Axes) -> dict[str, np.ndarray]:
    """Return the places along time, depth and channel at which the chosen position has a wanted plane."""
    letters, first = axes.letters[: wanted.ndim], axes.first_plane(0)
    own = wanted[tuple(at if axis == "P" else slice(None) for axis, at in zip(letters, first, strict=False))]
    places = np.nonzero(np.atleast_1d(own))
    return {axis: np.unique(at) for axis, at in zip(letters.replace("P", ""), places, strict=False)}
