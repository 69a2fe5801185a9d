"""GEFF, the graph exchange file format: a Zarr folder of nodes and edges. It needs the `geff` extra."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pathline.assignment.chains import links_of
from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.tables.branches import particles_from
from pathline.formats.tables.names import unit_of
from pathline.formats.tables.request import Request
from pathline.formats.tables.standard import standardise
from pathline.tables import axes_of

UNIT_NAMES = {"px": "pixel", "nm": "nanometer", "µm": "micrometer", "mm": "millimeter", "m": "meter"}


def _library() -> Any:
    try:
        import geff.core_io
    except ImportError as error:
        raise PathlineError("GEFF needs an extra; run `pip install 'pathline[geff]'`.") from error
    return geff


def read_geff(path: Path, request: Request) -> pd.DataFrame:
    """Nodes become rows, and chains of edges particles."""
    graph = _library().core_io.read_to_memory(path, edge_props=[])
    metadata, columns = graph["metadata"], {}
    for name, node_property in graph["node_props"].items():
        values, missing = node_property["values"], node_property["missing"]
        if values.ndim > 1 or values.dtype == object:
            log.warning(f"{request.name}: {name} has several values for each node, and is left out.")
        else:
            columns[name] = pd.Series(values) if missing is None else pd.Series(values).mask(missing)
    order = (metadata.extra or {}).get("pathline", {}).get("columns", [])
    table = pd.DataFrame(columns)[list(dict.fromkeys(n for n in (*order, *sorted(columns)) if n in columns))]
    roles = dict(request.columns)
    for axis in metadata.axes or []:
        if axis.type == "time" and "frame" not in table and axis.name in table:
            roles.setdefault(
                "frame" if pd.api.types.is_integer_dtype(table[axis.name]) else "time", axis.name
            )
        elif axis.type == "space" and (unit := unit_of(axis.unit or "")):
            table.attrs["length_unit"] = unit
    table = standardise(table, replace(request, need=("frame", "x", "y"), columns=roles, skip_bad_rows=False))
    edges = pd.Index(graph["node_ids"]).get_indexer(graph["edge_ids"].ravel()).reshape(-1, 2)
    if (edges < 0).any():
        raise request.refusal("an edge names a node that is not in the graph; write it again")
    if "particle" not in table or set(map(tuple, links_of(table).tolist())) != set(
        map(tuple, edges.tolist())
    ):
        table["particle"] = particles_from(table, edges, request.name)
    return standardise(table, replace(request, columns={}))


def write_geff(tracks: pd.DataFrame, folder: Path) -> None:
    """Fill an empty folder. Every column becomes a node property, and `particle` names the tracklets."""
    geff = _library()
    if odd := [
        name for name in map(str, tracks) if not name.strip(".") or name[0] == "." or set(name) & set("/\\")
    ]:
        raise PathlineError(f"GEFF cannot name a property {odd[0]!r}; rename that column.")
    unit = UNIT_NAMES.get(tracks.attrs.get("length_unit", ""))
    axes = [{"name": axis, "type": "space", "unit": unit} for axis in reversed(axes_of(tracks))]
    metadata = geff.GeffMetadata(
        directed=True,
        axes=[{"name": "frame", "type": "time", "unit": "frame"}, *axes],
        node_props_metadata={},
        edge_props_metadata={},
        track_node_props={"tracklet": "particle"},
        extra={"pathline": {"columns": list(map(str, tracks))}},
    )
    properties = {str(name): _node_property(column) for name, column in tracks.items()}
    nodes, edges = np.arange(len(tracks), dtype=np.uint64), links_of(tracks).astype(np.uint64)
    folder.rmdir()  # the library makes it
    geff.core_io.write_arrays(folder, nodes, properties, edges, {}, metadata)


def _node_property(column: pd.Series) -> dict[str, np.ndarray | None]:
    missing = column.isna().to_numpy()
    if pd.api.types.is_numeric_dtype(column):
        values = column.fillna(False if column.dtype == "boolean" else 0).to_numpy()
    else:
        values = np.array(column.astype("string").fillna("").tolist(), str)
    return {"values": values, "missing": missing if missing.any() else None}
