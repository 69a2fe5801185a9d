"""Gives the cost of a step over any number of frames, from a heavy-tailed law that is measured on tracks."""

from typing import NamedTuple

import numpy as np

from pathline.linking.counted.candidates import Candidates

DEGREES = 3.0  # of Student's t: animals dart, and things bounce
QUANTILE = 0.85  # of the steps' lengths, which is about
SPREADS = 2.0  # this many standard deviations along one axis
LONGEST_LAG = 256  # frames; beyond the longest that is measured, the spread grows as in diffusion
FEWEST_STEPS = 5  # to measure a lag by
LEAST_SPREAD = 0.03  # of an object's length
GAP_SPREAD = 0.1  # of its length, which is added across a gap, as half-seen objects are off centre
TURNING = 0.2  # of the predicted step, which is added to its spread
USUAL_COST = 1.2  # of a step; it is taken off, so that a track is not cheaper for having gaps


class Steps(NamedTuple):
    """The law of a step and of the velocity after it, measured at some lags. Spreads are along one axis."""

    lags: np.ndarray  # in frames
    carry: np.ndarray  # the step, in velocities before it
    guided: np.ndarray  # its spread about that
    blind: np.ndarray  # and its spread if the velocity is not known
    from_step: np.ndarray  # the velocity after it, in mean velocities along it
    from_velocity: np.ndarray  # and in velocities before it
    turn: np.ndarray  # its spread about the sum of those
    extent: float  # an object's usual length

    def spread(self, gap: np.ndarray, guided: np.ndarray | bool = False) -> np.ndarray:
        """Return a step's standard deviation after so many frames."""
        known = np.where(guided, self._at(gap, self.guided), self._at(gap, self.blind))
        return known * np.sqrt(np.maximum(gap / self.lags[-1], 1))

    def cost(self, step: np.ndarray, gap: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Return the negative log-likelihood of steps, given the velocities on each side. NaN is unknown."""
        forward, backward = self._given(step, gap, before), self._given(step, gap, after)
        has_before, has_after = ~np.isnan(before[..., 0]), ~np.isnan(after[..., 0])
        return np.where(
            has_before == has_after, (forward + backward) / 2, np.where(has_before, forward, backward)
        )

    def joint_cost(
        self, step: np.ndarray, gap: np.ndarray, before: np.ndarray, after: np.ndarray
    ) -> np.ndarray:
        """Return -log p(step, after | before) / p(after), which also asks that the velocity goes on."""
        expected = (self._at(gap, self.from_step) / gap)[..., None] * step
        expected += self._at(gap, self.from_velocity)[..., None] * before
        turning = _student(after - expected, self._at(gap, self.turn) ** 2) - _student(
            after, self.blind[0] ** 2
        )
        joint = self._given(step, gap, before) + np.where(gap < 2 * self.lags[-1], turning, 0)
        return np.where(np.isnan(turning), self.cost(step, gap, before, after), joint)

    def _given(self, step: np.ndarray, gap: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        expected = np.nan_to_num(velocity) * self._at(gap, self.carry)[..., None]
        variance = self.spread(gap, ~np.isnan(velocity[..., 0])) ** 2 + TURNING**2 * (expected**2).sum(
            axis=-1
        )
        variance += np.where(gap > 1, (GAP_SPREAD * self.extent) ** 2, 0)
        return _student(step - expected, variance) - step.shape[-1] * np.log(self.guided[0]) - USUAL_COST

    def _at(self, gap: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.interp(gap, self.lags, values)


def _student(residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the negative log density of Student's t, but for a constant."""
    axes, squares = residual.shape[-1], (residual**2).sum(axis=-1) / variance
    return axes / 2 * np.log(variance) + (DEGREES + axes) / 2 * np.log1p(squares / DEGREES)


def velocities(candidates: Candidates, before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the velocity into each row and out of it along these links, or NaN."""
    into, out = np.full((2, *candidates.at.shape), np.nan)
    rows, when = np.flatnonzero(before >= 0), candidates.frames[candidates.time]
    step = candidates.at[rows] - candidates.at[before[rows]]
    into[rows] = out[before[rows]] = step / (when[rows] - when[before[rows]])[:, None]
    return into, out


def learn_steps(candidates: Candidates, before: np.ndarray, rows: np.ndarray) -> Steps:
    """Measure the steps that lead to these rows, along these links."""
    at, when = candidates.at, candidates.frames[candidates.time]
    (into, out), extent = velocities(candidates, before), float(np.median(candidates.extent[rows]))
    earlier, table, lag, least = before, [], 1, LEAST_SPREAD * extent
    while lag <= LONGEST_LAG:
        ends = rows[(earlier[rows] >= 0) & ~np.isnan(out[rows, 0])]
        ends = ends[~np.isnan(into[earlier[ends], 0]) & (when[ends] - when[earlier[ends]] < 2 * lag)]
        if len(ends) < FEWEST_STEPS:
            break
        step, velocity = at[ends] - at[earlier[ends]], into[earlier[ends]]
        (carry,), guided = _regression(step, [velocity], least)
        weights, turn = _regression(out[ends], [step / lag, velocity], least)
        table.append((lag, np.clip(carry, 0, lag), guided, _spread(step, least), *weights, turn))
        earlier, lag = np.where(earlier >= 0, earlier[earlier], -1), 2 * lag
    columns = np.array(table or [(1, 0, extent, extent, 0, 0, extent)], float).T
    lags, carry, guided, blind = np.maximum.accumulate(columns[:4], axis=1)
    return Steps(lags, carry, guided, blind, columns[4], columns[5], columns[6], extent)


def _regression(vectors: np.ndarray, causes: list[np.ndarray], least: float) -> tuple[np.ndarray, float]:
    """Fit the vectors as a weighted sum of others, giving fast movers less say. Returns the spread too."""
    design = np.stack(causes, axis=-1)
    say = 1 / np.sqrt(np.maximum(np.linalg.norm(design, axis=(1, 2)), least))
    weighted = (design * say[:, None, None]).reshape(-1, len(causes))
    weights = np.linalg.lstsq(weighted, (vectors * say[:, None]).ravel(), rcond=1e-3)[0]
    return weights, _spread(vectors - design @ weights, least)


def _spread(vectors: np.ndarray, least: float) -> float:
    return max(float(np.quantile(np.linalg.norm(vectors, axis=1), QUANTILE)) / SPREADS, least)
