"""The corrections file: the links, divisions and objects that an operator has made, cut, added or deleted.

The file names each spot by its frame and position, so it fits any table that holds those spots.
Version 1 has the lists "joined" and "cut". Version 2 adds "divided" and "merged". Version 3 adds "added",
"deleted", "deleted_tracks" and "neighbours". A file has the lowest version that can hold it.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from pathline.assignment.edits import NO_SPOTS, Edits
from pathline.errors import PathlineError
from pathline.formats.output import replacing
from pathline.tables import axes_of

FORMAT = "pathline-corrections"
# The version in which each list came.
VERSIONS = {"joined": 1, "cut": 1, "divided": 2, "merged": 2}
VERSIONS |= dict.fromkeys(("added", "deleted", "deleted_tracks", "neighbours"), 3)
CURE = "save the corrections again from the review page"

CorrectionsSource = str | Path | Mapping[str, Any]  # a file, or its parsed JSON
_Number = Annotated[float, Field(ge=-1e100, le=1e100)]


class _Spot(BaseModel):
    """A spot is [frame, x, y] or [frame, x, y, z]; "#2" after that is the second row at that very place."""

    place: Annotated[list[_Number], Field(min_length=3, max_length=4)]
    twin: int = Field(1, ge=1, le=10**9)

    @model_validator(mode="before")
    @classmethod
    def _from_list(cls, spot: Any) -> dict[str, Any]:
        if isinstance(spot, list) and spot and str(spot[-1]).startswith("#"):
            return {"place": spot[:-1], "twin": spot[-1][1:]}
        return {"place": spot}

    @model_validator(mode="after")
    def _in_a_frame(self) -> "_Spot":
        if self.place[0] % 1 or abs(self.place[0]) > 2**53:
            raise ValueError("a spot begins with the number of its frame")
        return self


class _File(BaseModel):
    model_config = ConfigDict(extra="forbid")

    format: Literal["pathline-corrections"]
    version: Literal[1, 2, 3]
    joined: list[tuple[_Spot, _Spot]] = []
    cut: list[tuple[_Spot, _Spot]] = []
    divided: list[tuple[_Spot, _Spot]] = []
    merged: list[tuple[_Spot, _Spot]] = []
    added: list[_Spot] = []
    deleted: list[_Spot] = []
    deleted_tracks: list[list[_Spot]] = []
    neighbours: list[_Spot] = []


class Corrections(NamedTuple):
    """The contents of a corrections file. The edits count in the rows of `spots`."""

    name: str
    spots: pd.DataFrame  # frame, x, y, [z], and twin: 1 for the first row at that very place
    edits: Edits
    # Objects that stay, beside those that are added or deleted, so that none is mistaken for another.
    neighbours: np.ndarray = NO_SPOTS

    def described(self, spot: int) -> str:
        """Name a spot in words."""
        place = ", ".join(f"{self.spots[axis].iloc[spot]:g}" for axis in axes_of(self.spots))
        return f"the spot at ({place}) in frame {self.spots['frame'].iloc[spot]}"

    def content(self) -> dict[str, Any]:
        """Return the file's JSON, as lists and dictionaries."""
        frames, twins = self.spots["frame"].to_numpy(), self.spots["twin"].to_numpy()
        points = self.spots[axes_of(self.spots)].to_numpy(float)

        def named(spots: Any) -> list[Any]:
            if not isinstance(spots, int | np.integer):
                return [named(spot) for spot in spots]
            mark = [f"#{twins[spots]}"] if twins[spots] > 1 else []
            return [int(frames[spots]), *points[spots].tolist(), *mark]

        lists = self.edits._asdict() | {"neighbours": self.neighbours}
        lists = {kind: named(spots) for kind, spots in lists.items() if len(spots)}
        return {"format": FORMAT, "version": max(map(VERSIONS.__getitem__, lists), default=1), **lists}


def read_corrections(source: CorrectionsSource) -> Corrections:
    """Read a file of any version. Corrections that contradict each other are refused."""
    name = "The corrections" if isinstance(source, Mapping) else str(source)
    content, numbers = _parse(source, name), dict[tuple[float, ...], int]()

    def numbered(spots: Any) -> np.ndarray:
        return np.array([numbers.setdefault((*s.place, s.twin), len(numbers)) for s in spots], np.int64)

    def pairs(links: list[tuple[_Spot, _Spot]]) -> np.ndarray:
        in_order = (spot for link in links for spot in sorted(link, key=lambda spot: spot.place[0]))
        return np.unique(numbered(in_order).reshape(-1, 2), axis=0)

    edits = Edits(
        joined=pairs(content.joined),
        cut=pairs(content.cut),
        divided=pairs(content.divided),
        merged=pairs(content.merged),
        added=np.unique(numbered(content.added)),
        deleted=np.unique(numbered(content.deleted)),
        deleted_tracks=tuple(map(numbered, content.deleted_tracks)),
    )
    neighbours, widths = numbered(content.neighbours), {len(spot) for spot in numbers}
    if len(widths) > 1:
        raise PathlineError(f"{name}: some spots have a z and some have none; {CURE}.")
    columns = ["frame", *"xyz"[: max(widths, default=4) - 2], "twin"]
    spots = pd.DataFrame(list(numbers), columns=columns, dtype=float).astype({"frame": "int64", "twin": int})
    corrections = Corrections(name, spots, edits, neighbours)
    _refuse_contradictions(corrections)
    return corrections


def taught_points(path: CorrectionsSource) -> pd.DataFrame:
    """Return the objects that the operator added or deleted, for a detector to learn from.

    The columns are frame, x, y, [z] and `wanted`: True for an added object, and False for a deleted one or
    for each row of a deleted track. The file says nothing of the other objects in those frames.
    """
    _, spots, edits, _ = read_corrections(path)
    rows = np.concatenate([edits.added, np.unique(edits.unwanted())])
    points = spots.iloc[rows].drop(columns="twin").assign(wanted=np.arange(len(rows)) < len(edits.added))
    return points.sort_values("frame", kind="stable", ignore_index=True)


def spot_names(table: pd.DataFrame) -> pd.DataFrame:
    """Return each row's frame, position and twin, by which a file names it."""
    places = table[["frame", *axes_of(table)]].reset_index(drop=True)
    return places.assign(twin=places.groupby(list(places)).cumcount() + 1)


def write_corrections(edits: Edits, table: pd.DataFrame, path: str | Path) -> None:
    """Save edits that are given as positional rows of the table, as the review page does."""
    content = Corrections(str(path), spot_names(table), edits).content()
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content) + "\n", encoding="utf-8")


def _parse(source: CorrectionsSource, name: str) -> _File:
    try:
        content = source if isinstance(source, Mapping) else json.loads(Path(source).read_bytes())
    except OSError as error:
        raise PathlineError(f"{name} cannot be read: {error.strerror}; check the name.") from error
    except (ValueError, RecursionError) as error:
        raise PathlineError(f"{name} is not JSON, or is cut short; {CURE}.") from error
    if not isinstance(content, Mapping) or content.get("format") != FORMAT:
        raise PathlineError(f"{name} is not a corrections file; give the one that the review page saves.")
    if isinstance(content.get("version"), int) and content["version"] > max(VERSIONS.values()):
        raise PathlineError(f"{name} is of version {content['version']}; upgrade pathline to read it.")
    try:
        return _File.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        raise PathlineError(f"{name}: {'.'.join(map(str, first['loc']))}: {first['msg']}; {CURE}.") from error


def _refuse_contradictions(corrections: Corrections) -> None:
    edits, frames = corrections.edits, corrections.spots["frame"].to_numpy()
    made, (two_futures, two_pasts) = edits.made(), edits.overbooked()
    links, counts = np.unique(np.concatenate([made, edits.cut]), axis=0, return_counts=True)
    culprits = {
        "is joined to another in its own frame": made[frames[made[:, 0]] == frames[made[:, 1]], 0],
        "is joined to two later spots": two_futures,
        "is joined to two earlier spots": two_pasts,
        "has a link that is both joined and cut": links[counts > 1, 0],
        "is both added and deleted": np.intersect1d(edits.added, edits.unwanted()),
    }
    for fault, spots in culprits.items():
        if len(spots):
            spot = corrections.described(spots[0])
            raise PathlineError(f"{corrections.name}: {spot} {fault}; take one of those corrections out.")
