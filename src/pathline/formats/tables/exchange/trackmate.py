"""Reads and writes TrackMate's full XML model: spots with features, and edges grouped in tracks."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
import pandas as pd

from pathline.assignment.chains import track_numbers
from pathline.feedback import log
from pathline.formats.tables.columns.branches import edges_of, families, with_graph
from pathline.formats.tables.columns.standard import standardise
from pathline.formats.tables.exchange.markup import DECLARATION, Element, attribute_name, attributes
from pathline.formats.tables.request import Request
from pathline.formats.tables.text.text_table import attribute_table
from pathline.formats.units import unit_of

FEATURES = {"frame": "FRAME", "x": "POSITION_X", "y": "POSITION_Y", "z": "POSITION_Z"}
DEFAULTS = {"QUALITY": 1.0, "RADIUS": 1.0, "VISIBILITY": 1}  # TrackMate expects these of every spot
DIMENSIONS = {"POSITION_T": "TIME", "RADIUS": "LENGTH", "QUALITY": "QUALITY"} | {
    f"POSITION_{axis}": "POSITION" for axis in "XYZ"
}
RESERVED = ("ID", "name", "TRACK_ID", "ROI_N_POINTS")  # readers would take such features for their own
LARGEST_ID = 2**31 - 1  # Java's int
# An element of our own holds each column's type, or its text. TrackMate ignores it, and drops it on saving.
OWN_ELEMENT = "Pathline"
# TrackMate's reader uses the filters without checking that they are there, and complains without the rest.
SETTINGS = """\
  <Settings>
    <ImageData filename="" folder="" width="{x}" height="{y}" nslices="{z}" nframes="{frame}"
      pixelwidth="1.0" pixelheight="1.0" voxeldepth="1.0" timeinterval="1.0" />
    <BasicSettings xstart="0" xend="{last[x]}" ystart="0" yend="{last[y]}" zstart="0" zend="{last[z]}"
      tstart="0" tend="{last[frame]}" />
    <DetectorSettings DETECTOR_NAME="MANUAL_DETECTOR" RADIUS="1.0" />
    <InitialSpotFilter feature="QUALITY" value="0.0" isabove="true" />
    <SpotFilterCollection />
    <TrackerSettings TRACKER_NAME="MANUAL_TRACKER" />
    <TrackFilterCollection />
    <AnalyzerCollection><SpotAnalyzers /><EdgeAnalyzers /><TrackAnalyzers /></AnalyzerCollection>
  </Settings>
  <GUIState state="ConfigureViews" />
  <DisplaySettings>{{"name": "CurrentDisplaySettings"}}</DisplaySettings>
"""


def read_trackmate(elements: Iterable[Element], request: Request) -> pd.DataFrame:
    """Read every spot, also those that TrackMate's filters hide. `TRACK_ID` is common to a whole lineage."""
    spots, edges, track, unit, own = [], [], -1, None, None
    for tag, values in elements:
        if tag == "Spot":
            spots.append(values)
        elif tag == "Track":
            track = int(values["TRACK_ID"])
        elif tag == "Edge":
            edges.append((int(values["SPOT_SOURCE_ID"]), int(values["SPOT_TARGET_ID"]), track))
        elif tag == "Model":
            unit = unit_of(values.get("spatialunits", ""))
        elif tag == OWN_ELEMENT:
            own = json.loads(values["columns"])
    table = attribute_table(spots) if spots else pd.DataFrame(columns=["ID", "frame", "x", "y"])
    table.attrs = {"length_unit": unit} if unit else {}
    if own is not None and spots:
        return standardise(_as_written(table, own), request)
    links = np.array(edges, np.int64).reshape(-1, 3)
    table = standardise(
        table.drop(columns="particle", errors="ignore"), replace(request, need=("frame", "x", "y"))
    )
    rows = pd.Index(table["ID"]).get_indexer(links[:, :2].ravel()).reshape(-1, 2)
    whole = (rows >= 0).all(axis=1)
    if not (whole.all() or request.skip_bad_rows):
        raise request.refusal("an edge names a spot that is not in the file; save it again from TrackMate")
    ids = np.full(len(table), -1)
    ids[rows[whole]] = links[whole, 2:]
    if "VISIBILITY" in table and (hidden := int((table["VISIBILITY"] == 0).sum())):
        log.info(f"{request.name}: kept {hidden} spot(s) that TrackMate hides; their VISIBILITY is 0.")
    table = with_graph(table, rows[whole], request.name, ids)
    table["TRACK_ID"] = pd.Series(ids, dtype="Int64").mask(ids < 0)
    first = [name for name in (*FEATURES, "particle") if name in table]
    return standardise(table[first + [name for name in table if name not in first]], request)


def _as_written(spots: pd.DataFrame, columns: dict[str, Any]) -> pd.DataFrame:
    spots = spots.sort_values("ID", ignore_index=True)
    table = pd.DataFrame(index=spots.index)
    for name, kind in columns.items():
        values = kind if isinstance(kind, list) else spots.get(_feature(name), spots.get(name, np.nan))
        table[name] = pd.Series(values, spots.index, bool if kind == "bool" else None)
    table.attrs = spots.attrs
    return table


def _feature(column: object) -> str:
    return FEATURES.get(str(column)) or attribute_name(column, [*RESERVED, *FEATURES.values()])


def write_trackmate(tracks: pd.DataFrame, path: Path) -> None:
    """Write numeric columns as spot features. A spot's ID is its row, and a track is a whole lineage."""
    numeric = [name for name in tracks if pd.api.types.is_numeric_dtype(tracks[name])]
    own = {str(name): str(c.dtype) if name in numeric else _texts(c) for name, c in tracks.items()}
    kept = tracks[numeric]
    spots = kept.astype({name: int for name in kept if kept[name].dtype == bool}).rename(columns=_feature)
    required = {"POSITION_Z": 0.0, "POSITION_T": spots["FRAME"].astype(float), **DEFAULTS}
    spots = spots.assign(**{name: value for name, value in required.items() if name not in spots})
    unit = {"px": "pixel", "µm": "micron"}.get(given := tracks.attrs.get("length_unit", "px"), given)
    columns = quoteattr(json.dumps(own))
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write(f'{DECLARATION}<TrackMate version="7.0.0">\n')
        file.write(f'  <Model spatialunits={quoteattr(unit)} timeunits="frame">\n')
        for part in (_declarations(spots), _spot_lines(spots), _track_lines(tracks)):
            file.writelines(f"    {line}\n" for line in part)
        file.write(f"  </Model>\n{_settings(spots)}  <{OWN_ELEMENT} columns={columns} />\n</TrackMate>\n")


def _settings(spots: pd.DataFrame) -> str:
    """Make the settings for an image that just holds the spots."""
    last = {
        name: int(np.clip(np.ceil(spots[feature].to_numpy().max(initial=0)), 0, LARGEST_ID - 1))
        for name, feature in FEATURES.items()
    }
    return SETTINGS.format(last=last, **{name: end + 1 for name, end in last.items()})


def _texts(column: pd.Series) -> list[str | None]:
    return [None if pd.isna(value) else str(value) for value in column]


def _declarations(spots: pd.DataFrame) -> Iterator[str]:
    groups = {
        "Spot": {name: pd.api.types.is_integer_dtype(spots[name]) for name in spots},
        "Edge": {"SPOT_SOURCE_ID": True, "SPOT_TARGET_ID": True, "LINK_COST": False},
        "Track": {"TRACK_ID": True, "TRACK_INDEX": True},
    }
    yield "<FeatureDeclarations>"
    for group, features in groups.items():
        yield f"  <{group}Features>"
        for name, whole in features.items():
            kind = f'dimension="{DIMENSIONS.get(name, "NONE")}" isint="{str(whole).lower()}"'
            yield f'    <Feature feature="{name}" name="{name}" shortname="{name}" {kind} />'
        yield f"  </{group}Features>"
    yield "</FeatureDeclarations>"


def _spot_lines(spots: pd.DataFrame) -> Iterator[str]:
    values = attributes(spots)
    yield f'<AllSpots nspots="{len(spots)}">'
    for frame, rows in sorted(spots.groupby("FRAME").indices.items()):
        yield f'  <SpotsInFrame frame="{frame}">'
        yield from (f'    <Spot ID="{row}" name="ID{row}"{values[row]} />' for row in rows)
        yield "  </SpotsInFrame>"
    yield "</AllSpots>"


def _track_lines(tracks: pd.DataFrame) -> Iterator[str]:
    """Yield the tracks' XML. A track's id is the least of its particles."""
    links, ids = edges_of(tracks), tracks["particle"]
    if not (pd.api.types.is_integer_dtype(ids) and ids.abs().le(LARGEST_ID).all()):
        ids = pd.Series(track_numbers(tracks))
    least = ids.groupby(families(links, len(tracks))).transform("min").to_numpy()
    groups = sorted(pd.Series(links[:, 0]).groupby(least[links[:, 0]]).indices.items())
    yield "<AllTracks>"
    for index, (track, places) in enumerate(groups):
        yield f'  <Track name="Track_{track}" TRACK_ID="{track}" TRACK_INDEX="{index}">'
        for before, after in links[places].tolist():
            yield f'    <Edge SPOT_SOURCE_ID="{before}" SPOT_TARGET_ID="{after}" LINK_COST="0.0" />'
        yield "  </Track>"
    yield from ("</AllTracks>", "<FilteredTracks>")
    yield from (f'  <TrackID TRACK_ID="{track}" />' for track, _ in groups)
    yield "</FilteredTracks>"
