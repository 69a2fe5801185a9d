"""A table of sightings, whose columns depend on its sensors and on whether it has tags."""

from pathlib import Path

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.formats.tables import TableSource, read_chunks, read_table
from pathline.formats.tables.names import KNOWN, heading

OPTIONAL = (
    "tag",
    "sensor_x",
    "sensor_y",
    "sensor_z",
    "x_error",
    "y_error",
    "azimuth_error",
    "elevation_error",
)


def read_sightings(source: TableSource, *, use_tags: bool) -> pd.DataFrame:
    """The table under the standard names. It has frames, unless it has tags that are to be used."""
    keys = {heading(name).key for name in next(read_chunks(source, need=())).columns}
    roles = {KNOWN.get(key) for key in keys}
    need = ["sensor"] if "sensor" in roles else ["azimuth"] * ("azimuth" in roles)
    if "frame" in roles or not (use_tags and "tag" in keys):
        need.append("frame")
    table = read_table(source, need)
    for wanted in OPTIONAL:
        found = [name for name in table.columns if heading(name).key == heading(wanted).key]
        if wanted in table or not found:
            continue
        if len(found) > 1:
            name = source if isinstance(source, str | Path) else "The sightings"
            raise PathlineError(f"{name}: both {found[0]} and {found[1]} could be {wanted}; rename one.")
        table = table.rename(columns={found[0]: wanted})
        if heading(found[0]).unit == "rad" and pd.api.types.is_numeric_dtype(table[wanted]):
            table[wanted] = np.degrees(table[wanted])
    return table
