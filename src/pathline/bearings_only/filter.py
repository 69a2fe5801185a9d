"""Range from one observer's bearings: a filter in modified polar or spherical coordinates.

An extended filter keeps the errors of its early linearisations, made while the range was unknown, and
grows too sure of itself. So until the range is well known the filter is restarted, from a batch fit of
the bearings so far, each time its knowledge has grown. The batch also rules on every alarm, and takes
over after a manoeuvre. A row's estimate never uses a later bearing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pathline.bearings_only.batch import Batch, Course, Solution
from pathline.bearings_only.bearings import Bearings
from pathline.bearings_only.manoeuvres import MEMORY, ManoeuvreDetector
from pathline.bearings_only.polar import advance, angle_between, relative_motion
from pathline.kalman.gaussian import Gaussian, update
from pathline.kalman.least_squares import linearised

FIRST_ROWS = 6
# The range is reported once its standard error is under the first share of it; under the second,
# linearising no longer costs anything and the filter runs alone.
OBSERVABLE, NEARLY_LINEAR = 0.2, 0.03
# Until then it is restarted when the rows, or the precision of 1 / range, have grown by these factors.
MORE_ROWS, MORE_PRECISION = 1.3, 1.5
# A manoeuvre is real if it lowers chi-squared by this, for its start, its length and each axis.
EVIDENCE = 6.0
# After more manoeuvres than this, the oldest is forgotten together with the bearings before it.
MOST_MANOEUVRES = 3


class RangeEstimate(NamedTuple):
    """What is known at one bearing. `motion` is the source's position and velocity, if observable."""

    motion: Gaussian | None = None
    range: float = np.nan
    range_error: float = np.nan
    chi_squared: float = np.nan
    drift: float = np.nan
    manoeuvre: bool = False
    batch: bool = False


class RangeFilter:
    """Follows one source through its bearings, whose standard deviations are `noise`."""

    belief: Gaussian
    fitted: Gaussian  # the belief as the last batch left it

    def __init__(self, bearings: Bearings, noise: np.ndarray) -> None:
        self.bearings, self.noise = bearings, noise
        # The observer goes straight between rows; only its places at the rows matter, so that is exact.
        chords = np.diff(bearings.places, axis=0) / np.diff(bearings.times)[:, None]
        self.velocities = np.vstack([chords[:1], chords])
        self.detector = ManoeuvreDetector(len(noise))
        self.first = 0
        self.course: Course | None = None
        self.fitted_row = self.sought_row = self.manoeuvre_row = 0
        self.manoeuvres = 0
        self.manoeuvring = False

    def steps(self) -> Iterator[RangeEstimate]:
        """A step for each bearing."""
        yield from [RangeEstimate()] * (FIRST_ROWS - 1)
        self._refit(FIRST_ROWS - 1)
        yield self._report(FIRST_ROWS - 1)
        for row in range(FIRST_ROWS, len(self.bearings.times)):
            self._filter(row)
            alarmed = self.detector.drifting or self.detector.sudden
            self.manoeuvring &= self.detector.sudden
            if alarmed and row - self.sought_row >= max(MEMORY // 2, (row - self.first) // 100):
                self._test(row)
            elif self._is_stale(row):
                self._refit(row)
            yield self._report(row)

    def _filter(self, row: int) -> None:
        times, count = self.bearings.times, len(self.noise)
        step, change = times[row] - times[row - 1], self.velocities[row] - self.velocities[row - 1]
        mean, covariance = self.belief
        units = self.units
        ahead, slopes = linearised(lambda scaled: advance(scaled * units, step, change), mean / units)
        slopes = slopes / units
        predicted = Gaussian(ahead, slopes @ covariance @ slopes.T)
        residual = angle_between(self.bearings.angles[row], ahead[:count])
        self.belief = update(predicted, residual, np.eye(count, len(mean)), np.diag(self.noise**2)).belief
        self.detector.update(
            residual / np.sqrt(np.abs(np.diag(predicted.covariance)[:count]) + self.noise**2)
        )

    def _is_stale(self, row: int) -> bool:
        since = row - self.fitted_row
        if self.manoeuvres:
            return since >= max(1, (row - self.manoeuvre_row) // 10, (row - self.first) // 200)
        if _relative_error(self.fitted) < NEARLY_LINEAR:
            return False
        return (
            row - self.first >= MORE_ROWS * (self.fitted_row - self.first)
            or self.belief.covariance[-1, -1] * MORE_PRECISION**2 < self.fitted.covariance[-1, -1]
            or _relative_error(self.belief) < OBSERVABLE <= _relative_error(self.fitted)
        )

    def _batch(self, row: int) -> Batch:
        return Batch(self.bearings.rows(slice(self.first, row + 1)), self.noise, self.velocities[row])

    def _solve(self, batch: Batch) -> Solution:
        """From the last course and, while that may have strayed for want of a range, afresh too."""
        guesses = [] if self.course is None else [self.course]
        if self.course is None or (not self.course.manoeuvres and _relative_error(self.fitted) > OBSERVABLE):
            guesses.append(batch.first_guess())
        return min(map(batch.solve, guesses), key=lambda solution: solution.chi_squared)

    def _refit(self, row: int) -> None:
        batch = self._batch(row)
        solution = self._solve(batch)
        state, manoeuvres = solution.course
        # A manoeuvre is first fitted to few bearings; each time they have doubled, it is sought afresh.
        if manoeuvres and row - self.manoeuvre_row >= max(MEMORY, 2 * (self.sought_row - self.manoeuvre_row)):
            afresh = self._seek(batch, Course(state, manoeuvres[:-1]), row)
            solution = min(solution, afresh, key=lambda found: found.cost)
        self._adopt(solution, batch, row)

    def _seek(self, batch: Batch, course: Course, row: int) -> Solution:
        self.sought_row = row
        return batch.with_manoeuvre(course, float(np.linalg.norm(self.velocities[row])))

    def _test(self, row: int) -> None:
        """Rule on an alarm: does one more manoeuvre explain the bearings much better?"""
        batch = self._batch(row)
        solution = self._solve(batch)
        turned = self._seek(batch, solution.course, row)
        self.detector.forget_drift()
        # Judged against what misfit remains, so that a noise learned too low invents no manoeuvre.
        remaining = max(1.0, turned.chi_squared / batch.seen.angles.size)
        if solution.chi_squared - turned.chi_squared > EVIDENCE * (batch.dimensions + 2) * remaining:
            solution, self.manoeuvre_row, self.manoeuvring = turned, row, True
            self.manoeuvres += 1
        self._adopt(solution, batch, row)
        if len(solution.course.manoeuvres) > MOST_MANOEUVRES:
            self._forget_oldest(solution.course, batch, row)

    def _forget_oldest(self, course: Course, batch: Batch, row: int) -> None:
        oldest = min(course.manoeuvres, key=lambda m: m.start)
        first = int(np.searchsorted(self.bearings.times, oldest.start + oldest.length))
        self.first = int(np.clip(first, self.first, max(self.first, row - 2 * FIRST_ROWS)))
        moved = self.bearings.places[self.first] - batch.origin
        self.course = course.from_later(
            oldest, self.bearings.times[self.first] - batch.epoch, moved, batch.epoch
        )
        self._refit(row)

    def _adopt(self, solution: Solution, batch: Batch, row: int) -> None:
        self.course, self.units, self.fitted_row = solution.course, batch.units, row
        self.belief = self.fitted = solution.belief
        # A misfit far beyond chance, from a wrong noise or a course that is not modelled, widens the errors.
        self.variance_factor = batch.variance_factor(solution)

    def _report(self, row: int) -> RangeEstimate:
        step = RangeEstimate(
            chi_squared=self.detector.chi_squared,
            drift=self.detector.drift,
            manoeuvre=self.manoeuvring,
            batch=self.manoeuvres > 0,
        )
        belief = Gaussian(self.belief.mean, self.belief.covariance * self.variance_factor)
        if _relative_error(belief) >= OBSERVABLE:
            return step
        units = np.append(self.units[:-1], belief.mean[-1])
        relative, slopes = linearised(lambda scaled: relative_motion(scaled * units), belief.mean / units)
        slopes = slopes / units
        own = np.append(self.bearings.places[row], self.velocities[row])
        distance = 1 / belief.mean[-1]
        motion = Gaussian(own + relative, slopes @ belief.covariance @ slopes.T)
        return step._replace(motion=motion, range=distance, range_error=distance * _relative_error(belief))


def _relative_error(belief: Gaussian) -> float:
    """Of the range, and to first order of its inverse; infinite where the inverse is not above 0."""
    inverse, variance = belief.mean[-1], belief.covariance[-1, -1]
    return float(np.sqrt(variance) / inverse) if inverse > 0 and variance > 0 else np.inf
