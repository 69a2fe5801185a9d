"""One source's direction, or its position and velocity, from its delays and Doppler shifts."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pathline.kalman.gaussian import Gaussian, update
from pathline.kalman.least_squares import Fit, fit, linearised, variance_factor
from pathline.sensors.bearing import Bearing, wrapped
from pathline.waveforms.arrivals import (
    SPEED_ERROR,
    Arrivals,
    Misfit,
    Wavefront,
    fit_wavefront,
    learn_misfit,
    per_receiver,
)
from pathline.waveforms.geometry import ReceiverArray
from pathline.waveforms.grouping import Tdoa

# No delay is trusted beyond this share of its peak's width; noiseless input would divide by zero.
FINEST = 1e-6
# A fit is refused if the receivers miss it by more than this share of the aperture and a peak's half-width.
WORST_MISFIT = 0.03
# It is also refused if it needs a speed that is further from the stated one than this share.
WORST_SPEED = 0.1
RIVAL = 6.0  # a second position is a rival if its chi-squared is within this of the best
ELSEWHERE = 3.0  # standard errors by which a rival must lie from the best


class Propagation(NamedTuple):
    """The receivers and the wave's speed, with the errors known of them before a source is fitted.

    `receiver_errors` are lengths, for position and clock together; `speed_error` is a share.
    """

    array: ReceiverArray
    speed: float
    receiver_errors: np.ndarray | float = 0.0
    speed_error: float = 0.0


class Fix(NamedTuple):
    """A source's azimuth [, elevation] in degrees, or its position [, velocity].

    It is `ambiguous` if another fits as well.

    `misfit` is the receivers' standard error that the residuals show, or NaN if there are none.
    `outliers` heard the source but were left out. `speed` is the wave's, if the stated one did not fit.
    """

    belief: Gaussian
    ambiguous: bool
    receivers: int
    misfit: float = np.nan
    outliers: tuple[int, ...] = ()
    speed: float | None = None


def direction_of(group: list[Tdoa], medium: Propagation, least_error: float = 0.0) -> Fix | None:
    """Find the direction of a far source from the middle of the array, or None if no plane wave fits.

    The wave's slowness along the array is linear in the delays. What it lacks of a unit vector lies
    across the array; receivers that have no z give no elevation, but allow for one.
    """
    array, heard = medium.array, _arrivals(group, medium)
    along, across = array.span(heard.receivers)
    if not len(along) or np.abs(along[:, :2]).max() < 1e-3:
        return None
    design = -(array.positions - array.centre) @ along.T
    wavefront = Wavefront(lambda slowness: slowness @ design.T, lambda at: _regression(at, design).mean[None])
    misfit = learn_misfit(heard, wavefront, array.aperture, shows_speed=False)
    used = misfit.arrivals
    free = _regression(used.widened(max(misfit.safe_error(), least_error)), design)
    speed_error = max(medium.speed_error, SPEED_ERROR * bool(misfit.error))
    part = free = free._replace(covariance=free.covariance + speed_error**2 * np.outer(free.mean, free.mean))
    size = float(np.linalg.norm(free.mean))
    if size > 1 or len(along) == 3:
        # Beyond the horizon the best direction is on it, but it is no surer for that.
        doubt = np.sqrt(free.mean @ free.covariance @ free.mean) / max(size, 1e-12)
        allowed = max(WORST_SPEED, _half_width(group, medium) / array.aperture) + ELSEWHERE * doubt
        if abs(size - 1) > allowed:
            return None
        # A wrong speed changes the slowness's length, and leaves its direction.
        stretched = free.covariance + (size - 1) ** 2 * np.outer(free.mean, free.mean)
        on_sphere = _on_sphere(Gaussian(free.mean, stretched))
        part = on_sphere if len(along) == 3 else Gaussian(on_sphere.mean, stretched)
    if not _is_near(misfit, group, medium):
        return None
    # The angles bend sharply near the array's own plane, so the errors are carried through whole.
    values, vectors = np.linalg.eigh(part.covariance)
    steps = (vectors * np.sqrt(np.maximum(values, 0))).T
    parts = np.vstack([part.mean, part.mean + steps, part.mean - steps])
    vectors = parts @ along
    if len(across):
        vectors += np.sqrt(np.maximum(1 - (parts**2).sum(axis=1), 0))[:, None] * across[-1]
    angles = Bearing("", np.zeros(3)).project(np.pad(vectors, ((0, 0), (0, 3 - array.dimensions))))
    angles = angles[:, : 2 if array.dimensions == 3 and len(along) > 1 else 1]
    swings = wrapped(angles[1:] - angles[0])
    return _fix(Gaussian(angles[0], swings.T @ swings / 2), bool(len(across)), heard, misfit, medium)


def position_of(group: list[Tdoa], medium: Propagation, least_error: float = 0.0) -> Fix | None:
    """Find the point whose path differences fit best, or None if the receivers are too few or none fits.

    With Doppler shifts, and a carrier, the velocity follows the position in the state.
    """
    array, heard = medium.array, _arrivals(group, medium)
    if (misfit := _spherical_misfit(heard, array)) is None or not _is_near(misfit, group, medium):
        return None
    if misfit.stretch is not None and abs(misfit.stretch - 1) > WORST_SPEED:
        return None
    used = misfit.arrivals.widened(max(misfit.safe_error(), least_error))
    speed_error = max(
        medium.speed_error, SPEED_ERROR * bool(misfit.error), WORST_SPEED * bool(misfit.stretch)
    )
    across = array.span(used.receivers)[1]
    # Receivers that are nearly in a plane leave a second optimum near the first one's mirror image.
    normal = across[-1] if len(across) else array.normal(used.receivers)
    level = (array.positions[used.receivers].mean(axis=0) - array.centre) @ normal / array.aperture
    mirror = np.eye(array.dimensions) - 2 * np.outer(normal, normal)
    starts = [misfit.source, mirror @ misfit.source + 2 * level * normal, *_starts(array, used)]
    axes = slice(array.dimensions)
    fits = [fit_wavefront(used, partial(_ranges, array), start, speed_error) for start in starts]
    fits = [Fit(found.mean[axes], found.covariance[axes, axes], found.chi_squared) for found in fits]
    flat = len(across) or array.dimensions == 3
    best, rivalled = _choice(fits, lambda point: bool(flat and point @ normal < level))
    if len(across) and best.mean @ normal < level:
        best = Fit(mirror @ best.mean + 2 * level * normal, mirror @ best.covariance @ mirror, 0)
    belief = Gaussian(array.centre + array.aperture * best.mean, array.aperture**2 * best.covariance)
    kept = [tdoa for tdoa in group if {tdoa.first, tdoa.second} <= set(used.receivers)]
    if all(tdoa.doppler_error and tdoa.frequency > 0 for tdoa in kept):
        belief = _with_velocity(belief, kept, medium)
    return _fix(belief, rivalled or bool(len(across)), heard, misfit, medium)


def speed_that_fits(group: list[Tdoa], medium: Propagation) -> float | None:
    """Return the wave's speed, if the delays fit a position at some speed other than the stated one."""
    misfit = _spherical_misfit(_arrivals(group, medium), medium.array)
    if misfit is None or misfit.stretch is None or misfit.stretch <= 0:
        return None
    # With the speed free, a few receivers will fit almost anything.
    if len(misfit.arrivals.receivers) < len(medium.array.positions):
        return None
    return medium.speed / misfit.stretch if _is_near(misfit, group, medium) else None


def _arrivals(group: list[Tdoa], medium: Propagation) -> Arrivals:
    errors = np.array([max(tdoa.delay_error, FINEST * tdoa.delay_width) for tdoa in group])
    heard = per_receiver(
        group, medium.speed * np.array([tdoa.delay for tdoa in group]), medium.speed * errors
    )
    stated = np.broadcast_to(medium.receiver_errors, len(medium.array.positions))
    return heard.widened(stated[heard.receivers])


def _half_width(group: list[Tdoa], medium: Propagation) -> float:
    return medium.speed * float(np.median([tdoa.delay_width for tdoa in group]))


def _is_near(misfit: Misfit, group: list[Tdoa], medium: Propagation) -> bool:
    return misfit.error < max(WORST_MISFIT * medium.array.aperture, _half_width(group, medium))


def _fix(belief: Gaussian, ambiguous: bool, heard: Arrivals, misfit: Misfit, medium: Propagation) -> Fix:
    used = misfit.arrivals.receivers
    outliers = tuple(np.setdiff1d(heard.receivers, used).tolist())
    speed = medium.speed / misfit.stretch if misfit.stretch else None
    return Fix(belief, ambiguous, len(used), misfit.error if misfit.spare else np.nan, outliers, speed)


def _ranges(array: ReceiverArray, scaled: np.ndarray) -> np.ndarray:
    """Return the ranges of points that are given in apertures from the array's middle."""
    return array.ranges(array.centre + array.aperture * scaled)


def _spherical_misfit(heard: Arrivals, array: ReceiverArray) -> Misfit | None:
    if len(heard.receivers) <= array.dimensions or len(array.span(heard.receivers)[1]) > 1:
        return None
    wavefront = Wavefront(partial(_ranges, array), partial(_starts, array))
    misfit = learn_misfit(heard, wavefront, array.aperture, shows_speed=True)
    if misfit.spare:
        return misfit
    # With no receiver to spare there is no residual, unless the hyperbolas do not cross at all.
    misses = _ranges(array, misfit.source)[heard.receivers] - heard.values
    noise = np.sqrt(np.diag(heard.covariance).max())
    return misfit if misses.std() < max(WORST_MISFIT * array.aperture, ELSEWHERE * noise) else None


def _regression(arrivals: Arrivals, design: np.ndarray) -> Gaussian:
    """Solve by generalised least squares, for a design with a row for each receiver of the array."""
    whiten = arrivals.whitener()
    inverse = np.linalg.pinv(whiten @ design[arrivals.receivers])
    return Gaussian(inverse @ whiten @ arrivals.values, inverse @ inverse.T)


def _on_sphere(free: Gaussian) -> Gaussian:
    """Condition the belief on the vector's having length 1."""
    root = np.linalg.cholesky(np.linalg.inv(free.covariance))

    def unit(vectors: np.ndarray) -> np.ndarray:
        return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)

    mean = unit(fit(lambda vectors: (unit(vectors) - free.mean) @ root, unit(free.mean)).mean)
    exact = 1e-12 * np.trace(free.covariance) * np.eye(1)
    return Gaussian(mean, update(free, np.zeros(1), mean[None], exact).belief.covariance)


def _starts(array: ReceiverArray, arrivals: Arrivals) -> np.ndarray:
    """Return both of Schau and Robinson's (1987) positions, and the middle, in apertures from the middle.

    Given the range r to the first receiver, the squared range equations are linear in the position.
    """
    first, others = arrivals.receivers[0], arrivals.receivers[1:]
    across = array.span(arrivals.receivers)[1]
    longer = (arrivals.values[1:] - arrivals.values[0]) / array.aperture
    offsets = (array.positions[others] - array.positions[first]) / array.aperture
    inverse = np.linalg.pinv(offsets, 1e-3)
    known = ((offsets**2).sum(axis=1) - longer**2) / 2
    base, slope = inverse @ known, -inverse @ longer
    ranges = list(np.abs(np.roots([slope @ slope - 1, 2 * base @ slope, base @ base]).real))
    if len(others) > array.dimensions - len(across):
        ranges.append(abs(np.linalg.lstsq(np.column_stack([offsets, longer]), known, rcond=None)[0][-1]))
    points = [base + r * slope for r in ranges]
    if len(across) or array.dimensions == 3:
        # Across a flat array the equations are weak, and the range gives the height.
        normal = across[-1] if len(across) else array.normal(arrivals.receivers)
        level = [point - (point @ normal) * normal for point in points]
        raised = [p + np.sqrt(max(r**2 - p @ p, 1e-4)) * normal for p, r in zip(level, ranges, strict=True)]
        points = raised if len(across) else points + raised
    origin = (array.positions[first] - array.centre) / array.aperture
    return np.array([*(origin + point for point in points), 0.01 + across.sum(axis=0) / 2])


def _choice(fits: list[Fit], is_below: Callable[[np.ndarray], bool]) -> tuple[Fit, bool]:
    """Choose the upper, and then the nearest, of the fits about as good as the best; tell if they differ."""
    least = min(found.chi_squared for found in fits)
    rivals = [found for found in fits if found.chi_squared <= least + RIVAL]
    best = min(rivals, key=lambda found: (is_below(found.mean), float(np.linalg.norm(found.mean))))
    precision = np.linalg.pinv(best.covariance)
    gaps = [(other.mean - best.mean) @ precision @ (other.mean - best.mean) for other in rivals]
    return best, bool(max(gaps) > ELSEWHERE**2)


def _with_velocity(place: Gaussian, group: list[Tdoa], medium: Propagation) -> Gaussian:
    """Add the velocity. Each shift is minus the rate of a path difference in wavelengths, and so linear."""
    array, wavelength = medium.array, medium.speed / np.array([tdoa.frequency for tdoa in group])
    errors = wavelength * np.array([max(h.doppler_error, FINEST * h.doppler_width) for h in group])
    rates = per_receiver(group, -wavelength * np.array([tdoa.doppler for tdoa in group]), errors)

    def velocity_at(point: np.ndarray) -> Gaussian:
        slopes = (
            linearised(lambda at: array.ranges(point + array.aperture * at), 0 * point)[1] / array.aperture
        )
        mean, covariance = _regression(rates, slopes)
        misses = rates.whitener() @ (slopes[rates.receivers] @ mean - rates.values)
        return Gaussian(mean, covariance * variance_factor(misses @ misses, len(misses) - len(mean)))

    velocity = velocity_at(place.mean)
    # An error in the position turns the lines of sight, and so carries over to the velocity.
    steps = 1e-4 * array.aperture * np.eye(len(place.mean))
    sensitivity = np.array([velocity_at(place.mean + step).mean - velocity.mean for step in steps]).T
    both = np.vstack([np.eye(len(steps)), sensitivity / steps[0, 0]])
    covariance = both @ place.covariance @ both.T + linalg.block_diag(
        0 * place.covariance, velocity.covariance
    )
    return Gaussian(np.append(place.mean, velocity.mean), covariance)
