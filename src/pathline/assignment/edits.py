"""An operator's edits, and what they make of a graph of links, divisions and merges.

The review page does the same in pages/assets/edits.js. The browser tests hold the two together.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.assignment.chains import chain_numbers

EDGE_KINDS = ("joined", "divided", "merged")
NO_PAIRS = np.zeros((0, 2), np.int64)
NO_SPOTS = np.zeros(0, np.int64)


class Edits(NamedTuple):
    """Spots are given by their numbers. An edge is a pair of them, the earlier first."""

    joined: np.ndarray = NO_PAIRS
    cut: np.ndarray = NO_PAIRS
    divided: np.ndarray = NO_PAIRS  # a mother and one daughter
    merged: np.ndarray = NO_PAIRS  # one part and the whole
    added: np.ndarray = NO_SPOTS
    deleted: np.ndarray = NO_SPOTS
    deleted_tracks: tuple[np.ndarray, ...] = ()

    def made(self) -> np.ndarray:
        """Return the edges of every kind that the operator wants."""
        return np.concatenate([self.joined, self.divided, self.merged])

    def unwanted(self) -> np.ndarray:
        """Return the spots that are deleted, singly or with their track."""
        return np.concatenate([self.deleted, *self.deleted_tracks])

    def renumbered(self, number: np.ndarray) -> "Edits":
        """Return the same edits, with `number[spot]` in place of each spot."""
        tracks = tuple(number[track] for track in self.deleted_tracks)
        return Edits._make([*(number[spots] for spots in self[:-1]), tracks])

    def named(self) -> np.ndarray:
        """Return every spot that the edits name, once."""
        return np.unique(np.concatenate([*self.made(), *self.cut, self.added, self.unwanted()]))

    def overbooked(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the spots that are given two futures, and those that are given two pasts."""
        futures = np.concatenate([self.joined[:, 0], self.merged[:, 0], np.unique(self.divided[:, 0])])
        pasts = np.concatenate([self.joined[:, 1], self.divided[:, 1], np.unique(self.merged[:, 1])])
        return np.flatnonzero(np.bincount(futures) > 1), np.flatnonzero(np.bincount(pasts) > 1)


def edge_table(pairs: np.ndarray, kind: str, chance: np.ndarray | float) -> pd.DataFrame:
    """Return edges of one kind, with the columns before, after, kind and chance."""
    return pd.DataFrame({"before": pairs[:, 0], "after": pairs[:, 1], "kind": kind, "chance": chance})


def pairs_of(edges: pd.DataFrame, kind: str) -> np.ndarray:
    """Return the edges of one kind as an array of shape (k, 2)."""
    return edges.loc[edges["kind"] == kind, ["before", "after"]].to_numpy(np.int64)


def edited(edges: pd.DataFrame, frames: np.ndarray, edits: Edits) -> tuple[pd.DataFrame, np.ndarray]:
    """Make the edits, and nothing else. Return the edges that result, and which spots remain."""
    made = edits.made()
    in_the_way = edges["before"].isin(made[:, 0]) | edges["after"].isin(made[:, 1])
    kept = edges[~in_the_way & ~_is_cut(edges, edits.cut, len(frames))]
    wanted = [edge_table(getattr(edits, kind), kind, 1.0) for kind in EDGE_KINDS]
    result = pd.concat([kept, *wanted], ignore_index=True)
    track = chain_numbers(pairs_of(result, "joined"), len(frames))
    remains = _remaining(track, edits)
    result = _without_deleted(result, track, frames, remains)
    return _without_lone_branches(result, edges), remains


def _is_cut(edges: pd.DataFrame, cut: np.ndarray, spots: int) -> np.ndarray:
    """Mark the cut edges. Two spots that have others between them on a track are parted at the later."""
    track = chain_numbers(pairs_of(edges, "joined"), spots)
    parted = cut[track[cut[:, 0]] == track[cut[:, 1]], 1]
    named = np.isin(edges["before"] * spots + edges["after"], cut[:, 0] * spots + cut[:, 1])
    return named | edges["after"].isin(parted).to_numpy()


def _remaining(track: np.ndarray, edits: Edits) -> np.ndarray:
    """Mark the spots that stay. A track that is mostly a deleted one goes whole, though it has grown."""
    named = np.unique(np.concatenate([NO_SPOTS, *edits.deleted_tracks]))
    lengths = np.bincount(track)
    remains = (2 * np.bincount(track[named], minlength=len(lengths)) <= lengths)[track]
    remains[edits.made()] = remains[edits.added] = True
    remains[edits.unwanted()] = False
    return remains


def _without_deleted(
    edges: pd.DataFrame, track: np.ndarray, frames: np.ndarray, remains: np.ndarray
) -> pd.DataFrame:
    """Take out the deleted spots' edges. Their tracks go on across the gaps."""
    order = np.lexsort((frames, track))
    order = order[remains[order]]
    links = np.column_stack([order[:-1], order[1:]])[np.diff(track[order]) == 0]
    plain = edges["kind"] == "joined"
    chance = edges[plain].set_index("after")["chance"].loc[links[:, 1]].to_numpy()
    branches = edges[~plain & remains[edges["before"]] & remains[edges["after"]]]
    return pd.concat([edge_table(links, "joined", chance), branches], ignore_index=True)


def _without_lone_branches(edges: pd.DataFrame, given: pd.DataFrame) -> pd.DataFrame:
    """Let a mother that the edits leave with one daughter go on as that one; likewise for a merge."""

    def lone(table: pd.DataFrame) -> pd.Series:
        return ~table["before"].duplicated(keep=False) & ~table["after"].duplicated(keep=False)

    ends = ["before", "after"]
    was_lone = pd.MultiIndex.from_frame(edges[ends]).isin(pd.MultiIndex.from_frame(given[lone(given)][ends]))
    return edges.assign(kind=edges["kind"].mask(lone(edges) & ~was_lone, "joined"))
