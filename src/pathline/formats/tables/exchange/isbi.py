"""Reads and writes XML that lists each track's detections: ISBI 2012, Icy, and TrackMate's simple export."""

from collections.abc import Iterable
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
import pandas as pd

from pathline.assignment.chains import track_numbers
from pathline.formats.tables.columns.standard import standardise, without_flat_z
from pathline.formats.tables.exchange.markup import (
    DECLARATION,
    Element,
    attribute_name,
    attributes,
    column_name,
)
from pathline.formats.tables.request import Request
from pathline.formats.tables.text.text_table import attribute_table
from pathline.formats.units import unit_of

CONTAINERS = {"TrackContestISBI2012", "Tracks", "trackgroup", "trackfile"}
STANDARD = ("frame", "x", "y", "z", "particle")
RESERVED = ("t", "classname")  # attributes that readers take for their own


def read_detections(elements: Iterable[Element], request: Request) -> pd.DataFrame:
    """Read the detections. Particles count from 0 in the order of the file, unless each has an `id`."""
    records, ids, known, unit = [], [], False, None
    for tag, values in elements:
        if tag in CONTAINERS:
            known, unit = True, unit_of(values.get("spaceUnits", ""))
        elif tag in ("particle", "track"):
            ids.append(values.get("id") if tag == "particle" else None)
        elif tag == "detection" and ids:
            values.pop("classname", None)
            records.append({"frame": values.pop("t", ""), **values, "particle": str(len(ids) - 1)})
    if not known:
        raise request.refusal("this XML holds no tracks; give a TrackMate, ISBI 2012 or Icy file")
    if all(ids):
        records = [record | {"particle": ids[int(record["particle"])] or ""} for record in records]
    table = attribute_table(records) if records else pd.DataFrame(columns=["frame", "x", "y", "particle"])
    table.attrs = {"length_unit": unit} if unit else {}
    return without_flat_z(standardise(table.rename(columns=column_name), request))


def write_isbi(tracks: pd.DataFrame, path: Path) -> None:
    """Write the tracks, with ids and the other columns in attributes that the challenge's tools pass over."""
    others = {name: attribute_name(name, RESERVED) for name in tracks if name not in STANDARD}
    numbers = track_numbers(tracks)
    numbers = np.where(numbers < 0, len(tracks) + np.arange(len(tracks)), numbers)
    order = np.lexsort((tracks["frame"], numbers))
    rows = tracks.iloc[order].assign(z=tracks["z"].to_numpy()[order] if "z" in tracks else 0.0)
    detections = attributes(rows[["frame", "x", "y", "z", *others]].rename(columns={"frame": "t", **others}))
    starts = np.flatnonzero(np.diff(numbers[order], prepend=-1))
    ids = attributes(rows.iloc[starts][["particle"]].rename(columns={"particle": "id"}))
    with path.open("w", encoding="utf-8", newline="\n") as file:
        unit = f" spaceUnits={quoteattr(stated)}" if (stated := tracks.attrs.get("length_unit")) else ""
        file.write(f'{DECLARATION}<root>\n  <TrackContestISBI2012 SNR="?" density="?" scenario="?"{unit}>\n')
        for name, start, stop in zip(ids, starts, [*starts[1:], len(rows)], strict=False):
            file.write(f"    <particle{name}>\n")
            file.writelines(f"      <detection{values} />\n" for values in detections[start:stop])
            file.write("    </particle>\n")
        file.write("  </TrackContestISBI2012>\n</root>\n")
