"""The 95 % ellipses of fixes, widened where bearings fan out and where trials show the need."""

import numpy as np
from scipy import special

from pathline.kalman.least_squares import COVERAGE, small_sample_factor
from pathline.sensors.rays import Rays, dot

# The squared radius, in standard deviations, of the ellipse of a known covariance.
SQUARED_RADIUS = float(special.chdtri(2, 1 - COVERAGE))
# A fix is all but linear if its standard error is under this share of its nearest observer's range.
LINEAR_SHARE = 0.03
NODES = 200  # points of a spiral, at which the likelihood is summed
REACH = 8.0  # standard errors, out to which it is summed


def fanned_out(
    point: np.ndarray, covariance: np.ndarray, fix: np.ndarray, rays: Rays, precision: np.ndarray
) -> np.ndarray:
    """Widen the covariances of fixes in the plane, by how far their likelihoods are from Gaussian.

    Rays fan out, so a source may be much further off than the curvature at the fix says. The widening is
    the second moment of exp(Σ precision cos(error)) about the fix, over that of its linearisation.
    """
    arm = point[fix, :2] - rays.origin[:, :2]
    squares = np.maximum((arm**2).sum(axis=1), 1e-200)
    curved = np.unique(fix[np.trace(covariance, axis1=1, axis2=2)[fix] > LINEAR_SHARE**2 * squares])
    rows = np.isin(fix, curved)
    own, arm, direction = np.searchsorted(curved, fix[rows]), arm[rows], rays.direction[rows, :2]
    slope = arm[:, ::-1] * [1, -1] * (np.sqrt(precision[rows]) / squares[rows])[:, None]
    information = np.zeros((len(curved), 2, 2))
    np.add.at(information, own, slope[:, :, None] * slope[:, None])
    sizes, axes = np.linalg.eigh(information)
    root = axes / np.sqrt(np.maximum(sizes, 1e-14 * sizes[:, 1:]))[:, None]
    turns = np.arange(NODES) + 0.5
    radii, angles = REACH * turns / NODES, np.pi * (3 - np.sqrt(5)) * turns
    nodes = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    logs = np.empty((len(curved), NODES))
    for k, node in enumerate(nodes):
        sight = arm + (root @ node)[own]
        logs[:, k] = np.bincount(
            own, precision[rows] * dot(sight, direction) / np.hypot(*sight.T), len(curved)
        )
    moments = np.einsum("fk,ki,kj->fij", special.softmax(logs + np.log(radii), axis=1), nodes, nodes)
    sizes, axes = np.linalg.eigh(moments)
    stretch = (
        root @ (axes * np.sqrt(np.maximum(sizes, 1))[:, None]) @ axes.transpose(0, 2, 1) @ np.linalg.inv(root)
    )
    widened = covariance.copy()
    widened[curved] = stretch @ covariance[curved] @ stretch.transpose(0, 2, 1)
    return widened


def squared_radii(spare: np.ndarray) -> np.ndarray:
    """Return each ellipse's squared radius, 2 F(2, spare), for `spare` degrees of freedom."""
    return 2 * special.fdtri(2, np.minimum(spare, 1e9), COVERAGE)


def ellipse_columns(covariance: np.ndarray, spare: np.ndarray) -> dict[str, np.ndarray]:
    """Return the ellipses in x and y: their half-axes, and the longer one's azimuth."""
    xx, yy, xy = covariance[:, 0, 0], covariance[:, 1, 1], covariance[:, 0, 1]
    mean, half, squared = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy), squared_radii(spare)
    return {
        "ellipse_major": np.sqrt(squared * (mean + half)),
        "ellipse_minor": np.sqrt(squared * np.maximum(mean - half, 0)),
        "ellipse_azimuth": np.degrees(np.arctan2(2 * xy, yy - xx)) / 2 % 180,
    }


def trial_factor(misses: np.ndarray, covariance: np.ndarray, spare: np.ndarray) -> float:
    """Find the factor on the variances, at least 1, with which a further ellipse holds its source.

    `misses` (n, 2) are the trial fixes less their known places. Of 19 or more, the factor is that of the
    ⌈0.95 (n + 1)⌉-th worst fitted, which assumes no distribution (split conformal prediction).
    """
    squares = (misses * np.linalg.solve(covariance[:, :2, :2], misses[..., None])[..., 0]).sum(axis=1)
    rank = int(np.ceil(COVERAGE * (len(squares) + 1) - 1e-9))
    shares = np.sort(squares / squared_radii(spare))
    if rank <= len(shares):
        return max(1.0, float(shares[rank - 1]))
    gaussian = shares.mean() * SQUARED_RADIUS / 2 * small_sample_factor(2 * len(shares))
    return max(1.0, float(gaussian), float(shares[-1]))
