"""Fits a few spots together to the pixels around them, by Levenberg and Marquardt's method.

The cost is chi-squared plus Student-t priors. Their heavy tails hold an ordinary spot to the learned width,
which is what lets close pairs be told apart, and let go of one that is plainly different.
Unknown 0 is a local offset of the background; each spot's flux, scale and position follow.
This is a compiled copy of what SciPy's `least_squares` does, kept for speed and tested against it.
"""

from typing import NamedTuple

import numpy as np

from pathline.compiled import inner, lean_inner
from pathline.detection.spots.model import (
    SPOT,
    FitImage,
    Index,
    Spot,
    SpotPrior,
    fill_profiles,
    seen_width,
    set_box,
)

BY_FLUX, BY_SCALE, BY_POSITION = range(3)  # where each spot's unknowns start, within its own
MOST_TOGETHER = 5  # spots in one fit; the others are held still
FIT_REACH = 2.9  # widths; the pixels beyond hold under 1 % of what is known about the position
WIDEST, NARROWEST = np.log(5.0), np.log(0.3)  # limits on a spot's scale
LEAST_WIDTH = 0.25  # pixels; a narrower spot is all in one pixel, and its position cannot be told
TAILS = 3.0  # the priors' degrees of freedom
DARKEST = 0.3  # the least share of the background's variance that is left inside a dark spot
MOST_GROWTH, MOST_WIDENING = 4.0, 0.4  # in one step: of the flux, as a factor, and of the scale
MOST_STEPS = 20
TOLERANCE = 0.4  # the fall in chi-squared at which a step is the last
TOLERANCE_ALONE, SLIGHT_WIDENING = 4.0, 0.02  # a lone spot that keeps its width is nearly a linear problem
LANES = 16  # rows of pixels are padded to a multiple of this, so that their products vectorise whole


class Cost(NamedTuple):
    """A fit's cost, how far it fell, and the part of chi-squared that noise does not explain."""

    total: float
    fall: float
    unexplained: float


class Window(NamedTuple):
    """Room for one fit. Pixels are flattened, and multiplied by the root of their weight."""

    box: np.ndarray
    paint_box: np.ndarray
    profiles: np.ndarray
    target: np.ndarray
    root_weight: np.ndarray
    shot: np.ndarray  # the whole variance over the background's
    saturated: np.ndarray  # the first entry counts the pixels listed after it
    rows: np.ndarray  # the model's derivative by each unknown, and after them the residual
    normal: np.ndarray  # products of those rows: at the point tried, and at the best point
    factor: np.ndarray
    step: np.ndarray
    tried: np.ndarray


def make_window(prior: SpotPrior, shape: tuple[int, ...]) -> Window:
    """Room enough for the widest spot."""
    longest = int(2 * FIT_REACH * np.exp(WIDEST) * max(*prior.width[: prior.dimensions], 1.0))
    pixels = int(np.prod(np.minimum(shape, longest))) + LANES
    unknowns = 2 + MOST_TOGETHER * (2 + prior.dimensions)
    return Window(
        np.zeros((3, 2), np.int64),
        np.zeros((3, 2), np.int64),
        np.zeros((3, 3, longest), np.float32),
        np.empty(pixels, np.float32),
        np.empty(pixels, np.float32),
        np.empty(pixels, np.float32),
        np.empty(pixels, np.int64),
        np.empty((unknowns, pixels), np.float32),
        np.zeros((2, unknowns, unknowns)),
        np.zeros((unknowns, unknowns)),
        np.zeros(unknowns),
        np.zeros(MOST_TOGETHER, SPOT),
    )


@lean_inner
def _profiles(window: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return window.profiles[0], window.profiles[1], window.profiles[2]


@lean_inner
def pixel_count(window: Window) -> int:
    return window.box[0, 1] * window.box[1, 1] * window.box[2, 1]


@inner
def load(image: FitImage, prior: SpotPrior, spots: np.ndarray, window: Window) -> None:
    """Copy the pixels around the spots, which have been put back into the residual, with their weights.

    Shot noise follows the model, since weights from the data would bias the fit.
    """
    box, gain, (across, down, deep) = window.box, np.float32(prior.gain), _profiles(window)
    set_box(image, prior, spots, FIT_REACH, window.profiles.shape[2], box)
    model, count, clipped = window.root_weight, pixel_count(window), 0
    for pixel in range(count):
        model[pixel] = 0
    for k in range(len(spots)):
        fill_profiles(prior, spots[k], box, window.profiles)
        p = np.uint64(0)
        for z in range(box[2, 1]):
            for y in range(box[1, 1]):
                height = np.float32(spots[k]["flux"]) * deep[0, z] * down[0, y]
                for x in range(box[0, 1]):
                    model[p] += height * across[0, x]
                    p += np.uint64(1)
    p = np.uint64(0)
    for z in range(np.uint64(box[2, 0]), np.uint64(box[2, 0] + box[2, 1])):
        for y in range(np.uint64(box[1, 0]), np.uint64(box[1, 0] + box[1, 1])):
            for x in range(np.uint64(box[0, 0]), np.uint64(box[0, 0] + box[0, 1])):
                window.target[p], window.shot[p] = image.residual[z, y, x], image.variance[z, y, x]
                model[p] += image.signal[z, y, x] - window.target[p]
                if image.saturated[z, y, x]:
                    clipped += 1
                    window.saturated[clipped] = p
                p += np.uint64(1)
    window.saturated[0] = clipped
    for pixel in range(count):
        base = window.shot[pixel]
        variance = max(base + gain * model[pixel], base * np.float32(DARKEST))
        window.root_weight[pixel], window.shot[pixel] = np.float32(1) / np.sqrt(variance), variance / base
        window.target[pixel] *= window.root_weight[pixel]


@lean_inner
def _add_spot(prior: SpotPrior, flux: float, window: Window, first: int, last: int) -> None:
    """Fill the rows from `first` with a spot's derivatives, and take the spot from the residual in `last`."""
    box, rows, (across, down, deep) = window.box, window.rows, _profiles(window)
    f, p = np.float32(flux), np.uint64(0)
    for z in range(box[2, 1]):
        for y in range(box[1, 1]):
            share = deep[0, z] * down[0, y]
            by_scale = f * (deep[0, z] * down[2, y] + deep[2, z] * down[0, y])
            by_y, by_z = f * deep[0, z] * down[1, y], f * deep[1, z] * down[0, y]
            for x in range(box[0, 1]):
                weight = window.root_weight[p]
                weighted = weight * across[0, x]
                rows[first + BY_FLUX, p] = share * weighted
                rows[first + BY_SCALE, p] = by_scale * weighted + f * share * weight * across[2, x]
                rows[first + BY_POSITION, p] = f * share * weight * across[1, x]
                rows[first + BY_POSITION + 1, p] = by_y * weighted
                if prior.dimensions == 3:
                    rows[first + BY_POSITION + 2, p] = by_z * weighted
                rows[last, p] -= f * share * weighted
                p += np.uint64(1)


@inner
def _linearise(prior: SpotPrior, spots: np.ndarray, offset: float, window: Window) -> float:
    """Chi-squared, leaving the normal equations in `window.normal[0]` with their right side as last row."""
    each, rows, count = 2 + prior.dimensions, window.rows, pixel_count(window)
    last, padded = 1 + each * len(spots), (count + LANES - 1) // LANES * LANES
    for p in range(count):
        rows[0, p] = window.root_weight[p]
        rows[last, p] = window.target[p] - np.float32(offset) * window.root_weight[p]
    for k in range(len(spots)):
        fill_profiles(prior, spots[k], window.box, window.profiles)
        _add_spot(prior, spots[k]["flux"], window, 1 + each * k, last)
    for k in range(window.saturated[0]):  # a saturated pixel says only that the light was at least so much
        p = window.saturated[k + 1]
        if rows[last, p] < 0:
            for i in range(last + 1):
                rows[i, p] = 0
    for i in range(last + 1):
        one = rows[i]
        for p in range(count, padded):
            one[p] = 0
        for j in range(i + 1):
            other, total = rows[j], np.float32(0)
            for p in range(padded):
                total += one[p] * other[p]
            window.normal[0, i, j] = total
    return window.normal[0, last, last]


@lean_inner
def student_t_cost(deviation: float, variance: float) -> float:
    """Twice the negative log density of the Student-t prior, from its peak: (v + 1) log(1 + d² / (v s²))."""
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
    """Cholesky's factor of the best point's equations, and the fall in cost that their solution promises.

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
    """Standard errors of the positions, from the diagonal of the normal matrix's inverse."""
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
