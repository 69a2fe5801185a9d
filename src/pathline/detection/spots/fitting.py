"""Fits a few spots together to the pixels around them, by Levenberg and Marquardt's method.

The cost is chi-squared plus Student-t priors. Their heavy tails hold an ordinary spot to the learned width,
which is what lets close pairs be told apart, and let go of one that is plainly different.
Unknown 0 is a local offset of the background; each spot's flux, scale and position follow.
This is a compiled copy of what SciPy's `least_squares` does, kept for speed and tested against it.
"""

from typing import NamedTuple

import numpy as np

from pathline import lanes
from pathline.compiled import inner, lean_inner
from pathline.detection.spots.model import (
    NARROWEST,
    WIDEST,
    Index,
    Spot,
    SpotPrior,
    fill_profiles,
    seen_width,
)
from pathline.detection.spots.window import Window, axis_profiles, padded_count, pixel_count

BY_FLUX, BY_SCALE, BY_POSITION = range(3)  # where each spot's unknowns start, within its own
LEAST_WIDTH = 0.25  # pixels; a narrower spot is all in one pixel, and its position cannot be told
TAILS = 3.0  # the priors' degrees of freedom
MOST_GROWTH = 4.0  # the factor by which one step may change the flux
MOST_WIDENING = 0.4  # by which one step may change the scale
MOST_STEPS = 20
TOLERANCE = 0.4  # the fall in chi-squared at which a step is the last
TOLERANCE_ALONE = 4.0  # for a lone spot that keeps its width, which is nearly a linear problem
SLIGHT_WIDENING = 0.02  # a step in the scale below this keeps the width


class Cost(NamedTuple):
    """A fit's cost, how far it fell, and the part of chi-squared that noise does not explain."""

    total: float
    fall: float
    unexplained: float


@lean_inner
def _add_spot(prior: SpotPrior, flux: float, window: Window, first: int, last: int) -> None:
    """Fill the rows from `first` with a spot's derivatives, and take the spot from the residual in `last`."""
    box, rows, (across, down, deep) = window.box, window.rows, axis_profiles(window)
    p = 0
    for x in range(0, box[0, 1], lanes.COUNT):
        shares = lanes.load(across, (0, x))
        by_x, by_width = flux * lanes.load(across, (1, x)), flux * lanes.load(across, (2, x))
        for z in range(box[2, 1]):
            for y in range(box[1, 1]):
                share, weight = deep[0, z] * down[0, y], lanes.load(window.root_weight, p)
                light, by_scale = flux * shares * weight, deep[0, z] * down[2, y] + deep[2, z] * down[0, y]
                lanes.store(rows, (first + BY_FLUX, p), share * weight * shares)
                lanes.store(rows, (first + BY_SCALE, p), by_scale * light + share * weight * by_width)
                lanes.store(rows, (first + BY_POSITION, p), share * weight * by_x)
                lanes.store(rows, (first + BY_POSITION + 1, p), deep[0, z] * down[1, y] * light)
                if prior.dimensions == 3:
                    lanes.store(rows, (first + BY_POSITION + 2, p), deep[1, z] * down[0, y] * light)
                lanes.store(rows, (last, p), lanes.load(rows, (last, p)) - share * light)
                p += lanes.COUNT


@lean_inner
def _multiply_rows(rows: np.ndarray, last: int, count: int, products: np.ndarray) -> None:
    """Write the lower triangle of the products of the rows up to the `last`, two by two."""
    for i in range(0, last + 1, 2):
        below = min(i + 1, last)
        for j in range(0, i + 1, 2):
            beside = min(j + 1, last)
            a = b = c = d = lanes.full(0)
            for p in range(0, count, lanes.COUNT):
                top, bottom = lanes.load(rows, (i, p)), lanes.load(rows, (below, p))
                left, right = lanes.load(rows, (j, p)), lanes.load(rows, (beside, p))
                a, b, c, d = a + top * left, b + top * right, c + bottom * left, d + bottom * right
            products[i, j], products[i, beside] = lanes.total(a), lanes.total(b)
            products[below, j], products[below, beside] = lanes.total(c), lanes.total(d)


@inner
def _linearise(prior: SpotPrior, spots: np.ndarray, offset: float, window: Window) -> float:
    """Return chi-squared. Leave the normal equations in `window.normal[0]`, with their right side last."""
    each, rows, count = 2 + prior.dimensions, window.rows, padded_count(window)
    last = 1 + each * len(spots)
    for p in range(0, count, lanes.COUNT):
        weight = lanes.load(window.root_weight, p)
        lanes.store(rows, (0, p), weight)
        lanes.store(rows, (last, p), lanes.load(window.target, p) - offset * weight)
    for k in range(len(spots)):
        fill_profiles(prior, spots[k], window.box, window.profiles)
        _add_spot(prior, spots[k]["flux"], window, 1 + each * k, last)
    for k in range(window.saturated[0]):  # a saturated pixel says only that the light was at least so much
        p = window.saturated[k + 1]
        if rows[last, p] < 0:
            for i in range(last + 1):
                rows[i, p] = 0
    _multiply_rows(rows, last, count, window.normal[0])
    return window.normal[0, last, last]


@lean_inner
def student_t_cost(deviation: float, variance: float) -> float:
    """Return twice the Student-t prior's negative log density: (v + 1) log(1 + d² / (v s²))."""
    return (TAILS + 1) * np.log(1 + deviation**2 / (TAILS * variance))


@inner
def _pull(normal: np.ndarray, last: int, i: Index, deviation: float, spread: float, slope: float) -> float:
    """Add a prior to the normal equations of unknown i, by which `deviation` has this slope."""
    weight = (TAILS + 1) / (TAILS * spread**2 + deviation**2)
    normal[i, i] += weight * slope**2
    normal[last, i] -= weight * slope * deviation
    return student_t_cost(deviation, spread**2)


@lean_inner
def _add_priors(prior: SpotPrior, spots: np.ndarray, offset: float, hold_flux: bool, window: Window) -> float:
    each, normal = 2 + prior.dimensions, window.normal[0]
    last = 1 + each * len(spots)
    noise = np.sqrt(pixel_count(window) / max(normal[0, 0], 1e-30))
    cost = _pull(normal, last, np.int64(0), offset, prior.offset_spread * noise, 1.0)
    for k in range(len(spots)):
        first, flux = 1 + each * k, spots[k]["flux"]
        cost += _pull(normal, last, first + BY_SCALE, spots[k]["scale"], prior.width_spread, 1.0)
        if hold_flux:
            cost += _pull(
                normal, last, first + BY_FLUX, np.log(flux) - prior.log_flux, prior.flux_spread, 1 / flux
            )
        for axis in range(prior.dimensions):  # whatever the pixels say, a spot is within a few widths
            normal[first + BY_POSITION + axis, first + BY_POSITION + axis] += 0.25 / (
                prior.width[axis] ** 2 + 0.25
            )
    return cost


@inner
def _factorise(window: Window, last: int, damping: float) -> float:
    """Factorise the best point's equations by Cholesky, and return the fall in cost that they promise.

    Factorising the last row too carries out the forward substitution.
    """
    normal, factor, promised = window.normal[1], window.factor, 0.0
    for i in range(last + 1):
        for j in range(min(i + 1, last)):
            total = normal[i, j]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            if i == j:  # the diagonal is kept as its reciprocal
                factor[i, i] = 1 / np.sqrt(max(total + damping * normal[i, i], 1e-6 * normal[i, i], 1e-30))
            else:
                factor[i, j] = total * factor[j, j]
    for j in range(last):
        promised += factor[last, j] ** 2
    return promised


@lean_inner
def _propose(prior: SpotPrior, spots: np.ndarray, window: Window) -> None:
    """Solve for the step, and put the spots after it, within bounds, into `window.tried`."""
    each, factor, step, tried = 2 + prior.dimensions, window.factor, window.step, window.tried
    last = 1 + each * len(spots)
    for i in range(last - 1, -1, -1):
        total = factor[last, i]
        for k in range(i + 1, last):
            total -= factor[k, i] * step[k]
        step[i] = total * factor[i, i]
    narrowest = max(NARROWEST, np.log(LEAST_WIDTH / prior.width[0]))
    for k in range(len(spots)):
        move = step[1 + each * k :]
        tried[k]["flux"] = spots[k]["flux"] * min(
            max(1 + move[BY_FLUX] / spots[k]["flux"], 1 / MOST_GROWTH), MOST_GROWTH
        )
        tried[k]["scale"] = min(
            max(spots[k]["scale"] + min(max(move[BY_SCALE], -MOST_WIDENING), MOST_WIDENING), narrowest),
            WIDEST,
        )
        for axis in range(prior.dimensions):
            stride, (first, length) = seen_width(prior, spots[k]["scale"], axis), window.box[axis]
            moved = spots[k]["position"][axis] + min(max(move[BY_POSITION + axis], -stride), stride)
            tried[k]["position"][axis] = min(max(moved, first - 0.5 - stride), first + length - 0.5 + stride)


@lean_inner
def _write_errors(prior: SpotPrior, spots: np.ndarray, inflation: float, window: Window) -> None:
    """Write the positions' standard errors, from the diagonal of the normal matrix's inverse."""
    each, factor, column = 2 + prior.dimensions, window.factor, window.step
    last = 1 + each * len(spots)
    for k in range(len(spots)):
        for axis in range(prior.dimensions):
            unknown, variance = 1 + each * k + BY_POSITION + axis, 0.0
            for i in range(unknown, last):
                total = 1.0 if i == unknown else 0.0
                for j in range(unknown, i):
                    total -= factor[i, j] * column[j]
                column[i] = total * factor[i, i]
                variance += column[i] ** 2
            spots[k]["error"][axis] = np.sqrt(variance * inflation)


@lean_inner
def _take_unknowns(source: Spot, spot: Spot) -> None:
    spot["flux"], spot["scale"] = source["flux"], source["scale"]
    for axis in range(3):
        spot["position"][axis] = source["position"][axis]


@inner
def fit(prior: SpotPrior, spots: np.ndarray, hold_flux: bool, window: Window) -> Cost:
    """Fit the spots, in place, to the loaded window."""
    each, count = 2 + prior.dimensions, pixel_count(window)
    last, tried = 1 + each * len(spots), window.tried[: len(spots)]
    for k in range(len(spots)):
        tried[k] = spots[k]
    start, best, chi_squared, offset, tried_offset, damping = np.inf, np.inf, 0.0, 0.0, 0.0, 0.0
    finished = False
    for attempt in range(MOST_STEPS):
        cost = best
        if not finished:
            tried_chi_squared = _linearise(prior, tried, tried_offset, window)
            cost = tried_chi_squared + _add_priors(prior, tried, tried_offset, hold_flux, window)
            start = cost if attempt == 0 else start
        if cost <= best:
            for k in range(len(spots)):
                _take_unknowns(tried[k], spots[k])
            if finished:
                break
            for i in range(last + 1):
                for j in range(i + 1):
                    window.normal[1, i, j] = window.normal[0, i, j]
            best, chi_squared, offset, damping = cost, tried_chi_squared, tried_offset, damping / 5
        else:
            damping = max(8 * damping, 0.05)
        promised = _factorise(window, last, damping)
        _propose(prior, spots, window)
        tried_offset = offset + window.step[0]
        plain = len(spots) == 1 and abs(window.step[1 + BY_SCALE]) < SLIGHT_WIDENING
        finished = promised < (TOLERANCE_ALONE if plain else TOLERANCE) * max(1.0, chi_squared / count)
    if damping > 0:
        _factorise(window, last, np.float64(0))
    unexplained = max(chi_squared - count - 2 * np.sqrt(2 * count), 0.0)
    _write_errors(prior, spots, 1 + unexplained / count, window)
    return Cost(best, start - best, unexplained)
