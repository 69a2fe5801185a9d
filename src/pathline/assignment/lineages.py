"""Lineages as columns of a table and as edges between its rows, and back.

`parent` is the particle that a track's first row came from, and `into` the one that its last row went
into; -1 is none. `parent_confidence` and `into_confidence` are their probabilities. All four are the same
along a track.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.assignment.chains import track_numbers
from pathline.feedback import log

RELATIONS = ("parent", "into")
CONFIDENCES = tuple(f"{relation}_confidence" for relation in RELATIONS)
LINEAGE_COLUMNS = ("parent", "parent_confidence", "into", "into_confidence")


class Branches(NamedTuple):
    """Pairs of positional rows (earlier, later), each an int64 array of shape (k, 2)."""

    divided: np.ndarray  # a mother's last row, and a daughter's first
    merged: np.ndarray  # the last row of a track that merges, and the first of the one that it went into


NO_BRANCHES = Branches(*np.zeros((2, 0, 2), np.int64))


def branches_of(tracks: pd.DataFrame) -> Branches:
    """Return the edges that `parent` and `into` stand for. A relative that is not in the table gives none.

    Nor, with a warning, does one that is there at the same time: then the columns are of other tracks.
    """
    if "particle" not in tracks or not set(RELATIONS) & set(tracks.columns):
        return NO_BRANCHES
    numbers, frames = track_numbers(tracks), tracks["frame"].to_numpy()
    order = np.lexsort((frames, numbers))[(numbers < 0).sum() :]
    first, last = (order[np.diff(numbers[order], **{end: -1}) != 0] for end in ("prepend", "append"))
    ids, found = pd.Index(tracks["particle"].iloc[first]), list(NO_BRANCHES)
    for k, (relation, own, others) in enumerate(zip(RELATIONS, (first, last), (last, first), strict=True)):
        if relation in tracks:
            relative = ids.get_indexer(tracks[relation].iloc[own])
            named = (relative >= 0) & (relative != np.arange(len(own)))
            pairs = np.column_stack([others[relative[named]], own[named]])[:, :: -1 if k else 1]
            in_order = frames[pairs[:, 0]] < frames[pairs[:, 1]]
            if not in_order.all():
                log.warning(
                    f"For {(~in_order).sum():,} of {len(pairs):,} tracks, `{relation}` names a particle "
                    "that is there at the same time. Those relations are left out."
                )
            found[k] = pairs[in_order]
    return Branches(*found)


def chances_of(tracks: pd.DataFrame, branches: Branches) -> list[np.ndarray]:
    """Return the probability of each divided and each merged edge; NaN where the table has none."""
    columns = tracks.reindex(columns=CONFIDENCES).apply(pd.to_numeric, errors="coerce")
    rows = branches.divided[:, 1], branches.merged[:, 0]
    return [
        columns[name].to_numpy(float, na_value=np.nan)[at] for name, at in zip(CONFIDENCES, rows, strict=True)
    ]


def split_edges(edges: np.ndarray, rows: int) -> tuple[np.ndarray, Branches]:
    """Split any graph's edges into plain links and branches.

    A track has one `parent` and one `into`. So where splits and merges share edges, some may be left out.
    """
    edges = np.unique(edges, axis=0)
    splits, joins = (np.bincount(ends, minlength=rows)[ends] > 1 for ends in edges.T)
    both = np.flatnonzero(splits & joins)
    divided, merged = splits & ~joins, joins & ~splits
    divided[both[np.unique(edges[both, 1], return_index=True)[1]]] = True
    both = both[~divided[both]]
    merged[both[np.unique(edges[both, 0], return_index=True)[1]]] = True
    return edges[~splits & ~joins], Branches(edges[divided], edges[merged])


def along_tracks(particle: np.ndarray, rows: np.ndarray, values: np.ndarray, none: float) -> np.ndarray:
    """Return a column that has each value all along its row's track, and `none` on the other tracks."""
    return np.append(values, none)[pd.Index(particle[rows]).get_indexer(particle)]


def relations_of(particle: np.ndarray, branches: Branches) -> dict[str, np.ndarray]:
    """Return the columns `parent` and `into`, given each row's particle as a number."""
    (mother, daughter), (part, whole) = branches.divided.T, branches.merged.T
    return {
        "parent": along_tracks(particle, daughter, particle[mother], -1),
        "into": along_tracks(particle, part, particle[whole], -1),
    }
