"""Tells which column is which: aliases, letter case and units in a header."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from pathline.formats.tables.request import Request, quoted
from pathline.formats.units import unit_of

_AXIS_FORMS = "position{0} {0}position pos{0} {0}pos centroid{0} {0}centroid center{0} centre{0} {0}center "
_AXIS_FORMS += "{0}centre {0}coordinate {0}coord coord{0} location{0} {0}location"

# Names without case, spaces or punctuation. An earlier group wins over a later one.
ALIASES = {
    "frame": [
        "frame",
        "frames framenumber frameno framenr framenum frameid frameindex frameidx",
        "slice slicen",
    ],
    "time": ["time", "t positiont timestamp timepoint elapsedtime datetime seconds"],
    "x": ["x", _AXIS_FORMS.format("x"), "xm easting"],
    "y": ["y", _AXIS_FORMS.format("y"), "ym northing"],
    "z": ["z", _AXIS_FORMS.format("z")],
    "particle": ["particle", "particleid trackid track trackno trackn tracknumber trajectory trajectoryid"],
    "sensor": ["sensor", "sensorid sensorname camera cam cameraid station"],
    "azimuth": ["azimuth", "az bearing"],
    "elevation": ["elevation", "el elev"],
}
SIGHTING_ROLES = ("sensor", "azimuth", "elevation")
NUMERIC_ROLES = ("frame", "time", "x", "y", "z", "azimuth", "elevation")
REPEAT_MARK = "#"  # the second column called x is x#2
MOST_NAMES_LISTED = 12
KNOWN = {alias: role for role, groups in ALIASES.items() for group in groups for alias in group.split()}


class Heading(NamedTuple):
    """A column's name, reduced for comparison, and the unit that it gave, if any."""

    key: str
    unit: str | None


@lru_cache(maxsize=1024)
def heading(name: object) -> Heading:
    """Split a name such as `Position X (µm)` or `x_um`."""
    text = re.sub(rf"{REPEAT_MARK}\d+$", "", unicodedata.normalize("NFKC", str(name)).lower().strip())
    unit = None
    if bracketed := re.fullmatch(r"([^(\[]+)[(\[]([^(\[]*)[)\]]", text):
        unit = unit_of(bracketed[2])
        text = bracketed[1] if unit or not bracketed[2].strip(" .#-") else text
    elif (suffixed := re.fullmatch(r"(.+)[_/ ](\w+)", text)) and (unit := unit_of(suffixed[2])):
        text = suffixed[1]
    return Heading(re.sub(r"[\W_]", "", text), unit)


def role_of(name: str, request: Request) -> str | None:
    """Return the role that a column of this name could play."""
    chosen = [role for role, column in request.columns.items() if column == name.strip()]
    return chosen[0] if chosen else KNOWN.get(heading(name).key)


def distinct(names: Sequence[str]) -> list[str]:
    """Return the names, with blank ones numbered and repeated ones marked."""
    taken: dict[str, None] = {}
    for place, given in enumerate(names, 1):
        name = base = given.strip() or f"column_{place}"
        repeat = 1
        while name in taken:
            repeat += 1
            name = f"{base}{REPEAT_MARK}{repeat}"
        taken[name] = None
    return list(taken)


def is_imagej(names: Sequence[str]) -> bool:
    """Recognise ImageJ's Results, which begin with a nameless column and have no Slice for one picture."""
    return list(names[:1]) == ["column_1"] and ({"X", "Y"} <= set(names) or {"XM", "YM"} <= set(names))


def needed(names: Sequence[str], request: Request) -> tuple[str, ...]:
    """Return the needed roles.

    Where the caller left them open, a table holds spots unless it has bearings.
    """
    if request.need is not None:
        return request.need
    roles = {role_of(str(name), request) for name in names}
    framed, placed = "frame" in roles or bool(request.fps), {"x", "y"} <= roles
    if "azimuth" not in roles or (framed and placed and "sensor" not in roles):
        return ("frame", "x", "y")
    with_cameras = placed and "sensor" in roles
    return ("frame",) * framed + ("azimuth",) * (not with_cameras)


def choose_columns(names: Sequence[str], request: Request) -> dict[str, str]:
    """Choose a column for each role that the table fills."""
    need = needed(names, request)
    roles = [*request.columns, "frame", "x", "y", "z", "particle", *need]
    if any(role in need for role in SIGHTING_ROLES):
        roles += SIGHTING_ROLES
    chosen: dict[str, str] = {}
    for role in dict.fromkeys(roles):
        if (name := _column_for(role, names, request, role in need or role == "z")) is not None:
            chosen[role] = name
    timed = "frame" not in chosen and "frame" in need
    if timed and (name := _column_for("time", names, request, True)) is not None:
        chosen["time"] = name
    for role in need:
        if role not in chosen and not (role == "frame" and ("time" in chosen or is_imagej(names))):
            raise _missing(role, names, request)
    return chosen


def _column_for(role: str, names: Sequence[str], request: Request, matters: bool) -> str | None:
    if role in request.columns:
        if request.columns[role] not in names:
            raise request.refusal(f"there is no column {quoted(request.columns[role])}; {_listed(names)}")
        return request.columns[role]
    free = [name for name in names if name not in request.columns.values()]
    exact = [name for name in free if str(name).split(REPEAT_MARK)[0] == role]
    bare = [name for name in free if heading(name) == (role, None)]
    groups = ALIASES.get(role, [heading(role).key])
    for found in (exact, bare, *([name for name in free if heading(name).key in g.split()] for g in groups)):
        if len(found) > 1 and matters:
            cause = f"both {quoted(found[0])} and {quoted(found[1])} could be {role}"
            raise request.doubt(cause, "choose one", f"--column {role}=NAME", f"columns={{'{role}': NAME}}")
        if found:
            return found[0] if len(found) == 1 else None
    return None


def _missing(role: str, names: Sequence[str], request: Request) -> Exception:
    cure = "link the spots first, or name the column" if role == "particle" else "name the right one"
    cause = f"there is no column {role} ({_listed(names)})"
    return request.doubt(cause, cure, f"--column {role}=NAME", f"columns={{'{role}': NAME}}")


def _listed(names: Sequence[str]) -> str:
    more = ", ..." if len(names) > MOST_NAMES_LISTED else ""
    return f"it has {', '.join(map(quoted, names[:MOST_NAMES_LISTED])) or 'none'}{more}"
