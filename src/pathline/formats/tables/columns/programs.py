"""Recognises other programs' tables by their columns, and gives them a row for each point."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.formats.tables.columns.cells import number_in
from pathline.formats.tables.columns.names import role_of
from pathline.formats.tables.request import Request, quoted

MOT_COLUMNS = ("frame", "id", "bb_left", "bb_top", "bb_width", "bb_height", "conf")
# What tells CellProfiler's movies apart, where one table holds several.
MOVIE_KEYS = ("Group_Number", *(f"Metadata_{key}" for key in ("Plate", "Well", "Site", "Series", "Position")))
_POINT = re.compile(r"(.+)([._])x")
_POINT_FIELDS = ("x", "y", "z", "likelihood", "score")
_CELLPROFILER = r"((?:.+_)?{}_)X"


class Program(NamedTuple):
    """Another program's layout. `rewrite` gives the standard columns, and keeps each source row's index."""

    name: str
    numeric: list[str]  # the columns that must be numbers
    rewrite: Callable[[pd.DataFrame, Request], pd.DataFrame]
    has_branches: bool = False  # whether both daughters of a division keep the track's id


def recognise(columns: Sequence[object], request: Request) -> Program | None:
    """Find the program that wrote these columns, if positions are wanted and no column is plainly x."""
    names = [name for name in columns if isinstance(name, str)]
    if "x" in request.columns or not (request.need is None or "x" in request.need):
        return None
    roles = {role_of(name, request) for name in names}
    if roles & {"x", "azimuth"}:
        return None
    framed = bool(roles & {"frame", "time"})
    finders = (_regionprops, _napari, _cellprofiler, _mot, _poses, _idtracker)
    return next(filter(None, (find(names, framed) for find in finders)), None)


def mot_names(rows: Sequence[Sequence[str]]) -> list[str] | None:
    """Name the columns of rows with no header, if they are those of the MOT Challenge.

    Each is a frame, an id and a box. Detections have the id -1, results end in -1,-1,-1, and the ground
    truth has a flag of 0 or 1 in the seventh place.
    """
    if all(row and not row[-1].strip() for row in rows):  # each ends in a separator
        rows = [row[:-1] for row in rows]
    widths = {len(row) for row in rows}
    if len(widths) != 1 or not len(MOT_COLUMNS) <= (width := widths.pop()) <= 10:
        return None
    cells = np.array([[number_in(cell.replace(",", "."), ".") for cell in row] for row in rows], float)
    boxes = (cells[:, :2] % 1 == 0).all() and (cells[:, 0] >= 0).all() and (cells[:, 4:6] >= 0).all()
    flagged = width > 8 and np.isin(cells[:, 6], (0, 1)).all() and np.median(cells[:, 4:6]) > 1
    if width == 9:  # a class and a visibility
        flagged &= (cells[:, 7] % 1 == 0).all() and (np.abs(cells[:, 8]) <= 1).all()
    if not (boxes and ((cells[:, 1] == -1).all() or (width > 8 and (cells[:, 7:] == -1).all()) or flagged)):
        return None
    rest = {9: ["class", "visibility"], 10: ["world_x", "world_y", "world_z"]}
    return [*MOT_COLUMNS, *rest.get(width, ["class"][: width - len(MOT_COLUMNS)])]


def deeplabcut_names(levels: dict[str, Sequence[str]]) -> list[str]:
    """Make one name for each column, such as mouse1/nose.x, from DeepLabCut's rows of names."""
    owners = [f"{owner}/" for owner in levels.get("individuals", ())] or [""] * len(levels["coords"])
    parts = zip(owners, levels["bodyparts"], levels["coords"], strict=False)
    return [f"{owner}{part}.{coord}" if coord in _POINT_FIELDS else "" for owner, part, coord in parts]


def _renaming(program: str, roles: dict[str, str]) -> Program:
    renames = {name: role for role, name in roles.items()}
    taken = ", ".join(f"{name} for {role}" for role, name in roles.items())
    return Program(f"{program} ({taken})", list(renames), lambda table, _: table.rename(columns=renames))


def _counted(names: list[str], stem: str) -> list[str]:
    """Return the columns stem-0, stem-1 and so on."""
    return [f"{stem}-{k}" for k in range(sum(bool(re.fullmatch(rf"{stem}-\d", name)) for name in names))]


def _regionprops(names: list[str], framed: bool) -> Program | None:
    stems = ("centroid", "centroid_weighted", "weighted_centroid")
    axes = next(filter(None, (_counted(names, stem) for stem in stems)), [])
    if len(axes) not in (2, 3):
        return None
    return _renaming("scikit-image", dict(zip("zyx"[-len(axes) :], axes, strict=True)))


def _napari(names: list[str], framed: bool) -> Program | None:
    """Recognise napari's points.

    The first of three or four axes is time, unless a column counts the frames.
    """
    axes = _counted(names, "axis")
    timed = len(axes) > 2 and not framed
    if len(axes) - timed not in (2, 3) or "shape-type" in names:
        return None
    roles = ["frame"] * timed + list("zyx"[timed - len(axes) :])
    return _renaming("napari", dict(zip(roles, axes, strict=True)))


def _cellprofiler(names: list[str], framed: bool) -> Program | None:
    for kind in ("Location_Center", "AreaShape_Center"):
        stems = [found[1] for name in names if (found := re.fullmatch(_CELLPROFILER.format(kind), name))]
        if len(stems) == 1 and f"{stems[0]}Y" in names:
            axes = {stems[0] + axis.upper(): axis for axis in "xyz" if stems[0] + axis.upper() in names}
            return Program("CellProfiler", list(axes), partial(_objects, axes, framed), has_branches=True)
    return None


def _objects(axes: dict[str, str], framed: bool, table: pd.DataFrame, request: Request) -> pd.DataFrame:
    for key in MOVIE_KEYS:
        if key in table and table[key].nunique() > 1:
            raise request.refusal(f"it holds {table[key].nunique()} movies, by {key}; keep the rows of one")
    table = table.rename(columns=axes if framed else axes | {"ImageNumber": "frame"})
    if "z" in table and table["z"].isin([0]).all():
        table = table.drop(columns="z")
    labels = [name for name in table if re.fullmatch(r"(.+_)?TrackObjects_Label(_\d+)?", str(name))]
    return table.assign(particle=table[labels[0]]) if len(labels) == 1 and "particle" not in table else table


def _mot(names: list[str], framed: bool) -> Program | None:
    box = list(MOT_COLUMNS[2:6])
    numeric = [*box, "id"] if "id" in names else box
    return Program("MOT (x and y are a box's centre)", numeric, _centres) if set(box) <= set(names) else None


def _centres(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    left, top, width, height = (pd.to_numeric(table[name], errors="coerce") for name in MOT_COLUMNS[2:6])
    tracked = "id" in table and "particle" not in table and not table["id"].isin([-1]).all()
    centres = table.assign(x=left + width / 2, y=top + height / 2)
    return centres.assign(particle=table["id"]) if tracked else centres


def _poses(names: list[str], framed: bool) -> Program | None:
    """Recognise body parts side by side, as nose.x, nose.y, tail.x. An underscore needs a likelihood too."""
    points = {}
    for found in filter(None, map(_POINT.fullmatch, names)):
        fields = {field: name for field in _POINT_FIELDS if (name := f"{found[1]}{found[2]}{field}") in names}
        if "y" in fields and (found[2] == "." or fields.keys() & {"likelihood", "score"}):
            points[found[1]] = fields
    if not points:
        return None
    coordinates = [fields[axis] for fields in points.values() for axis in "xyz" if axis in fields]
    return Program(f"a table of {len(points)} body part(s)", coordinates, partial(_body_parts, points))


def _body_parts(points: dict[str, dict[str, str]], table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Make a particle of each body part of each individual.

    Rows of a frame that no track tells apart have none.
    """
    roles = {role_of(str(name), request): name for name in reversed(table.columns)}
    if not roles.keys() & {"frame", "time"} and "image" in table:  # DeepLabCut's labelled pictures
        table, roles["frame"] = table.assign(frame=table["image"].str.extract(r"(\d+)\D*$")[0]), "frame"
    long = _stacked(table, points, "bodypart")
    if all("/" in point for point in points):
        long[["individual", "bodypart"]] = long["bodypart"].str.extract("(.*?)/(.*)").to_numpy()
    elif "particle" in roles:
        long = long.rename(columns={roles["particle"]: "individual"})
    clock = roles.get("frame", roles.get("time"))
    if "individual" in long and long["individual"].notna().any():
        keys = ["individual", "bodypart"]
    elif clock is None or table[clock].duplicated().any():
        return long
    else:
        keys = ["bodypart"]
    return long.assign(particle=long.groupby(keys, sort=False).ngroup().to_numpy())


def _idtracker(names: list[str], framed: bool) -> Program | None:
    """Recognise a row for each frame, with x1, y1, x2, y2.

    Other columns would suggest the corners of boxes.
    """
    lower = {name.lower(): name for name in names}
    points = {
        number: {"x": lower[f"x{number}"], "y": lower[f"y{number}"]}
        | ({"identity_probability": lower[f"probid{number}"]} if f"probid{number}" in lower else {})
        for number in range(len(names))
        if {f"x{number}", f"y{number}"} <= lower.keys()
    }
    used = [name for fields in points.values() for name in fields.values()]
    others = {name.lower() for name in names if name not in used and not name.startswith("column_")}
    like_a_box = len(used) == 4 and not others & {"time", "seconds"}
    if not points or like_a_box or len(others) > framed:
        return None
    return Program("idtracker", used, partial(_animals, points, framed))


def _animals(
    points: dict[int, dict[str, str]], framed: bool, table: pd.DataFrame, request: Request
) -> pd.DataFrame:
    if not framed:
        table = table.assign(frame=np.arange(len(table)))
    clock = next(name for name in table if role_of(str(name), request) in ("frame", "time"))
    if table[clock].duplicated().any():
        again = quoted(table[clock][table[clock].duplicated()].iloc[0])
        cause = f"it has a pair of columns for each animal, but several rows for {clock} {again}"
        raise request.doubt(cause, "name one pair", "--column x=NAME --column y=NAME", "columns={...}")
    return _stacked(table, points, "particle")


def _stacked(
    table: pd.DataFrame, points: dict[str, dict[str, str]] | dict[int, dict[str, str]], key: str
) -> pd.DataFrame:
    """Make a row for each point that was seen, in the table's order, with the point's name as `key`."""
    shared = table.drop(columns=[name for fields in points.values() for name in fields.values()])
    parts = []
    for point, fields in points.items():
        own = pd.DataFrame({field: table[name] for field, name in fields.items()})
        parts.append(shared.assign(**own, **{key: point})[own[["x", "y"]].notna().any(axis=1)])
    return pd.concat([part for part in parts if len(part)] or parts[:1]).sort_index(kind="stable")
