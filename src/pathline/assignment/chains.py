"""Tracks as lists of links between rows, and back."""

import numpy as np
import pandas as pd


def track_numbers(tracks: pd.DataFrame) -> np.ndarray:
    """Return each row's track, counted from 0 in order of id; -1 where the id is missing or negative."""
    ids = tracks["particle"]
    if pd.api.types.is_numeric_dtype(ids):
        ids = ids.where(ids >= 0) if (ids < 0).any() else ids
    return pd.factorize(ids, sort=True)[0].astype(np.int64)


def links_of(tracks: pd.DataFrame) -> np.ndarray:
    """Find the positional rows (earlier, later) that follow each other in a track, gaps or not; (k, 2)."""
    numbers = track_numbers(tracks)
    order = np.lexsort((tracks["frame"].to_numpy(), numbers))
    before, after = order[:-1], order[1:]
    same = (numbers[before] == numbers[after]) & (numbers[after] >= 0)
    return np.column_stack([before[same], after[same]])


def chain_numbers(links: np.ndarray, rows: int) -> np.ndarray:
    """Return each row's chain, counted from 0 in order of first row. The links neither branch nor loop."""
    head = np.arange(rows)
    head[links[:, 1]] = links[:, 0]
    return np.unique(roots(head), return_inverse=True)[1]


def roots(parent: np.ndarray) -> np.ndarray:
    """Tell where following `parent` ends, from each place. A root is its own parent."""
    while not np.array_equal(further := parent[parent], parent):
        parent = further
    return parent
