"""Makes particles and lineages from graphs of links, and back. Each branch is a particle of its own."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pathline.assignment.chains import chain_numbers, links_of, track_numbers
from pathline.assignment.lineages import branches_of, relations_of, split_edges
from pathline.feedback import log
from pathline.tables import axes_of


def edges_of(tracks: pd.DataFrame) -> np.ndarray:
    """List all the edges between positional rows, (k, 2): the links, then the divisions and the merges."""
    return np.concatenate([links_of(tracks), np.unique(np.concatenate(branches_of(tracks)), axis=0)])


def families(edges: np.ndarray, rows: int) -> np.ndarray:
    """Return each row's connected component, counted from 0."""
    graph = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(rows, rows))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def with_graph(
    table: pd.DataFrame, edges: np.ndarray, name: str, ids: np.ndarray | None = None
) -> pd.DataFrame:
    """Add `particle` for a graph's edges between rows, and `parent` or `into` if it branches.

    The earliest branch of each track keeps its number from `ids`, where that is not negative.
    """
    forwards = _forwards(table, edges)
    links, branches = split_edges(forwards, len(table))
    if lost := len(edges) - len(links) - sum(map(len, branches)):
        log.warning(
            f"{name}: {lost} link(s) are left out, as they repeat another, lie within one frame, or would "
            "give a track two parents."
        )
    particle = _numbered(table, links, ids)
    relations = relations_of(particle, branches)
    stale = [relation for relation, column in relations.items() if (column < 0).all()]
    return table.assign(particle=particle, **relations).drop(columns=[r for r in stale if r not in table])


def particles_from(
    table: pd.DataFrame, edges: np.ndarray, name: str, ids: np.ndarray | None = None
) -> np.ndarray:
    """Return each row's particle, for formats that state no branches: at one, the shortest link goes on."""
    kept = _unbranched(table, _forwards(table, edges))
    if len(kept) < len(edges):
        log.info(f"{name}: cut {len(edges) - len(kept)} link(s) where tracks split or merge.")
    return _numbered(table, kept, ids)


def _forwards(table: pd.DataFrame, edges: np.ndarray) -> np.ndarray:
    frames = table["frame"].to_numpy()
    edges = np.where((frames[edges[:, 0]] > frames[edges[:, 1]])[:, None], edges[:, ::-1], edges)
    return edges[frames[edges[:, 0]] < frames[edges[:, 1]]]


def _numbered(table: pd.DataFrame, links: np.ndarray, ids: np.ndarray | None) -> np.ndarray:
    chains = chain_numbers(links, len(table))
    if ids is None or not len(table):
        return chains
    order = np.argsort(table["frame"].to_numpy(), kind="stable")
    given, first = np.unique(ids[order], return_index=True)
    numbers = np.full(chains.max() + 1, -1)
    numbers[chains[order[first[given >= 0]]]] = given[given >= 0]
    numbers[numbers < 0] = max(ids.max(), -1) + 1 + np.arange((numbers < 0).sum())
    return numbers[chains]


def split_branches(table: pd.DataFrame, name: str) -> pd.Series | np.ndarray:
    """Number the particles where track ids may cover branches: each spot follows the nearest before it."""
    repeated = table.duplicated(["particle", "frame"])
    if not repeated.any() or not pd.api.types.is_integer_dtype(table["particle"]):
        return table["particle"]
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
