"""What a calibration starts from: known marks, a plate's list of marks, and a wand's ends."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.formats.rigs.text import number_rows
from pathline.formats.sightings import read_sightings
from pathline.formats.tables import TableSource, read_table
from pathline.formats.tables.columns.names import heading
from pathline.formats.text import plain_signs
from pathline.tables import name_of

WORLD = ["world_x", "world_y", "world_z"]
FEWEST_LISTED = 13
PICTURES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp", ".mp4", ".avi", ".mov")


def read_known_marks(source: TableSource) -> pd.DataFrame:
    """Read the columns sensor, x, y, world_x, world_y and world_z, which must be complete."""
    if name_of(source).lower().endswith(PICTURES):
        raise PathlineError(f"{source} is a picture; say what it shows, with --marks or --board.")
    names = read_table(source, need=()).columns
    if any(re.match(r"pt\d+cam\d", heading(name).key) for name in names):
        raise PathlineError(
            f"{name_of(source)} holds no known marks; if it is a wand, give --wand and --size."
        )
    table = read_table(source, ("sensor", "x", "y"))
    world = {wanted: _column(table, wanted, source) for wanted in WORLD}
    return _seen(table, source).assign(**world)


def _seen(table: pd.DataFrame, source: TableSource) -> pd.DataFrame:
    if not len(table):
        raise PathlineError(f"{name_of(source)} has no rows; give the marks that the cameras saw.")
    if table["sensor"].isna().any():
        raise PathlineError(
            f"{name_of(source)}: row {table['sensor'].isna().argmax() + 1} has no sensor; add it."
        )
    pixels = {axis: _column(table, axis, source) for axis in "xy"}
    return pd.DataFrame({"sensor": [str(name).strip() for name in table["sensor"]], **pixels})


def _column(table: pd.DataFrame, wanted: str, source: object) -> np.ndarray:
    found = [wanted] if wanted in table else [n for n in table if heading(n).key == heading(wanted).key]
    if len(found) != 1:
        listed = ", ".join(map(str, table.columns[:12]))
        raise PathlineError(
            f"{name_of(source)} needs one column {wanted} (it has {listed}); rename or add it."
        )
    cells = table[found[0]]
    if not pd.api.types.is_numeric_dtype(cells):
        cells = cells.astype(str).map(plain_signs, na_action="ignore")
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    if not (sound := np.abs(values) < 1e15).all():
        raise PathlineError(
            f"{name_of(source)}: row {sound.argmin() + 1} has no number for {wanted}; correct it."
        )
    return values


def read_mark_list(source: TableSource | np.ndarray) -> pd.DataFrame:
    """Read a plate's marks: bare rows of x y z as in MyPTV, of number x y z as in OpenPTV, or a table.

    The index holds the marks' numbers, which count from 1 where none are given.
    """
    marks = source if isinstance(source, np.ndarray) else None
    if isinstance(source, str | Path) and Path(source).suffix.lower() not in (".xlsx", ".parquet"):
        marks = number_rows(Path(source))
    if marks is None:
        assert not isinstance(source, np.ndarray)
        table = read_table(source, need=())
        names = WORLD if any(heading(name).key == "worldx" for name in table) else list("xyz")
        marks = np.column_stack([_column(table, name, source) for name in names])
    index = 1 + np.arange(len(marks))
    if marks.ndim == 2 and marks.shape[1] == 4 and len(set(marks[:, 0].round())) == len(marks):
        index, marks = marks[:, 0].round(), marks[:, 1:]
    if marks.shape[1:] != (3,) or len(marks) < FEWEST_LISTED or not np.isfinite(marks).all():
        raise PathlineError(
            f"{name_of(source)} is no list of marks; give at least {FEWEST_LISTED} rows of x, y and z, "
            "each perhaps after its number."
        )
    if len(np.unique(marks, axis=0)) < len(marks):
        raise PathlineError(f"{name_of(source)} lists a mark twice; keep one row for each.")
    return pd.DataFrame(marks.astype(float), index, WORLD)


def read_wand(wand: TableSource, others: Sequence[TableSource]) -> pd.DataFrame:
    """Read sensor, frame, tag, x and y, with each row's `body` and `side`: -1, 1, or 0 for a lone point."""
    tables, bodies = list[pd.DataFrame](), 0
    for source in [wand, *others]:
        given = read_sightings(source, use_tags=True)
        tag = next((given[name] for name in ("tag", "particle") if name in given), None)
        if missing := [name for name in ("sensor", "frame", "x", "y") if name not in given]:
            raise PathlineError(
                f"{name_of(source)} has no column {missing[0]}; give sensor, frame, tag, x and y, or DLTdv's "
                "pt1_cam1_X, pt1_cam1_Y and so on."
            )
        table = _seen(given, source)
        table.insert(1, "frame", given["frame"].to_numpy())
        table.insert(2, "tag", "point" if tag is None else tag.astype(str).to_numpy())
        ends, number = np.unique(table["tag"], return_inverse=True)
        if not tables and len(ends) != 2:
            raise PathlineError(
                f"{name_of(source)} names {len(ends)} points; tag the wand's two ends, and no more."
            )
        if table.duplicated(["sensor", "frame", "tag"]).any():
            raise PathlineError(
                f"{name_of(source)} has a point twice in one camera and frame; tag each point."
            )
        body = table.groupby(["frame", "tag"] if tables else "frame").ngroup().to_numpy()
        tables.append(table.assign(body=bodies + body, side=0 if tables else 2 * number - 1))
        bodies += body.max() + 1
    return pd.concat(tables, ignore_index=True)
