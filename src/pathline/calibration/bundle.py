"""Robust bundle adjustment (Triggs and others, "Bundle adjustment: a modern synthesis", 2000).

Levenberg-Marquardt minimises, over the sensors' terms v and the bodies' poses,

    sum (NU + 2) log(1 + |r / sigma|^2 / NU) + sum (v / prior)^2,

which is Student's t for each residual r. The bodies are eliminated by the Schur complement, so the cost
is linear in their number. SciPy's least_squares has no such elimination; it is the tests' oracle.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pathline.calibration.observations import Observations, Poses, sum_by
from pathline.calibration.parameters import SensorModel, mask_of, prior_residuals
from pathline.sensors.camera import Camera
from pathline.sensors.rays import dot
from pathline.sensors.rig import Sensor
from pathline.sensors.walls import Flat

NU = 4.0  # degrees of freedom: 93 % efficient for Gaussian noise in two dimensions, and deaf to wild marks
OUTLIER = 8.0  # standard deviations; real marks have long tails, and a wrong name is farther off still
LOST = 1e4  # the deviation counted for a mark that no ray reaches
RAYLEIGH_MEDIAN = np.sqrt(2 * np.log(2))  # of the length of a standard normal vector in the plane
LEAST_NOISE = 0.01  # of `error`; no mark is found more exactly than a hundredth of a pixel
STEP = 1e-7  # of a term, or of the scene's size, for derivatives
NOISE_STEPS = 5
MOST_STEPS = 40
TOLERANCE = 0.2  # of the loss, which counts like chi-squared
FIRST_DAMPING = 1e-5  # Marquardt's factor at the start
LEAST_DAMPING = 1e-10  # with which a step is all but Gauss-Newton
MOST_DAMPING = 1e4  # beyond which no step is found
RIDGE = 1e-10  # holds what a body's marks cannot show, such as a wand's spin


class ControlPoints(NamedTuple):
    """The stated places of floating points. Their errors follow Student's t with the scale `error`."""

    points: np.ndarray
    error: float

    def deviations(self, poses: Poses) -> np.ndarray:
        """Tell how far each point is from there, over the error."""
        return np.linalg.norm(poses.position - self.points, axis=1) / self.error


@dataclass(frozen=True, eq=False)
class Bundle:
    """The sensors and the bodies that they saw. The bodies are `floating` unless their places are known."""

    models: tuple[SensorModel, ...]
    values: np.ndarray  # (sensors, terms)
    seen: Observations
    poses: Poses
    floating: bool
    held: np.ndarray | None = None  # (n, free terms): combinations that a stiff prior keeps at 0
    control: ControlPoints | None = None

    def sensors(self) -> list[Sensor]:
        """Return the sensors as they now are."""
        return [model.sensor(values) for model, values in zip(self.models, self.values, strict=True)]

    def free(self) -> np.ndarray:
        """Tell which terms are adjusted: (sensors, terms)."""
        return np.array([mask_of(model.free) for model in self.models])

    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the prior as residuals, and their derivatives by the free terms."""
        values, slopes = prior_residuals(self.models, self.values)
        slopes = slopes[:, self.free().ravel()]
        if self.held is None:
            return values, slopes
        return np.concatenate([values, self.held @ self.values[self.free()]]), np.vstack([slopes, self.held])

    def among(self, rows: np.ndarray) -> "Bundle":
        """Keep some rows of the bundle, with only their bodies."""
        seen = self.seen.take(rows)
        bodies, body = np.unique(seen.body, return_inverse=True)
        return replace(self, seen=seen._replace(body=body), poses=Poses(*(p[bodies] for p in self.poses)))

    @property
    def unknowns(self) -> int:
        """Count the bodies' unknowns: 3 for a point, 5 for a wand and 6 for a board."""
        if not self.floating:
            return 0
        first, count = np.zeros_like(self.poses.position), len(self.poses.position)
        first[self.seen.body] = self.seen.local
        arms = self.seen.local - first[self.seen.body]
        spread = sum_by(self.seen.body, arms[:, :, None] * arms[:, None], count)
        return int(np.array([3, 5, 6, 6])[np.linalg.matrix_rank(spread, hermitian=True)].sum())

    def residuals(self) -> np.ndarray:
        """Return modelled less measured pixels (n, 2) over `error`; NaN for a mark that no ray reaches."""
        points, misses = self.poses.points(self.seen), np.empty((len(self.seen.row), 2))
        for number, sensor in enumerate(self.sensors()):
            own = self.seen.sensor == number
            misses[own] = _misses(sensor, points[own], self.seen.take(own))
        return misses

    def noise(self, residuals: np.ndarray) -> float:
        """Estimate the standard deviation of a coordinate, allowing for the degrees of freedom.

        It comes from the median residual. Where few are to spare, a robust fit can make most residuals
        vanish, so it is raised towards Student's own scale: sigma^2 = sum(w r^2) / spare.
        """
        spare = max(1 - (self.free().sum() + self.unknowns) / residuals.size, 0.1)
        squares = lengths(residuals) ** 2
        variance = least = max(np.median(squares) / RAYLEIGH_MEDIAN**2 / spare, LEAST_NOISE**2)
        for _ in range(NOISE_STEPS):
            own = np.mean((NU + 2) * squares / (NU + squares / variance)) / (2 * spare)
            variance = min(max(own, least), least / spare**2)
        return float(np.sqrt(variance))


def _misses(sensor: Sensor, points: np.ndarray, seen: Observations) -> np.ndarray:
    with np.errstate(all="ignore"):
        at = None if np.isnan(seen.at).all() else seen.at
        if isinstance(sensor, Camera) and at is None and all(isinstance(w, Flat) for w in sensor.walls):
            return (sensor.project(points) - seen.measured) / seen.error
        return sensor.rays(seen.measured, points, at).offsets(points) / seen.error


def lengths(residuals: np.ndarray) -> np.ndarray:
    """Compute the length of each residual; vast where it is NaN."""
    return np.fmin(np.hypot(*residuals.T), LOST**2)


def student_loss(deviations: np.ndarray, limit: float = LOST) -> np.ndarray:
    """Compute twice the negative log-likelihood of each deviation, which stops growing at `limit`."""
    return (NU + 2) * np.log1p(np.minimum(deviations, limit) ** 2 / NU)


class SchurComplement(NamedTuple):
    """The normal equations with the bodies eliminated, and the terms that recover the bodies' steps."""

    normal: np.ndarray  # (terms, terms), over the free terms
    gradient: np.ndarray
    body_step: np.ndarray  # (bodies, 6), if the terms stay
    body_response: np.ndarray  # (bodies, 6, terms)

    def bodies(self, step: np.ndarray) -> np.ndarray:
        """Return the bodies' step that goes with a step of the terms."""
        return self.body_step + self.body_response @ step


class Jacobian(NamedTuple):
    """A bundle's residuals, their derivatives, and their weights, which hold the noise."""

    bundle: Bundle
    residuals: np.ndarray  # (n, 2), 0 where lost
    weight: np.ndarray  # (n,)
    terms: list[np.ndarray]  # for each sensor (its rows, 2, its free terms)
    point: np.ndarray  # (n, 2, 3)
    body: np.ndarray  # (n, 2, 6)

    def blocks(self) -> list[tuple[np.ndarray, slice, np.ndarray]]:
        """Return each sensor's rows, its span of the free terms, and its derivatives."""
        ends = np.cumsum([part.shape[2] for part in self.terms])
        return [
            (np.flatnonzero(self.bundle.seen.sensor == number), slice(end - part.shape[2], end), part)
            for number, (end, part) in enumerate(zip(ends, self.terms, strict=True))
        ]

    def reduced(self, damping: float = 0.0, keep: np.ndarray | None = None) -> SchurComplement:
        """Compute the normal equations of the rows to `keep`, without the prior."""
        seen, bodies = self.bundle.seen, len(self.bundle.poses.position) * self.bundle.floating
        weight, count = self.weight if keep is None else self.weight * keep, self.bundle.free().sum()
        normal, gradient, coupling = np.zeros((count, count)), np.zeros(count), np.zeros((bodies, 6, count))
        weighted = (self.body * weight[:, None, None]).transpose(0, 2, 1)
        for rows, span, part in self.blocks():
            flat, weights = part.reshape(2 * len(rows), part.shape[2]), np.repeat(weight[rows], 2)
            normal[span, span] = (flat.T * weights) @ flat
            gradient[span] = flat.T @ (weights * self.residuals[rows].ravel())
            if bodies:
                coupling[:, :, span] = sum_by(seen.body[rows], weighted[rows] @ part, bodies)
        normal += damping * np.diag(np.diag(normal))
        if not bodies:
            return SchurComplement(normal, gradient, np.zeros((0, 6)), coupling)
        own = sum_by(seen.body, weighted @ self.body, bodies)
        pull = sum_by(seen.body, dot(weighted, self.residuals[:, None]), bodies)
        if control := self.bundle.control:
            precision = (NU + 2) / (NU + control.deviations(self.bundle.poses) ** 2) / control.error**2
            own[:, :3, :3] += precision[:, None, None] * np.eye(3)
            pull[:, :3] += precision[:, None] * (self.bundle.poses.position - control.points)
        sizes = np.einsum("bii->bi", own).reshape(-1, 2, 3).sum(axis=2).repeat(3, axis=1)
        own += np.eye(6) * np.where(sizes > 0, (damping + RIDGE) * sizes, 1)[:, None]
        solved = -np.linalg.solve(own, np.concatenate([pull[..., None], coupling], axis=2))
        step, response = solved[..., 0], solved[..., 1:]
        coupled = coupling.reshape(6 * bodies, count).T
        normal += coupled @ response.reshape(6 * bodies, count)
        return SchurComplement(normal, gradient + coupled @ step.ravel(), step, response)

    def solve(self, reduced: SchurComplement) -> np.ndarray:
        """Find the Gauss-Newton step of the free terms, under their prior."""
        values, slopes = self.bundle.prior()
        return -np.linalg.solve(reduced.normal + slopes.T @ slopes, reduced.gradient + values @ slopes)

    def covariance(self) -> np.ndarray:
        """Compute the covariance of the free terms."""
        slopes = self.bundle.prior()[1]
        return np.linalg.inv(self.reduced().normal + slopes.T @ slopes)

    def displacements(self, residuals: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the way from each mark to where its rays meet, -(J'J)^-1 J' r, and (J'J)^-1; or NaN."""
        marks, sensor = self.bundle.seen.marks(), self.bundle.seen.sensor
        kept, count = kept & np.isfinite(residuals[:, 0]), marks.max() + 1
        slopes = self.point[kept].transpose(0, 2, 1)
        inverse = np.linalg.pinv(sum_by(marks[kept], slopes @ self.point[kept], count), hermitian=True)
        inverse[np.bincount(np.unique([marks[kept], sensor[kept]], axis=1)[0], minlength=count) < 2] = np.nan
        return -dot(inverse, sum_by(marks[kept], dot(slopes, residuals[kept, None]), count)[:, None]), inverse

    def after(self, reduced: SchurComplement, step: np.ndarray) -> np.ndarray:
        """Return the residuals, to first order, after a step of the terms, with the bodies fitted anew."""
        residuals = self.residuals.copy()
        for rows, span, part in self.blocks():
            residuals[rows] += part @ step[span]
        if self.bundle.floating:
            residuals += dot(self.body, reduced.bodies(step)[self.bundle.seen.body, None])
        return residuals


def term_derivatives(
    model: SensorModel, values: np.ndarray, points: np.ndarray, seen: Observations
) -> np.ndarray:
    """Tell how one sensor's residuals move with each of its free terms: (n, 2, free)."""
    now, steps = _misses(model.sensor(values), points, seen), STEP * np.eye(len(values))[mask_of(model.free)]
    derivatives = np.empty((*now.shape, len(steps)))
    for column, step in enumerate(steps):
        derivatives[..., column] = (_misses(model.sensor(values + step), points, seen) - now) / STEP
    return np.nan_to_num(derivatives, posinf=0, neginf=0)


def linearise(bundle: Bundle, noise: float | None = None, limit: float = LOST) -> Jacobian:
    """Compute the derivatives, by forward differences.

    Rows that deviate by more than `limit` get no weight.
    """
    seen, residuals = bundle.seen, bundle.residuals()
    points, noise = bundle.poses.points(seen), noise or bundle.noise(residuals)
    deviations = lengths(residuals) / noise
    weight = (NU + 2) / (NU + deviations**2) * (deviations < limit) / noise**2
    terms, point, step = [], np.empty((len(points), 2, 3)), STEP * np.ptp(points, axis=0).max()
    for number, (model, values) in enumerate(zip(bundle.models, bundle.values, strict=True)):
        own, sensor = seen.sensor == number, model.sensor(values)
        rows = seen.take(own)
        terms.append(term_derivatives(model, values, points[own], rows))
        moved = [_misses(sensor, points[own] + step * axis, rows) - residuals[own] for axis in np.eye(3)]
        point[own] = np.nan_to_num(np.stack(moved, axis=-1) / step, posinf=0, neginf=0)
    body = np.concatenate([point, np.cross(bundle.poses.arms(seen)[:, None], point)], axis=2)
    return Jacobian(
        bundle,
        np.where(deviations[:, None] < LOST**2, np.nan_to_num(residuals), 0),
        weight,
        terms,
        point,
        body,
    )


def stepped(bundle: Bundle, reduced: SchurComplement, step: np.ndarray) -> Bundle:
    """Take a step of the bundle's free terms."""
    values = bundle.values.copy()
    values[bundle.free()] += step
    poses = bundle.poses.moved(reduced.bodies(step)) if bundle.floating else bundle.poses
    return replace(bundle, values=values, poses=poses)


def adjust(bundle: Bundle, limit: float = LOST, steps: int = MOST_STEPS) -> Bundle:
    """Adjust the bundle to the nearest minimum. The noise follows the residuals down, but for `control`."""

    def loss(bundle: Bundle, residuals: np.ndarray) -> float:
        places = student_loss(bundle.control.deviations(bundle.poses)).sum() if bundle.control else 0
        return student_loss(lengths(residuals) / noise, limit).sum() + places + (bundle.prior()[0] ** 2).sum()

    damping, residuals = FIRST_DAMPING, bundle.residuals()
    for step in range(steps):
        noise = 1.0 if bundle.control else bundle.noise(residuals)
        jacobian, before = linearise(bundle, noise, limit), loss(bundle, residuals)
        while damping < MOST_DAMPING:
            reduced = jacobian.reduced(damping)
            trial = stepped(bundle, reduced, jacobian.solve(reduced))
            misses = trial.residuals()
            if (gain := before - loss(trial, misses)) >= 0:
                break
            damping = max(10 * damping, FIRST_DAMPING / 100)
        else:
            break
        bundle, residuals, damping = trial, misses, max(damping / 30, LEAST_DAMPING)
        if gain < TOLERANCE and (damping < FIRST_DAMPING / 100 or step > 2):
            break
    return bundle


def misfit(bundle: Bundle) -> float:
    """Compute a robust residual by which starts are compared: the geometric mean, softened at 0."""
    return float(np.exp(np.log(np.minimum(lengths(bundle.residuals()), LOST) + LEAST_NOISE).mean()))
