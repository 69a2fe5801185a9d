"""The course of a source that fits all its bearings at once, with or without manoeuvres.

The unknowns are the modified polar state at the first bearing and, for each manoeuvre, its start, its
length and the velocity's path: a parabola, which suits turns and changes of speed, and then a slow
drift. Times and lengths are in units of the stretch that is fitted, so the priors need no units.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pathline.bearings_only.bearings import Bearings
from pathline.bearings_only.errors import BearingErrors, Residuals, Whitener
from pathline.bearings_only.polar import angle_between, angles_of, scaled_motion, state_of
from pathline.kalman.gaussian import Gaussian
from pathline.kalman.least_squares import Fit, fit, linearised, variance_factor

# Longer lists are averaged down to this many rows, so that a fit's cost is bounded.
MOST_ROWS = 600
BEARING_RATE_PRIOR = 100.0  # the standard deviation of the radians turned in the stretch
RANGE_RATE_PRIOR = 3.0  # that of the range's relative change in the stretch
INVERSE_RANGE_PRIOR = 30.0  # that of the observer's path over the range
# A manoeuvre's length is known to a factor of e to this power, its start to the whole stretch.
LENGTH_PRIOR = 1.0
# Midway through a right-angled turn, the velocity is off its chord by this share of the speed.
BULGE_PRIOR = 0.3
# Bearings seldom show that a slow turn has ended: the velocity may drift on, by this share a stretch.
DRIFT_PRIOR = 0.5
SHAPES = 3
# A manoeuvre is first tried at these shares of the way back, and lasting these shares of the time since.
ONSETS = ((0.03, 0.5), (0.1, 0.5), (0.25, 0.1), (0.5, 0.5))


class Manoeuvre(NamedTuple):
    """A change of the source's velocity, and the priors on its size and its length.

    The rows of `change`, all over the first range: the whole change, its bulge from the chord midway,
    and the drift afterwards, in each further `length` of time.
    """

    start: float
    length: float
    change: np.ndarray
    likely_change: float
    likely_length: float


def _effect(since: np.ndarray, length: np.ndarray, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tell what manoeuvres add to the position and to the velocity, at times since their start."""
    done = np.clip(since / length, 0, 1)
    after = np.maximum(since / length - 1, 0)
    moved = [done * (since - done * length / 2), length * done**2 * (2 - 4 * done / 3), length * after**2 / 2]
    return np.stack(moved, -1) @ change, np.stack([done, 4 * done * (1 - done), after], -1) @ change


class Course(NamedTuple):
    """The state at the first bearing, as seen from a point at rest there, and the manoeuvres since."""

    state: np.ndarray
    manoeuvres: tuple[Manoeuvre, ...] = ()

    def from_later(self, over: Manoeuvre, elapsed: float, moved: np.ndarray, epoch: float) -> "Course":
        """Describe the course from a later bearing, when one manoeuvre is over and the observer has moved."""
        position, velocity = scaled_motion(self.state)
        position = position + elapsed * velocity - self.state[-1] * moved
        shift, gained = _effect(np.array(epoch + elapsed - over.start), np.array(over.length), over.change)
        position += shift
        size = float(np.linalg.norm(position))
        rest = [
            m._replace(change=m.change / size, likely_change=m.likely_change / size)
            for m in self.manoeuvres
            if m is not over
        ]
        near = self.state[: len(moved) - 1]
        return Course(state_of(position, velocity + gained, self.state[-1:], near), tuple(rest))


class Solution(NamedTuple):
    """A course, its chi-squared with the priors, and the state that it gives at the last bearing.

    The state is followed by each angle's wander, and then by each angle's bias.
    `cost` is minus twice the log of the evidence (Laplace's), so that wide priors pay for their freedom.
    """

    course: Course
    chi_squared: float
    cost: float
    belief: Gaussian
    residuals: Residuals
    fit: Fit


class BatchEstimator:
    """The bearings of one stretch. `velocity` is the observer's at its end."""

    def __init__(self, bearings: Bearings, errors: BearingErrors, velocity: np.ndarray) -> None:
        self.epoch, self.span = bearings.times[0], bearings.times[-1] - bearings.times[0]
        self.origin = bearings.places[0]
        moved = bearings.places - self.origin
        self.extent = float(np.linalg.norm(moved, axis=1).max()) or 1.0
        self.dimensions = count = moved.shape[1]
        self.each = 2 + SHAPES * count  # unknowns in a manoeuvre
        # Rates are taken against the observer's mean velocity; if it never leaves that, 1 / range is free.
        self.mean_velocity = moved[-1] / self.extent
        times = (bearings.times - self.epoch) / self.span
        deviation = moved / self.extent - times[:, None] * self.mean_velocity
        self.seen, self.counts = Bearings(times, deviation, bearings.angles).condensed(MOST_ROWS)
        self.errors, self.whiten = errors, Whitener(errors, self.seen.times * self.span, self.counts)
        self.last_angles = bearings.angles[-1]
        self.last_deviation = velocity * self.span / self.extent - self.mean_velocity
        self.units = np.array([1.0] * (count - 1) + [1 / self.span] * count + [1 / self.extent])
        self.priors = np.array(
            [np.inf] * (count - 1)
            + [BEARING_RATE_PRIOR] * (count - 1)
            + [RANGE_RATE_PRIOR, INVERSE_RANGE_PRIOR]
        )

    def first_guess(self) -> Course:
        """Start from a source infinitely far away whose bearing changes evenly; no range is guessed."""
        rates = self.seen.angles[-1] - self.seen.angles[0]
        return Course(np.concatenate([self.seen.angles[0], rates, [0, 0]]) * self.units)

    def solve(self, guess: Course) -> Solution:
        """Find the best course near the guess, with as many manoeuvres as it has."""
        turns = guess.manoeuvres
        start = [self._with_velocity(guess.state / self.units, -self.mean_velocity)]
        centres, spreads = [np.zeros(len(self.priors))], [self.priors]
        for m in turns:
            timing = [(m.start - self.epoch) / self.span, np.log(m.length / self.span)]
            start.append(np.append(timing, m.change * self.span))
            centres.append(np.append([0.5, np.log(m.likely_length / self.span)], 0 * m.change))
            shares = [1, BULGE_PRIOR, DRIFT_PRIOR * m.likely_length / self.span]
            sizes = m.likely_change * self.span * np.repeat(shares, self.dimensions)
            spreads.append(np.append([1.0, LENGTH_PRIOR], sizes))
        centre, spread = np.concatenate(centres), np.concatenate(spreads)

        def residuals(unknowns: np.ndarray) -> np.ndarray:
            misses = self.whiten(self._misses(unknowns))
            return np.hstack([misses.reshape(len(unknowns), -1), (unknowns - centre) / spread])

        best = fit(residuals, np.concatenate(start))
        occam = 2 * np.log(spread[self.dimensions - 1 :]).sum() - np.linalg.slogdet(best.covariance)[1]
        course = self._course(best.mean, turns)
        misses, slopes = linearised(lambda at: self._misses(at).reshape(len(at), -1), best.mean)
        linear = Residuals(
            self.seen.times * self.span,
            self.counts,
            np.vstack([slopes.T, misses]).reshape(-1, *self.seen.angles.shape),
            np.vstack([np.diag(1 / spread), (best.mean - centre) / spread]),
        )
        return Solution(
            course, best.chi_squared, best.chi_squared + occam, self._belief(best, linear), linear, best
        )

    def with_manoeuvre(self, course: Course, speed: float) -> Solution:
        """Find the best course with one more manoeuvre. `speed` is the observer's, a hint of the source's."""
        # Over the range: the faster of the two, or failing that a third of the range in the stretch.
        own = float(np.linalg.norm(scaled_motion(course.state)[1]))
        likely = max(own, speed * abs(course.state[-1]), 0.3 / self.span)
        end = self.epoch + self.span
        since = min(max([self.epoch, *(m.start for m in course.manoeuvres)]), end - self.span / 10)
        solutions = []
        for share, length in ONSETS:
            back = share * (end - since)
            new = Manoeuvre(
                end - back, length * back, np.zeros((SHAPES, self.dimensions)), likely, length * back
            )
            solutions.append(self.solve(Course(course.state, (*course.manoeuvres, new))))
        return min(solutions, key=lambda solution: solution.cost)

    def variance_factor(self, solution: Solution) -> float:
        """Return the factor by which the solution's misfit says that its covariance is too small."""
        return variance_factor(solution.chi_squared, self.seen.angles.size - 2 * self.dimensions)

    def path(self, solution: Solution, times: np.ndarray) -> Gaussian:
        """Give the source's position and velocity at these times, with covariances (times, 2d, 2d)."""
        scaled, units = (times - self.epoch) / self.span, np.repeat([1, 1 / self.span], self.dimensions)
        mean, covariance = solution.fit.mean.copy(), solution.fit.covariance.copy()
        at = 2 * self.dimensions - 1  # 1 / range is taken in its own units, as it may be far under 1
        inverse, mean[at] = mean[at], 1.0
        covariance[at] /= inverse
        covariance[:, at] /= inverse

        def motion(unknowns: np.ndarray) -> np.ndarray:
            both = np.concatenate(self._motion(unknowns, scaled), axis=-1)
            return (both / (inverse * unknowns[:, at, None, None])).reshape(len(unknowns), -1)

        relative, slopes = linearised(motion, mean)
        slopes = slopes.reshape(len(times), len(units), -1) * self.extent * units[:, None]
        carried = np.hstack(
            [np.outer(scaled, self.mean_velocity), np.tile(self.mean_velocity, (len(times), 1))]
        )
        means = (relative.reshape(len(times), -1) + carried) * self.extent * units
        means[:, : self.dimensions] += self.origin
        return Gaussian(means, slopes @ covariance @ slopes.swapaxes(1, 2) * self.variance_factor(solution))

    def _misses(self, unknowns: np.ndarray) -> np.ndarray:
        """Return the bearings less those of the courses: (batch, rows, angles)."""
        position = (
            self._motion(unknowns, self.seen.times)[0]
            - self._inverse_range(unknowns)[:, None] * self.seen.places
        )
        return angle_between(self.seen.angles, angles_of(position))

    def _inverse_range(self, unknowns: np.ndarray) -> np.ndarray:
        return unknowns[:, 2 * self.dimensions - 1, None]

    def _motion(self, unknowns: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the positions and velocities (batch, times, d), against the observer's mean course."""
        size = 2 * self.dimensions
        first, velocity = scaled_motion(unknowns[:, :size])
        position = first[:, None] + times[:, None] * velocity[:, None]
        velocity = np.broadcast_to(velocity[:, None], position.shape)
        for at in range(size, unknowns.shape[1], self.each):
            length = np.exp(np.clip(unknowns[:, at + 1, None], -20, 20))
            change = unknowns[:, at + 2 : at + self.each].reshape(-1, SHAPES, self.dimensions)
            shift, gained = _effect(times - unknowns[:, at, None], length, change)
            position, velocity = position + shift, velocity + gained
        return position, velocity

    def _belief(self, best: Fit, residuals: Residuals) -> Gaussian:
        def last_state(unknowns: np.ndarray) -> np.ndarray:
            position, velocity = self._motion(unknowns, np.ones(1))
            inverse_range = self._inverse_range(unknowns)
            return state_of(
                position[:, 0],
                velocity[:, 0] - inverse_range * self.last_deviation,
                inverse_range,
                self.last_angles,
            )

        mean, slopes = linearised(last_state, best.mean)
        # Given the course, the wanders and biases are a regression on the misses.
        errors, count = self.errors, self.dimensions - 1
        covariances = errors.lasting * errors.persistence(self.span - residuals.times)
        gains = self.whiten(covariances.T[:, :, None] * np.tile(np.eye(count), (2, 1))[:, None])
        lasting = np.einsum("kra,ura->ku", gains, self.whiten(residuals.misses))
        unexplained = np.diag(errors.lasting) - np.einsum("kra,lra->kl", gains, gains)
        slopes = np.vstack([slopes * self.units[:, None], lasting[:, :-1]])
        return Gaussian(
            np.append(mean * self.units, lasting[:, -1]),
            slopes @ best.covariance @ slopes.T + linalg.block_diag(np.diag(0 * mean), unexplained),
        )

    def _course(self, unknowns: np.ndarray, priors: tuple[Manoeuvre, ...]) -> Course:
        size = 2 * self.dimensions
        turns = [
            old._replace(
                start=self.epoch + new[0] * self.span,
                length=np.exp(np.clip(new[1], -20, 20)) * self.span,
                change=new[2:].reshape(SHAPES, -1) / self.span,
            )
            for old, new in zip(priors, unknowns[size:].reshape(-1, self.each), strict=True)
        ]
        return Course(self._with_velocity(unknowns[:size], self.mean_velocity) * self.units, tuple(turns))

    def _with_velocity(self, state: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """Add this velocity to the source's."""
        position, own = scaled_motion(state)
        return state_of(position, own + state[-1] * velocity, state[-1:], state[: self.dimensions - 1])
