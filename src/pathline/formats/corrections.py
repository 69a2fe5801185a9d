"""Corrections: the links that an operator has verified, and those that must not be made.

The file names each spot by its frame and position, so it fits any table that holds those spots, in any
order and among any others.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from scipy.spatial import KDTree

from pathline.errors import PathlineError
from pathline.formats.output import replacing
from pathline.tables import axes_of

FORMAT, VERSION = "pathline-corrections", 1
# A spot may have been rounded on its way through other programs: to this share of the scene's width,
# or to the precision of a 32-bit float.
SHARE_OF_WIDTH, SINGLE_PRECISION = 1e-4, 2e-7

_Number = Annotated[float, Field(ge=-1e100, le=1e100)]


class _Spot(BaseModel):
    """Written as [frame, x, y] or [frame, x, y, z]; "#2" after that is the second row at that very place."""

    place: Annotated[list[_Number], Field(min_length=3, max_length=4)]
    twin: int = Field(1, ge=1)

    @model_validator(mode="before")
    @classmethod
    def _from_list(cls, spot: Any) -> dict[str, Any]:
        if isinstance(spot, list) and spot and str(spot[-1]).startswith("#"):
            return {"place": spot[:-1], "twin": spot[-1][1:]}
        return {"place": spot}


class Corrections(NamedTuple):
    """Pairs of positional rows (earlier spot, later spot), each an int64 array of shape (k, 2)."""

    joined: np.ndarray
    cut: np.ndarray


class _File(BaseModel):
    model_config = ConfigDict(extra="forbid")

    format: Literal["pathline-corrections"]
    version: Literal[1]
    joined: list[tuple[_Spot, _Spot]] = []
    cut: list[tuple[_Spot, _Spot]] = []


def read_corrections(source: str | Path | Mapping[str, Any], table: pd.DataFrame) -> Corrections:
    """The corrections in a file, or in its parsed JSON, as rows of the table.

    They are refused if they name a spot that the table lacks, or if no set of tracks could obey them.
    """
    name = "The corrections" if isinstance(source, Mapping) else str(source)
    content = _parse(source, name)
    spots = [spot for link in content.joined + content.cut for spot in link]
    pairs = _rows_of(spots, table, name).reshape(-1, 2)
    frames = table["frame"].to_numpy()
    pairs = np.where((frames[pairs[:, 0]] > frames[pairs[:, 1]])[:, None], pairs[:, ::-1], pairs)
    joined, cut = (np.unique(part, axis=0) for part in np.split(pairs, [len(content.joined)]))
    _refuse_contradictions(Corrections(joined, cut), table, name)
    return Corrections(joined, cut)


def write_corrections(corrections: Corrections, table: pd.DataFrame, path: str | Path) -> None:
    """Save corrections that are given as rows of the table, as the review page does."""
    frames, points = table["frame"].to_numpy(), table[axes_of(table)].to_numpy(float)
    earlier_twins = table.groupby(["frame", *axes_of(table)]).cumcount().to_numpy()

    def spot(row: int) -> list[object]:
        mark = [f"#{earlier_twins[row] + 1}"] if earlier_twins[row] else []
        return [int(frames[row]), *points[row].tolist(), *mark]

    content: dict[str, Any] = {"format": FORMAT, "version": VERSION}
    for kind, pairs in corrections._asdict().items():
        content[kind] = [[spot(row) for row in pair] for pair in pairs]
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content) + "\n", encoding="utf-8")


def _parse(source: str | Path | Mapping[str, Any], name: str) -> _File:
    cure = "save the corrections again from the review page"
    try:
        content = source if isinstance(source, Mapping) else json.loads(Path(source).read_bytes())
    except OSError as error:
        raise PathlineError(f"{name} cannot be read: {error.strerror}; check the name.") from error
    except (ValueError, RecursionError) as error:
        raise PathlineError(f"{name} is not JSON, or is cut short; {cure}.") from error
    if not isinstance(content, Mapping) or content.get("format") != FORMAT:
        raise PathlineError(f"{name} is not a corrections file; give the one that the review page saves.")
    if isinstance(content.get("version"), int) and content["version"] > VERSION:
        raise PathlineError(f"{name} is of version {content['version']}; upgrade pathline to read it.")
    try:
        return _File.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        raise PathlineError(f"{name}: {'.'.join(map(str, first['loc']))}: {first['msg']}; {cure}.") from error


def _rows_of(spots: list[_Spot], table: pd.DataFrame, name: str) -> np.ndarray:
    rows = np.full(len(spots), -1, np.int64)
    points = table[axes_of(table)].to_numpy(float)
    if spots and len(table) and all(len(spot.place) == 1 + points.shape[1] for spot in spots):
        named = np.array([spot.place for spot in spots])
        low, high = np.percentile(points, [5, 95], axis=0)
        reach = SHARE_OF_WIDTH * (high - low).max() + SINGLE_PRECISION * np.abs([low, high]).max()
        in_frame = table.groupby("frame").indices
        for frame, asked in pd.Series(named[:, 0]).groupby(named[:, 0]).indices.items():
            if frame in in_frame:
                here = in_frame[frame]
                found = _nearest(points[here], [spots[k] for k in asked], reach)
                rows[asked] = np.where(found >= 0, here[found], -1)
    if (rows < 0).any():
        raise PathlineError(
            f"{name}: these corrections belong to other data. {(rows < 0).sum()} of their {len(rows)} "
            f"spots are not here, such as {_described(spots[np.argmin(rows)].place)}; give the input and the "
            "options that made the reviewed tracks."
        )
    return rows


def _nearest(points: np.ndarray, spots: list[_Spot], reach: float) -> np.ndarray:
    """Each spot's place among one frame's points, or -1."""
    tree = KDTree(points)
    distance, nearest = tree.query([spot.place[1:] for spot in spots])
    twins = tree.query_ball_point(points[nearest], 0, return_sorted=True)
    found = [same[s.twin - 1] if s.twin <= len(same) else -1 for s, same in zip(spots, twins, strict=True)]
    return np.where(distance <= reach, found, -1)


def _refuse_contradictions(corrections: Corrections, table: pd.DataFrame, name: str) -> None:
    joined, frames = corrections.joined, table["frame"].to_numpy()
    both = np.concatenate(corrections)
    culprits = {
        "is joined to another in its own frame": joined[frames[joined[:, 0]] == frames[joined[:, 1]], 0],
        "is joined to two later spots": _repeated(joined[:, :1]),
        "is joined to two earlier spots": _repeated(joined[:, 1:]),
        "has a link that is both joined and cut": _repeated(both),
    }
    for fault, rows in culprits.items():
        if len(rows):
            spot = _described(table[["frame", *axes_of(table)]].iloc[rows[0]].tolist())
            raise PathlineError(f"{name}: {spot} {fault}; take one of those corrections out.")


def _repeated(entries: np.ndarray) -> np.ndarray:
    values, counts = np.unique(entries, axis=0, return_counts=True)
    return values[counts > 1, 0]


def _described(spot: list[float]) -> str:
    return f"the spot at ({', '.join(f'{value:g}' for value in spot[1:])}) in frame {spot[0]:.0f}"
