"""Round bodies, found by their rims. They come apart however closely they are packed, and may be hollow.

Each edge pixel votes for the centres that it faces (a Hough transform). Around each peak of the votes, a
circle is fitted to the steepest place on each of some rays. Its support is the share of the rays that agree.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pathline.compiled import lean_inner, lean_kernel
from pathline.detection.bodies.rays import between, cast_rays
from pathline.detection.bodies.segmentation import Candidates, Filtered, shift_and_error
from pathline.detection.regions import Moments
from pathline.imaging.filters import blur

SMALLEST, USUAL, LARGEST = 2.6, 5.0, 9.0  # radii, in scales
LEAST_RADIUS = 2.3  # binned pixels; anything smaller looks round
LEAST_SLOPE = 1.5  # times the noise of the sharp picture, which is three standard deviations of a slope
VOTE_BLUR, LEAST_VOTES = 1.0, 0.15  # in pixels; and of a whole rim's, which is less than close packing leaves
RAYS, STEP, REACH, ROUNDS = 24, 0.5, 3, 9  # a rim is sought so many steps either side of the last circle
SETTLED = 0.04  # pixels
FACING = 0.8  # the least cosine between a rim's slope and its ray
TOLERANCE, ROUNDNESS = 0.35, 0.04  # by so many pixels, and so much of the radius, a rim may miss the circle
NO_SUPPORT, LEAST_SUPPORT = 0.2, 0.33  # at which a fit is given up; and what is worth judging
TWO_SIDED = 0.55  # the mean of exp(2i angle) over a rim from which it is rather the two sides of a band
CLOSURE = 0.8  # of a whole rim, so that one of which neighbours hide half still passes for closed
EDGE_WIDTH = 2.5  # a step's height over its steepest slope, for each pixel of blur
LEAST_INSIDE, WHOLE = 0.45, 0.7  # shares of the rim in the frame: to be fitted, and to count as uncut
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


class _Limits(NamedTuple):
    smallest: float
    largest: float
    slope: float


@lean_kernel
def _vote(across: np.ndarray, down: np.ndarray, limits: _Limits, votes: np.ndarray) -> None:
    height, width = votes.shape
    for j in range(1, height - 1):
        for i in range(1, width - 1):
            square = across[j, i] ** 2 + down[j, i] ** 2
            if square <= limits.slope**2:
                continue
            u, v = across[j, i] / np.sqrt(square), down[j, i] / np.sqrt(square)
            di, dj, steepest = int(u + 1.5) - 1, int(v + 1.5) - 1, True
            for side in (-1, 1):
                beside = across[j + side * dj, i + side * di] * u + down[j + side * dj, i + side * di] * v
                steepest &= beside * abs(beside) <= square
            radius = limits.smallest if steepest else np.inf
            while radius <= limits.largest:
                x, y = i + radius * u + 0.5, j + radius * v + 0.5
                if 0 <= x < width and 0 <= y < height:
                    votes[int(y), int(x)] += 1 / radius
                radius += 1


@lean_inner
def _fall(across: np.ndarray, down: np.ndarray, x: float, y: float, cos: float, sin: float) -> float:
    """The slope down along a ray, where the picture falls that way; else 0, and -1 outside the frame."""
    if not (0 <= x <= across.shape[1] - 1 and 0 <= y <= across.shape[0] - 1):
        return -1.0
    u, v = between(across, x, y), between(down, x, y)
    fall = -(u * cos + v * sin)
    return fall if fall * abs(fall) > FACING**2 * (u * u + v * v) else 0.0


@lean_kernel
def _fit(across: np.ndarray, down: np.ndarray, limits: _Limits, turn: np.ndarray, circles: _Circles) -> None:
    for k in range(len(circles.x)):
        x, y, radius, most = circles.x[k], circles.y[k], limits.smallest, 0.0
        for step in range(int((limits.largest - limits.smallest) / STEP) + 1):
            trial, total = limits.smallest + step * STEP, 0.0
            for ray in range(step % 2, RAYS, 2):
                cos, sin = turn[ray, 0], turn[ray, 1]
                total += np.sqrt(max(_fall(across, down, x + trial * cos, y + trial * sin, cos, sin), 0.0))
            if total > most:
                radius, most = trial, total
        support, slope, inside, sides = 0.0, 0.0, 0, 0j
        for attempt in range(ROUNDS):
            tolerance = (TOLERANCE + ROUNDNESS * radius) * (2.0 if attempt == 0 else 1.0)
            support, slope, inside, sides, dx, dy, grow = 0.0, 0.0, 0, 0j, 0.0, 0.0, 0.0
            for ray in range(RAYS):
                cos, sin = turn[ray, 0], turn[ray, 1]
                before, here, best, miss = 0.0, 0.0, limits.slope, np.inf
                for step in range(-REACH, REACH + 1):
                    out = radius + step * STEP
                    after = _fall(across, down, x + out * cos, y + out * sin, cos, sin)
                    if step > 1 - REACH and here > best and here > before and here >= after >= 0:
                        best = here
                        miss = STEP * (step - 1 + (after - before) / (4 * here - 2 * before - 2 * after))
                    before, here = here, after
                inside += here >= 0 or miss < np.inf
                if miss < np.inf:
                    weight = 1 / (1 + (miss / tolerance) ** 4)
                    support, slope = support + weight, slope + weight * np.log(best)
                    sides, grow = (
                        sides + weight * complex(cos * cos - sin * sin, 2 * cos * sin),
                        grow + weight * miss,
                    )
                    dx, dy = dx + weight * miss * cos, dy + weight * miss * sin
            if support <= NO_SUPPORT * inside:
                break
            x, y, radius = x + 1.5 * dx / support, y + 1.5 * dy / support, radius + 0.8 * grow / support
            if attempt and abs(dx) + abs(dy) + abs(grow) < SETTLED * support:
                break
        circles.x[k], circles.y[k], circles.radius[k], circles.inside[k] = x, y, radius, inside / RAYS
        circles.support[k] = support / max(inside, 1) * (abs(sides) < TWO_SIDED * support)
        circles.slope[k] = np.exp(slope / max(support, 1e-9))


def _peaks(votes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns. A whole rim leaves 2 pi in each pixel of radius, blurred along its rays."""
    votes = np.pad(blur(votes[None], (0.1, VOTE_BLUR, VOTE_BLUR), "level")[0], 1)
    j, i = np.nonzero(votes > LEAST_VOTES * (2 * np.pi) ** 0.5 / VOTE_BLUR)
    for dj, di in np.delete(np.mgrid[-1:2, -1:2].reshape(2, -1).T, 4, axis=0):
        kept = votes[j, i] >= votes[j + dj, i + di]
        j, i = j[kept], i[kept]
    return j - 1, i - 1


def _unrivalled(circles: _Circles) -> _Circles:
    """Of circles that overlap much, the one with the most edge on its rim."""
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
    """The rims within which a picture (y, x) is brighter than just outside."""
    limits = _Limits(max(SMALLEST * scale, LEAST_RADIUS), LARGEST * scale, float(least_slope))
    down, across = np.gradient(picture)
    _vote(across, down, limits, votes := np.zeros_like(picture))
    y, x = np.array(_peaks(votes), float)
    circles, turn = _Circles(x, y, *np.zeros((4, len(x)))), 2 * np.pi * np.arange(RAYS) / RAYS
    _fit(across, down, limits, np.column_stack([np.cos(turn), np.sin(turn)]), circles)
    kept = (
        (circles.support > LEAST_SUPPORT) & (circles.inside > LEAST_INSIDE) & (circles.radius > LEAST_RADIUS)
    )
    return _unrivalled(circles.take(kept))


def circles_in(
    frame: Filtered, binning: tuple[int, ...], polarity: int, scale: float, least: float
) -> Candidates:
    """The candidates of one polarity in a frame of one plane. `scale` is in binned pixels.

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
