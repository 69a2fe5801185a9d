"""Reads HDF5 tables: Picasso's localisations and their like, SLEAP's analysis files and idtracker.ai's."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pathline.feedback import log
from pathline.formats.extras import library
from pathline.formats.tables.columns.standard import standardise
from pathline.formats.tables.request import Request, quoted
from pathline.formats.text import decoded

SLEAP_AXES = ["track", "xy", "node", "frame"]


def read_hdf5(path: Path, request: Request) -> pd.DataFrame:
    """Read the file's one table, or that which `sheet` names."""
    with library("h5py", "hdf5", request.name, "an HDF5 file").File(path, "r") as file:
        if {"tracks", "node_names"} <= file.keys():
            return standardise(_sleap(file, request), request)
        if getattr(file.get("trajectories"), "shape", ())[2:] == (2,):
            return standardise(_idtracker(file["trajectories"][:]), request)
        name = _choose_table(file, request)
        table = pd.DataFrame({field: _column(file[name][field]) for field in _plain_fields(file[name])})
    if name == "locs" and {"z", "lpx"} <= set(table):
        table = _picasso_depths(table, path.with_suffix(".yaml"), request)
    return standardise(table, request)


def _choose_table(file: Any, request: Request) -> str:
    members: list[str] = []
    file.visit(members.append)
    if any("pandas_type" in file[name].attrs for name in members):
        raise request.refusal(
            "pandas wrote it, with names that only unpickling would show; give the CSV of the same table, "
            "or in Python the result of pandas.read_hdf"
        )
    tables = [name for name in members if getattr(file[name], "ndim", 0) == 1 and file[name].dtype.names]
    if not tables:
        raise request.refusal("this HDF5 file holds no table; if it is a movie, use `pathline detect`")
    if request.sheet is not None:
        if request.sheet.strip("/") not in tables:
            raise request.refusal(f"no table is called {quoted(request.sheet)}; it has {', '.join(tables)}")
        return request.sheet.strip("/")
    if len(tables) > 1 and "locs" not in tables:
        cause = f"it holds the tables {', '.join(map(quoted, tables))}"
        raise request.doubt(cause, "choose one", "--sheet NAME", "")
    return "locs" if "locs" in tables else tables[0]


def _plain_fields(dataset: Any) -> list[str]:
    return [field for field in dataset.dtype.names if not dataset.dtype[field].shape]


def _column(values: np.ndarray) -> Any:
    if values.dtype.kind in "SO":
        return [value.decode() if isinstance(value, bytes) else str(value) for value in values]
    return values.astype(values.dtype.newbyteorder("="))


def _picasso_depths(table: pd.DataFrame, notes: Path, request: Request) -> pd.DataFrame:
    """Bring Picasso's z, which is in nanometres, to the camera's pixels, which x and y are in."""
    sizes = (
        re.findall(r"^Pixelsize: *([\d.]+)", decoded(notes.read_bytes()), re.MULTILINE)
        if notes.is_file()
        else []
    )
    if sizes and float(sizes[-1]):
        log.info(f"{request.name}: converted z from nm to pixels of {sizes[-1]} nm, as {notes.name} states.")
        return table.assign(z=table["z"].astype(float) / float(sizes[-1]))
    log.warning(
        f"{request.name} has x and y in pixels but z in nm, and no {notes.name} gives the pixel size. "
        "It is read as flat, with z as depth_nm; put that file beside it to read it in 3-D."
    )
    return table.rename(columns={"z": "depth_nm"})


def _sleap(file: Any, request: Request) -> pd.DataFrame:
    """Lay out an analysis file as SLEAP's CSV does, with a row for each track in each frame."""
    nodes, tracks = (
        _column(file["node_names"][:]),
        _column(file["track_names"][:]) if "track_names" in file else [],
    )
    # Files that do not name their axes have them in this order, or reversed if they were not transposed.
    order = SLEAP_AXES if file.attrs.get("transpose", True) else SLEAP_AXES[::-1]
    order = json.loads(file["tracks"].attrs.get("dims", json.dumps(order)))
    points = _in_sleap_order(file["tracks"], order, request)
    scores = None
    if "point_scores" in file:
        scores = _in_sleap_order(file["point_scores"], [axis for axis in order if axis != "xy"], request)
    if points.shape[1:3] != (2, len(nodes)):
        raise request.refusal("its tracks do not have the axes that it states; export them as CSV")
    count, frames = len(points), points.shape[3]
    names = list(tracks) if len(tracks) == count else [f"track_{k}" for k in range(count)]
    table = {"frame": np.repeat(np.arange(frames), count), "track": names * frames}
    for k, node in enumerate(nodes):
        table |= {f"{node}.x": points[:, 0, k].T.ravel(), f"{node}.y": points[:, 1, k].T.ravel()}
        table |= {} if scores is None else {f"{node}.score": scores[:, k].T.ravel()}
    return pd.DataFrame(table)


def _in_sleap_order(dataset: Any, default: list[str], request: Request) -> np.ndarray:
    axes = json.loads(dataset.attrs.get("dims", json.dumps(default)))
    if len(axes) != dataset.ndim or not set(axes) <= set(SLEAP_AXES):
        raise request.refusal(f"the axes of {dataset.name[1:]} are not SLEAP's; export the tracks as CSV")
    return dataset[:].transpose([axes.index(axis) for axis in SLEAP_AXES if axis in axes])


def _idtracker(points: np.ndarray) -> pd.DataFrame:
    """Make a table of points (frame, animal, axis). The identities count from 1."""
    frame, animal = np.nonzero(~np.isnan(points).all(axis=2))
    x, y = points[frame, animal].T
    return pd.DataFrame({"frame": frame, "x": x, "y": y, "particle": animal + 1})
