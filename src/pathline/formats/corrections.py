"""Corrections: the links that an operator has verified, and those that must not be made.

The file names each spot by its frame and position, so it fits any table that holds those spots, in any
order and among any others, even if a detector now places them a little differently.

Version 1 has the lists "joined" and "cut". Version 2 adds "divided" and "merged", and is written only when
they are needed.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from scipy.spatial import KDTree

from pathline.assignment.lineages import NO_BRANCHES, Branches
from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.output import replacing
from pathline.tables import axes_of

FORMAT, VERSION = "pathline-corrections", 2
# A spot may have been rounded on its way through other programs: to this share of the scene's width,
# or to the precision of a 32-bit float.
SHARE_OF_WIDTH, SINGLE_PRECISION = 1e-4, 2e-7
# A spot that has moved is known again within its own size, or else a tenth of the spacing of the spots,
# or within four times the usual move; but never beyond a third of the spacing.
SHARE_OF_SPACING, USUAL_MOVES, MOST_OF_SPACING = 0.1, 4.0, 1 / 3
LEAD = 2.0  # the second nearest spot must be this many times as far
# With a greater share of spots missing, the corrections are for other data: of all, and of those joined.
MOST_MISSING, MOST_JOINED_MISSING = 0.5, 0.2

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


class Verdicts(NamedTuple):
    """All that a file says, as pairs of rows: plain links, links that must not be made, and branches."""

    joined: np.ndarray
    cut: np.ndarray
    divided: np.ndarray
    merged: np.ndarray


NO_VERDICTS = Verdicts(*np.zeros((4, 0, 2), np.int64))


class _File(BaseModel):
    model_config = ConfigDict(extra="forbid")

    format: Literal["pathline-corrections"]
    version: Literal[1, 2]
    joined: list[tuple[_Spot, _Spot]] = []
    cut: list[tuple[_Spot, _Spot]] = []
    divided: list[tuple[_Spot, _Spot]] = []
    merged: list[tuple[_Spot, _Spot]] = []


def read_corrections(source: str | Path | Mapping[str, Any], table: pd.DataFrame) -> Corrections:
    """The corrections to plain links. An edge of a division or a merge is no such link, so it is cut."""
    joined, *others = read_verdicts(source, table)
    return Corrections(joined, np.concatenate(others))


def read_verdicts(
    source: str | Path | Mapping[str, Any], table: pd.DataFrame, quiet: bool = False
) -> Verdicts:
    """The corrections in a file, or in its parsed JSON, as rows of the table.

    A few whose spots are gone are passed over, with a warning unless `quiet`. They are all refused if
    many spots are missing, or if no set of tracks could obey them.
    """
    name = _name_of(source)
    content = _parse(source, name)
    lists = [getattr(content, kind) for kind in Verdicts._fields]
    spots = [spot for links in lists for link in links for spot in link]
    kind = np.repeat(Verdicts._fields, [len(links) for links in lists])
    rows, moved = _rows_of(spots, table)
    pairs = rows.reshape(-1, 2)
    if (missing := rows < 0).any():
        example, needed = _described(spots[np.argmax(missing)].place), pairs[kind != "cut"] < 0
        if missing.mean() > MOST_MISSING or needed.sum() > MOST_JOINED_MISSING * needed.size:
            raise PathlineError(
                f"{name}: these corrections belong to other data. {missing.sum()} of their {len(rows)} spots "
                f"are not here, such as {example}; give the input and the options that made the "
                "reviewed tracks."
            )
        if not quiet:
            log.warning(
                f"{name}: {(pairs < 0).any(axis=1).sum()} of {len(pairs)} corrections are passed over, as "
                f"they name spots that are not here, such as {example}. Review those places again."
            )
    if moved.any() and not quiet:
        log.info(
            f"{name}: {np.count_nonzero(moved)} of {len(rows)} spots have moved, by up to {moved.max():.2g}."
        )
    pairs, kind = (values[(pairs >= 0).all(axis=1)] for values in (pairs, kind))
    frames = table["frame"].to_numpy()
    pairs = np.where((frames[pairs[:, 0]] > frames[pairs[:, 1]])[:, None], pairs[:, ::-1], pairs)
    verdicts = Verdicts._make(np.unique(pairs[kind == wanted], axis=0) for wanted in Verdicts._fields)
    _refuse_contradictions(verdicts, table, name)
    return verdicts


def named_frames(source: str | Path | Mapping[str, Any]) -> np.ndarray:
    """The frames of the spots that the corrections name."""
    content = _parse(source, _name_of(source))
    links = (link for kind in Verdicts._fields for link in getattr(content, kind))
    return np.unique([spot.place[0] for link in links for spot in link])


def has_branches(source: str | Path | Mapping[str, Any]) -> tuple[bool, bool]:
    """Whether the corrections hold divisions, and whether they hold merges."""
    content = _parse(source, _name_of(source))
    return bool(content.divided), bool(content.merged)


def write_corrections(
    corrections: Corrections, table: pd.DataFrame, path: str | Path, branches: Branches = NO_BRANCHES
) -> None:
    """Save corrections that are given as rows of the table, as the review page does."""
    frames, points = table["frame"].to_numpy(), table[axes_of(table)].to_numpy(float)
    earlier_twins = table.groupby(["frame", *axes_of(table)]).cumcount().to_numpy()

    def spot(row: int) -> list[object]:
        mark = [f"#{earlier_twins[row] + 1}"] if earlier_twins[row] else []
        return [int(frames[row]), *points[row].tolist(), *mark]

    added = branches._asdict() if any(map(len, branches)) else {}
    content: dict[str, Any] = {"format": FORMAT, "version": VERSION if added else 1}
    for kind, pairs in (corrections._asdict() | added).items():
        content[kind] = [[spot(row) for row in pair] for pair in pairs]
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content) + "\n", encoding="utf-8")


def _name_of(source: str | Path | Mapping[str, Any]) -> str:
    return "The corrections" if isinstance(source, Mapping) else str(source)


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


def _rows_of(spots: list[_Spot], table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each spot's row, or -1; and how far it has moved, if by more than rounding."""
    rows, moves = np.full(len(spots), -1, np.int64), np.zeros(len(spots))
    points = table[axes_of(table)].to_numpy(float)
    if not (spots and len(table) and all(len(spot.place) == 1 + points.shape[1] for spot in spots)):
        return rows, moves
    named, twin = np.array([spot.place for spot in spots]), np.array([spot.twin for spot in spots])
    low, high = np.percentile(points, [5, 95], axis=0)
    rounding = SHARE_OF_WIDTH * (high - low).max() + SINGLE_PRECISION * np.abs([low, high]).max()
    # Peaks that are too faint to be reported alone come second, as the reviewed spot was reported.
    faint = table["support"].eq(0).to_numpy(bool) if "support" in table else np.zeros(len(table), bool)
    in_frame, (rival, spacing) = table.groupby("frame").indices, np.zeros((2, len(spots)))
    for frame, asked in pd.Series(named[:, 0]).groupby(named[:, 0]).indices.items():
        if (here := in_frame.get(frame)) is not None:
            found, moves[asked], rival[asked] = _nearest(
                points[here], faint[here], named[asked, 1:], twin[asked]
            )
            rows[asked] = np.where(found >= 0, here[found], -1)
            sure = points[here if faint[here].all() else here[~faint[here]]]
            spacing[asked] = min(np.median(KDTree(sure).query(sure, [2])[0]), (high - low).max())
    size = pd.to_numeric(table["size"], errors="coerce").to_numpy(float)[rows] if "size" in table else np.nan
    reach = np.where(size > 0, size, SHARE_OF_SPACING * spacing)
    reach = np.minimum(
        np.maximum(reach, USUAL_MOVES * np.median(moves)), MOST_OF_SPACING * np.maximum(spacing, reach)
    )
    moved, clear = moves > rounding, rival >= np.maximum(LEAD * moves, USUAL_MOVES * np.median(moves))
    rows[moved & ~(clear & (moves <= reach))] = -1
    names = pd.Series(np.unique(np.column_stack([named, twin]), axis=0, return_inverse=True)[1].ravel())
    rows[moved & (names.groupby(rows).transform("nunique") > 1)] = -1  # two spots have become one
    return rows, np.where(moved & (rows >= 0), moves, 0)


def _nearest(
    points: np.ndarray, faint: np.ndarray, places: np.ndarray, twin: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each place's number among one frame's points, or -1; its distance; and that of its rival."""
    tree = KDTree(points)
    distance, near = tree.query(places, [1, 2, 3])
    ranked = distance * np.where(np.append(faint, False)[near], LEAD * USUAL_MOVES, 1)
    order = np.argsort(ranked, axis=1, kind="stable")
    distance, near, ranked = (np.take_along_axis(values, order, 1) for values in (distance, near, ranked))
    twins = tree.query_ball_point(points[near[:, 0]], 0, return_sorted=True)
    found = [same[k - 1] if k <= len(same) else -1 for k, same in zip(twin, twins, strict=True)]
    return np.array(found), distance[:, 0], ranked[:, 1]


def _refuse_contradictions(verdicts: Verdicts, table: pd.DataFrame, name: str) -> None:
    (joined, _, divided, merged), frames = verdicts, table["frame"].to_numpy()
    made = np.concatenate([joined, divided, merged])
    # A mother may have several edges, but no other future; and likewise what a merge makes.
    futures = np.concatenate([joined[:, 0], merged[:, 0], np.unique(divided[:, 0])])
    pasts = np.concatenate([joined[:, 1], divided[:, 1], np.unique(merged[:, 1])])
    culprits = {
        "is joined to another in its own frame": made[frames[made[:, 0]] == frames[made[:, 1]], 0],
        "is joined to two later spots": _repeated(futures[:, None]),
        "is joined to two earlier spots": _repeated(pasts[:, None]),
        "has a link that is both joined and cut": _repeated(np.concatenate(verdicts)),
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
