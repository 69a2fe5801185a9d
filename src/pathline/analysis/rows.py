"""Selects the rows and axes of a table that an analysis uses, and takes its movies one by one."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pathline.assignment.chains import track_numbers
from pathline.errors import PathlineError
from pathline.tables import axes_of, name_of

MOVIE = "movie"  # the column that tells a table's movies apart


def has_movies(table: pd.DataFrame) -> bool:
    """Say whether the table holds more than one movie."""
    return MOVIE in table and table[MOVIE].nunique(dropna=False) > 1


def of_one_movie(chunks: Iterable[pd.DataFrame], source: object) -> Iterator[pd.DataFrame]:
    """Pass a table's chunks on, and refuse it if two of its movies have a frame in common."""
    seen = None
    for chunk in chunks:
        if MOVIE in chunk:
            seen = pd.concat([seen, chunk[["frame", MOVIE]].astype({MOVIE: str})]).drop_duplicates()
            if len(shared := seen["frame"][seen["frame"].duplicated()]):
                first, second = seen[MOVIE][seen["frame"] == shared.iloc[0]].iloc[:2]
                raise PathlineError(
                    f"{name_of(source)} holds several movies, such as {first} and {second}, whose frames "
                    f"would be mixed; select one movie by the column `{MOVIE}`."
                )
        yield chunk


def one_movie(table: pd.DataFrame, source: object) -> pd.DataFrame:
    """Return a whole table, and refuse it if two of its movies have a frame in common."""
    return next(of_one_movie([table], source))


def check_tracks(table: pd.DataFrame, source: object) -> pd.DataFrame:
    """Refuse a particle that is in two places at once in one movie."""
    keys = [name for name in ("particle", "frame", MOVIE) if name in table]
    twice = table.duplicated(keys).to_numpy() & (track_numbers(table) >= 0)
    if twice.any():
        name = name_of(source)
        particle, frame = (table[column].iloc[np.argmax(twice)] for column in ("particle", "frame"))
        raise PathlineError(
            f"{name} has particle {particle} twice in frame {frame}; give each track its own id."
        )
    return table


def measured(tracks: pd.DataFrame) -> pd.DataFrame:
    """Leave out the rows that only fill gaps."""
    return tracks[is_measured(tracks)]


def is_measured(tracks: pd.DataFrame) -> np.ndarray:
    """Say for each row whether it was seen, and does not only fill a gap."""
    flagged = "filled" in tracks and tracks["filled"].dtype == bool
    return ~tracks["filled"].to_numpy() if flagged else np.ones(len(tracks), bool)


def moving_axes(tracks: pd.DataFrame) -> list[str]:
    """Name the axes that are not the same in every row, and so count as dimensions of diffusion."""
    return [axis for axis in axes_of(tracks) if tracks[axis].min() < tracks[axis].max()] or ["x"]


def varying_axes(tracks: pd.DataFrame) -> list[str]:
    """Name the axes to draw: x and y, and z unless it is the same in every row."""
    return [axis for axis in axes_of(tracks) if axis != "z" or tracks["z"].nunique() > 1]


def movies_of(table: pd.DataFrame) -> dict[Any, np.ndarray]:
    """Give the places of each movie's rows, in order of appearance. One movie alone has the name None."""
    if not has_movies(table):
        return {None: np.arange(len(table))}
    codes, names = pd.factorize(table[MOVIE], use_na_sentinel=False)
    places = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return dict(zip(names, places, strict=True))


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


def row_for_row(table: pd.DataFrame, analyse: Callable[[pd.DataFrame], pd.DataFrame]) -> pd.DataFrame:
    """Put the rows that each movie gives back in the table's order."""
    if not has_movies(table):
        return analyse(table)
    numbered = table.reset_index(drop=True)
    parts = [analyse(numbered.iloc[rows]) for rows in movies_of(table).values()]
    result = pd.concat(parts).sort_index()
    result.index, result.attrs = table.index[result.index], parts[0].attrs
    return result
