"""Range from one observer's bearings: a filter in modified polar or spherical coordinates.

An extended filter keeps the errors of its early linearisations, made while the range was unknown, and
grows too sure of itself. So until the range is well known the filter is restarted, from a batch fit of
the bearings so far, each time its knowledge has grown. The batch also learns the bearings' errors, rules
on every alarm, and takes over after a manoeuvre. A step never uses a later bearing; `smoother` does.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pathline.bearings_only.batch import BatchEstimator, Course, Solution
from pathline.bearings_only.bearings import Bearings
from pathline.bearings_only.errors import BearingErrors, ErrorFit, judge_errors, learn_errors
from pathline.bearings_only.manoeuvres import MEMORY, ManoeuvreDetector
from pathline.bearings_only.polar import advance, angle_between, relative_motion
from pathline.kalman.gaussian import Gaussian, update
from pathline.kalman.least_squares import linearised

FIRST_ROWS = 6
# With no alarm, the errors are learned afresh when the rows have grown by this factor.
RELEARN_GROWTH = 1.5
OBSERVABLE = 0.2  # the relative error under which a range is reported
NEARLY_LINEAR = 0.03  # the relative error under which the filter needs no more restarts
MORE_ROWS = 1.3  # until then, it is restarted when the rows have grown by this factor
MORE_PRECISION = 1.5  # it is also restarted when the precision of 1 / range has grown so much
# A manoeuvre is real if it lowers chi-squared by this, for its start, its length and each axis.
EVIDENCE = 6.0
SUSPECTED = 0.5  # the share of that which will do at the end of the bearings
WHITE_ROWS = 24  # bearings that must be left white, for LOG_ODDS_IF_WHITE to do
LOG_ODDS_IF_WHITE = 3.0  # the log Bayes factor by which a manoeuvre must beat errors that last
LOG_ODDS = 15.0  # otherwise, since errors that wander also jump, as a Gaussian's do not
# After more manoeuvres than this, the oldest is forgotten together with the bearings before it.
MOST_MANOEUVRES = 3


class RangeEstimate(NamedTuple):
    """The estimate at one bearing. `motion` is the source's position and velocity, if they are observable."""

    motion: Gaussian | None = None
    range: float = np.nan
    range_error: float = np.nan
    chi_squared: float = np.nan
    drift: float = np.nan
    manoeuvre: bool = False
    batch: bool = False


class RangeFilter:
    """A filter that follows one source, and learns its bearings' errors as it goes, from `least` upwards."""

    belief: Gaussian  # the state, then the bearings' wanders and biases
    fitted: Gaussian  # the state as the last batch left it

    def __init__(self, bearings: Bearings, least: BearingErrors) -> None:
        self.bearings, self.least, self.errors = bearings, least, least
        # The observer goes straight between rows; only its places at the rows matter, so that is exact.
        chords = np.diff(bearings.places, axis=0) / np.diff(bearings.times)[:, None]
        self.velocities = np.vstack([chords[:1], chords])
        self.detector = ManoeuvreDetector(len(least.noise))
        self.first = 0
        self.course: Course | None = None
        self.fitted_row = self.tested_row = self.sought_row = self.manoeuvre_row = 0
        self.manoeuvres = 0
        self.manoeuvring = False
        self.forgotten: list[
            tuple[BatchEstimator, Solution]
        ] = []  # the fits of stretches that are no longer held

    @property
    def state(self) -> Gaussian:
        """Return the source, in modified polar coordinates."""
        own = slice(len(self.units))
        return Gaussian(self.belief.mean[own], self.belief.covariance[own, own])

    @property
    def bias(self) -> Gaussian:
        """By how much each angle reads too high."""
        own = slice(-len(self.errors.noise), None)
        return Gaussian(self.belief.mean[own], self.belief.covariance[own, own])

    def steps(self) -> Iterator[RangeEstimate]:
        """Yield an estimate for each bearing."""
        yield from [RangeEstimate()] * (FIRST_ROWS - 1)
        self._refit(FIRST_ROWS - 1)
        yield self._report(FIRST_ROWS - 1)
        for row in range(FIRST_ROWS, len(self.bearings.times)):
            self._filter(row)
            alarmed = self.detector.drifting or self.detector.sudden
            self.manoeuvring &= self.detector.sudden
            rested = row - self.sought_row >= max(MEMORY // 2, (row - self.first) // 100)
            due = row - self.first >= RELEARN_GROWTH * max(self.tested_row - self.first, 2 * FIRST_ROWS)
            if due or (alarmed and rested):
                self._test(row, alarmed)
            elif self._is_stale(row):
                self._refit(row)
            yield self._report(row)

    def final_fit(self) -> tuple[BatchEstimator, Solution]:
        """Fit all the bearings that are still held, once `steps` has ended.

        A manoeuvre is included even if it is only suspected, as no later bearing will settle it.
        """
        row = len(self.bearings.times) - 1
        batch, white = self._batch(row), self._batch(row, self.least)
        solution = self._solve(batch)
        state, manoeuvres = solution.course
        if manoeuvres:
            afresh = self._seek(batch, Course(state, manoeuvres[:-1]), row)
            solution = min(solution, afresh, key=lambda found: found.cost)
        if row - self.first >= WHITE_ROWS:
            turned = batch.solve(self._seek(white, solution.course, row).course)
            gain = solution.chi_squared - turned.chi_squared
            if gain > SUSPECTED * EVIDENCE * (batch.dimensions + 2) and turned.cost < solution.cost:
                return batch, turned
        return batch, solution

    def _filter(self, row: int) -> None:
        times, count, errors = self.bearings.times, len(self.errors.noise), self.errors
        step, change = times[row] - times[row - 1], self.velocities[row] - self.velocities[row - 1]
        (mean, covariance), units, size = self.belief, self.units, len(self.units)
        ahead, slopes = linearised(lambda scaled: advance(scaled * units, step, change), mean[:size] / units)
        kept = errors.persistence(step)
        F = np.diag(np.append(units, kept))
        F[:size, :size] = slopes / units
        Q = np.diag(np.append(0 * units, errors.lasting * (1 - kept**2)))
        predicted = Gaussian(np.append(ahead, kept * mean[size:]), F @ covariance @ F.T + Q)
        # A bearing is the angle, its wander and its bias, with white noise.
        H = np.hstack([np.eye(count, size), np.eye(count), np.eye(count)])
        innovation = angle_between(self.bearings.angles[row], H @ predicted.mean)
        self.belief = update(predicted, innovation, H, np.diag(errors.white)).belief
        self.detector.update(
            innovation / np.sqrt(np.abs(np.diag(H @ predicted.covariance @ H.T)) + errors.white)
        )

    def _is_stale(self, row: int) -> bool:
        since = row - self.fitted_row
        if self.manoeuvres:
            return since >= max(1, (row - self.manoeuvre_row) // 10, (row - self.first) // 200)
        if _relative_error(self.fitted) < NEARLY_LINEAR:
            return False
        return (
            row - self.first >= MORE_ROWS * (self.fitted_row - self.first)
            or self.state.covariance[-1, -1] * MORE_PRECISION**2 < self.fitted.covariance[-1, -1]
            or _relative_error(self.state) < OBSERVABLE <= _relative_error(self.fitted)
        )

    def _batch(self, row: int, errors: BearingErrors | None = None) -> BatchEstimator:
        return BatchEstimator(
            self.bearings.rows(slice(self.first, row + 1)), errors or self.errors, self.velocities[row]
        )

    def _solve(self, batch: BatchEstimator) -> Solution:
        """Solve from the last course and, while that may have strayed for want of a range, afresh too."""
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

    def _seek(self, batch: BatchEstimator, course: Course, row: int) -> Solution:
        self.sought_row = row
        return batch.with_manoeuvre(course, float(np.linalg.norm(self.velocities[row])))

    def _relearned(self, solution: Solution, assumed: BearingErrors, row: int) -> tuple[ErrorFit, Solution]:
        """Return the errors that the solution's residuals show, and the solution under them."""
        learned = learn_errors(solution.residuals, self.least)
        if learned.errors is assumed:
            return learned, solution
        solution = self._batch(row, learned.errors).solve(solution.course)
        return judge_errors(solution.residuals, learned), solution

    def _test(self, row: int, alarmed: bool) -> None:
        """Learn the errors afresh, and rule whether a manoeuvre explains the bearings much better."""
        batch, self.tested_row = self._batch(row), row
        steady = self._solve(batch)
        learned, solution = self._relearned(steady, self.errors, row)
        if alarmed or learned.errors is not self.least:
            # It is sought under white noise: a wander that has taken it up would hide where it starts.
            turned = self._seek(self._batch(row, self.least), steady.course, row)
            rival, turned = self._relearned(turned, self.least, row)
            self.detector.forget_drift()
            if _is_manoeuvre(learned, rival, len(batch.counts), batch.dimensions):
                learned, solution, self.manoeuvre_row, self.manoeuvring = rival, turned, row, True
                self.manoeuvres += 1
        self.errors = learned.errors
        batch = self._batch(row)
        self._adopt(solution, batch, row)
        if len(solution.course.manoeuvres) > MOST_MANOEUVRES:
            self.forgotten.append((batch, solution))
            self._forget_oldest(solution.course, batch, row)

    def _forget_oldest(self, course: Course, batch: BatchEstimator, row: int) -> None:
        oldest = min(course.manoeuvres, key=lambda m: m.start)
        first = int(np.searchsorted(self.bearings.times, oldest.start + oldest.length))
        self.first = int(np.clip(first, self.first, max(self.first, row - 2 * FIRST_ROWS)))
        moved = self.bearings.places[self.first] - batch.origin
        self.course = course.from_later(
            oldest, self.bearings.times[self.first] - batch.epoch, moved, batch.epoch
        )
        self._refit(row)

    def _adopt(self, solution: Solution, batch: BatchEstimator, row: int) -> None:
        self.course, self.units, self.fitted_row = solution.course, batch.units, row
        self.belief = solution.belief
        self.fitted = self.state
        # A misfit far beyond chance, from a wrong noise or a course that is not modelled, widens the errors.
        self.variance_factor = batch.variance_factor(solution)

    def _report(self, row: int) -> RangeEstimate:
        step = RangeEstimate(
            chi_squared=self.detector.chi_squared,
            drift=self.detector.drift,
            manoeuvre=self.manoeuvring,
            batch=self.manoeuvres > 0,
        )
        belief = Gaussian(self.state.mean, self.state.covariance * self.variance_factor)
        if _relative_error(belief) >= OBSERVABLE:
            return step
        units = np.append(self.units[:-1], belief.mean[-1])
        relative, slopes = linearised(lambda scaled: relative_motion(scaled * units), belief.mean / units)
        slopes = slopes / units
        own = np.append(self.bearings.places[row], self.velocities[row])
        distance = 1 / belief.mean[-1]
        motion = Gaussian(own + relative, slopes @ belief.covariance @ slopes.T)
        return step._replace(motion=motion, range=distance, range_error=distance * _relative_error(belief))


def _is_manoeuvre(steady: ErrorFit, turned: ErrorFit, rows: int, dimensions: int) -> bool:
    """Tell whether one more manoeuvre is much the likelier, with each course under its own errors."""
    needed = LOG_ODDS if turned.errors.share or rows < WHITE_ROWS else LOG_ODDS_IF_WHITE
    return (
        steady.profile_deviance - turned.profile_deviance > EVIDENCE * (dimensions + 2)
        and steady.deviance - turned.deviance > 2 * needed
    )


def _relative_error(belief: Gaussian) -> float:
    """Return the range's relative error, or infinity where its inverse is not above 0."""
    inverse, variance = belief.mean[-1], belief.covariance[-1, -1]
    return float(np.sqrt(variance) / inverse) if inverse > 0 and variance > 0 else np.inf
