"""The likelihood ratio of a tuple: one particle behind these sightings, against none.

Particles and unmatched sightings are Poisson. The particle's position is integrated out by Laplace's
method, which supplies the constant that Klein's eq. 10-4 leaves out. For a tuple T with point X and
covariance C in D dimensions, whose sensors s measure m coordinates each:

    W = rho(X) (2 pi)^(D/2) |C|^(1/2) exp(-chi^2 / 2)
        * prod(s in T) p_s / ((2 pi sigma_s^2)^(m/2) lambda_s) * prod(s not in T, X in view) (1 - p_s)

rho is the density of particles, p the probability of detection and lambda the density of clutter.
A tuple's gain is log W.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pathline.fusion.density import Density
from pathline.fusion.intersect import Fits, Sightlines, degrees_of_freedom
from pathline.fusion.unresolved import log_window

GAUSSIAN = 1000.0  # Student's t with this many degrees of freedom stands for the Gaussian
GATE_TAIL = 2e-4  # the share of true tuples that a gate may lose
HEAVY_GATE_TAIL = 0.01  # that share under Student's t, whose gates would otherwise let in too much
WIDEST_GATE = 4.0  # times the Gaussian's
STEADY_COUNT = 30.0  # a frame's rates follow its number of sightings once it is well above this
UNSEEN = -50.0  # the gain of a tuple of copies alone
LOG_TAU = np.log(2 * np.pi)


@dataclass(frozen=True)
class FusionModel:
    """The learned model of a rig and a scene. Arrays have an entry for each sensor; rates are per frame."""

    noise: np.ndarray  # pixels or degrees
    tail: float  # the degrees of freedom of Student's t for a tuple's residuals
    detection: np.ndarray  # the chance of seeing a particle that is in view
    clutter: np.ndarray  # sightings that belong to no tuple
    clutter_density: tuple[Density, ...]
    particles: float
    density: Density
    sightings: float  # of all sensors together
    outlines: tuple[np.ndarray, ...]
    resolution: np.ndarray  # degrees within which a sensor's sightings merge, or 0

    @cached_property
    def gates(self) -> np.ndarray:
        """Return the largest chi-squared of a candidate, by its degrees of freedom."""
        dof = np.maximum(np.arange(2 * len(self.noise) + 1), 1)
        plain = special.chdtri(dof, GATE_TAIL)
        return np.clip(dof * special.fdtri(dof, self.tail, 1 - HEAVY_GATE_TAIL), plain, WIDEST_GATE * plain)

    def in_view(self, sensor: int, points: np.ndarray) -> np.ndarray:
        """Tell which points the sensor could see."""
        seen = np.ones(len(points), bool)
        for a, b, c, d in self.outlines[sensor]:
            seen &= a * points[:, 0] + b * points[:, 1] + c * points[:, 2] + d >= 0
        return seen


def log_kernel(chi_squared: np.ndarray, dof: np.ndarray, tail: float) -> np.ndarray:
    """Compute what stands for -chi_squared / 2 when the residuals follow Student's t."""
    each = np.arange(dof.max(initial=0) + 1)
    constant = special.gammaln((tail + each) / 2) - special.gammaln(tail / 2) - each / 2 * np.log(tail / 2)
    return constant[dof] - (tail + dof) / 2 * np.log1p(chi_squared / tail)


class LikelihoodRatio:
    """The log-likelihood ratios of one frame's tuples."""

    def __init__(self, model: FusionModel, lines: Sightlines) -> None:
        self.model, self.lines, sightings = model, lines, lines.sightings
        crowding = (np.count_nonzero(~sightings.copy) + STEADY_COUNT) / (model.sightings + STEADY_COUNT)
        self.constant = np.log(model.particles * crowding) + len(sightings.volume) / 2 * LOG_TAU
        self.per_sighting, self.present = np.zeros(len(sightings) + 1), []
        for number, _, rows in sightings.by_sensor():
            density, measured = model.clutter_density[number], sightings.measured[rows]
            log_peak = -np.log(lines.noise[rows]).T - LOG_TAU / 2
            azimuth_only = lines.measures[rows] == 1
            clutter = np.log(model.clutter[number] * crowding) + density.at(measured)
            if len(density.box) == 2:
                clutter += azimuth_only * np.log(density.box[1, 1] - density.box[1, 0])
            if len(copies := np.flatnonzero(sightings.copy[rows])):
                clutter[copies] = -log_window(model.resolution[number], lines.measures[rows[copies]])
            self.per_sighting[rows] = (
                np.log(model.detection[number]) + log_peak[0] + log_peak[1] * ~azimuth_only - clutter
            )
            self.present.append(number)

    def __call__(self, fits: Fits) -> np.ndarray:
        model = self.model
        xx, yy, zz, xy, xz, yz = fits.covariance.T
        determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
        gain = self.constant + model.density.at(fits.point) + np.log(np.maximum(determinant, 1e-300)) / 2
        gain += log_kernel(
            fits.chi_squared, np.maximum(degrees_of_freedom(self.lines, fits.members), 0), model.tail
        )
        for number in self.present:
            gain += self.per_sighting[fits.members[:, number]]
            if len(absent := np.flatnonzero(fits.members[:, number] < 0)):
                gain[absent] += np.log1p(-model.detection[number]) * model.in_view(
                    number, fits.point.take(absent, 0)
                )
        if model.resolution.any():  # a point needs a sighting of its own
            gain[np.append(self.lines.sightings.copy, True)[fits.members].all(axis=1)] = UNSEEN
        for axis, (low, high) in enumerate(self.lines.sightings.volume):
            place = fits.point[:, axis]
            inside = np.minimum(place - low, high - place) / np.sqrt(fits.covariance[:, axis])
            edge = np.flatnonzero(inside < 3)
            gain[edge] += special.log_ndtr(inside[edge])
        return gain
