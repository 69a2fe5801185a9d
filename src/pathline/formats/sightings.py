"""Reads sightings: one table for all sensors, one for each, or DLTdv's with two columns for each view."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.tables import TableSource, read_chunks, read_table
from pathline.formats.tables.columns.names import KNOWN, heading
from pathline.formats.tables.text import records
from pathline.formats.text import decoded, plain_signs

OPTIONAL = (
    "tag",
    "observer",
    "known_x",
    "known_y",
    "sensor_x",
    "sensor_y",
    "sensor_z",
    "x_error",
    "y_error",
    "azimuth_error",
    "elevation_error",
)
LEAST_LIKELIHOOD = 0.6  # DeepLabCut's own cut-off; it gives a hidden body part a place all the same
HEAD = 4096  # bytes in which DLTdv's names are sought
# DLTdv's pt1_cam2_X, and Argus's Track 1_cam_2_x.
_DIGITISED = re.compile(r"\s*(.+?)[_ .]cam[_ ]?(\d+)[_ .]([xy])\s*", re.IGNORECASE)


def read_sightings(source: TableSource, *, use_tags: bool) -> pd.DataFrame:
    """Read the table under the standard names. It has frames, unless it has tags that are to be used."""
    if isinstance(source, str | Path) and (wide := _digitised_text(Path(source))) is not None:
        return _digitised(wide, str(source))
    columns = next(read_chunks(source, need=())).columns
    keys = {heading(name).key for name in columns}
    roles = {KNOWN.get(key) for key in keys}
    if _is_digitised(columns):
        return _digitised(read_table(source, ()), name_of(source))
    need = ["sensor"] if "sensor" in roles else ["azimuth"] if "azimuth" in roles else []
    if "frame" in roles or not (use_tags and "tag" in keys):
        need.append("frame")
    if "azimuth" not in roles and "x" not in roles:  # another program's names for them
        need += ["x", "y"]
    table = read_table(source, need)
    for wanted in OPTIONAL:
        found = [name for name in table.columns if heading(name).key == heading(wanted).key]
        if wanted in table or not found:
            continue
        if len(found) > 1:
            raise PathlineError(
                f"{name_of(source)}: both {found[0]} and {found[1]} could be {wanted}; rename one."
            )
        table = table.rename(columns={found[0]: wanted})
        if heading(found[0]).unit == "rad" and pd.api.types.is_numeric_dtype(table[wanted]):
            table[wanted] = np.degrees(table[wanted])
    return _poses(table, name_of(source)) if "bodypart" in table and "tag" not in table else table


def read_each_sensor(sources: Sequence[TableSource], names: Sequence[str], *, use_tags: bool) -> pd.DataFrame:
    """Join a table for each sensor into one. The index counts each one's own rows."""
    tables = [read_sightings(source, use_tags=use_tags) for source in sources]
    if not all("sensor" in table for table in tables):
        owners = _owners(sources, names)
        log.info(
            f"{'; '.join(f'{owner} is {name_of(s)}' for owner, s in zip(owners, sources, strict=True))}."
        )
        tables = [t if "sensor" in t else t.assign(sensor=o) for t, o in zip(tables, owners, strict=True)]
    for key in ("frame", "tag"):
        having = [key in table for table in tables]
        if any(having) and not all(having) and (use_tags or key == "frame"):
            raise PathlineError(
                f"{name_of(sources[having.index(False)])} has no {key}, unlike "
                f"{name_of(sources[having.index(True)])}; give tables of one kind."
            )
    return pd.concat([table.reset_index(drop=True) for table in tables])


def name_of(source: object) -> str:
    """Return what messages call some sightings."""
    return str(source) if isinstance(source, str | Path) else "The sightings"


def _owners(sources: Sequence[TableSource], names: Sequence[str]) -> list[str]:
    """Find each table's sensor: the one that its file is named after, or else the next in the rig."""
    named = [_named_in(Path(s).stem, names) if isinstance(s, str | Path) else None for s in sources]
    if len(set(named) - {None}) == len(sources):
        return [str(name) for name in named]
    if len(sources) != len(names):
        raise PathlineError(
            f"There are {len(sources)} tables, and {len(names)} sensors ({', '.join(names) or 'no rig'}); "
            "give --rig and a table for each in that order, or put the sensors' names in the files' names."
        )
    return list(names)


def _named_in(stem: str, names: Sequence[str]) -> str | None:
    """Find the sensor that a file is named after.

    DeepLabCut adds DLC and its model's name to the movie's, and anipose calls mouse-camA's camera A.
    """
    stem = stem.split("DLC")[0]
    found = [
        name
        for name in names
        if re.search(rf"(?:^|[\W_]|cam){re.escape(name)}(?:$|[\W_])", stem, re.IGNORECASE)
    ]
    return found[0] if len(found) == 1 else None


def _poses(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Make a tag of each body part of each individual."""
    tag = table["bodypart"].astype(str)
    if "individual" in table and table["individual"].nunique() > 1:
        tag = table["individual"].astype(str) + "/" + tag
    table = table.assign(tag=tag)
    if "likelihood" in table:
        hidden = pd.to_numeric(table["likelihood"], errors="coerce") < LEAST_LIKELIHOOD
        if hidden.any():
            log.info(f"{name}: {hidden.sum():,} points of likelihood under {LEAST_LIKELIHOOD} are left out.")
        table = table[~hidden].reset_index(drop=True)
    return table


def _is_digitised(columns: Iterable[object]) -> bool:
    names = [str(name) for name in columns]
    roles = {KNOWN.get(heading(name).key) for name in names}
    return not roles & {"x", "azimuth"} and any(map(_DIGITISED.fullmatch, names))


def _digitised_text(path: Path) -> pd.DataFrame | None:
    """Read the cells of DLTdv's file, or None for any other. A row of empty cells counts, as a frame."""
    try:
        with path.open("rb") as file:
            head = file.read(HEAD).replace(b"\0", b"").decode("latin-1")
    except OSError:
        return None
    if not _is_digitised(re.split(r'[,;\t"]', re.split("[\r\n]", head)[0])):
        return None
    text = decoded(path.read_bytes())
    separator = max(",;\t", key=text.splitlines()[0].count)
    if records.unmatched_quote(text, separator) is not None:
        raise PathlineError(f"{path} has a quotation mark that is not closed; mend it.")
    found = records.rows_of(text, separator).items()
    (_, names), *numbered = ((line + 1, row) for line, row in found if len(row) > 1 or row[0].strip())
    rows = [row for _, row in numbered]
    for line, row in numbered:
        if len(row) < len(names) - (not names[-1]) or any(row[len(names) :]):
            raise PathlineError(f"{path}: line {line} has {len(row)} cells for {len(names)} names; mend it.")
    cells = [[cell.replace(",", ".") for cell in (row + [""] * len(names))[: len(names)]] for row in rows]
    return pd.DataFrame(cells, columns=names)


def _digitised(wide: pd.DataFrame, name: str) -> pd.DataFrame:
    """Make a row for each point that a camera saw.

    The pixels keep their axes, which are the calibration's.
    """
    if len(twice := wide.columns[wide.columns.duplicated() & (wide.columns != "")]):
        raise PathlineError(f"{name} has two columns {twice[0]}; rename one.")
    views: dict[tuple[str, int], dict[str, np.ndarray]] = {}
    for column in wide.columns:
        if found := _DIGITISED.fullmatch(str(column)):
            cells = wide[column].map(lambda cell: plain_signs(cell) if isinstance(cell, str) else cell)
            values = pd.to_numeric(cells, errors="coerce")
            words = wide[column][~np.isfinite(values.astype(float))].dropna().astype(str).str.strip()
            if len(bad := words[~words.str.lower().isin(["", "nan", "na", "n/a"])]):
                raise PathlineError(f"{name}: {column} holds {bad.iloc[0]!r}; give a number, or NaN.")
            view = views.setdefault((found[1], int(found[2])), {})
            view[found[3].lower()] = values.to_numpy(float, na_value=np.nan)
    counted = [column for column in wide.columns if KNOWN.get(heading(str(column)).key) == "frame"]
    frame, parts = (
        read_table(wide[counted], ["frame"])["frame"].to_numpy() if counted else range(len(wide)),
        [],
    )
    for (point, camera), view in views.items():
        if len(view) < 2:
            raise PathlineError(f"{name}: {point} has only one coordinate in camera {camera}; add the other.")
        parts.append(pd.DataFrame({"sensor": f"cam{camera}", "frame": frame, "tag": point, **view}).dropna())
    log.info(f"{name}: read as DLTdv's points, with a row for each frame.")
    table = pd.concat(parts).sort_values("frame", kind="stable", ignore_index=True)
    table.attrs["digitised"] = True
    return table
