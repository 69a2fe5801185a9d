"""Positions from sightings whose identity is known (Lenth, "On finding the source of a signal", 1981).

Angles have von Mises errors. `ml` is their maximum-likelihood fit, and `andrews` weighs each sighting by
Andrews' sine function, which gives a wild bearing no weight. A camera's pixels count as small angles.
The concentration is pooled over all the fixes, since three bearings say little of their own scatter.
What bearings share, a bias or an error that lasts, is modelled in `bearing_errors`, and how their noise
differs between fixes in `fix_noise`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pathline.fusion.bearing_errors import Looks, SharedErrors, learn_shared_errors
from pathline.fusion.ellipses import fanned_out
from pathline.fusion.fix_noise import made_to_agree, variance_factors
from pathline.fusion.looks import looks_of, numbered, observers_of, places_of, worth_of
from pathline.fusion.sightings import Sightings
from pathline.sensors.bearing import Bearing
from pathline.sensors.rays import dot

METHODS = ("andrews", "ml")
TUNING = 1.5  # Lenth's choice; beyond pi times this many standard deviations a sighting has no weight
MOST_STEPS = 100
CONVERGED = 1e-7  # of the range
WORST_CONDITION = 1e10  # beyond it the rays are parallel
ROUNDS = 3  # of learning the shared errors and fitting under them; each leaves a tenth of a bias or less
PIXEL = 1e-3  # radians; any small angle will do, as the noise is learned in the same measure


class Labels(NamedTuple):
    """Each sighting's tag as a number, and its observer's name if the table or the rig gives names."""

    tag: np.ndarray
    observer: np.ndarray | None


class Fixes(NamedTuple):
    """The fixes that have a position, and what was learned of the sightings.

    `spare` is the degrees of freedom of each covariance. `noise` is by sensor, in its unit. `biases` has
    each observer's, and its standard error, in degrees. `usual` counts a fix's angles, without repeats.
    `tail` is the degrees of freedom of Student's t, if the noise differs from fix to fix. `selected`
    says that the bearings were made to agree. The covariances are `undetermined`, too small by an unknown
    factor, then and where nothing shows what a station's repeats share.
    """

    found: np.ndarray
    point: np.ndarray
    covariance: np.ndarray
    spare: np.ndarray
    outliers: np.ndarray
    noise: dict[str, float]
    errors: SharedErrors
    biases: dict[str, tuple[np.ndarray, np.ndarray]]
    usual: int
    tail: float
    selected: bool
    undetermined: bool


class _Problem:
    def __init__(self, sightings: Sightings, fix: np.ndarray, labels: Labels) -> None:
        sensors, self.fix, self.count = sightings.rig.sensors, fix, int(fix.max()) + 1
        self.sightings, self.rays, self.axes = sightings, sightings.rays(), sightings.axes()
        self.angular = np.array([isinstance(s, Bearing) for s in sensors])[sightings.sensor]
        self.unit = np.where(self.angular, np.pi / 180, PIXEL)
        self.stated = np.array([s.noise or np.nan for s in sensors])[sightings.sensor] * self.unit
        self.measures = 2 - np.isnan(sightings.measured[:, 1])
        self.error = sightings.error[:, 0] * self.unit
        self.is_noise_stated = bool(np.isfinite(self.stated).any() or self.error.any())
        self.observer, self.names = observers_of(labels.observer, sightings.at, fix)
        self.place = places_of(fix, self.observer, sightings.at)
        self.series = numbered(labels.tag, self.observer, *sightings.at.T)
        # Repeats of a bearing count as one in telling whether a fix has any to spare.
        self.share = np.where(self.angular, 1 / np.bincount(self.place)[self.place], 1)

    def correct(self, bias: np.ndarray) -> None:
        """Take each observer's bias (observers, 2), in radians, from the bearings as they were given."""
        given = self.sightings
        self.rays = replace(given, measured=given.measured - np.degrees(bias)[self.observer]).rays()

    def looks(self, fit: "_Fit", bias: np.ndarray) -> tuple[Looks, np.ndarray, np.ndarray]:
        """Gather the kept bearings into looks, with `bias` put back. Give each angle's look and row too."""
        sine, cosine, gradient, _ = self.misses(fit.point)
        chord = sine * np.sqrt(2 / np.maximum(1 + cosine, 1e-9))[:, None]  # von Mises' own residual
        kept = (fit.weight > 0) & fit.sound[self.fix]
        rows, angle = np.nonzero(kept[:, None] & (np.arange(2) < self.measures[:, None]))
        look, channel = numbered(self.place[rows], angle), 2 * self.observer[rows] + angle
        towards = (fit.point[self.fix] - self.rays.origin)[rows, : self.axes]
        miss, slope = bias.ravel()[channel] - chord[rows, angle], gradient[rows, angle, : self.axes]
        return (
            looks_of(look, self.fix[rows], channel, 1 / fit.variance[rows], miss, slope, towards),
            look,
            rows,
        )

    def total(self, values: np.ndarray) -> np.ndarray:
        sums = np.zeros((self.count, *values.shape[1:]))
        np.add.at(sums, self.fix, values)
        return sums

    def solve(
        self, gradient: np.ndarray, miss: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve each fix by weighted least squares. Return the step, and its covariance or NaN."""
        gradient = gradient[..., : self.axes]
        normal = np.nan_to_num(
            self.total(np.einsum("n,nki,nkj->nij", weight, gradient, gradient)), posinf=0, neginf=0
        )
        sizes = np.linalg.eigvalsh(normal)
        sound = sizes[:, 0] * WORST_CONDITION > sizes[:, -1]
        covariance, step = np.full_like(normal, np.nan), np.zeros((self.count, 3))
        covariance[sound] = np.linalg.inv(normal[sound])
        pull = self.total(np.einsum("n,nki,nk->ni", weight, gradient, miss))
        step[:, : self.axes] = -np.nan_to_num(dot(covariance, pull[:, None]))
        return step, covariance

    def start(self) -> np.ndarray:
        """Find the point nearest to each fix's lines."""
        rays, ones = self.rays, np.ones(len(self.fix))
        middle = self.total(rays.origin) / self.total(ones)[:, None]
        across = rays.across / np.linalg.norm(rays.across[:, :1], axis=2, keepdims=True)
        return middle + self.solve(across, dot(across, (middle[self.fix] - rays.origin)[:, None]), ones)[0]

    def misses(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the sine (n, 2) and cosine of each sighting's error, its gradient, and the range."""
        rays, arm = self.rays, point[self.fix] - self.rays.origin
        arm[self.measures == 1, 2] = 0
        distance = np.maximum(np.linalg.norm(arm, axis=1), 1e-100)
        sight = arm / distance[:, None]
        cosine = dot(sight, rays.direction)
        scale = np.where(
            self.angular[:, None], distance[:, None], np.abs(rays.scale(point[self.fix])) + 1e-100
        )
        across = rays.across * (self.unit[:, None] / scale)[..., None]
        sine = dot(across, arm[:, None])
        gradient = (
            across * cosine[:, None, None] - sine[..., None] * (rays.direction / distance[:, None])[:, None]
        )
        return sine, np.where(self.angular, cosine, 1 - dot(sine, sine) / 2), gradient, distance

    def variance(self, cosine: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Return 1 / kappa for each sighting: the rig's, or Lenth's approximation from the mean cosine."""
        variance = self.stated**2 + self.error**2
        for kind in (self.angular, ~self.angular):
            own = kind & np.isnan(self.stated) & (weight > 0)
            C = max(np.average(cosine[own], weights=weight[own]), 0.1) if own.any() else 1
            pooled = 2 * (1 - C) + (1 - C) ** 2 * (0.48794 - 0.82905 * C - 1.3915 * C * C) / C
            rows = kind & np.isnan(self.stated)
            variance[rows] = np.maximum(max(pooled, 1e-14) / self.measures[rows], self.error[rows] ** 2)
        return variance


class _Fit(NamedTuple):
    """Each fix's point, and whether it has one; each sighting's Andrews weight and nominal variance."""

    point: np.ndarray
    sound: np.ndarray
    weight: np.ndarray
    variance: np.ndarray
    spare: float


def locate(sightings: Sightings, fix: np.ndarray, method: str, labels: Labels) -> Fixes:
    """Find a position for each fix; `fix` numbers them from 0, for each sighting."""
    problem = _Problem(sightings, fix, labels)
    fit = _fitted(problem, method)
    sine, _, gradient, _ = problem.misses(fit.point)
    covariance = problem.solve(gradient, sine, fit.weight / fit.variance)[1]
    spare = np.full(problem.count, fit.spare if np.isnan(problem.stated).any() else np.inf)
    errors, effect, tail, selected = SharedErrors(), np.ones(len(fix)), np.inf, False
    if problem.angular.all() and _has_errors(fit):
        if shared := _with_shared_errors(problem, fit, method):
            fit, errors, effect, covariance, spare = shared
        misfits = _misfits(problem, fit, errors)
        factor, tail = variance_factors(*misfits)
        selected = not problem.is_noise_stated and made_to_agree(*misfits)
        covariance *= np.where(fit.sound, factor, np.nan)[:, None, None]
        if problem.axes == 2:
            precision = fit.weight / (effect * fit.variance * errors.total * factor[fix])
            covariance = fanned_out(fit.point, covariance, fix, problem.rays, precision)
    found = np.flatnonzero(fit.sound)
    noise = np.sqrt(fit.variance * errors.total) / problem.unit
    biases = {}
    if errors.bias:
        means, spreads = (np.degrees(v).reshape(-1, 2) for v in (errors.bias.mean, errors.bias_errors))
        angles = slice(problem.axes - 1)
        biases = {name: (means[k, angles], spreads[k, angles]) for k, name in enumerate(problem.names)}
    return Fixes(
        found,
        fit.point[found, : problem.axes],
        covariance[found],
        spare[found],
        np.bincount(fix, fit.weight == 0).astype(int)[found],
        {s.name: float(noise[rows].mean()) for _, s, rows in sightings.by_sensor()},
        errors,
        biases,
        int(np.median(problem.total(problem.measures * problem.share).round()[found])) if len(found) else 0,
        tail,
        selected,
        not problem.is_noise_stated and (selected or not errors.checked),
    )


def _misfits(problem: _Problem, fit: _Fit, errors: SharedErrors) -> tuple[np.ndarray, np.ndarray]:
    """Sum the squared misses of each fix's looks, and count their degrees of freedom."""
    looks = problem.looks(fit, np.zeros((len(problem.names), 2)))[0]
    misfit = np.bincount(looks.fix, looks.miss**2 / (1 + errors.lasting * looks.size), problem.count)
    spare = np.maximum(np.bincount(looks.fix, None, problem.count) - problem.axes, 0)
    # With one bearing left to spare, the one that was dropped may be no wilder than the others.
    dropped = (spare == 1) & (problem.total(fit.weight == 0) > 0)
    return misfit + dropped * errors.scale * (TUNING * np.pi) ** 2, spare + dropped


def _fitted(
    problem: _Problem, method: str, known: _Fit | None = None, effect: np.ndarray | float = 1.0
) -> _Fit:
    """Fit all the fixes at once by Gauss-Newton steps, which SciPy would take one fix at a time.

    The variances are learned along the way, unless a fit is `known`. That fit is then carried on, as least
    squares would let a wild bearing drag its fix away from all the others. `effect` divides the weights.
    """
    fix = problem.fix
    spare = problem.total(problem.measures) - problem.axes
    point, weight, sound = problem.start(), np.ones(len(fix)), np.ones(problem.count, bool)
    stages = [False, True] if method == "andrews" else [False]
    if known:
        point, stages = np.where(known.sound[:, None], known.point, point), stages[-1:]
    for robust in stages:
        for _ in range(MOST_STEPS):
            sine, cosine, gradient, distance = problem.misses(point)
            variance = (
                problem.variance(cosine, weight * (sound & (spare > 0))[fix])
                if known is None
                else known.variance
            )
            if robust:
                weight = _andrews(np.sqrt(2 * np.maximum(1 - cosine, 0) / variance), problem)
            step, covariance = problem.solve(gradient, sine, weight / variance / effect)
            reach = problem.total(distance) / problem.total(np.ones(len(fix)))
            size = np.linalg.norm(step, axis=1) / reach
            point += step / np.maximum(2 * size, 1)[:, None]
            sound = np.isfinite(covariance[:, 0, 0]) & (problem.total(weight * cosine) > 0)
            if size[sound].max(initial=0) < CONVERGED:
                break
    sound &= problem.total((cosine <= 0) * (spare[fix] <= 0)) == 0
    used = (weight > 0) * problem.measures * (sound & (spare > 0))[fix]
    dof = used.sum() - problem.axes * (sound & (spare > 0)).sum()
    # Residuals are smaller than errors, by the share of the measurements that the fits used up.
    # Andrews' weights would shrink them further, so here every sighting that was kept counts in full.
    factor = np.where(np.isnan(problem.stated), used.sum() / dof if dof > 0 else np.nan, 1)
    return _Fit(point, sound, weight, problem.variance(cosine, used) * factor, dof)


def _has_errors(fit: _Fit) -> bool:
    return bool(fit.sound.any() and np.isfinite(fit.variance).all())


class _Shared(NamedTuple):
    """A fit under shared errors, each sighting's design effect, and the covariances with their freedom."""

    fit: _Fit
    errors: SharedErrors
    effect: np.ndarray
    covariance: np.ndarray
    spare: np.ndarray


def _with_shared_errors(problem: _Problem, fit: _Fit, method: str) -> _Shared | None:
    """Learn what the bearings share, and fit under it, by turns. None if Lenth's fit stands."""
    least = float(problem.is_noise_stated)
    worth, bias = np.ones(problem.count), np.zeros((len(problem.names), 2))
    for turn in range(ROUNDS + 1):
        looks, look, rows = problem.looks(fit, bias)
        errors = learn_shared_errors(looks, bias.size, worth, least)
        plain = not errors.lasting and not errors.bias and (errors.scale == 1 or not least)
        if not turn and plain and (problem.count == 1 or not errors.spare):
            return None
        effect = np.ones(len(problem.fix))
        effect[rows] = errors.design_effect(looks)[look]
        if turn == ROUNDS:
            break
        bias = errors.bias.mean.reshape(-1, 2) if errors.bias else 0 * bias
        problem.correct(bias)
        fit = _fitted(problem, method, fit._replace(variance=fit.variance * errors.total), effect)
        if not _has_errors(fit):
            problem.correct(0 * bias)
            return None
        kept = (fit.weight > 0) & fit.sound[problem.fix]
        misses = problem.misses(fit.point)[0][kept, 0]
        worth = worth_of(problem.series[kept], problem.fix[kept], misses, problem.count)
    weight = np.bincount(look, (fit.weight / effect)[rows]) / np.bincount(look)
    return _Shared(fit, errors, effect, *errors.covariances(looks, weight, problem.count))


def _andrews(deviation: np.ndarray, problem: _Problem) -> np.ndarray:
    """Weigh by sin(t / c) / (t / c) within c pi, and by 0 beyond.

    A fix keeps equal weights unless it has measurements to spare after losing the wild ones: of three
    bearings any two agree perfectly, and the learned noise would collapse.
    """
    weight = np.sinc(deviation / TUNING / np.pi) * (deviation < TUNING * np.pi)
    counted = problem.measures * problem.share
    kept, given = problem.total((weight > 0) * counted).round(), problem.total(counted).round()
    return np.where(((kept > problem.axes) & (given > problem.axes + 1))[problem.fix], weight, 1)
