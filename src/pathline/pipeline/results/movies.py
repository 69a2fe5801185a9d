"""Runs an analysis on each movie of a table by itself, since their ids, frames and scales are their own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pathline.formats.tables import TRACKS, TableSource, read_table
from pathline.pipeline.results.tracks import MOVIE, check_tracks, has_movies

Analysis = Callable[[pd.DataFrame], pd.DataFrame]


def movies_of(table: pd.DataFrame) -> dict[Any, np.ndarray]:
    """Give the places of each movie's rows, in order of appearance. One movie alone has the name None."""
    if not has_movies(table):
        return {None: np.arange(len(table))}
    codes, names = pd.factorize(table[MOVIE], use_na_sentinel=False)
    places = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return dict(zip(names, places, strict=True))


def read_movies(source: TableSource) -> pd.DataFrame:
    """Read a table of tracks that may hold several movies."""
    return check_tracks(read_table(source, TRACKS), source, [MOVIE])


def for_each_movie(table: pd.DataFrame, analyse: Callable[[pd.DataFrame], Any]) -> Any:
    """Stack the movies' results, with `movie` first in the index. One movie's is left as it is."""
    if not has_movies(table):
        return analyse(table)
    results = {name: analyse(table.iloc[rows]) for name, rows in movies_of(table).items()}
    stacked, first = pd.concat(results, names=[MOVIE], sort=False), next(iter(results.values()))
    if isinstance(first, pd.Series):
        stacked = pd.DataFrame(results).T.rename_axis(index=MOVIE, columns=first.name)
    stacked.attrs = {
        "units": {k: v for one in results.values() for k, v in one.attrs.get("units", {}).items()}
    }
    return stacked


def row_for_row(table: pd.DataFrame, analyse: Analysis) -> pd.DataFrame:
    """Put the rows that each movie gives back in the table's order."""
    if not has_movies(table):
        return analyse(table)
    numbered = table.reset_index(drop=True)
    parts = [analyse(numbered.iloc[rows]) for rows in movies_of(table).values()]
    result = pd.concat(parts).sort_index()
    result.index, result.attrs = table.index[result.index], parts[0].attrs
    return result
