"""Shifts of the whole picture, from shaking or a bump, found with no links: the spots vote."""

from typing import NamedTuple

import numpy as np

from pathline.kalman.robust import MAD_TO_SIGMA
from pathline.linking.neighbourhood import Neighbourhood, evenly

# This many spots of a frame vote.
VOTERS = 80
# Each votes for its steps to this many nearest spots of the next frame.
VOTES = 40
# Fewer cannot outvote chance.
FEWEST_VOTERS = 8
# Votes agree when they lie within this share of the spacing, along each axis.
AGREEMENT = 0.3


class Peak(NamedTuple):
    """The step that most spots could take."""

    step: np.ndarray
    width: np.ndarray  # the standard deviation of the votes for it


def commonest_step(earlier: np.ndarray, later: np.ndarray, spacing: np.ndarray) -> Peak | None:
    """Find the step between two frames' positions, if far more spots could take it than chance explains."""
    voters = evenly(earlier, VOTERS)
    near = Neighbourhood(np.zeros(len(later)), later, spacing)
    after = near.nearest(np.zeros(len(voters)), voters, VOTES)[1]
    steps = later.T.take(after, axis=1) - voters.T[..., None]
    votes = (steps.reshape(len(spacing), -1).compress(after.ravel() >= 0, axis=1) / spacing[:, None]).T
    if len(voters) < FEWEST_VOTERS or not len(votes):
        return None
    cells = np.rint(votes / AGREEMENT) @ 1e3 ** np.arange(len(spacing))
    names, counts = np.unique(cells, return_counts=True)
    commonest = votes[np.argmax(cells == names[counts.argmax()])]
    small = _climb(votes, np.zeros(len(spacing)))
    fullest = small if (np.abs(commonest) <= AGREEMENT / 2).all() else _climb(votes, commonest)
    # In a crystal every lattice vector has as many votes; the small step is then the right one.
    close = small if len(small) > 0.75 * len(fullest) else fullest
    by_chance = len(voters) * (2 * AGREEMENT) ** len(spacing)
    if len(close) < by_chance + 5 * np.sqrt(by_chance):
        return None
    step = _median(close)
    return Peak(step * spacing, MAD_TO_SIGMA * _median(np.abs(close - step)) * spacing)


def _median(votes: np.ndarray) -> np.ndarray:
    """Return the median along each axis. Of so few, `np.median` spends most of its time on checks."""
    ordered = np.sort(votes, axis=0)
    return (ordered[(len(votes) - 1) // 2] + ordered[len(votes) // 2]) / 2


def _climb(votes: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return the votes round the peak nearest to the step."""
    for _ in range(4):
        close = votes.T.compress((np.abs(votes - step) <= AGREEMENT).all(axis=1), axis=1).T
        if not len(close):
            break
        last, step = step, _median(close)
        if (last == step).all():
            break
    return close


def shaking(peaks: list[Peak | None]) -> bool:
    """Tell whether the frames' steps differ among themselves more than the spots' do within a frame."""
    found = [peak for peak in peaks if peak]
    if len(found) < max(2, len(peaks) / 2):
        return False
    steps, widths = np.array(found).transpose(1, 0, 2)
    return bool(
        (np.median(np.abs(steps - np.median(steps, axis=0)), axis=0) > 0.35 * np.median(widths, axis=0)).any()
    )
