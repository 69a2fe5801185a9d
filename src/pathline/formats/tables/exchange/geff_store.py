"""Reads and writes GEFF, a Zarr folder of a graph's nodes and edges. It needs the `geff` extra."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pathline.assignment.chains import chain_numbers, track_numbers
from pathline.assignment.lineages import split_edges
from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.extras import library
from pathline.formats.tables.columns.branches import edges_of, with_graph
from pathline.formats.tables.columns.names import KNOWN, heading
from pathline.formats.tables.columns.standard import standardise, without_flat_z
from pathline.formats.tables.request import Request
from pathline.formats.units import MICROMETRES, SECONDS, unit_of
from pathline.tables import axes_of, proportion

UNIT_NAMES = {
    "px": "pixel",
    "Å": "angstrom",
    "nm": "nanometer",
    "µm": "micrometer",
    "mm": "millimeter",
    "cm": "centimeter",
    "inch": "inch",
    "m": "meter",
    "km": "kilometer",
}
# The columns that hold an axis in physical units, and the unit's name.
PHYSICAL = {axis: (f"{axis}_um", "micrometer") for axis in "xyz"} | {"frame": ("time_s", "second")}
TRACKLETS = "pathline_tracklet"  # a property that is added where `particle` does not meet the format's rules


def _library(name: object) -> Any:
    library("geff.core_io", "geff", name, "a GEFF store")
    return library("geff", "geff", name, "a GEFF store")


def read_geff(path: Path, request: Request) -> pd.DataFrame:
    """Read nodes as rows, and chains of edges as particles.

    The axes' scales give x_um, y_um, z_um and time_s.
    """
    graph = _library(path).core_io.read_to_memory(path, edge_props=[])
    metadata, columns = graph["metadata"], {}
    for name, node_property in graph["node_props"].items():
        values, missing = node_property["values"], node_property["missing"]
        if values.ndim > 1 or values.dtype == object:
            log.warning(f"{request.name}: {name} has several values for each node, and is left out.")
        elif name != TRACKLETS:
            columns[name] = pd.Series(values) if missing is None else pd.Series(values).mask(missing)
    order = (metadata.extra or {}).get("pathline", {}).get("columns", [])
    table = pd.DataFrame(columns)[list(dict.fromkeys(n for n in (*order, *sorted(columns)) if n in columns))]
    axes = _axes(metadata.axes or [], table, request)
    for axis in axes.values():
        if axis.type == "space" and (unit := unit_of(axis.unit or "")):
            table.attrs["length_unit"] = unit
    roles = {role: axis.name for role, axis in axes.items()} | dict(request.columns)
    table = table.assign(**_physical(axes, table, request))
    table = standardise(table, replace(request, need=("frame", "x", "y"), columns=roles, skip_bad_rows=False))
    table = table if order else without_flat_z(table)
    edges = pd.Index(graph["node_ids"]).get_indexer(graph["edge_ids"].ravel()).reshape(-1, 2)
    if (edges < 0).any():
        raise request.refusal("an edge names a node that is not in the graph; write it again")
    stated = np.unique(edges_of(table), axis=0) if "particle" in table else None
    if stated is None or not np.array_equal(stated, np.unique(edges, axis=0)):
        table = with_graph(table, edges, request.name)
    return standardise(table, replace(request, columns={}))


def _axes(axes: list[Any], table: pd.DataFrame, request: Request) -> dict[str, Any]:
    """Find the axis for each role.

    One in space is known by the letter in its name, as their order is free.
    """
    found = {}
    for axis in (axis for axis in axes if axis.name in table):
        chosen = [role for role, name in request.columns.items() if name == axis.name]
        letters = set(re.split(r"[\W_]+", axis.name.lower())) & set("xyz")
        known = {"row": "y", "col": "x", "column": "x", "plane": "z"} | KNOWN
        if chosen:
            found[chosen[0]] = axis
        elif axis.type == "time" and pd.api.types.is_integer_dtype(table[axis.name]):
            found.update({} if "frame" in table and axis.name != "frame" else {"frame": axis})
        elif axis.type == "time":
            found["time"] = axis
        elif axis.type in ("space", None):
            role = letters.pop() if len(letters) == 1 else known.get(heading(axis.name).key)
            if role in ("x", "y", "z") and role not in found:
                found[role] = axis
            elif axis.type:
                cause = f"its axis {axis.name!r} could be x, y or z"
                raise request.doubt(cause, "say which", f"--column x={axis.name}", "columns=...")
    return {role: axis for role, axis in found.items() if request.columns.get(role, axis.name) == axis.name}


def _physical(axes: dict[str, Any], table: pd.DataFrame, request: Request) -> dict[str, pd.Series]:
    """Return the columns that the axes' scales and offsets give, where their unit is known."""
    added = {}
    for role, axis in axes.items():
        name, factors = PHYSICAL.get(role, PHYSICAL["frame"])[0], MICROMETRES if role in "xyz" else SECONDS
        factor = factors.get(unit_of(axis.scaled_unit or "") or "")
        if axis.scale is not None and factor and name not in table:
            added[name] = (table[axis.name] * axis.scale + (axis.offset or 0)) * factor
        elif axis.scale not in (None, 1) and not factor:
            log.warning(
                f"{request.name}: the axis {axis.name} has a scale of {axis.scale:g} in no known unit, which "
                "is not applied; give --pixel-size or --fps where it matters."
            )
    if added:
        log.info(f"{request.name}: the scales of its axes give {', '.join(added)}.")
    return added


def write_geff(tracks: pd.DataFrame, folder: Path) -> None:
    """Fill an empty folder. Every column becomes a node property, and divisions and merges are edges."""
    geff = _library("The output")
    if odd := [
        name for name in map(str, tracks) if not name.strip(".") or name[0] == "." or set(name) & set("/\\")
    ]:
        raise PathlineError(f"GEFF cannot name a property {odd[0]!r}; rename that column.")
    unit = UNIT_NAMES.get(tracks.attrs.get("length_unit", ""))
    axes: list[dict[str, Any]] = [
        {"name": axis, "type": "space", "unit": unit} for axis in reversed(axes_of(tracks))
    ]
    axes = [{"name": "frame", "type": "time", "unit": "frame"}, *axes]
    properties = {str(name): _node_property(column) for name, column in tracks.items()}
    edges = edges_of(tracks)
    tracklets = chain_numbers(split_edges(edges, len(tracks))[0], len(tracks))
    numbers, ids = track_numbers(tracks), tracks["particle"]
    if ids.dtype.kind not in "iu" or (numbers < 0).any() or ids.nunique() != len(np.unique(tracklets)):
        properties[TRACKLETS] = _node_property(pd.Series(tracklets))
    metadata = geff.GeffMetadata(
        directed=True,
        axes=[axis | _scale(tracks, axis["name"]) for axis in axes],
        node_props_metadata={},
        edge_props_metadata={},
        track_node_props={"tracklet": TRACKLETS if TRACKLETS in properties else "particle"},
        extra={"pathline": {"columns": list(map(str, tracks))}},
    )
    nodes = np.arange(len(tracks), dtype=np.uint64)
    folder.rmdir()  # the library makes it
    geff.core_io.write_arrays(folder, nodes, properties, edges.astype(np.uint64), {}, metadata)


def _scale(tracks: pd.DataFrame, axis: str) -> dict[str, Any]:
    """Return an axis's scale, if its physical column is in proportion to it."""
    name, unit = PHYSICAL[axis]
    scale = proportion(tracks, name, axis)
    return {"scale": scale, "scaled_unit": unit} if scale else {}


def _node_property(column: pd.Series) -> dict[str, np.ndarray | None]:
    missing = column.isna().to_numpy()
    if pd.api.types.is_numeric_dtype(column):
        values = column.fillna(False if column.dtype == "boolean" else 0).to_numpy()
    else:
        values = np.array(column.astype("string").fillna("").tolist(), str)
    return {"values": values, "missing": missing if missing.any() else None}
