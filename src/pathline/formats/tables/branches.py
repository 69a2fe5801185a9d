"""Particles from graphs of links. A particle is in one place at a time, so a track that splits is cut."""

import numpy as np
import pandas as pd

from pathline.assignment.chains import chain_numbers, links_of, track_numbers
from pathline.feedback import log
from pathline.tables import axes_of


def particles_from(
    table: pd.DataFrame, edges: np.ndarray, name: str, ids: np.ndarray | None = None
) -> np.ndarray:
    """Each row's particle, given edges of shape (k, 2) between positional rows.

    At a split or a merge the shortest link goes on. The earliest branch of each track keeps its number
    from `ids`, where that is not negative; the other branches and the lone rows get new numbers.
    """
    frames = table["frame"].to_numpy()
    edges = np.where((frames[edges[:, 0]] > frames[edges[:, 1]])[:, None], edges[:, ::-1], edges)
    kept = _unbranched(table, edges[frames[edges[:, 0]] < frames[edges[:, 1]]])
    if len(kept) < len(edges):
        log.info(f"{name}: cut {len(edges) - len(kept)} link(s) where tracks split or merge.")
    chains = chain_numbers(kept, len(table))
    if ids is None or not len(table):
        return chains
    order = np.argsort(frames, kind="stable")
    given, first = np.unique(ids[order], return_index=True)
    numbers = np.full(chains.max() + 1, -1)
    numbers[chains[order[first[given >= 0]]]] = given[given >= 0]
    numbers[numbers < 0] = max(ids.max(), -1) + 1 + np.arange((numbers < 0).sum())
    return numbers[chains]


def split_branches(table: pd.DataFrame, name: str) -> pd.Series | np.ndarray:
    """Particles for a table whose track ids may cover branches: each spot follows the nearest before it."""
    repeated = table.duplicated(["particle", "frame"])
    if not repeated.any() or not pd.api.types.is_integer_dtype(table["particle"]):
        return table["particle"]
    from scipy.spatial import KDTree

    branching = table["particle"].isin(table["particle"][repeated]).to_numpy() & (track_numbers(table) >= 0)
    plain, points = links_of(table), table[axes_of(table)].to_numpy()
    edges = [plain[~branching[plain[:, 0]]]]
    rows = np.flatnonzero(branching)
    groups = sorted(table.iloc[rows].groupby(["particle", "frame"]).indices.items())
    for ((track, _), before), ((next_track, _), after) in zip(groups, groups[1:], strict=False):  # noqa: RUF007
        if track == next_track:
            nearest = KDTree(points[rows[before]]).query(points[rows[after]])[1]
            edges.append(np.column_stack([rows[before][nearest], rows[after]]))
    return particles_from(table, np.concatenate(edges), name, table["particle"].to_numpy())


def _unbranched(table: pd.DataFrame, edges: np.ndarray) -> np.ndarray:
    leaving, arriving = (np.bincount(ends, minlength=len(table)) for ends in edges.T)
    contested = (leaving[edges[:, 0]] > 1) | (arriving[edges[:, 1]] > 1)
    rivals, points = edges[contested], table[axes_of(table)].to_numpy()
    lengths = np.linalg.norm(points[rivals[:, 1]] - points[rivals[:, 0]], axis=1)
    successor: dict[int, int] = {}
    reached = set()
    for before, after in rivals[np.argsort(lengths, kind="stable")].tolist():
        if before not in successor and after not in reached:
            successor[before] = after
            reached.add(after)
    return np.concatenate([edges[~contested], np.array(list(successor.items()), np.int64).reshape(-1, 2)])
