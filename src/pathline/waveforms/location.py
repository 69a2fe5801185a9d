"""One source's direction, or its position and velocity, from its delays and Doppler shifts."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pathline.kalman.gaussian import Gaussian, update
from pathline.kalman.least_squares import Fit, fit, linearised, variance_factor
from pathline.sensors.bearing import Bearing, wrapped
from pathline.waveforms.geometry import ReceiverArray
from pathline.waveforms.grouping import Tdoa, covariance_of, differences

# No delay is trusted beyond this share of its peak's width; noiseless input would divide by zero.
FINEST = 1e-6
# A fit is refused if it misses by this many standard errors and, as echoes do not, by a peak's half-width.
WORST_MISS = 5.0
# A second position is a rival if its chi-squared is within this of the best.
RIVAL = 4.0


class Fix(NamedTuple):
    """Azimuth [, elevation] in degrees, or position [, velocity]; `ambiguous` if another fits as well."""

    belief: Gaussian
    ambiguous: bool
    receivers: int


class RangeDifferences:
    """A source's differences of path length, and their rates."""

    def __init__(self, group: list[Tdoa], array: ReceiverArray, speed: float) -> None:
        self.signs = differences(group, len(array.positions))
        self.members = np.flatnonzero(self.signs.any(axis=0))
        self.lengths = speed * np.array([tdoa.delay for tdoa in group])
        self.widths = speed * np.array([tdoa.delay_width for tdoa in group])
        self.errors = np.maximum(speed * np.array([h.delay_error for h in group]), FINEST * self.widths)
        self.whiten = _whitener(group, self.errors)

    def agree(self, lengths: np.ndarray) -> bool:
        return bool(
            (np.abs(lengths - self.lengths) < np.maximum(WORST_MISS * self.errors, self.widths)).all()
        )


def direction_of(group: list[Tdoa], array: ReceiverArray, speed: float) -> Fix | None:
    """The direction of a far source from the middle of the array, or None if no plane wave fits.

    The wave's slowness along the array is linear in the delays. What it lacks of a unit vector lies
    across the array; receivers that have no z give no elevation, but allow for one.
    """
    paths = RangeDifferences(group, array, speed)
    along, across = array.span(paths.members)
    if not len(along) or np.abs(along[:, :2]).max() < 1e-3:
        return None
    design = -paths.signs @ array.positions @ along.T
    part = _regression(paths.whiten @ design, paths.whiten @ paths.lengths)
    size = np.linalg.norm(part.mean)
    if size > 1 or len(along) == 3:
        on_sphere = _on_sphere(part)
        # Beyond the horizon the best direction is on it, but it is no surer for that.
        part = on_sphere if len(along) == 3 else Gaussian(on_sphere.mean, part.covariance)
    if not paths.agree(design @ part.mean):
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
    return Fix(Gaussian(angles[0], swings.T @ swings / 2), bool(len(across)), len(paths.members))


def position_of(group: list[Tdoa], array: ReceiverArray, speed: float) -> Fix | None:
    """The point whose path differences fit best, or None if the receivers are too few or none fits.

    With Doppler shifts, and a carrier, the velocity follows the position in the state.
    """
    paths = RangeDifferences(group, array, speed)
    across = array.span(paths.members)[1]
    if len(paths.members) <= array.dimensions or len(across) > 1:
        return None
    scale = array.aperture

    def lengths(scaled: np.ndarray) -> np.ndarray:
        return array.ranges(array.centre + scale * scaled) @ paths.signs.T

    starts = (_starts(paths, array, across) - array.centre) / scale
    fits = [fit(lambda at: (lengths(at) - paths.lengths) @ paths.whiten.T, start) for start in starts]
    spare = len(group) - array.dimensions
    best, rivalled = _choice(fits, spare)
    if len(across) and best.mean @ across[-1] < 0:
        mirror = np.eye(array.dimensions) - 2 * np.outer(across[-1], across[-1])
        best = Fit(mirror @ best.mean, mirror @ best.covariance @ mirror, best.chi_squared)
    if not paths.agree(lengths(best.mean)):
        return None
    covariance = best.covariance * scale**2 * variance_factor(best.chi_squared, spare)
    belief = Gaussian(array.centre + scale * best.mean, covariance)
    if all(tdoa.doppler_error and tdoa.frequency > 0 for tdoa in group):
        belief = _with_velocity(belief, group, array, paths, speed)
    return Fix(belief, rivalled or bool(len(across)), len(paths.members))


def _whitener(group: list[Tdoa], errors: np.ndarray) -> np.ndarray:
    return linalg.solve_triangular(
        np.linalg.cholesky(covariance_of(group, errors)), np.eye(len(group)), lower=True
    )


def _regression(design: np.ndarray, values: np.ndarray) -> Gaussian:
    inverse = np.linalg.pinv(design)
    mean = inverse @ values
    misfit = float(((design @ mean - values) ** 2).sum())
    return Gaussian(mean, inverse @ inverse.T * variance_factor(misfit, len(values) - len(mean)))


def _on_sphere(free: Gaussian) -> Gaussian:
    """The belief given that the vector has length 1: an iterated update with an exact measurement."""
    belief = free
    for _ in range(5):
        unit = belief.mean / max(np.linalg.norm(belief.mean), 1e-12)
        exact = 1e-12 * np.trace(free.covariance) * np.eye(1)
        belief = update(free, np.array([1 - unit @ free.mean]), unit[None], exact).belief
    return belief


def _starts(paths: RangeDifferences, array: ReceiverArray, across: np.ndarray) -> np.ndarray:
    """Closed-form positions (Schau and Robinson 1987; both roots), and the middle of the receivers.

    Given the range r to the first receiver, the squared range equations are linear in the position.
    """
    first, others = paths.members[0], paths.members[1:]
    longer = np.linalg.lstsq(paths.signs[:, others], paths.lengths, rcond=None)[0]
    offsets = array.positions[others] - array.positions[first]
    inverse = np.linalg.pinv(offsets, 1e-3)
    known = ((offsets**2).sum(axis=1) - longer**2) / 2
    base, slope = inverse @ known, -inverse @ longer
    ranges = list(np.abs(np.roots([slope @ slope - 1, 2 * base @ slope, base @ base]).real))
    if len(others) > array.dimensions - len(across):
        ranges.append(abs(np.linalg.lstsq(np.column_stack([offsets, longer]), known, rcond=None)[0][-1]))
    points = [base + r * slope for r in ranges]
    if len(across):
        least = (0.01 * array.aperture) ** 2
        points = [
            p + np.sqrt(max(r**2 - p @ p, least)) * across[-1] for p, r in zip(points, ranges, strict=True)
        ]
    middle = array.centre + array.aperture * (0.01 + across.sum(axis=0) / 2)
    return np.array([*(array.positions[first] + point for point in points), middle])


def _choice(fits: list[Fit], spare: int) -> tuple[Fit, bool]:
    """Of the fits that are about as good as the best, the nearest; and whether another lies elsewhere."""
    least = min(found.chi_squared for found in fits)
    rivals = [found for found in fits if found.chi_squared <= least + RIVAL * variance_factor(least, spare)]
    best = min(rivals, key=lambda found: float(np.linalg.norm(found.mean)))
    precision = np.linalg.pinv(best.covariance)
    gaps = [(other.mean - best.mean) @ precision @ (other.mean - best.mean) for other in rivals]
    return best, bool(max(gaps) > WORST_MISS**2)


def _with_velocity(
    place: Gaussian, group: list[Tdoa], array: ReceiverArray, paths: RangeDifferences, speed: float
) -> Gaussian:
    """Each shift is minus the rate of a path difference, in wavelengths: linear in the velocity."""
    wavelength = speed / np.array([tdoa.frequency for tdoa in group])
    errors = wavelength * np.array([max(h.doppler_error, FINEST * h.doppler_width) for h in group])
    whiten = _whitener(group, errors)
    rates = whiten @ (-wavelength * np.array([tdoa.doppler for tdoa in group]))

    def velocity_at(point: np.ndarray) -> Gaussian:
        slopes = linearised(lambda at: array.ranges(point + array.aperture * at), 0 * point)[1]
        return _regression(whiten @ paths.signs @ slopes / array.aperture, rates)

    velocity = velocity_at(place.mean)
    # An error in the position turns the lines of sight, and so carries over to the velocity.
    step = 1e-4 * array.aperture
    sensitivity = np.array(
        [velocity_at(place.mean + s).mean - velocity.mean for s in step * np.eye(len(place.mean))]
    ).T
    both = np.vstack([np.eye(len(sensitivity)), sensitivity / step])
    covariance = both @ place.covariance @ both.T + linalg.block_diag(
        0 * place.covariance, velocity.covariance
    )
    return Gaussian(np.append(place.mean, velocity.mean), covariance)
