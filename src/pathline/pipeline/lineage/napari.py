"""Lineages for napari's tracks layer."""

import numpy as np

from pathline.assignment.chains import track_numbers
from pathline.assignment.lineages import branches_of
from pathline.formats.tables import TableSource
from pathline.pipeline.results.tracks import read_tracks


def to_napari_graph(tracks: TableSource) -> dict[int, list[int]]:
    """Return the divisions and merges, as napari's tracks layer takes them.

    Use it as in ``viewer.add_tracks(to_napari(tracks), graph=to_napari_graph(tracks))``.

    Parameters
    ----------
    tracks : DataFrame or path
        Tracks, with the column `parent`, `into` or both.

    Returns
    -------
    dict of int to list of int
        For each track that came from others, those others. The ids are those of `to_napari`.

    Examples
    --------
    >>> cells = {"frame": [0, 1, 1], "x": [5, 3, 7], "y": [0, 0, 0], "particle": [0, 1, 2]}
    >>> to_napari_graph(pd.DataFrame(cells).assign(parent=[-1, 0, 0]))
    {1: [0], 2: [0]}
    """
    table = read_tracks(tracks)
    ids = table["particle"].to_numpy() if table["particle"].dtype.kind in "iu" else track_numbers(table)
    graph: dict[int, list[int]] = {}
    for earlier, later in np.unique(ids[np.concatenate(branches_of(table))].astype(int), axis=0).tolist():
        graph.setdefault(later, []).append(earlier)
    return graph
