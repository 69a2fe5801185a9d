"""Particles drawn into the pictures, and fitted to all of them at once (Wieneke, 2013; Schanz et al., 2016).

A particle at X, of mean brightness m and log size s, has the brightness a_c in camera c. The cost is

    sum over pixels of w (I - sum over particles of a_c h_c(x - P_c(X); s))^2
        +  sum of ((a_c - m) / (scatter m))^2  +  sum of (s / size_spread)^2

with h the spot's shape, P the projection and w the inverse of the pixel's variance. "Shaking" is one
Gauss-Newton step for each particle in turn, with the others held. The residual pictures always hold the
pictures less every particle.
"""

from typing import NamedTuple

import numpy as np

from pathline.compiled import kernel, lean_inner, lean_kernel
from pathline.reconstruction.projection import Projection, log_widths, project
from pathline.reconstruction.spot_shape import BY_HEIGHT, BY_U, BY_V, BY_WIDTH, LEVEL_STEP, SPOT

LONGEST_STEP = 0.7  # spot widths; beyond it a spot is no longer linear in its position
NEGLIGIBLE = 0.02  # a step that lowers the cost by less is not taken
LONGEST_GROWTH = 0.15  # of the log size in a step
SIZE_REACH = 3.0  # standard deviations of the log size, within which it stays
DIMMING = 0.3  # the share of its brightness that a particle keeps at least in a step
# The entries of one camera's normal equations in (u, v, a, s), and its weighted squares of residuals.
UU, UV, VV, UA, VA, AA, US, VS, AS, SS, U, V, A, S, SQUARES, TERMS = range(16)
UNKNOWNS = 5  # of a particle: x, y, z, m and s
MEAN = 3  # the place of m among them
SIZE = 4  # the place of s


class Optics(NamedTuple):
    """The tables and spreads that say how a particle appears in each camera."""

    projection: Projection
    stamps: np.ndarray  # each camera's `SpotShape.stamps`
    first_level: int
    width: float  # the spots' standard deviation, in pixels
    scatter: float
    size_spread: float


class Pictures(NamedTuple):
    """The pictures (cameras, height, width) of one instant. Their border, a stamp wide, has no weight."""

    residual: np.ndarray
    weight: np.ndarray


class Particles(NamedTuple):
    """A frame's particles. What follows `log_size` is filled in by the kernels."""

    position: np.ndarray  # (n, 3)
    mean_brightness: np.ndarray
    brightness: np.ndarray  # (n, cameras)
    log_size: np.ndarray  # 0 for the usual
    pixel: np.ndarray  # (n, cameras, 2); NaN where the stamp misses the picture
    width: np.ndarray  # (n, cameras, 3): the stamps' level, and the spot's log widths beyond it
    jacobian: np.ndarray  # (n, cameras, 2, 3)
    terms: np.ndarray  # (n, cameras, TERMS), from the last step
    covariance: np.ndarray  # (n, 3, 3), with the other particles held
    expected: np.ndarray  # (n, 3), where the last step would have ended without its kick

    def take(self, rows: np.ndarray) -> "Particles":
        """Take some of the particles."""
        return Particles(*(array[rows] for array in self))

    def copy(self) -> "Particles":
        """Copy all the particles."""
        return Particles(*(array.copy() for array in self))


def particles_at(
    position: np.ndarray, brightness: np.ndarray, log_size: np.ndarray | float = 0.0
) -> Particles:
    """Make particles that are not yet drawn."""
    count, cameras = brightness.shape
    shapes = [(cameras, 2), (cameras, 3), (cameras, 2, 3), (cameras, TERMS), (3, 3), (3,)]
    blank = (np.zeros((count, *shape)) for shape in shapes)
    return Particles(
        np.array(position, float, order="C"),
        brightness.mean(axis=1),
        brightness.copy(),
        np.zeros(count) + log_size,
        *blank,
    )


@lean_kernel
def _locate(optics: Optics, pictures: Pictures, particles: Particles, n: int) -> None:
    side, (cameras, height, width) = optics.stamps.shape[4], pictures.residual.shape
    point = (particles.position[n, 0], particles.position[n, 1], particles.position[n, 2])
    for c in range(cameras):
        u, v = project(optics.projection, c, point, particles.jacobian[n, c])
        inside = -side / 2 < u < width - 1.5 * side - 1 and -side / 2 < v < height - 1.5 * side - 1
        particles.pixel[n, c, 0], particles.pixel[n, c, 1] = (u, v) if inside else (np.nan, np.nan)
        x, y = log_widths(optics.projection, c, point)
        x, y = x + particles.log_size[n], y + particles.log_size[n]
        level = min(
            max(np.rint((x + y) / (2 * LEVEL_STEP)) - optics.first_level, 0), optics.stamps.shape[1] - 1
        )
        tabled, own = (level + optics.first_level) * LEVEL_STEP, particles.width[n, c]
        own[0], own[1], own[2] = level, x - tabled, y - tabled


@lean_inner
def _placed(stamps: np.ndarray, place: float) -> tuple[int, int, np.float32]:
    """Find the stamp's first pixel along one axis, its phase, and the spot's offset from that phase."""
    phases, side = stamps.shape[2], stamps.shape[4]
    whole = int(place + side)
    phase = min(int((place + side - whole) * phases), phases - 1)
    return whole - side // 2 + 1, phase, np.float32(place + side - whole - (phase + 0.5) / phases)


@lean_inner
def _widened(particles: Particles, n: int, c: int) -> tuple[int, np.float32, np.float32]:
    width = particles.width[n, c]
    return int(width[0]), np.float32(width[1]), np.float32(width[2])


@lean_kernel
def _draw(stamps: np.ndarray, residual: np.ndarray, particles: Particles, n: int, sign: float) -> None:
    for c in range(len(stamps)):
        if np.isnan(particles.pixel[n, c, 0]):
            continue
        left, column, du = _placed(stamps, particles.pixel[n, c, 0])
        top, line, dv = _placed(stamps, particles.pixel[n, c, 1])
        level, dx, dy = _widened(particles, n, c)
        a = np.float32(sign * particles.brightness[n, c])
        for y in range(stamps.shape[4]):
            rows, out = stamps[c, level, line, column, y], residual[c, top + y, left:]
            for x in range(stamps.shape[4]):
                h = rows[SPOT, x] + du * rows[BY_U, x] + dv * rows[BY_V, x]
                out[x] -= a * (h + dx * rows[BY_WIDTH, x] + dy * rows[BY_HEIGHT, x])


@kernel
def draw(optics: Optics, pictures: Pictures, particles: Particles, sign: float) -> None:
    """Take the particles out of the residual; with the sign -1, put them back."""
    for n in range(len(particles.position)):
        _locate(optics, pictures, particles, n)
        _draw(optics.stamps, pictures.residual, particles, n, sign)


@lean_kernel
def _measure(stamps: np.ndarray, pictures: Pictures, particles: Particles, n: int) -> None:
    """Sum each camera's normal equations for a spot of unit brightness."""
    pixel, terms = particles.pixel[n], particles.terms[n]
    for c in range(len(pixel)):
        uu = uv = vv = ua = va = aa = us = vs = sa = ss = bu = bv = ba = bs = squares = np.float32(0)
        if not np.isnan(pixel[c, 0]):
            left, column, du = _placed(stamps, pixel[c, 0])
            top, line, dv = _placed(stamps, pixel[c, 1])
            level, dx, dy = _widened(particles, n, c)
            for y in range(stamps.shape[4]):
                rows = stamps[c, level, line, column, y]
                residual, weight = pictures.residual[c, top + y, left:], pictures.weight[c, top + y, left:]
                for x in range(stamps.shape[4]):
                    hu, hv, r, w = rows[BY_U, x], rows[BY_V, x], residual[x], weight[x]
                    h = rows[SPOT, x] + du * hu + dv * hv + dx * rows[BY_WIDTH, x] + dy * rows[BY_HEIGHT, x]
                    wu, wv, wh = w * hu, w * hv, w * h
                    uu, uv, vv = uu + wu * hu, uv + wu * hv, vv + wv * hv
                    ua, va, aa = ua + wu * h, va + wv * h, aa + wh * h
                    hs = rows[BY_WIDTH, x] + rows[BY_HEIGHT, x]
                    us, vs, sa, ss, bs = (
                        us + wu * hs,
                        vs + wv * hs,
                        sa + wh * hs,
                        ss + w * hs * hs,
                        bs + w * hs * r,
                    )
                    bu, bv, ba, squares = bu + wu * r, bv + wv * r, ba + wh * r, squares + wh * r * r
        for k, term in enumerate((uu, uv, vv, ua, va, aa, us, vs, sa, ss, bu, bv, ba, bs, squares)):
            terms[c, k] = term


@lean_inner
def _coupling(particles: Particles, n: int, c: int, k: int, tie: float) -> float:
    """Return the entry of the normal matrix between camera c's brightness and the k-th unknown."""
    if k == MEAN:
        return -tie
    t, J = particles.terms[n, c], particles.jacobian[n, c]
    if k == SIZE:
        return particles.brightness[n, c] * t[AS]
    return particles.brightness[n, c] * (J[0, k] * t[UA] + J[1, k] * t[VA])


@lean_inner
def _reduced_system(optics: Optics, particles: Particles, n: int, tie: float, system: np.ndarray) -> None:
    """Write the lower triangle of the unknowns' normal matrix, and its right side in the row below.

    Each camera's own brightness is eliminated by its Schur complement.
    """
    for i in range(UNKNOWNS + 1):
        for j in range(UNKNOWNS):
            system[i, j] = 0.0
    damping, system[SIZE, SIZE] = 1 / optics.width**2, 1 / optics.size_spread**2
    system[UNKNOWNS, SIZE] = -particles.log_size[n] * system[SIZE, SIZE]
    for c in range(particles.brightness.shape[1]):
        if np.isnan(particles.pixel[n, c, 0]):
            continue
        t, J, a = particles.terms[n, c], particles.jacobian[n, c], particles.brightness[n, c]
        pull, own = tie * (a - particles.mean_brightness[n]), 1 / (t[AA] + tie)
        uu, uv, vv = a * a * t[UU] + damping, a * a * t[UV], a * a * t[VV] + damping
        for i in range(3):
            for j in range(i + 1):
                system[i, j] += J[0, i] * (uu * J[0, j] + uv * J[1, j]) + J[1, i] * (
                    uv * J[0, j] + vv * J[1, j]
                )
            system[SIZE, i] += a * a * (J[0, i] * t[US] + J[1, i] * t[VS])
            system[UNKNOWNS, i] += a * (J[0, i] * t[U] + J[1, i] * t[V])
        system[MEAN, MEAN] += tie
        system[SIZE, SIZE] += a * a * t[SS]
        system[UNKNOWNS, MEAN] += pull
        system[UNKNOWNS, SIZE] += a * t[S]
        for i in range(UNKNOWNS):
            share = _coupling(particles, n, c, i, tie) * own
            for j in range(i + 1):
                system[i, j] -= share * _coupling(particles, n, c, j, tie)
            system[UNKNOWNS, i] -= share * (t[A] - pull)


@lean_inner
def _factorise(system: np.ndarray) -> float:
    """Write Cholesky's L in place, and L^-1 b in the row below. Return the fall in cost; NaN if singular."""
    fall = 0.0
    for j in range(UNKNOWNS):
        for i in range(j, UNKNOWNS + 1):
            for k in range(j):
                system[i, j] -= system[i, k] * system[j, k]
            system[i, j] = np.sqrt(system[j, j]) if i == j else system[i, j] / system[j, j]
        fall += system[UNKNOWNS, j] ** 2
    return fall


@lean_kernel
def _back_substitute(factor: np.ndarray, vector: np.ndarray) -> None:
    for i in range(UNKNOWNS - 1, -1, -1):
        for k in range(i + 1, UNKNOWNS):
            vector[i] -= factor[k, i] * vector[k]
        vector[i] /= factor[i, i]


@lean_inner
def _describe(particles: Particles, n: int, system: np.ndarray, spare: np.ndarray) -> None:
    """Write the mean and the covariance of the position, given all the other particles."""
    for i in range(3):
        for j in range(3):
            particles.covariance[n, i, j] = 0.0
    for column in range(UNKNOWNS + 1):
        for k in range(UNKNOWNS):
            spare[k] = system[UNKNOWNS, k] if column == UNKNOWNS else k == column
        _back_substitute(system, spare)
        for i in range(3):
            particles.expected[n, i] = particles.position[n, i] + spare[i]
            for j in range(3 * (column < UNKNOWNS)):
                particles.covariance[n, i, j] += spare[i] * spare[j]


@lean_kernel
def _step(
    optics: Optics, pictures: Pictures, particles: Particles, n: int, kick: np.ndarray, system: np.ndarray
) -> None:
    """Move a drawn particle by one step. A `kick` of normal deviates makes that a draw from its posterior."""
    cameras, brightness, step = len(optics.stamps), particles.brightness[n], system[UNKNOWNS]
    _measure(optics.stamps, pictures, particles, n)
    tie = 1 / (optics.scatter * particles.mean_brightness[n]) ** 2
    _reduced_system(optics, particles, n, tie, system)
    fall = _factorise(system)
    for c in range(cameras):
        t = particles.terms[n, c]
        fall += (t[A] - tie * (brightness[c] - particles.mean_brightness[n])) ** 2 / (t[AA] + tie)
    if not (NEGLIGIBLE * (len(kick) == 0) < fall < np.inf):
        return
    if len(kick):
        _describe(particles, n, system, system[UNKNOWNS + 1])
        for k in range(UNKNOWNS):
            step[k] += kick[k]
    _back_substitute(system, step)
    longest, J = 0.0, particles.jacobian[n]
    for c in range(cameras):
        for k in range(2 * (not np.isnan(particles.pixel[n, c, 0]))):
            longest = max(longest, abs(J[c, k, 0] * step[0] + J[c, k, 1] * step[1] + J[c, k, 2] * step[2]))
    for k in range(3):
        step[k] *= min(1.0, LONGEST_STEP * optics.width / longest)
        particles.position[n, k] += step[k]
    _draw(optics.stamps, pictures.residual, particles, n, -1.0)
    mean = particles.mean_brightness[n]
    step[MEAN] = max(step[MEAN], (DIMMING - 1) * mean)
    size, farthest = particles.log_size[n], SIZE_REACH * optics.size_spread
    size += min(max(step[SIZE], -LONGEST_GROWTH), LONGEST_GROWTH)
    step[SIZE] = min(max(size, -farthest), farthest) - particles.log_size[n]
    for c in range(cameras):
        t = particles.terms[n, c]
        change = (
            t[A]
            - tie * (brightness[c] - mean - step[MEAN])
            - _coupling(particles, n, c, SIZE, tie) * step[SIZE]
        )
        for k in range(3 * (not np.isnan(particles.pixel[n, c, 0]))):
            change -= _coupling(particles, n, c, k, tie) * step[k]
        if len(kick):
            change += kick[UNKNOWNS + c] * np.sqrt(t[AA] + tie)
        brightness[c] = max(brightness[c] + change / (t[AA] + tie), 0.0)
    particles.mean_brightness[n] += step[MEAN]
    particles.log_size[n] += step[SIZE]
    _locate(optics, pictures, particles, n)
    _draw(optics.stamps, pictures.residual, particles, n, 1.0)


@kernel
def shake(optics: Optics, pictures: Pictures, particles: Particles, kicks: np.ndarray) -> None:
    """Take a step for each particle. `kicks` is (n, 0), or (n, UNKNOWNS + cameras) for a Gibbs sweep."""
    system = np.empty((UNKNOWNS + 2, UNKNOWNS))
    for n in range(len(kicks)):
        _step(optics, pictures, particles, n, kicks[n], system)


@kernel
def admit(optics: Optics, pictures: Pictures, particles: Particles, share: float) -> None:
    """Draw and shake candidates in turn, each no brighter than what is left where it would appear.

    One that finds under `share` of its brightness in a camera was explained by an earlier one. Its mean
    brightness becomes 0 and it is not drawn.
    """
    system, still = np.empty((UNKNOWNS + 2, UNKNOWNS)), np.empty(0)
    for n in range(len(particles.position)):
        _locate(optics, pictures, particles, n)
        _measure(optics.stamps, pictures, particles, n)
        left = particles.mean_brightness[n]
        for c in range(len(optics.stamps)):
            t = particles.terms[n, c]
            if t[AA] > 0:
                left = min(left, (t[A] + np.sqrt(t[AA])) / t[AA])
        if left < share * particles.mean_brightness[n]:
            particles.mean_brightness[n] = 0.0
            continue
        for c in range(len(optics.stamps)):
            particles.mean_brightness[n] = particles.brightness[n, c] = left
        _draw(optics.stamps, pictures.residual, particles, n, 1.0)
        _step(optics, pictures, particles, n, still, system)


def own_fits(optics: Optics, pictures: Pictures, particles: Particles) -> tuple[np.ndarray, np.ndarray]:
    """Estimate how each drawn spot alone would shift and widen: (n, cameras, 4), and the precisions."""
    phases, side = optics.stamps.shape[2], optics.stamps.shape[4]
    steps, precision = np.zeros((2, *particles.brightness.shape, 4))
    for c, stamps in enumerate(optics.stamps):
        seen = np.flatnonzero(np.isfinite(particles.pixel[:, c, 0]) & (particles.brightness[:, c] > 0))
        whole, phase = np.divmod(((particles.pixel[seen, c] + side) * phases).astype(int), phases)
        design = stamps[particles.width[seen, c, 0].astype(int), phase[:, 1], phase[:, 0]]
        design = design.swapaxes(1, 2).reshape(len(seen), -1, side * side).astype(float)
        cells = (whole - side // 2 + 1)[..., None] + np.arange(side)
        residual, weight = (
            image[c, cells[:, 1, :, None], cells[:, 0, None, :]].reshape(-1, side * side)
            for image in pictures
        )
        weighted, a = design * weight[:, None], particles.brightness[seen, c, None]
        covariance = np.linalg.inv(weighted @ design.swapaxes(1, 2) + np.eye(design.shape[1]))
        steps[seen, c] = (covariance @ weighted @ residual[..., None])[:, BY_U:, 0] / a
        precision[seen, c] = a * a * (1 / np.einsum("nii->ni", covariance)[:, BY_U:] - 1)
    return steps, precision
