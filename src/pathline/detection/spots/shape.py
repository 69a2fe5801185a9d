"""What a fit's residual says of a spot's shape, and so whether it may be two spots, and along which line."""

import numpy as np

from pathline import lanes
from pathline.compiled import inner, lean_inner
from pathline.detection.spots.fitting import BY_FLUX, student_t_cost
from pathline.detection.spots.model import Index, Spot, SpotPrior, seen_width
from pathline.detection.spots.window import Window

LEAST_HALF_GAP = 0.5  # widths from the middle at which the halves of a split start, at least
MOST_HALF_GAP = 1.5  # and at most
CORE = 2.5  # widths from a spot's centre within which a saturated pixel is its own


@lean_inner
def _saturated_evidence(prior: SpotPrior, spot: Spot, window: Window) -> float:
    """Sum the squared significance of the saturated pixels in a spot's core, which its fit leaves out."""
    box, total = window.box, 0.0
    for k in range(window.saturated[0]):
        p = window.saturated[k + 1]
        line, squares = p // lanes.COUNT, 0.0
        planes = line // box[1, 1]
        pixel = planes // box[2, 1] * lanes.COUNT + p % lanes.COUNT, line % box[1, 1], planes % box[2, 1]
        for axis in range(prior.dimensions):
            gap = box[axis, 0] + pixel[axis] - spot["position"][axis]
            squares += (gap / seen_width(prior, spot["scale"], axis)) ** 2
        if squares < CORE**2 and window.rows[0, p] == 0:
            total += window.target[p] ** 2 * window.shot[p]
    return total


@inner
def measure(prior: SpotPrior, spots: np.ndarray, k: Index, window: Window, stretch: np.ndarray) -> None:
    """Fill in spot k's significance and shape, just after the spots were fitted.

    `stretch` receives the relative change in the spot's covariance that would best explain the residual.
    """
    each, box, spot = 2 + prior.dimensions, window.box, spots[k]
    shares, residual = window.rows[1 + each * k + BY_FLUX], window.rows[1 + each * len(spots)]
    per_x, per_y = (
        1 / seen_width(prior, spot["scale"], np.int64(0)),
        1 / seen_width(prior, spot["scale"], np.int64(1)),
    )
    per_z = 1 / seen_width(prior, spot["scale"], np.int64(2))
    energies = plains = seconds = totals = xx = yy = zz = xy = xz = yz = lanes.full(0)
    p = 0
    for x in range(box[0, 0], box[0, 0] + box[0, 1], lanes.COUNT):
        u = (lanes.numbers() + (x - spot["position"][0])) * per_x
        for z in range(box[2, 0], box[2, 0] + box[2, 1]):
            w = lanes.full((z - spot["position"][2]) * per_z)
            for y in range(box[1, 0], box[1, 0] + box[1, 1]):
                v, share = lanes.full((y - spot["position"][1]) * per_y), lanes.load(shares, p)
                square, product = share * share, share * lanes.load(residual, p)
                energies, plains = energies + square, plains + square * lanes.load(window.shot, p)
                seconds, totals = seconds + square * (u * u + v * v + w * w), totals + product
                xx, yy, zz = xx + product * u * u, yy + product * v * v, zz + product * w * w
                xy, xz, yz = xy + product * u * v, xz + product * u * w, yz + product * v * w
                p += lanes.COUNT
    energy, plain, total = max(lanes.total(energies), 1e-30), lanes.total(plains), lanes.total(totals)
    # The weighted variance along an axis, in widths.
    spread = max(lanes.total(seconds) / energy / prior.dimensions, 0.1)
    spot["snr"] = spot["flux"] * np.sqrt(energy)
    censored = _saturated_evidence(prior, spot, window)
    spot["significance"], spot["saturated"] = np.sqrt(spot["flux"] ** 2 * plain + censored), censored > 0
    unit = 1 / (spot["flux"] * energy * spread**2)
    stretch[0, 0] = (lanes.total(xx) - spread * total) * unit
    stretch[1, 1] = (lanes.total(yy) - spread * total) * unit
    stretch[2, 2] = (lanes.total(zz) - spread * total) * unit
    stretch[0, 1] = stretch[1, 0] = lanes.total(xy) * unit
    stretch[0, 2] = stretch[2, 0] = lanes.total(xz) * unit
    stretch[1, 2] = stretch[2, 1] = lanes.total(yz) * unit
    mean, squares = 0.0, 0.0
    for axis in range(prior.dimensions):
        spot["stretch"][axis] = stretch[axis, axis]
        mean += stretch[axis, axis] / prior.dimensions
    for axis in range(prior.dimensions):
        stretch[axis, axis] -= mean
        for other in range(prior.dimensions):
            squares += stretch[axis, other] ** 2
    spot["elongation"] = squares / 2 * (spread * spot["snr"]) ** 2


@lean_inner
def flux_cost(prior: SpotPrior, spot: Spot) -> float:
    """Say what the prior on flux would add to the cost of a spot that was fitted without it."""
    return student_t_cost(np.log(spot["flux"]) - prior.log_flux, prior.flux_spread**2 + 1 / spot["snr"] ** 2)


@inner
def split_evidence(prior: SpotPrior, spot: Spot) -> float:
    """Estimate the fall in cost if the spot were two, because it is long, wide or bright for one."""
    too_wide = student_t_cost(max(spot["scale"], 0.0), prior.width_spread**2 + 1 / spot["snr"] ** 2)
    too_bright = flux_cost(prior, spot) if np.log(spot["flux"]) > prior.log_flux else 0.0
    return spot["elongation"] + too_wide + too_bright


@lean_inner
def faintness_cost(prior: SpotPrior, spot: Spot) -> float:
    """Return the priors' surprise at a spot that is faint or narrow for this movie."""
    too_narrow = student_t_cost(min(spot["scale"], 0.0), prior.width_spread**2 + 1 / spot["snr"] ** 2)
    return too_narrow + (flux_cost(prior, spot) if np.log(spot["flux"]) < prior.log_flux else 0.0)


@inner
def halve(prior: SpotPrior, spot: Spot, other: Spot, stretch: np.ndarray) -> None:
    """Make `spot` and `other`, its copy, the two halves of it along the line of greatest stretch."""
    size = 1e-12
    for i in range(prior.dimensions):
        for j in range(prior.dimensions):
            size += stretch[i, j] ** 2
    size = np.sqrt(size)
    x, y, z = 0.8, 0.6, 0.5 * (prior.dimensions - 2)
    for _ in range(12):  # power iteration, shifted so that the greatest eigenvalue is also the largest
        x, y, z = (
            (stretch[0, 0] + size) * x + stretch[0, 1] * y + stretch[0, 2] * z,
            stretch[1, 0] * x + (stretch[1, 1] + size) * y + stretch[1, 2] * z,
            (stretch[2, 0] * x + stretch[2, 1] * y + (stretch[2, 2] + size) * z) * (prior.dimensions - 2),
        )
        length = np.sqrt(x * x + y * y + z * z)
        x, y, z = x / length, y / length, z / length
    half_gap = min(max(np.sqrt(np.sqrt(2) * size), LEAST_HALF_GAP), MOST_HALF_GAP)
    for axis, direction in enumerate((x, y, z)):
        shift = half_gap * direction * seen_width(prior, spot["scale"], axis)
        spot["position"][axis] += shift
        other["position"][axis] -= shift
    spot["flux"] = other["flux"] = spot["flux"] / 2
    spot["scale"] = other["scale"] = max(spot["scale"] - np.log(1 + half_gap**2) / 2, min(spot["scale"], 0.0))
