"""Reads what `teach` is given: a table of points, label images, or a review's corrections."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pathline.detection.hints import Taught
from pathline.errors import PathlineError
from pathline.formats.images import Movie, open_movie

MOST_TAUGHT = 12  # frames; of more, so many are taken evenly
PICTURES = (".tif", ".tiff", ".png", ".npy", ".bmp", ".gif", ".pgm", ".zarr")
NOWHERE = np.zeros(0, complex)


def taught_in(source: Any, movie: Movie) -> list[Taught]:
    """Read the marks of each frame that has any. Frames are given as the movie's indices."""
    path = Path(source) if isinstance(source, str | Path) else None
    name = "--teach" if path is None else str(path)
    if path is not None and path.suffix.lower() == ".json":
        from pathline.formats.corrections import taught_points

        taught = _from_points(taught_points(path), movie, name)
    elif isinstance(source, pd.DataFrame) or (
        path and path.suffix.lower() not in PICTURES and not path.is_dir()
    ):
        from pathline.formats.tables import read_table

        taught = _from_points(read_table(source).drop(columns="wanted", errors="ignore"), movie, name)
    else:
        taught = _from_labels(source, movie, name)
    if not any(len(one.wanted) or one.deleted is not None for one in taught):
        raise PathlineError(f"{name} marks no object; give the middle of each one in a frame, or its label.")
    return [taught[k] for k in np.unique(np.linspace(0, len(taught) - 1, MOST_TAUGHT).round().astype(int))]


def _indices(numbers: Any, movie: Movie, name: str) -> np.ndarray:
    if len(missing := np.setdiff1d(numbers, movie.frame_numbers)):
        raise PathlineError(
            f"{name} marks frame {missing[0]}, but {movie.name} has frames 0 to {movie.frame_numbers[-1]}; "
            "count the frames from 0."
        )
    return np.searchsorted(movie.frame_numbers, numbers)


def _ignored(points: pd.DataFrame, name: str) -> np.ndarray:
    column = next(
        (points[own] for own in points if str(own).strip().lower() == "ignore"), pd.Series(0, points.index)
    )
    words = (
        column.astype(object)
        .where(column.notna(), "")
        .astype(str)
        .str.strip()
        .str.lower()
        .str.removesuffix(".0")
    )
    if not (known := words.isin(["", "0", "1", "true", "false", "yes", "no"])).all():
        raise PathlineError(f"{name} has {words[~known].iloc[0]!r} in its column ignore; give 1 or 0.")
    return words.isin(["1", "true", "yes"]).to_numpy()


def _from_points(points: pd.DataFrame, movie: Movie, name: str) -> list[Taught]:
    (height, width), ignored = movie.shape[-2:], _ignored(points, name)
    places = points["x"].to_numpy(float) + 1j * points["y"].to_numpy(float)
    outside = (abs(places.real - (width - 1) / 2) > width / 2 + 1) | (
        abs(places.imag - (height - 1) / 2) > height / 2 + 1
    )
    if len(strays := places[outside & ~ignored]):
        raise PathlineError(
            f"{name} marks x = {strays[0].real:g}, y = {strays[0].imag:g}, outside {movie.name}, which is "
            f"{width} x {height}; give pixels, with x the column."
        )
    index, edits = _indices(points["frame"].to_numpy(), movie, name), "wanted" in points
    wanted, taught = points["wanted"].to_numpy(bool) if edits else ~ignored, []
    for frame in np.unique(index).tolist():
        ours, others = np.unique(places[(index == frame) & wanted]), places[(index == frame) & ~wanted]
        taught.append(Taught(frame, ours, NOWHERE, others) if edits else Taught(frame, ours, others))
    return taught


def _from_labels(source: Any, movie: Movie, name: str) -> list[Taught]:
    """Read one label image, which is of the first frame; one for each frame; or some by their frames."""
    from pathline.detection.labels import learn_labels, measured

    axes = "ZYX" if len(movie.shape) == 3 else "YX"
    if isinstance(source, dict):
        indices = _indices(list(source), movie, name).tolist()
        pictures = dict(sorted(zip(indices, map(np.asarray, source.values()), strict=True)))
    else:
        stated = ("T" + axes)[-source.ndim :] if isinstance(source, np.ndarray) else None
        labels = open_movie(source, axes=stated, in_time=len(movie.shape) == 2)
        if len(labels) not in (1, len(movie)):
            raise PathlineError(
                f"{name} has {len(labels)} pictures, and {movie.name} has {len(movie)} frames. Give one "
                "picture, for the first frame; or one for each frame, with the unmarked ones left empty."
            )
        marked = [k for k, picture in enumerate(labels) if picture.min() != picture.max()]
        marked = marked[:: len(marked) // (2 * MOST_TAUGHT) + 1]
        pictures = dict(zip(marked, labels.read(marked), strict=True))
    if other := [
        picture.shape for picture in pictures.values() if picture.shape not in (movie.shape, movie.shape[-2:])
    ]:
        raise PathlineError(
            f"{name} has pictures of {other[0][::-1]}, but {movie.name} has frames of "
            f"{movie.shape[::-1]}; give that size."
        )
    if not pictures:
        return []
    reader, taught = learn_labels(list(pictures.values()), name), []
    for frame, picture in pictures.items():
        found = measured(reader.regions(picture), picture.shape)
        size = float(np.median(np.cbrt(found["length"] * found["width"] ** 2))) if len(found["x"]) else None
        taught.append(Taught(frame, found["x"] + 1j * found["y"], NOWHERE, size=size))
    return taught
