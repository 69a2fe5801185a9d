"""The offsets in time between films of a board.

Each camera alone gives the board's poses in a world of its own. At the right lag, one rigid motion takes
all of them to another camera's. What remains of the offset, δ, adds δ times each corner's velocity to its
residual, and so is found by least squares beside the cameras and the poses.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pathline.calibration.board_search import BoardFilm, balanced, observations_of, search_films, spread
from pathline.calibration.boards import board_bundle, board_poses, camera_alone, joining_motion
from pathline.calibration.bundle import linearise
from pathline.calibration.observations import Poses

REACHES = (2, 8, 32, 128, 512)  # frames each way, in which a lag is sought in turn
ANCHORS = 12  # views on which the lags are compared
FEWEST_ANCHORS = 5  # fewer views agree by chance
AGREEING = 0.05  # of the board's size: the miss under which two cameras' poses are the same
CLEARLY = 2.0  # times better than no lag, for a lag to be believed
MOST_DROPPED = 3  # frames by which a lag may change within a film
CHANGE_COST = 4.0  # of a change of lag, in the logarithm of the misses: four views must gain e-fold
FINE_INSTANTS = 30  # from which the fraction of a frame is found
FINE_ROUNDS = 4
LEAST_FRACTION = 0.03  # of a frame; a smaller offset is left alone
SIGNIFICANT = 4.0  # standard errors


def synchronised(films: Sequence[BoardFilm], instants: np.ndarray) -> np.ndarray:
    """Set each film's lags and fraction. Return the instants to calibrate from, which may be new ones."""
    if len(films) < 2 or min(len(film.distinct(instants)) for film in films) < FEWEST_ANCHORS:
        return instants
    tracks = [_BoardTrack(film, instants) for film in films]
    placed, rest, pairs = tracks[:1], tracks[1:], []
    while rest:
        pair = max((_Pair(one, other) for one in placed for other in rest), key=lambda p: p.shared(instants))
        pair.other.film.lags[:] = pair.whole_lag(instants)
        pairs.append(pair)
        placed.append(rest.pop(rest.index(pair.other)))
    if any(film.lags.any() for film in films):
        instants = search_films(films)
    for pair in pairs:
        pair.follow_dropped_frames(instants)
    _set_fractions(films, instants)
    for film in films:
        film.search(film.frames(instants)[:, None] + ([-1, 0, 1] if film.fraction else 0))
    return instants


class _BoardTrack:
    """The board's pose in each frame of one film, in that camera's own world."""

    def __init__(self, film: BoardFilm, instants: np.ndarray) -> None:
        frames = film.frames(spread(film.distinct(instants), ANCHORS))
        seen = observations_of((0, frame, film.found[frame]) for frame in frames)
        self.film, self._camera = film, camera_alone(film.view, seen)[0]
        self.outline = np.abs(seen.local).max(axis=0) * [[1, 1, 0], [1, -1, 0], [-1, -1, 0], [-1, 1, 0]]
        self._poses: dict[int, Poses] = {}

    def poses(self, frames: np.ndarray) -> Poses:
        for frame in set(frames.tolist()) - set(self._poses):
            self._poses[frame] = board_poses(self._camera, observations_of([(0, 0, self.film.found[frame])]))
        return Poses(*map(np.concatenate, zip(*(self._poses[frame] for frame in frames), strict=True)))


class _Pair(NamedTuple):
    """A film whose timing is settled, and another."""

    known: _BoardTrack
    other: _BoardTrack

    def shared(self, instants: np.ndarray) -> int:
        return int((self.known.film.shows(instants) & self.other.film.shows(instants)).sum())

    def misses(self, instants: np.ndarray, frames: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """Measure how far the other film's board is, in `frames` (instants, k), from the known film's.

        The two worlds are joined by the frames `fitted`. Misses are in board sizes; NaN without a board.
        """
        film, outline = self.other.film, self.known.outline
        misses, seen = np.full(frames.shape, np.nan), np.isin(frames, list(film.found))
        if (used := np.isin(fitted, list(film.found))).sum() < FEWEST_ANCHORS or not seen.any():
            return misses
        known = self.known.poses(self.known.film.frames(instants))
        rotation, shift, _ = joining_motion(
            self.other.poses(fitted[used]), Poses(*(part[used] for part in known)), outline, film.turns
        )
        found = self.other.poses(frames[seen]).placed(outline) @ rotation.T + shift
        targets = [known.placed(outline @ turn.T)[np.nonzero(seen)[0]] for turn in film.turns]
        misses[seen] = np.linalg.norm(found - targets, axis=-1).mean(axis=-1).min(axis=0)
        return misses / np.ptp(outline)

    def _typical_miss(self, anchors: np.ndarray, lag: int) -> float:
        misses = self.misses(anchors, anchors[:, None] + lag, anchors + lag)
        known = misses[np.isfinite(misses)]
        return float(np.exp(np.log(known + 1e-9).mean())) if len(known) else np.inf

    def whole_lag(self, instants: np.ndarray) -> int:
        """Find the lag at which the poses agree, by looking ever further. It is 0 if there is none."""
        film, views = self.other.film, self.known.film.distinct(instants)
        for reach in REACHES:
            near = views[np.abs(views[:, None] - list(film.found)).min(axis=1) <= reach]
            if len(near) < FEWEST_ANCHORS:
                continue
            # Anchors that lie close together share the frames that must be searched.
            apart = np.abs(near - np.median(near))
            close = near[apart <= max(REACHES[-1], np.sort(apart)[:ANCHORS].max())]
            anchors, lags = (
                spread(close if reach > REACHES[1] else near, ANCHORS),
                np.arange(-reach, reach + 1),
            )
            film.search(anchors[:, None] + lags)
            misses = np.array([self._typical_miss(anchors, lag) for lag in lags.tolist()])
            if misses.min() < AGREEING and abs(best := int(lags[misses.argmin()])) < reach:
                return best if CLEARLY * misses.min() < misses[reach] or misses[reach] > AGREEING else 0
        return 0

    def follow_dropped_frames(self, instants: np.ndarray) -> None:
        """Let the lag change along the film, if a few views show that it does."""
        film, lag = self.other.film, self.other.film.lags[0]
        shared = instants[self.known.film.shows(instants) & film.shows(instants)]
        if len(shared) < 2 * FEWEST_ANCHORS:
            return
        lags = lag + np.arange(-MOST_DROPPED, MOST_DROPPED + 1)
        for anchors in (spread(shared, 2 * ANCHORS), shared):
            path = np.full(len(anchors), lag)
            misses = self.misses(anchors, (anchors + lag)[:, None], anchors + lag)
            if np.nanquantile(misses, 0.9) < CLEARLY**2 * np.nanquantile(misses, 0.1):
                return
            film.search(anchors[:, None] + lags)
            for _ in range(FINE_ROUNDS):
                misses = self.misses(anchors, anchors[:, None] + lags, anchors + path)
                path = lags[_cheapest_path(np.log(np.fmin(misses, 1) + 1e-9))]
            if not np.ptp(path):
                return
        film.known_at, film.lags = shared, path


def _cheapest_path(costs: np.ndarray) -> np.ndarray:
    """Choose a column in each row, for the least total with CHANGE_COST for each change (Viterbi)."""
    totals, change = [costs[0]], CHANGE_COST * (1 - np.eye(costs.shape[1]))
    for row in costs[1:]:
        totals.append(row + (totals[-1] + change).min(axis=1))
    path = [totals.pop().argmin()]
    while totals:
        path.append((totals.pop() + change[path[-1]]).argmin())
    return np.array(path[::-1])


def _set_fractions(films: Sequence[BoardFilm], instants: np.ndarray) -> None:
    """Find what is left of each offset. More than half a frame goes into the lag, and it is found again."""
    shared = instants[sum(film.shows(instants) for film in films) > 1]
    instants = balanced(films, shared, FINE_INSTANTS * (len(films) - 1))
    if min(film.shows(instants).sum() for film in films) < FEWEST_ANCHORS:
        return
    for _ in range(FINE_ROUNDS):
        offsets = _remaining_offsets(films, instants)
        steps = np.where(np.abs(offsets) > 0.6, offsets.round(), 0).astype(int)
        for film, offset, step in zip(films[1:], offsets, steps, strict=True):
            film.lags, film.fraction = film.lags + step, 0.0 if step else float(offset)
        if not steps.any():
            return


def _remaining_offsets(films: Sequence[BoardFilm], instants: np.ndarray) -> np.ndarray:
    """Regress the residuals on the corners' velocities, for each film but the first. Doubtful ones are 0."""
    views, velocities = [], []
    for number, film in enumerate(films):
        film.search(film.frames(instants)[:, None] + ([-1, 0, 1] if number else 0))
        for instant, frame in zip(instants, film.frames(instants), strict=True):
            if frame in film.found:
                views.append((number, instant, film.found[frame]))
                velocities.append(np.nan_to_num(film.motion(frame)[0]))
    bundle = board_bundle([film.view for film in films], observations_of(views), films[0].turns[1:])
    jacobian, velocity, columns = linearise(bundle), np.vstack(velocities), []
    for number in range(1, len(films)):  # what the cameras and the poses cannot take up of each velocity
        moved = jacobian._replace(residuals=velocity * (bundle.seen.sensor == number)[:, None])
        reduced = moved.reduced()
        columns.append(moved.after(reduced, -jacobian.covariance() @ reduced.gradient).ravel())
    design, weight = np.array(columns), jacobian.weight.repeat(2)
    covariance = np.linalg.pinv(design * weight @ design.T)
    offsets = covariance @ (design * weight) @ jacobian.residuals.ravel()
    return offsets * (
        np.abs(offsets) > np.maximum(LEAST_FRACTION, SIGNIFICANT * np.sqrt(np.diag(covariance)))
    )
