"""Iterative particle reconstruction of one instant: triangulate what is left, shake, prune, and again."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pathline.reconstruction.model import ImagingModel
from pathline.reconstruction.pairs import elongation, to_merge
from pathline.reconstruction.shaking import (
    AA,
    SQUARES,
    UNKNOWNS,
    Particles,
    Pictures,
    admit,
    draw,
    particles_at,
    shake,
)
from pathline.reconstruction.triangulation import STEP, Thresholds, candidates

MOST_ROUNDS = 12
GUIDED_ROUNDS = 1  # fainter light than the first round takes is scenery as often as not
SHOWN = 3.5  # standard deviations by which a guided particle must show in a camera, to count as seen
GROWTH_TOLERANCE = 0.002  # a round at the lowest level that adds a smaller share of particles is the last
SWEEPS = 2  # between prunings
# Candidates are sought from bright to faint, above a level that is a share of the usual brightness.
FIRST_LEVEL = 0.3  # in untouched pictures; it falls with the light that is left
LEVEL_DECAY = 0.6  # the most of its height that the level keeps in a round
LOWEST_LEVEL = 0.04  # however little noise there is
LEVEL_OVER_NOISE = 2.0  # in every camera at once, which noise alone seldom reaches
STILL_THERE = 0.5  # the share of a candidate's light that brighter candidates must have left
# While particles are missing, bright pixels hold other light too, and dark pixels say most.
SEARCH_MISFIT = 0.1
FAINTEST = 0.12  # of the usual brightness; a fainter particle is a ghost
LEAST_SIGNIFICANCE = 6.5  # standard deviations of its brightness, under which it is one too
POOR_FIT = 0.8  # mean squared residual over variance, from which a particle is tested for a twin
TWIN = 9.0  # the score test's chi-squared, which falls short of the gain once both may move
NEARLY_DONE = 0.02  # unexplained light, below which twins and particles in two views are sought
BACKGROUND_SPAN = 48  # spot widths over which the background of one frame is corrected
TILES = 8  # along each side of a picture
GIBBS_SWEEPS = 10  # over which the errors are averaged
BURN_IN = 2  # sweeps before those, to leave the best fit


class Measured(NamedTuple):
    """A frame's particles as they are reported."""

    position: np.ndarray
    covariance: np.ndarray
    brightness: np.ndarray
    chi_squared: np.ndarray
    views: np.ndarray


class Frame:
    """The pictures of one instant, and the particles found in them so far."""

    def __init__(
        self, model: ImagingModel, pictures: Sequence[np.ndarray], start: Particles | None = None
    ) -> None:
        self.model, self.optics = model, model.optics
        self.light, self.measured = model.light_in(pictures)
        self.filmed = self.measured.any(axis=(1, 2))
        self.pictures = Pictures(self.light.copy(), np.zeros_like(self.light))
        self.particles = start or particles_at(np.zeros((0, 3)), np.zeros((0, len(pictures))))
        self.tracked = np.ones(len(self), bool)
        draw(self.optics, self.pictures, self.particles, 1.0)

    def __len__(self) -> int:
        return len(self.particles.position)

    def unexplained(self) -> np.ndarray:
        """Return each camera's share of the spots' squared light that is still in the residual.

        It is the median of the picture's tiles, by their light. At the edges, a camera may well see
        particles that the others do not.
        """
        light, residual = self.light * self.measured, self.pictures.residual * self.measured
        noise, shares = self.model.noise, []
        expected = _tile_sums(noise.dark * self.measured + noise.shot * light)
        lefts, wholes = (_tile_sums(image * image) - expected for image in (residual, light))
        for left, whole in zip(lefts, np.maximum(wholes, 1e-3 * expected + 1e-30), strict=True):
            shares.append(np.quantile(left / whole, 0.5, weights=whole, method="inverted_cdf"))
        return np.clip(shares, 0, 1)

    def complete(self, rounds: int = MOST_ROUNDS) -> "Frame":
        """Fit the particles that are here, and add more until the pictures are explained."""
        model, level = self.model, np.inf
        if model.guided:
            self.weigh(SEARCH_MISFIT)
            self.level_background()
            self._refine(1.0)
            rounds = min(rounds, GUIDED_ROUNDS)
        noise = model.deconvolution.noise_gain * float(np.sqrt(model.noise.dark.mean()))
        lowest = max(LOWEST_LEVEL, LEVEL_OVER_NOISE * noise)
        self._refine(self.unexplained().mean())
        for _ in range(rounds):
            left, before = self.unexplained().mean(), len(self)
            level = max(min(FIRST_LEVEL * np.sqrt(left), LEVEL_DECAY * level), lowest)
            if left < NEARLY_DONE:
                self._split()
            self._add(level, 3 if left > NEARLY_DONE else min(3, len(model.cameras) - 1))
            self._refine(left)
            if level == lowest and len(self) <= (1 + GROWTH_TOLERANCE) * before:
                break
        return self

    def _refine(self, unexplained: float) -> None:
        for _ in range(2):
            self.weigh(min(SEARCH_MISFIT, float(np.sqrt(unexplained))))
            self.shake(SWEEPS)
            self._prune()

    def weigh(self, least_misfit: float = 0.0) -> None:
        """Weigh each pixel by its noise, and by any light around it that no particle explains."""
        variance = self.model.noise.variance(self.light, least_misfit)
        excess = np.square(np.maximum(self.pictures.residual, 0))
        self.pictures.weight[:] = self.measured / np.maximum(variance, _neighbourhood_mean(excess))

    def shake(self, sweeps: int) -> None:
        for _ in range(sweeps):
            shake(self.optics, self.pictures, self.particles, np.empty((len(self), 0)))

    def gibbs_sweep(self, rng: np.random.Generator) -> None:
        """Draw each particle afresh, given the others."""
        kicks = rng.standard_normal((len(self), UNKNOWNS + len(self.light)))
        shake(self.optics, self.pictures, self.particles, kicks)

    def level_background(self) -> np.ndarray:
        """Move what is smooth in the residual to the background, and return it."""
        residual, weight = self.pictures
        span = (1, *[int(BACKGROUND_SPAN * self.optics.width) | 1] * 2)
        total = ndimage.uniform_filter(weight, span, mode="constant")
        shift = ndimage.uniform_filter(weight * residual, span, mode="constant")
        shift = np.divide(shift, total, out=np.zeros_like(shift), where=self.measured)
        residual -= shift
        self.light -= shift
        return shift

    def _add(self, level: float, views: int) -> None:
        model, thresholds = self.model, Thresholds(level, views, STEP * self.optics.width)
        sharp = model.deconvolution.sharpen(self.pictures.residual * self.measured)
        sharp.maps[~self.filmed] = np.nan
        position, brightness = candidates(sharp, model.chords, self.optics.projection, thresholds)
        # A spot that is too narrow can grow, but one that is too wide is put out by the dark around it.
        new = particles_at(
            position, np.repeat(brightness[:, None], len(model.cameras), axis=1), -model.size_spread
        )
        admit(self.optics, self.pictures, new, STILL_THERE)
        self._keep(np.arange(len(self)), new.take(new.mean_brightness > 0))

    def _prune(self) -> None:
        """Remove the particles that have faded or left, and merge pairs that the pictures do not part."""
        particles, margin = self.particles, 2 * self.model.spot_length
        brightness, information = particles.mean_brightness, particles.terms[..., AA].sum(axis=1)
        low, high = self.model.volume.T
        kept = (brightness > FAINTEST) & (brightness * np.sqrt(information) > LEAST_SIGNIFICANCE)
        kept |= self.model.guided  # its views decide
        kept &= ((particles.position > low - margin) & (particles.position < high + margin)).all(axis=1)
        kept &= self._views() >= 2
        rows = np.flatnonzero(kept)
        pairs = to_merge(particles, rows, self.tracked, self.model.spot_length, self.optics.width)
        first, second = pairs[(np.bincount(pairs.ravel(), minlength=1)[pairs] == 1).all(axis=1)].T
        kept[pairs[:, 1]] = False
        gone = ~kept
        gone[first] = True
        draw(self.optics, self.pictures, particles.take(gone), -1.0)
        share = brightness[second] / (brightness[first] + brightness[second])
        particles.position[first] += share[:, None] * (particles.position[second] - particles.position[first])
        particles.brightness[first] += particles.brightness[second]
        brightness[first] += brightness[second]
        draw(self.optics, self.pictures, merged := particles.take(first), 1.0)
        for array, new in zip(particles, merged, strict=True):
            array[first] = new
        self.particles, self.tracked = particles.take(kept), self.tracked[kept]

    def _split(self) -> None:
        """Put two particles in the place of one whose spots are too long."""
        particles, width = self.particles, self.optics.width
        rows = np.flatnonzero(particles.terms[..., SQUARES].mean(axis=1) > POOR_FIT)
        direction, fall = elongation(particles.take(rows), self.pictures, self.model.border, width)
        rows, shift = rows[fall > TWIN], direction[fall > TWIN] * width / 2
        whole, kept = particles.take(rows), np.isin(np.arange(len(self)), rows, invert=True)
        places = np.vstack([whole.position + shift, whole.position - shift])
        halves = particles_at(places, np.vstack([whole.brightness / 2] * 2), np.tile(whole.log_size, 2))
        draw(self.optics, self.pictures, whole, -1.0)
        draw(self.optics, self.pictures, halves, 1.0)
        self._keep(np.flatnonzero(kept), halves)

    def _keep(self, rows: np.ndarray, new: Particles) -> None:
        """Keep these rows and add new particles, all in the order of the first picture, to suit the cache."""
        every = Particles(*map(np.concatenate, zip(self.particles, new, strict=True)))
        rows = np.append(rows, np.arange(len(self), len(every.position)))
        x, y = np.nan_to_num(every.pixel[rows, 0]).T
        rows = rows[np.lexsort((x, y // self.model.border))]
        self.particles = every.take(rows)
        self.tracked = np.append(self.tracked, np.zeros(len(new.position), bool))[rows]

    def _views(self) -> np.ndarray:
        """Count the cameras that have each particle's centre in their picture."""
        x, y = np.moveaxis(np.nan_to_num(self.particles.pixel + self.model.border + 0.5).astype(int), 2, 0)
        seen = self.model.in_view[np.arange(len(self.light)), y, x]
        if self.model.guided:
            widths = np.array([shape.widths.prod() for shape in self.model.shapes])
            seen &= self.particles.brightness > SHOWN * np.sqrt(
                4 * np.pi * widths * self.model.noise.dark.ravel()
            )
        return seen[:, self.filmed].sum(axis=1)

    def measure(self) -> Measured:
        """Find the best fit, with errors that allow for overlap. The particles are left at a random draw.

        A particle's covariance is the mean of its covariance given the others, plus the scatter of its mean
        given the others, over the sweeps of a Gibbs sampler (the law of total variance).
        """
        self.level_background()
        self.weigh()
        self.shake(2 * SWEEPS)
        particles, rng = self.particles, np.random.default_rng(0)
        position, brightness = particles.position.copy(), particles.mean_brightness.copy()
        chi_squared, views, covariance = particles.terms[..., SQUARES].sum(axis=1), self._views(), 0.0
        for sweep in range(BURN_IN + GIBBS_SWEEPS):
            self.gibbs_sweep(rng)
            if sweep >= BURN_IN:
                miss = particles.expected - position
                covariance += (particles.covariance + miss[:, :, None] * miss[:, None]) / GIBBS_SWEEPS
        return Measured(position, covariance + self._rig_covariance(), brightness, chi_squared, views)

    def _rig_covariance(self) -> np.ndarray:
        """Estimate how far the rig's errors move each particle.

        Of the 2 c errors of c cameras at a point, 2 c - 3 show as disparities. The other three move it.
        """
        measures = 2 * len(self.light)
        variance = np.square(self.model.disparity).mean() * measures / (measures - 3)
        J = np.where(np.isfinite(self.particles.pixel[..., None]), self.particles.jacobian, 0)
        J, weakest = J.reshape(len(self), measures, 3), np.ptp(self.model.volume) ** -2
        return variance * np.linalg.inv(J.swapaxes(1, 2) @ J + weakest * np.eye(3))


def _tile_sums(pictures: np.ndarray) -> np.ndarray:
    cameras, height, width = pictures.shape
    tiles = pictures[:, : height - height % TILES, : width - width % TILES]
    rows = tiles.reshape(cameras, TILES, height // TILES, -1).sum(axis=2, dtype=float)
    return rows.reshape(cameras, TILES * TILES, -1).sum(axis=2)


def _neighbourhood_mean(pictures: np.ndarray) -> np.ndarray:
    """Average over 3 x 3 pixels, in a quarter of SciPy's time. The outermost pixels are left at 0."""
    rows, mean = pictures[:, :-2] + pictures[:, 1:-1] + pictures[:, 2:], np.zeros_like(pictures)
    mean[:, 1:-1, 1:-1] = (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 9
    return mean
