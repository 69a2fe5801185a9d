"""From pictures of a dot plate or of a board to a table of marks."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pathline.calibration import (
    Board,
    BoardFilm,
    Clicks,
    CornerFinder,
    UncalibratedCamera,
    find_dots,
    name_dots,
    search_films,
    synchronised,
)
from pathline.errors import PathlineError
from pathline.feedback import log, progress
from pathline.formats.images import Movie, open_movie
from pathline.formats.rigs.man_ori import is_man_ori, read_man_ori
from pathline.formats.rigs.targets import WORLD, read_known_marks, read_mark_list
from pathline.formats.tables import TableSource

SAMPLES = (2, 6, 18, 54, 162, 486, 1458)  # pictures of each movie in turn, until they show a ChArUco board
SAME_MARK = 0.1  # of the least spacing: how exactly a click must name its mark
SAME_CLICK = 5  # pixels by which two clicks on one mark may differ


def plate_marks(
    sources: Sequence[Any],
    listed: TableSource | np.ndarray,
    clicked: TableSource | None,
    planes: Sequence[float] | None,
) -> tuple[pd.DataFrame, list[UncalibratedCamera]]:
    """Find the known marks in each camera's pictures of a plate: one picture, or one for each plane."""
    numbered, (movies, views) = read_mark_list(listed), _opened(sources)
    marks = numbered.to_numpy()
    shifts = np.outer([0.0] if planes is None else planes, [0, 0, 1])
    if not np.isfinite(shifts).all() or len(np.unique(shifts, axis=0)) < max(len(shifts), 1):
        raise PathlineError("The planes must be different numbers; give one for each of a camera's pictures.")
    clicks, tables = _clicks(clicked, views, numbered, shifts), []
    for movie, view in progress(zip(movies, views, strict=True), "Finding dots", len(views)):
        if len(movie) != len(shifts):
            raise PathlineError(
                f"{movie.name} holds {len(movie)} pictures for {len(shifts)} planes; give one for each, "
                "and their depths as --planes."
            )
        own, like = clicks[clicks["sensor"] == view.name], None
        for plane in np.argsort(-np.bincount(own["plane"], minlength=len(shifts)), kind="stable"):
            here, dots = own[own["plane"] == plane], find_dots(movie[int(plane)], len(marks))
            try:
                given = Clicks(here["mark"].to_numpy(int), here[["x", "y"]].to_numpy(float))
                naming = name_dots(marks + shifts[plane], dots, given, like)
            except PathlineError as error:
                where = f", plane {shifts[plane, 2]:g}" if len(shifts) > 1 else ""
                raise PathlineError(f"{movie.name} ({view.name}{where}): {error}") from error
            named, like = naming.dot >= 0, naming.expected if like is None else like
            values = np.column_stack([dots.pixels[naming.dot[named]], marks[named] + shifts[plane]])
            tables.append(pd.DataFrame(values, columns=["x", "y", *WORLD]))
            tables[-1].insert(0, "sensor", view.name)
    return pd.concat(tables, ignore_index=True), views


def _opened(sources: Sequence[Any]) -> tuple[list[Movie], list[UncalibratedCamera]]:
    movies = [open_movie(source) for source in sources]
    for movie in movies:
        if len(movie.shape) != 2:
            raise PathlineError(f"{movie.name} is a stack of depths; give flat pictures of the target.")
    return movies, [
        UncalibratedCamera(f"cam{n}", (movie.shape[1], movie.shape[0])) for n, movie in enumerate(movies, 1)
    ]


def _clicks(
    source: TableSource | None, views: list[UncalibratedCamera], numbered: pd.DataFrame, shifts: np.ndarray
) -> pd.DataFrame:
    """Read the clicks, and add the numbers of their `plane` and `mark`."""
    if source is None:
        return pd.DataFrame({"sensor": [], "x": [], "y": []}).assign(plane=0, mark=0)
    marks, names = numbered.to_numpy(), [view.name for view in views]
    if is_man_ori(source):
        clicks = read_man_ori(Path(str(source)), numbered, len(views))
        clicks[WORLD] += shifts[np.abs(shifts[:, 2]).argmin()]
    else:
        clicks = read_known_marks(source)
    if unknown := sorted(set(clicks["sensor"]) - set(names)):
        raise PathlineError(
            f"The clicks name {unknown[0]}, but the cameras are {', '.join(names)}; rename it."
        )
    distance, number = KDTree((marks + shifts[:, None]).reshape(-1, 3)).query(clicks[WORLD])
    if (strange := distance > SAME_MARK * KDTree(marks).query(marks, [2])[0].min()).any():
        place = ", ".join(f"{value:g}" for value in clicks[WORLD].to_numpy()[strange][0])
        raise PathlineError(f"The click at ({place}) is none of the listed marks, in any plane; correct it.")
    return _possible(clicks.assign(plane=number // len(marks), mark=number % len(marks)), views)


def _possible(clicks: pd.DataFrame, views: list[UncalibratedCamera]) -> pd.DataFrame:
    """Leave out the clicks that lie outside their pictures, and refuse a mark that has two places."""
    sizes = np.array([*map(dict(views).get, clicks["sensor"])], float).reshape(-1, 2)
    pixels = clicks[["x", "y"]].to_numpy()
    outside = ((pixels < -0.5) | (pixels > sizes)).any(axis=1)
    for row in np.flatnonzero(outside):
        log.warning(
            f"The click in row {row + 1}, at ({pixels[row, 0]:g}, {pixels[row, 1]:g}), lies outside the "
            f"picture of {clicks['sensor'].iloc[row]}, and is left out."
        )
    clicks, keys = clicks.reset_index(drop=True)[~outside], ["sensor", "plane", "mark"]
    for _, same in clicks.groupby(keys):
        if np.ptp(same[["x", "y"]].to_numpy(), axis=0).max() > SAME_CLICK:
            raise PathlineError(
                f"The clicks in rows {' and '.join(str(row + 1) for row in same.index)} give one mark twice, "
                "at different places; keep the right one."
            )
    return clicks.drop_duplicates(keys)


def board_corners(sources: Sequence[Any], board: Board) -> tuple[pd.DataFrame, list[UncalibratedCamera]]:
    """Find the corners that each camera saw: sensor, frame (the first camera's), board_x, board_y, x, y."""
    movies, views = _opened(sources)
    find = CornerFinder(board, _samples(movies))
    films = [
        BoardFilm(view, numbers, movie.read, find)
        for view, numbers, movie in zip(views, _instants(movies), movies, strict=True)
    ]
    instants = search_films(films)
    for film, movie in zip(films, movies, strict=True):
        if not film.found:
            raise PathlineError(
                f"{movie.name} shows no board of {board.squares[0]} x {board.squares[1]} squares; count the "
                "squares, not the corners, and give --marker for ChArUco only."
            )
    instants, tables = synchronised(films, instants), []
    for film in films:
        for instant, frame in zip(instants, film.frames(instants), strict=True):
            if corners := film.corners(frame):
                values = [*corners.places.T[:2], *corners.pixels.T]
                columns = dict(zip(["board_x", "board_y", "x", "y"], values, strict=True))
                tables.append(pd.DataFrame({"sensor": film.view.name, "frame": instant, **columns}))
        if film.lags.any() or film.fraction:
            log.warning(out_of_step(film.view.name, views[0].name, _offsets(film)))
    counts = [f"{film.view.name} in {len(film.found)} of {film.searched.sum()}" for film in films]
    log.info(f"The board was found by {', '.join(counts)} pictures.")
    return pd.concat(tables, ignore_index=True), views


def _samples(movies: list[Movie]) -> Iterator[np.ndarray]:
    """Yield pictures of all the movies, ever more closely spaced."""
    done = [np.zeros(0, int)] * len(movies)
    for count in SAMPLES:
        for number, movie in enumerate(movies):
            indices = np.setdiff1d((2 * np.arange(count) + 1) * len(movie) // (2 * count), done[number])
            done[number] = np.union1d(done[number], indices)
            yield from movie.read(indices) if len(indices) else ()


def _offsets(film: BoardFilm) -> list[tuple[int | None, float]]:
    starts = np.flatnonzero(np.diff(film.lags, prepend=np.inf))
    return [(film.known_at[start] if start else None, film.lags[start] + film.fraction) for start in starts]


def out_of_step(name: str, first: str, offsets: list[tuple[int | None, float]]) -> str:
    """Word the warning of a camera's offsets, each with the frame from which it holds, or None."""
    parts = [
        f"its frame n {'-' if offset < 0 else '+'} {round(abs(offset), 2):g}"
        + ("" if start is None else f" from about n = {start}")
        for start, offset in offsets
    ]
    return (
        f"{name} is out of step: frame n of {first} is {', and '.join(parts)}. The calibration allows for "
        "that; check that the films to be tracked are in step."
    )


def _instants(movies: list[Movie]) -> list[np.ndarray]:
    """Return each picture's number, shared by the cameras: the last in its file's name, or its frame's."""
    named = [[re.findall(r"\d+", file.stem)[-1:] for file in movie.files] for movie in movies]
    if all(len(own) == len(movie) > 1 and all(own) for own, movie in zip(named, movies, strict=True)):
        numbers = [np.array([int(digits[-18:]) for (digits,) in own]) for own in named]
        every, counts = np.unique(np.concatenate(numbers), return_counts=True)
        if all(len(set(own)) == len(own) and np.isin(own, every[counts > 1]).mean() > 0.5 for own in numbers):
            return numbers
    if len({len(movie) for movie in movies}) > 1 and any(len(movie.files) > 1 for movie in movies):
        raise PathlineError(
            f"The cameras have {', '.join(str(len(movie)) for movie in movies)} pictures, which cannot be "
            "paired; end the names of one instant's pictures in the same number."
        )
    return [np.arange(len(movie)) if len(movie.files) > 1 else movie.frame_numbers for movie in movies]
