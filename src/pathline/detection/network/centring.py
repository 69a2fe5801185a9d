"""An object's centre to a fraction of a pixel, from the picture itself.

Most objects look much the same when they are turned half way round their centre c: I(c + d) = I(c - d).
Gauss-Newton steps find the c that makes this most nearly so, with the network's centre as the prior. A false
shift is taken to mimic as much mismatch as is left, so a lopsided object keeps the network's centre.
"""

from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_inner, lean_kernel

MARGIN = 1.5  # pixels around an object's ellipse that are compared too
FURTHEST = 5.0  # standard errors of the network's centre; a symmetry beyond that is something else's
MOST_STEPS = 9  # samples along each half axis
ROUNDS = 8
DAMPING = 0.8  # of each step, since central differences understate a sharp edge's slope
LONGEST_STEP = 0.5  # pixels
SETTLED = 0.025  # pixels of a step, after which about a fifth of that is left to go
TINY = 1e-20
LUCK = 1.5  # standard deviations by which the noise's own mismatch may exceed its mean
LEAST_VARIANCE = 0.012**2  # pixels squared; interpolation is no more exact


class Centres(NamedTuple):
    """The ellipses, and the estimates that are improved in place. Places are x + iy."""

    place: np.ndarray
    variance: np.ndarray  # (objects, 2): along the long axis, and across it
    half_axes: np.ndarray  # likewise
    direction: np.ndarray  # of the long axis, as a unit number


@lean_inner
def _sample(picture: np.ndarray, place: complex) -> tuple[float, complex, float]:
    """Interpolate the picture and its slope. Also gives the share of its variance that noise keeps there."""
    i, j = int(place.real), int(place.imag)
    right, down, value, slope, kept = place.real - i, place.imag - j, 0.0, 0j, 0.0
    for y in range(j, j + 2):
        for x in range(i, i + 2):
            weight = (right if x > i else 1 - right) * (down if y > j else 1 - down)
            rise = complex(picture[y, x + 1] - picture[y, x - 1], picture[y + 1, x] - picture[y - 1, x])
            value, slope, kept = value + weight * picture[y, x], slope + weight / 2 * rise, kept + weight**2
    return value, slope, kept


@lean_inner
def _within(picture: np.ndarray, place: complex) -> bool:
    return 1 <= place.real < picture.shape[1] - 2 and 1 <= place.imag < picture.shape[0] - 2


class _Sums(NamedTuple):
    """Sums over pairs of opposite places. A complex one is the long axis's plus i times the short's."""

    pull: complex  # the mismatch times its slope
    steepness: complex  # that slope squared
    information: complex  # the same without the noise's part
    squares: float  # of the mismatch
    chance: float  # what unit noise would give of those


@lean_inner
def _sums(picture: np.ndarray, centres: Centres, k: int, place: complex) -> _Sums:
    long, short = centres.half_axes[k, 0] + MARGIN, centres.half_axes[k, 1] + MARGIN
    along, across = min(int(long + 0.5), MOST_STEPS), min(int(short + 0.5), MOST_STEPS)
    pull, steepness, information, squares, chance, direction = 0j, 0j, 0j, 0.0, 0.0, centres.direction[k]
    for u in range(-along, along):
        for v in range(across):
            a, b = (u + 0.5) / along, (v + 0.5) / across
            way = complex(a * long, b * short) * direction
            if a * a + b * b <= 1.1 and _within(picture, place + way) and _within(picture, place - way):
                one, rising, kept = _sample(picture, place + way)
                other, falling, also = _sample(picture, place - way)
                rising, falling = rising * direction.conjugate(), falling * direction.conjugate()
                slope = rising - falling
                pull += (one - other) * slope
                steepness += complex(slope.real**2, slope.imag**2)
                # The product of the two sides' slopes, unlike a square, holds none of the noise.
                information -= 4 * complex(rising.real * falling.real, rising.imag * falling.imag)
                squares, chance = squares + (one - other) ** 2, chance + kept + also
    return _Sums(pull, steepness, information, squares, chance)


@lean_kernel
def refine_centres(picture: np.ndarray, noise: float, centres: Centres) -> None:
    """Combine each centre with what the picture's symmetry says."""
    for k in range(len(centres.place)):
        moved, sums = 0j, _sums(picture, centres, k, centres.place[k])
        for _ in range(ROUNDS):
            step = complex(
                sums.pull.real / (sums.steepness.real + TINY), sums.pull.imag / (sums.steepness.imag + TINY)
            )
            moved -= step * min(DAMPING, LONGEST_STEP / (abs(step) + TINY))
            sums = _sums(picture, centres, k, centres.place[k] + moved * centres.direction[k])
            if abs(step) < SETTLED:
                break
        lopsided = max(sums.squares - noise**2 * (sums.chance + LUCK * np.sqrt(2 * sums.chance)), 0.0)
        variance = 2 * noise**2 + lopsided + TINY
        first, second = centres.variance[k, 0], centres.variance[k, 1]
        along, across = max(sums.information.real, 0.0) / variance, max(sums.information.imag, 0.0) / variance
        moved = complex(moved.real * along / (along + 1 / first), moved.imag * across / (across + 1 / second))
        near = abs(moved) < centres.half_axes[k, 1] / 2
        if near or moved.real**2 / first + moved.imag**2 / second < FURTHEST**2:
            centres.place[k] += moved * centres.direction[k]
            centres.variance[k, 0] = 1 / (along + 1 / first) + LEAST_VARIANCE
            centres.variance[k, 1] = 1 / (across + 1 / second) + LEAST_VARIANCE
