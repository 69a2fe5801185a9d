"""Positions from sightings whose identity is known (Lenth, "On finding the source of a signal", 1981).

Angles have von Mises errors. `ml` is their maximum-likelihood fit, and `andrews` weighs each sighting by
Andrews' sine function, which gives a wild bearing no weight. A camera's pixels count as small angles.
The concentration is pooled over all the fixes, since three bearings say little of their own scatter.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri, fdtri

from pathline.fusion.points import position_columns
from pathline.fusion.sightings import Sightings
from pathline.sensors.bearing import Bearing
from pathline.sensors.rays import Rays, dot

METHODS = ("andrews", "ml")
TUNING = 1.5  # Lenth's choice; beyond pi times this many standard deviations a sighting has no weight
MOST_STEPS = 100
SETTLED = 1e-7  # of the range
WORST_CONDITION = 1e10  # beyond it the rays are parallel
COVERAGE = 0.95
PIXEL = 1e-3  # radians; any small angle will do, as the noise is learned in the same measure


class Fixes(NamedTuple):
    """A row for each fix that has a position, the numbers of those fixes, and each sensor's noise."""

    table: pd.DataFrame
    found: np.ndarray
    noise: dict[str, float]


class _Problem:
    def __init__(self, sightings: Sightings, fix: np.ndarray) -> None:
        sensors, self.fix, self.count = sightings.rig.sensors, fix, int(fix.max()) + 1
        self.rays: Rays = sightings.rays()
        self.axes = sightings.axes()
        self.angular = np.array([isinstance(s, Bearing) for s in sensors])[sightings.sensor]
        self.unit = np.where(self.angular, np.pi / 180, PIXEL)
        self.stated = np.array([s.noise or np.nan for s in sensors])[sightings.sensor] * self.unit
        self.measures = 2 - np.isnan(sightings.measured[:, 1])
        self.error = sightings.error[:, 0] * self.unit

    def total(self, values: np.ndarray) -> np.ndarray:
        sums = np.zeros((self.count, *values.shape[1:]))
        np.add.at(sums, self.fix, values)
        return sums

    def solve(
        self, gradient: np.ndarray, miss: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weighted least squares for each fix: the step, and its covariance, which is NaN if it has none."""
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
        """The point nearest to each fix's lines."""
        rays, ones = self.rays, np.ones(len(self.fix))
        middle = self.total(rays.origin) / self.total(ones)[:, None]
        across = rays.across / np.linalg.norm(rays.across[:, :1], axis=2, keepdims=True)
        return middle + self.solve(across, dot(across, (middle[self.fix] - rays.origin)[:, None]), ones)[0]

    def misses(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The sine (n, 2) and cosine of each sighting's error, the gradient of that angle, and the range."""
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
        """1 / kappa for each sighting: the rig's, or Lenth's approximation from the weighted mean cosine."""
        variance = self.stated**2 + self.error**2
        for kind in (self.angular, ~self.angular):
            own = kind & np.isnan(self.stated) & (weight > 0)
            C = max(np.average(cosine[own], weights=weight[own]), 0.1) if own.any() else 1
            pooled = 2 * (1 - C) + (1 - C) ** 2 * (0.48794 - 0.82905 * C - 1.3915 * C * C) / C
            rows = kind & np.isnan(self.stated)
            variance[rows] = np.maximum(max(pooled, 1e-14) / self.measures[rows], self.error[rows] ** 2)
        return variance


def locate(sightings: Sightings, fix: np.ndarray, method: str) -> Fixes:
    """A position for each fix; `fix` numbers them from 0, for each sighting."""
    problem = _Problem(sightings, fix)
    spare = problem.total(problem.measures) - problem.axes
    point, weight, sound = problem.start(), np.ones(len(fix)), np.ones(problem.count, bool)
    for robust in (False, True)[: 1 + (method == "andrews")]:
        for _ in range(MOST_STEPS):
            sine, cosine, gradient, distance = problem.misses(point)
            variance = problem.variance(cosine, weight * (sound & (spare > 0))[fix])
            if robust:
                weight = _andrews(np.sqrt(2 * np.maximum(1 - cosine, 0) / variance), problem)
            step, covariance = problem.solve(gradient, sine, weight / variance)
            reach = problem.total(distance) / problem.total(np.ones(len(fix)))
            size = np.linalg.norm(step, axis=1) / reach
            point += step / np.maximum(2 * size, 1)[:, None]
            sound = np.isfinite(covariance[:, 0, 0]) & (problem.total(weight * cosine) > 0)
            if size[sound].max(initial=0) < SETTLED:
                break
    sound &= problem.total((cosine <= 0) * (spare[fix] <= 0)) == 0
    used = (weight > 0) * problem.measures * (sound & (spare > 0))[fix]
    dof = used.sum() - problem.axes * (sound & (spare > 0)).sum()
    # Residuals are smaller than errors, by the share of the measurements that the fits used up.
    # Andrews' weights would shrink them further, so here every sighting that was kept counts in full.
    learned = np.isnan(problem.stated)
    variance = problem.variance(cosine, used) * np.where(learned, used.sum() / dof if dof > 0 else np.nan, 1)
    radius = np.sqrt(2 * fdtri(2, dof, COVERAGE) if learned.any() else chdtri(2, 1 - COVERAGE))
    covariance = problem.solve(gradient, sine, weight / variance)[1][sound]
    table = pd.DataFrame(
        position_columns(point[sound], covariance, problem.axes) | _ellipse(covariance, radius)
    )
    table["sightings"] = np.bincount(fix)[sound]
    table["outliers"] = np.bincount(fix, weight == 0).astype(int)[sound]
    noise = np.sqrt(variance) / problem.unit
    return Fixes(
        table, np.flatnonzero(sound), {s.name: float(noise[r].mean()) for _, s, r in sightings.by_sensor()}
    )


def _andrews(deviation: np.ndarray, problem: _Problem) -> np.ndarray:
    """sin(t / c) / (t / c) within c pi, and 0 beyond.

    A fix keeps equal weights unless it has measurements to spare after losing the wild ones: of three
    bearings any two agree perfectly, and the learned noise would collapse.
    """
    weight = np.sinc(deviation / TUNING / np.pi) * (deviation < TUNING * np.pi)
    kept, given = problem.total((weight > 0) * problem.measures), problem.total(problem.measures)
    return np.where(((kept > problem.axes) & (given > problem.axes + 1))[problem.fix], weight, 1)


def _ellipse(covariance: np.ndarray, radius: float) -> dict[str, np.ndarray]:
    """The ellipse of `radius` standard deviations in x and y: half-axes, and the longer's azimuth."""
    xx, yy, xy = covariance[:, 0, 0], covariance[:, 1, 1], covariance[:, 0, 1]
    mean, half = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    return {
        "ellipse_major": radius * np.sqrt(mean + half),
        "ellipse_minor": radius * np.sqrt(np.maximum(mean - half, 0)),
        "ellipse_azimuth": np.degrees(np.arctan2(2 * xy, yy - xx)) / 2 % 180,
    }
