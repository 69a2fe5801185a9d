"""One source's times of arrival, and what their misfit to a wavefront says of the array.

A time of arrival, as a length, is modelled as

    r_i = r_0 + k f_i(source) + n_i + e_i

where f is the wavefront, k the stated speed over the true one, n the noise of the correlations, and e
the receiver's own error: its position along the line of sight, its clock, and the bent path to it.
The e_i share one variance, which is learned from the residuals (restricted maximum likelihood).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from pathline.kalman.least_squares import Fit, Model, fit, linearised, small_sample_factor, variance_factor
from pathline.waveforms.grouping import Tdoa

# Two pairs with a receiver in common share at most half their noise; a little less keeps the sum regular.
MOST_SHARED = 0.48
# Residuals that noise would give more often than this are no misfit.
SIGNIFICANCE = 0.01
OUTLIER_ODDS = 0.01  # that a receiver's time is anywhere at all: a wrong clock, or an echo
WRONG_SPEED_ODDS = 0.5  # that the speed is wrong by about its own size
# Where something misfits, the speed is not trusted beyond this share: 6 degrees Celsius, in air.
SPEED_ERROR = 0.01
# Only this many receivers, those that fit worst, are tried as outliers.
SUSPECTS = 8


class Arrivals(NamedTuple):
    """A value at each of these receivers, but for a common offset, and its covariance."""

    receivers: np.ndarray
    values: np.ndarray
    covariance: np.ndarray

    def without(self, index: int) -> "Arrivals":
        kept = np.arange(len(self.values)) != index
        return Arrivals(self.receivers[kept], self.values[kept], self.covariance[np.ix_(kept, kept)])

    def widened(self, errors: np.ndarray | float) -> "Arrivals":
        """Add independent errors at the receivers."""
        return self._replace(covariance=self.covariance + np.eye(len(self.values)) * np.square(errors))

    def whitener(self) -> np.ndarray:
        """Return the matrix that takes the values to independent differences of unit variance."""
        contrasts = linalg.helmert(len(self.values))
        variances, axes = np.linalg.eigh(contrasts @ self.covariance @ contrasts.T)
        return (axes / np.sqrt(np.maximum(variances, 1e-14 * variances[-1]))).T @ contrasts


class Wavefront(NamedTuple):
    """A model of the path lengths (batch, receivers) from a source's parameters, with first guesses."""

    lengths: Model
    starts: Callable[[Arrivals], np.ndarray]


class Misfit(NamedTuple):
    """The receivers that agree, their common standard error, and the degrees of freedom that show it.

    `stretch` is k, if the stated speed had to be given up; `source` holds the wavefront's parameters.
    """

    arrivals: Arrivals
    error: float
    spare: int
    stretch: float | None
    source: np.ndarray
    residuals: np.ndarray
    log_evidence: float

    def safe_error(self) -> float:
        """Return the error, raised for how little a few residuals tell of it."""
        return self.error * float(np.sqrt(small_sample_factor(self.spare))) if self.error else 0.0


def per_receiver(group: list[Tdoa], differences: np.ndarray, errors: np.ndarray) -> Arrivals:
    """Find the values at the receivers that best give these differences at the pairs.

    At coherence c, a share c / (1 + c) of a pair's variance is each receiver's own noise, which every
    other pair with that receiver has too. The rest is noise times noise, and is the pair's alone.
    Differences that do not sum to zero round the loops widen the covariance.
    """
    receivers, places = np.unique([(tdoa.first, tdoa.second) for tdoa in group], return_inverse=True)
    count = len(receivers)
    each = np.eye(count)
    signs = np.diff(each[places.reshape(-1, 2)], axis=1)[:, 0]
    coherence = np.array([tdoa.coherence for tdoa in group])
    shared = np.minimum(coherence / (1 + coherence), MOST_SHARED)
    unit, own = np.median(errors), np.sqrt(1 - 2 * shared)
    # The unknowns are the values after the first, and each receiver's noise in standard errors.
    pairs = np.hstack([signs[:, 1:] * (unit / errors)[:, None], signs * np.sqrt(shared)[:, None]])
    design = np.vstack([pairs / own[:, None], np.eye(count, 2 * count - 1, count - 1)])
    wanted = np.append(differences / errors / own, np.zeros(count))
    inverse = np.linalg.pinv(design)
    chi_squared = float(((design @ (inverse @ wanted) - wanted) ** 2).sum())
    inverse = np.pad(unit * inverse[: count - 1], ((1, 0), (0, 0)))
    factor = variance_factor(chi_squared, len(group) - count + 1)
    return Arrivals(receivers, inverse @ wanted, factor * inverse @ inverse.T)


def fit_wavefront(arrivals: Arrivals, lengths: Model, start: np.ndarray, speed_error: float = 0.0) -> Fit:
    """Fit the source's parameters, and after them (k - 1) / `speed_error`."""
    whiten = arrivals.whitener()

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        paths = lengths(unknowns[:, :-1])[:, arrivals.receivers]
        paths = (paths - paths[:, :1]) * (1 + speed_error * unknowns[:, -1:])
        return np.hstack([(paths - arrivals.values) @ whiten.T, unknowns[:, -1:]])

    return fit(residuals, np.append(start, 0))


def learn_misfit(arrivals: Arrivals, wavefront: Wavefront, aperture: float, shows_speed: bool) -> Misfit:
    """Find the likeliest account of the residuals: errors everywhere, a few outliers, or a wrong speed."""
    best = latest = _misfit(arrivals, wavefront, aperture, free_speed=False)
    if not best.error:
        return best
    odds = 0.0
    for dropped in range(len(arrivals.values) // 3 + 1):
        if dropped:
            if latest.spare < 2:
                break
            odds += np.log(OUTLIER_ODDS / aperture)
            suspects = np.argsort(-np.abs(latest.residuals), kind="stable")[:SUSPECTS]
            tried = [_misfit(latest.arrivals.without(k), wavefront, aperture, False) for k in suspects]
            latest = max(tried, key=lambda misfit: misfit.log_evidence)
        accounts = [latest]
        if shows_speed and latest.spare >= 2:
            accounts.append(_misfit(latest.arrivals, wavefront, aperture, free_speed=True))
        for account in accounts:
            if account.log_evidence + odds > best.log_evidence:
                best = account._replace(log_evidence=account.log_evidence + odds)
        if not best.error:
            break
    return best


def _misfit(arrivals: Arrivals, wavefront: Wavefront, aperture: float, free_speed: bool) -> Misfit:
    """Fit the source with the receivers weighed alike, and again with the error which that shows."""
    starts = wavefront.starts(arrivals)
    scatter = (wavefront.lengths(starts)[:, arrivals.receivers] - arrivals.values).std(axis=1)
    source, error = starts[scatter.argmin()], float(scatter.min())
    for _ in range(2):
        found = fit_wavefront(arrivals.widened(error), wavefront.lengths, source, float(free_speed)).mean
        source, stretch = found[:-1], 1 + free_speed * found[-1]
        paths, slopes = (part[arrivals.receivers] for part in linearised(wavefront.lengths, source))
        paths = paths - paths.mean()
        taken = np.column_stack([np.ones(len(paths)), slopes, *[paths] * free_speed])
        contrasts = np.linalg.svd(taken)[0][:, taken.shape[1] :]
        variances, axes = np.linalg.eigh(contrasts.T @ arrivals.covariance @ contrasts)
        variances = np.maximum(variances, (1e-12 * aperture) ** 2)
        residuals = contrasts.T @ (arrivals.values - stretch * paths)
        squares = (axes.T @ residuals) ** 2
        error = _excess_error(squares, variances)
        if not error and not len(squares):
            break
    # The error's prior is even in its logarithm, from a millionth of the aperture to all of it.
    totals = variances + np.append(0, aperture * np.logspace(-6, 0, 40))[:, None] ** 2
    log_evidence = special.logsumexp(-(squares / totals + np.log(2 * np.pi * totals)).sum(axis=1) / 2)
    if free_speed:
        fixed = taken[:, :-1]
        leverage = np.linalg.norm(paths - fixed @ np.linalg.lstsq(fixed, paths, rcond=None)[0])
        log_evidence += np.log(WRONG_SPEED_ODDS / (leverage + np.sqrt(variances.mean()) + error))
    studentised = contrasts @ residuals / (np.linalg.norm(contrasts, axis=1) + 1e-9)
    return Misfit(
        arrivals, error, len(squares), stretch if free_speed else None, source, studentised, log_evidence
    )


def _excess_error(squares: np.ndarray, variances: np.ndarray) -> float:
    """Return the error that brings chi-squared down to its degrees of freedom (Paule and Mandel), if any."""
    if not len(squares) or (squares / variances).sum() <= special.chdtri(len(squares), SIGNIFICANCE):
        return 0.0
    most = float(np.sqrt(squares.mean()))
    return most * optimize.brentq(
        lambda share: (squares / (variances + (share * most) ** 2)).mean() - 1, 0, 2
    )
