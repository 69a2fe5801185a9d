"""Each row estimated again from the later bearings too.

A manoeuvre is noticed only some time after it began. The filter's rows in between follow the old course,
with small errors; those of a fit to the whole stretch do not.
"""

import numpy as np

from pathline.bearings_only.batch import BatchEstimator, Solution
from pathline.bearings_only.filter import OBSERVABLE, RangeEstimate, RangeFilter
from pathline.kalman.gaussian import Gaussian

ROWS_AT_ONCE = 2000  # which bounds the memory of the derivatives


def smoothed(ranger: RangeFilter, steps: list[RangeEstimate], always: bool) -> list[RangeEstimate]:
    """Revise a finished filter's steps if the source has manoeuvred, or `always`."""
    fits, steps = [*ranger.forgotten, ranger.final_fit()], list(steps)
    if not always and not fits[-1][1].course.manoeuvres:
        return steps
    times, places = ranger.bearings[:2]
    starts = np.searchsorted(times, [batch.epoch for batch, _ in fits])
    for (batch, solution), start, stop in zip(fits, starts, [*starts[1:], len(times)], strict=True):
        for first in range(start, stop, ROWS_AT_ONCE):
            rows = slice(first, min(first + ROWS_AT_ONCE, stop))
            steps[rows] = _revised(steps[rows], batch, solution, times[rows], places[rows])
    return steps


def _revised(
    steps: list[RangeEstimate],
    batch: BatchEstimator,
    solution: Solution,
    times: np.ndarray,
    places: np.ndarray,
) -> list[RangeEstimate]:
    blank = [step._replace(motion=None, range=np.nan, range_error=np.nan, batch=True) for step in steps]
    if not solution.course.state[-1] > 0:
        return blank
    axes, revised = slice(batch.dimensions), []
    for step, mean, covariance, place in zip(blank, *batch.path(solution, times), places, strict=True):
        sight = mean[axes] - place
        distance = float(np.linalg.norm(sight))
        error = float(np.sqrt(abs(sight @ covariance[axes, axes] @ sight))) / distance
        known = step._replace(motion=Gaussian(mean, covariance), range=distance, range_error=error)
        revised.append(known if error < OBSERVABLE * distance else step)
    return revised
