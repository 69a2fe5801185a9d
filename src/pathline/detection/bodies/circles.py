"""Round bodies, found by their rims. They come apart however closely they are packed, and may be hollow.

Each edge pixel votes for the centres that it faces (a Hough transform). Around each peak of the votes, a
circle is fitted to the steepest place on each of some rays. Its support is the share of the rays that agree.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pathline.compiled import lean_inner, lean_kernel
from pathline.detection.bodies.bandpass import NO_BLUR
from pathline.detection.bodies.rays import cast_rays
from pathline.detection.bodies.segmentation import Candidates, Filtered, shift_and_error
from pathline.detection.regions import Moments
from pathline.imaging.filters import blur

SMALLEST = 2.6  # radius, in scales
USUAL = 5.0  # radius, in scales
LARGEST = 9.0  # radius, in scales
BANDS = 3  # of radii, which vote apart: in a packing, the votes of the others draw a peak off centre
BAND = (LARGEST / SMALLEST) ** (1 / BANDS)
LEAST_RADIUS = 2.3  # binned pixels; anything smaller looks round
LEAST_SLOPE = 1.5  # times the noise of the sharp picture, which is three standard deviations of a slope
VOTE_BLUR = 1.0  # pixels
LEAST_VOTES = 0.15  # of a whole rim's, which is less than close packing leaves
RAYS = 24
STEP = 0.5  # pixels between the samples of a ray
REACH = 3  # steps either side of the last circle, within which the rim is sought
ROUNDS = 9  # of fitting, at most
SETTLED = 0.05  # pixels
FACING = 0.8  # the least cosine between a rim's slope and its ray
TOLERANCE = 0.35  # pixels by which a rim may miss the circle
ROUNDNESS = 0.04  # the share of the radius that is added to that
NO_SUPPORT = 0.2  # at which a fit is given up
LEAST_SUPPORT = 0.33  # from which a circle is worth judging
TWO_SIDED = 0.55  # the mean of exp(2i angle) over a rim from which it is rather the two sides of a band
PLAIN = 0.7  # the support of a circle that is beyond doubt
CLOSURE = 0.8  # of a whole rim, so that one of which neighbours hide half still passes for closed
EDGE_WIDTH = 2.5  # a step's height over its steepest slope, for each pixel of blur
LEAST_INSIDE = 0.45  # of the rim must be in the frame, for a circle to be fitted
WHOLE = 0.7  # of the rim must be in the frame, for a circle to count as uncut
OVERLAP = 0.6  # of the sum of their radii: circles that are nearer are rivals


class _Circles(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    radius: np.ndarray
    support: np.ndarray
    slope: np.ndarray  # the geometric mean on the rim, which one steep side does not raise much
    inside: np.ndarray  # the share of the rim that is in the frame

    def take(self, rows: np.ndarray) -> "_Circles":
        return _Circles._make(column[rows] for column in self)


class _Rim(NamedTuple):
    """Sums over the rays that agree with a circle, each by how well it does."""

    support: float
    inside: int  # the rays that stay in the frame, whether they agree or not
    log_slope: float
    miss: float
    towards: complex  # the misses as vectors
    sides: complex  # exp(2i angle)


@lean_kernel
def _slopes(picture: np.ndarray, slopes: np.ndarray) -> None:
    """Central differences, as x + iy; 0 at the border."""
    for j in range(1, picture.shape[0] - 1):
        for i in range(1, picture.shape[1] - 1):
            slopes[j, i] = (
                complex(picture[j, i + 1] - picture[j, i - 1], picture[j + 1, i] - picture[j - 1, i]) * 0.5
            )


@lean_kernel
def _vote(slopes: np.ndarray, least: float, radii: np.ndarray, votes: np.ndarray) -> None:
    """Cast votes for centres, apart for each band between two `radii`.

    Only the pixels that are steepest across their edge vote.
    """
    bands, height, width = votes.shape
    for j in range(1, height - 1):
        for i in range(1, width - 1):
            u, v = slopes[j, i].real, slopes[j, i].imag
            if u * u + v * v <= least * least:
                continue
            slope = np.sqrt(u * u + v * v)
            u, v = u / slope, v / slope
            di, dj = int(u + 1.5) - 1, int(v + 1.5) - 1
            ahead, behind = slopes[j + dj, i + di], slopes[j - dj, i - di]
            if max(ahead.real * u + ahead.imag * v, behind.real * u + behind.imag * v) > slope:
                continue
            for band in range(bands):
                radius = radii[band]
                while radius <= radii[band + 1]:
                    x, y = i + radius * u + 0.5, j + radius * v + 0.5
                    if 0 <= x < width and 0 <= y < height:
                        votes[band, int(y), int(x)] += 1 / radius
                    radius += 1


@lean_inner
def _fall(slopes: np.ndarray, centre: complex, radius: float, ray: complex) -> float:
    """Give the slope down along a ray; 0 where the picture does not fall, and -1 outside the frame."""
    x, y = centre.real + radius * ray.real, centre.imag + radius * ray.imag
    if not (1 <= x < slopes.shape[1] - 2 and 1 <= y < slopes.shape[0] - 2):
        return -1.0
    i, j = np.uint64(x), np.uint64(y)
    right, down, u, v = x - i, y - j, 0.0, 0.0
    for dj in range(2):
        for di in range(2):
            weight, slope = (
                (right if di else 1 - right) * (down if dj else 1 - down),
                slopes[j + np.uint64(dj), i + np.uint64(di)],
            )
            u, v = u + weight * slope.real, v + weight * slope.imag
    fall = -(u * ray.real + v * ray.imag)
    return fall if fall * abs(fall) > FACING**2 * (u * u + v * v) else 0.0


@lean_inner
def _rim(
    slopes: np.ndarray, least: float, rays: np.ndarray, centre: complex, radius: float, tolerance: float
) -> _Rim:
    support, inside, log_slope, misses, towards, sides = 0.0, 0, 0.0, 0.0, 0j, 0j
    for ray in rays:
        before, here, best, miss = 0.0, 0.0, least, np.inf
        for step in range(-REACH, REACH + 1):
            after = _fall(slopes, centre, radius + step * STEP, ray)
            if step > 1 - REACH and here > best and here > before and here >= after >= 0:
                best, miss = here, STEP * (step - 1 + (after - before) / (4 * here - 2 * before - 2 * after))
            before, here = here, after
        inside += here >= 0 or miss < np.inf
        if miss < np.inf:
            weight = 1 / (1 + (miss / tolerance) ** 4)
            support, log_slope, misses = (
                support + weight,
                log_slope + weight * np.log(best),
                misses + weight * miss,
            )
            towards, sides = towards + weight * miss * ray, sides + weight * ray * ray
    return _Rim(support, inside, log_slope, misses, towards, sides)


@lean_kernel
def _fit(slopes: np.ndarray, least: float, rays: np.ndarray, taken: np.ndarray, circles: _Circles) -> None:
    """Fit circles to first guesses, the best first. Skip a guess in the middle of a plain circle."""
    for k in range(len(circles.x)):
        if taken[int(circles.y[k]), int(circles.x[k])]:
            continue
        centre, radius, most = complex(circles.x[k], circles.y[k]), circles.radius[k], 0.0
        for step in range(int(circles.radius[k] * (BAND - 1) / STEP) + 2):
            trial, total = circles.radius[k] + step * STEP, 0.0
            for ray in range(step % 2, RAYS, 2):
                total += np.sqrt(max(_fall(slopes, centre, trial, rays[ray]), 0.0))
            if total > most:
                radius, most = trial, total
        for attempt in range(ROUNDS):
            rim = _rim(
                slopes, least, rays, centre, radius, (TOLERANCE + ROUNDNESS * radius) * (1 if attempt else 2)
            )
            if rim.support <= NO_SUPPORT * rim.inside:
                break
            centre, radius = centre + rim.towards * (1.7 / rim.support), radius + 0.9 * rim.miss / rim.support
            if attempt and abs(rim.towards) + abs(rim.miss) < SETTLED * rim.support:
                break
        circles.x[k], circles.y[k], circles.radius[k], circles.inside[k] = (
            centre.real,
            centre.imag,
            radius,
            rim.inside / RAYS,
        )
        circles.support[k] = rim.support / max(rim.inside, 1) * (abs(rim.sides) < TWO_SIDED * rim.support)
        circles.slope[k], half = np.exp(rim.log_slope / max(rim.support, 1e-9)), 0.6 * radius
        if circles.support[k] > PLAIN:
            for j in range(
                max(int(centre.imag - half + 1), 0), min(int(centre.imag + half + 1), taken.shape[0])
            ):
                for i in range(
                    max(int(centre.real - half + 1), 0), min(int(centre.real + half + 1), taken.shape[1])
                ):
                    taken[j, i] = True


def _guesses(votes: np.ndarray, radii: np.ndarray) -> tuple[_Circles, np.ndarray]:
    """At the peaks of the votes, with each band's least radius; and their share of a whole rim's votes.

    A whole rim leaves 2 pi in each pixel of radius, blurred along its rays.
    """
    votes = blur(votes, (NO_BLUR, VOTE_BLUR, VOTE_BLUR), "level", VOTE_BLUR / (2 * np.pi) ** 0.5)
    at, width = np.flatnonzero(votes > LEAST_VOTES), votes.shape[2]
    for step in (1, -1, width, -width, width + 1, width - 1, 1 - width, -1 - width):
        at = at[votes.take(at) >= votes.take(at + step, mode="clip")]
    at = at[np.argsort(-votes.take(at), kind="stable")]
    band, y, x = np.unravel_index(at, votes.shape)
    return _Circles(x.astype(float), y.astype(float), radii[band], *np.zeros((3, len(at)))), votes.take(at)


def _unrivalled(circles: _Circles) -> _Circles:
    """Keep, of circles that overlap much, the one with the most edge on its rim."""
    places, merit = np.column_stack([circles.x, circles.y]), circles.support**3 * circles.radius**0.5
    one, other = (
        KDTree(places).query_pairs(2 * OVERLAP * circles.radius.max(initial=0), output_type="ndarray").T
    )
    near = np.hypot(*(places[one] - places[other]).T) < OVERLAP * (
        circles.radius[one] + circles.radius[other]
    )
    beaten = np.where(merit[one] < merit[other], one, other)[near]
    return circles.take(np.setdiff1d(np.arange(len(merit)), beaten))


def fitted_circles(picture: np.ndarray, scale: float, least_slope: float) -> _Circles:
    """Find the rims within which a picture (y, x) is brighter than just outside."""
    radii = np.geomspace(max(SMALLEST * scale, LEAST_RADIUS), LARGEST * scale, BANDS + 1)
    slopes, votes = np.zeros(picture.shape, np.complex64), np.zeros((BANDS, *picture.shape), np.float32)
    _slopes(np.ascontiguousarray(picture), slopes)
    _vote(slopes, float(least_slope), radii, votes)
    (circles, share), rays = _guesses(votes, radii), np.exp(2j * np.pi * np.arange(RAYS) / RAYS)
    _fit(slopes, float(least_slope), rays, np.zeros(picture.shape, bool), circles)
    kept = (
        (circles.support > LEAST_SUPPORT) & (circles.inside > LEAST_INSIDE) & (circles.radius > LEAST_RADIUS)
    )
    kept &= share * circles.support > LEAST_VOTES * PLAIN  # few votes need a plain rim
    return _unrivalled(circles.take(kept))


def circles_in(
    frame: Filtered, binning: tuple[int, ...], polarity: int, scale: float, least: float
) -> Candidates:
    """Find the candidates of one polarity in a frame of one plane. `scale` is in binned pixels.

    A candidate's peak is its contrast, of which `least` is wanted.
    """
    edge = EDGE_WIDTH * np.hypot(scale / 2, 0.7)
    circles = fitted_circles(
        frame.sharp[0], scale, max(LEAST_SLOPE * frame.sharp_noise / scale, least / edge / 2)
    )
    contrast, spread, zero = circles.slope * edge, circles.radius**2 / 4, np.zeros(len(circles.x))
    moments = Moments(np.pi * circles.radius**2, circles.x, circles.y, zero, spread, spread, zero, contrast)
    shift, error = shift_and_error(cast_rays(frame.sharp, frame.usual, moments), moments, contrast, frame)
    closure = CLOSURE * circles.support
    return Candidates(
        moments.unbinned(binning),
        np.full(len(zero), polarity),
        contrast,
        contrast,
        closure,
        closure,
        shift * binning[2],
        error * binning[2],
        circles.inside < WHOLE,
    )
