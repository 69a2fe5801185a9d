"""The search of films for a board: ever more finely, until there are enough views and enough are shared."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pathline.calibration.board_corners import CornerFinder
from pathline.calibration.observations import Observations, UncalibratedCamera, observed
from pathline.feedback import progress

MOST_INSTANTS = 150  # that are searched first, and that are used; neighbouring frames add little
MOST_SEARCHED = 2400  # frames of a film, after which only the surroundings of useful views are searched
ENOUGH_VIEWS = 20  # distinct ones, for each camera
ENOUGH_SHARED = 10  # distinct views, for two cameras to count as joined
MOVED = 0.02  # of the board's size in the picture: a view that differs by less repeats another


class Corners(NamedTuple):
    """One view of the board: its corners' places on it (n, 3), and their pixels (n, 2)."""

    places: np.ndarray
    pixels: np.ndarray


class BoardFilm:
    """One camera's film, with the board's corners in the frames that have been searched.

    Frames go by their `numbers`. An instant is a frame of the first camera, and this film's frame for it is
    later by a whole `lag`, which changes where a frame was dropped, and by a `fraction`.
    """

    def __init__(
        self,
        view: UncalibratedCamera,
        numbers: np.ndarray,
        read: Callable[[np.ndarray], Iterator[np.ndarray]],
        find: CornerFinder,
    ) -> None:
        self.view, self.numbers, self._read, self._find = view, numbers, read, find
        self.turns = [np.eye(3), *find.board.turns()]
        self.found: dict[int, Corners] = {}
        self.searched = np.zeros(len(numbers), bool)
        self.known_at, self.lags, self.fraction = np.zeros(1, int), np.zeros(1, int), 0.0

    def frames(self, instants: np.ndarray) -> np.ndarray:
        """Give the frame nearest to each instant."""
        return instants + self.lags[np.searchsorted((self.known_at[1:] + self.known_at[:-1]) / 2, instants)]

    def search(self, frames: np.ndarray) -> None:
        """Look for the board in those of these frames that the film has, and that are new."""
        if not len(indices := np.flatnonzero(np.isin(self.numbers, frames) & ~self.searched)):
            return
        self.searched[indices] = True
        pictures = zip(self.numbers[indices].tolist(), self._read(indices), strict=True)
        for frame, picture in progress(pictures, f"Finding the board in {self.view.name}", len(indices)):
            if len((corners := Corners(*self._find(picture))).places):
                self.found[frame] = corners

    def shows(self, instants: np.ndarray) -> np.ndarray:
        """Tell at which instants the board has been found."""
        return np.isin(self.frames(instants), list(self.found))

    def distinct(self, instants: np.ndarray) -> np.ndarray:
        """Keep those of the instants whose views show the board where no earlier one does."""
        instants, kept = instants[self.shows(instants)], list[int]()
        pixels = [self.found[frame].pixels for frame in self.frames(instants)]
        shapes = np.array([[*each.min(axis=0), *each.max(axis=0)] for each in pixels])
        for number, shape in enumerate(shapes):
            if (np.abs(shapes[kept] - shape).max(axis=1) > MOVED * (shape[2:] - shape[:2]).max()).all():
                kept.append(number)
        return instants[kept]

    def motion(self, frame: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the velocity and acceleration of a frame's corners, in pixels; NaN without both neighbours."""
        before, after = (self._displacements(frame, frame + step) for step in (-1, 1))
        return (after - before) / 2, after + before

    def _displacements(self, frame: int, other: int) -> np.ndarray:
        """Follow each corner into another frame, whose board the detector may have seen turned."""
        here, options = self.found[frame], []
        if other not in self.found:
            return np.full_like(here.pixels, np.nan)
        places, pixels = self.found[other]
        for turn in self.turns:
            distance, same = KDTree(places @ turn.T).query(here.places)
            options.append(
                np.where(distance[:, None] < 1e-6 * np.ptp(places), pixels[same] - here.pixels, np.nan)
            )
        return min(options, key=lambda option: float(np.nansum(np.abs(option))))

    def corners(self, frame: int) -> Corners | None:
        """Give the corners at a frame's instant, which lies `fraction` of a frame later."""
        if frame not in self.found or not self.fraction:
            return self.found.get(frame)
        (places, pixels), (velocity, acceleration) = self.found[frame], self.motion(frame)
        pixels = pixels + self.fraction * velocity + self.fraction**2 / 2 * acceleration
        known = np.isfinite(pixels[:, 0])
        return Corners(places[known], pixels[known]) if self._find.is_enough(places[known]) else None


def search_films(films: Sequence[BoardFilm]) -> np.ndarray:
    """Search the films, and choose the instants to calibrate from.

    Each round halves the gaps between the frames that have been searched.
    """
    every = np.unique(np.concatenate([film.numbers - film.lags[0] for film in films]))
    searched = np.arange(0, len(every), -(-len(every) // MOST_INSTANTS))
    while True:
        for film in films:
            film.search(film.frames(every[searched]))
        if (scarce := _scarce_views(films, every[searched])) is None:
            break
        edges = np.concatenate([[-1], searched, [len(every)]])
        useful = np.isin(edges, np.searchsorted(every, scarce))
        split = (np.diff(edges) > 1) & (useful[1:] | useful[:-1] | (2 * len(searched) <= MOST_SEARCHED))
        if not split.any():
            break
        searched = np.union1d(searched, (edges[1:] + edges[:-1])[split] // 2)
    return balanced(films, every[searched], MOST_INSTANTS)


def _scarce_views(films: Sequence[BoardFilm], instants: np.ndarray) -> np.ndarray | None:
    """List the views of which there are too few: a camera's own, or those that would join two. Else None."""
    scarce = [own for film in films if len(own := film.distinct(instants)) < ENOUGH_VIEWS]
    pairs = list(combinations(range(len(films)), 2))
    shared = [films[one].distinct(instants[films[other].shows(instants)]) for one, other in pairs]
    joined = np.zeros((len(films), len(films)), bool)
    for pair, own in zip(pairs, shared, strict=True):
        joined[pair] = len(own) >= ENOUGH_SHARED
    group = connected_components(joined, directed=False)[1]
    scarce += [own for (one, other), own in zip(pairs, shared, strict=True) if group[one] != group[other]]
    return np.concatenate(scarce) if scarce else None


def spread(items: np.ndarray, count: int) -> np.ndarray:
    """Take at most so many of the items, evenly."""
    return items[np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)]


def balanced(films: Sequence[BoardFilm], instants: np.ndarray, count: int) -> np.ndarray:
    """Choose at most `count` instants that show the board, with an equal share for each set of cameras."""
    shown = np.column_stack([film.shows(instants) for film in films])
    groups = [instants[(shown == row).all(axis=1)] for row in np.unique(shown, axis=0) if row.any()]
    chosen: list[int] = []
    for done, group in enumerate(sorted(groups, key=len)):
        chosen += spread(group, max((count - len(chosen)) // (len(groups) - done), 1)).tolist()
    return np.sort(np.array(chosen, int))


def observations_of(views: Iterable[tuple[int, int, Corners]]) -> Observations:
    """Gather views, each with its camera's number and its instant. Bodies are numbered by their instants."""
    sensors, instants, corners = zip(*views, strict=True)
    counts = [len(each.places) for each in corners]
    places, pixels = map(np.vstack, zip(*corners, strict=True))
    body = np.unique(instants, return_inverse=True)[1]
    return observed(np.repeat(sensors, counts), np.repeat(body, counts), places, pixels)
