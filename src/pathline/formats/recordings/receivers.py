"""Reads the table that says where each receiver is and, for antennas with beams, where it looks."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.formats.tables import TableSource, read_table
from pathline.formats.tables.columns.names import heading
from pathline.tables import name_of

ALIASES = {
    "receiver": "receiver name sensor station microphone mic hydrophone",
    "latitude": "latitude lat",
    "longitude": "longitude lon long lng",
    "altitude": "altitude alt",
    "azimuth": "azimuth az bearing",
    "beamwidth": "beamwidth",
    "scan_rate": "scanrate",
    "position_error": "positionerror",
    "clock_error": "clockerror",
}
GEODETIC = ("latitude", "longitude", "altitude")
BEAM = ("azimuth", "beamwidth", "scan_rate")


def read_receivers(source: TableSource | np.ndarray, channels: Sequence[str]) -> pd.DataFrame:
    """Read a row for each channel, in the channels' order, under standard names.

    It has `receiver`; `x`, `y` [, `z`] or `latitude`, `longitude` [, `altitude`]; and perhaps
    `position_error`, `clock_error`, `azimuth`, `beamwidth` and `scan_rate`. Rows are matched by name if
    every channel's name holds the name of one, and otherwise by order.
    """
    name = name_of(source, "The table of receivers")
    table = _standard(_as_table(source, name), name)
    rows = _rows_by_name(table, channels)
    if rows is None and len(table) != len(channels):
        raise PathlineError(
            f"{name} has {len(table)} receivers, but the recordings have {len(channels)} channels; give a "
            "row for each in order, or a column `receiver` with names that occur in the file names."
        )
    table = (table if rows is None else table.iloc[rows]).reset_index(drop=True)
    if "receiver" not in table or not table["receiver"].is_unique or table["receiver"].isna().any():
        table["receiver"] = list(channels)
    return table.astype({"receiver": str})


def _as_table(source: TableSource | np.ndarray, name: str) -> pd.DataFrame:
    if isinstance(source, str | Path | pd.DataFrame | dict):
        with suppress(PathlineError):
            return read_table(source, ("x", "y"))
        # The reader finds a header under a title, and the decimal mark, only by columns that it knows.
        for east, north in (("longitude", "latitude"), ("Longitude", "Latitude"), ("lon", "lat")):
            with suppress(PathlineError):
                table = read_table(source, ("x", "y"), columns={"x": east, "y": north})
                return table.rename(columns={"x": "longitude", "y": "latitude"})
        return read_table(source, need=())
    positions = np.asarray(source, object)
    if positions.ndim != 2 or positions.shape[1] not in (2, 3):
        raise PathlineError(f"{name} has shape {positions.shape}; give a row of x, y [, z] a receiver.")
    return pd.DataFrame(positions, columns=list("xyz"[: positions.shape[1]]))


def _standard(given: pd.DataFrame, name: str) -> pd.DataFrame:
    columns = {axis: given[axis] for axis in "xyz" if axis in given}
    for role, aliases in ALIASES.items():
        found = [c for alias in aliases.split() for c in given.columns if heading(c).key == alias]
        if found:
            columns[role] = given[found[0]]
    if {"x", "y"} <= set(columns):
        unused: Sequence[str] = GEODETIC
    elif {"latitude", "longitude"} <= set(columns):
        unused = "xyz"
    else:
        raise PathlineError(f"{name} gives no positions; add columns x and y, or latitude and longitude.")
    table = pd.DataFrame({role: column for role, column in columns.items() if role not in tuple(unused)})
    if "scan_rate" in table:
        table["scan_rate"] = table["scan_rate"].where(table["scan_rate"].notna(), 0)
    for role in table.columns.drop("receiver", errors="ignore"):
        numbers = pd.to_numeric(table[role], errors="coerce").to_numpy(float, na_value=np.nan)
        most = 90 if role == "latitude" else 1e15
        least = 0 if role.endswith("_error") else -most
        if (bad := np.flatnonzero(~((least <= numbers) & (numbers <= most)))).size:
            value = table[role].iloc[bad[0]]
            raise PathlineError(f"{name}: {value} is no {role}, in row {bad[0] + 1}; correct it.")
        table[role] = numbers
    return table


def _rows_by_name(table: pd.DataFrame, channels: Sequence[str]) -> list[int] | None:
    if "receiver" not in table:
        return None
    names = [str(name).strip() for name in table["receiver"]]
    words = [re.compile(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", re.IGNORECASE) for name in names]
    rows = []
    for channel in channels:
        found = [row for row, word in enumerate(words) if word.search(channel)]
        if not found:
            return None
        rows.append(max(found, key=lambda row: len(names[row])))
    return rows if len(set(rows)) == len(rows) else None
