"""The imaging model, by turns with the reconstruction of one frame."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from pathline.kalman.robust import MAD_TO_SIGMA, robust_spread
from pathline.reconstruction.aberration import LOG_WIDTH, fitted, no_aberrations
from pathline.reconstruction.background import FEWEST_FRAMES, STATIC_FRAMES, background_of, least_noise
from pathline.reconstruction.frame import SEARCH_MISFIT, Frame
from pathline.reconstruction.model import ImagingModel, PixelNoise, stacked
from pathline.reconstruction.projection import projection_of
from pathline.reconstruction.seeding import SpotGuess
from pathline.reconstruction.shaking import AA, SIZE_REACH, A, Pictures, draw, own_fits, particles_at
from pathline.reconstruction.spot_shape import ORDERS, SpotShape, gaussian_spot
from pathline.sensors.camera import Camera

MOST_PASSES = 12  # of reconstructing the frame and refitting the model
ROUNDS_A_PASS = 3  # of adding particles; the model is refitted before faint ones are trusted
ABERRATION_STEPS = 3  # in a pass; each falls short, as overlapping spots hold each other
LONGEST_CHANGE = 1.0  # of a spot's place in pixels or of its log width, beyond which its fit has failed
MOST_GROWTH = 2.5  # of the spots' first width
MOST_SPOTS = 4000  # of each camera in their fit
PROGRESS = 0.8  # a pass that leaves a larger share of the unexplained light is the last
UNEXPLAINED = 0.05  # a fit that leaves this share of the spots' squared light has failed
IMPERFECT = 0.005  # a fit that leaves less is sound
WIDER_LEAVES = 0.7  # a wider volume is taken if it leaves at most this share of what was left
FIRST_SCATTER = 0.1  # of a particle's brightness between the cameras, until it is learned
LEAST_SCATTER = 0.02  # so that the cameras' brightnesses are never tied outright
FIRST_SIZE_SPREAD = 0.03  # of the particles' log sizes, until it is learned
SIZE_SPREADS = (0.003, 0.35)  # the range within which it is learned
CLIPPED = 20  # pixels at the very greatest value that show saturation
MOST_PIXELS = 100_000  # of each camera in a fit
FEWEST_PARTICLES = 50
NOISE_LEVELS = 12
NOISE_STEPS = 4  # at the end; each is one of expectation-maximisation, and rises only part of the way


class Trial(NamedTuple):
    """A model, with the particles that it found in one frame and the squared light that they left."""

    model: ImagingModel
    position: np.ndarray
    unexplained: np.ndarray  # a share for each camera


def learn_imaging(
    cameras: Sequence[Camera],
    volume: np.ndarray,
    sample: Sequence[Sequence[np.ndarray]],
    guesses: Sequence[SpotGuess],
    wider: np.ndarray | None = None,
) -> Trial:
    """Learn the imaging model, and tell how well it explains one frame.

    `sample` holds the cameras' pictures at some instants. The background comes from all of them, and the
    rest from the middle one. All that is lit must be fitted, so the model takes the `wider` volume if that
    explains more.
    """
    frame = _learned(cameras, volume, sample, guesses)
    left = frame.unexplained().max()
    if wider is not None and (
        left > UNEXPLAINED or (left > IMPERFECT and _lit_beyond(frame, sample[len(sample) // 2], wider))
    ):
        other = _learned(cameras, wider, sample, guesses)
        frame = other if other.unexplained().max() < min(WIDER_LEAVES * left, UNEXPLAINED) else frame
    if frame.unexplained().max() > UNEXPLAINED and FEWEST_FRAMES <= len(sample) < STATIC_FRAMES:
        frame = _learned(cameras, volume, sample, guesses, FEWEST_FRAMES)  # the light may be scenery
    return Trial(frame.model, frame.particles.position, frame.unexplained())


def _lit_beyond(frame: Frame, pictures: Sequence[np.ndarray], wider: np.ndarray) -> bool:
    """Tell whether the light that is left gives particles outside the volume."""
    model = replace(frame.model, volume=wider, projection=projection_of(frame.model.cameras, wider))
    start = frame.particles.copy()
    position, (low, high) = Frame(model, pictures, start).complete(1).particles.position, frame.model.volume.T
    return bool(((position < low) | (position > high)).any(axis=1).sum() > IMPERFECT * len(position))


def _learned(
    cameras: Sequence[Camera],
    volume: np.ndarray,
    sample: Sequence[Sequence[np.ndarray]],
    guesses: Sequence[SpotGuess],
    static_frames: int = STATIC_FRAMES,
) -> Frame:
    (model, static), pictures = (
        first_model(cameras, volume, sample, guesses, static_frames),
        sample[len(sample) // 2],
    )
    frame, left = Frame(model, pictures), np.inf
    for _ in range(MOST_PASSES):
        last, left = left, frame.complete(ROUNDS_A_PASS).unexplained().mean()
        if len(frame) < FEWEST_PARTICLES:
            break
        for _ in range(ABERRATION_STEPS):
            frame = _with_aberrations(frame, pictures)
        frame = _with_shapes(frame, pictures)
        if frame.optics.width > MOST_GROWTH * model.optics.width:  # it is fitting scenery, not spots
            return Frame(model, pictures)
        frame = _with_noise(frame, pictures)
        if left >= PROGRESS * last or max(left, last) < IMPERFECT / 5:
            break
    if static.any() and len(frame) >= FEWEST_PARTICLES:
        other = _without_slow_particles(frame, pictures, static)  # it may take a wall for particles
        frame = other if other.unexplained().max() <= max(frame.unexplained().max(), IMPERFECT) else frame
    for _ in range(NOISE_STEPS * (len(frame) >= FEWEST_PARTICLES)):
        frame = _with_noise(frame, pictures)
    return frame


def first_model(
    cameras: Sequence[Camera],
    volume: np.ndarray,
    sample: Sequence[Sequence[np.ndarray]],
    guesses: Sequence[SpotGuess],
    static_frames: int = STATIC_FRAMES,
) -> tuple[ImagingModel, np.ndarray]:
    """Build a model from the guesses. Also return the part of its background that is not smooth."""
    scale, shapes = (
        np.array([1 / guess.brightness for guess in guesses]),
        [gaussian_spot(g.size) for g in guesses],
    )
    background, dark, saturation = stacked(sample[0]) * np.nan, [], []
    static = np.zeros_like(background)
    for number, (camera, shape) in enumerate(zip(cameras, shapes, strict=True)):
        window = _window(camera, sample[0][number].shape)
        values = np.array([pictures[number][window] for pictures in sample], np.float32)
        top = np.nanmax(values)
        saturation.append(top if np.count_nonzero(values == top) >= CLIPPED and scale[number] > 0 else np.inf)
        level, excess, noise = background_of(
            values * np.float32(scale[number]), shape.widths.mean(), static_frames
        )
        background[number][window] = (level + excess) / scale[number]
        static[number][window] = excess / scale[number]
        dark.append(noise**2)
    zeros = np.zeros((len(cameras), 1, 1), np.float32)
    model = ImagingModel(
        tuple(cameras),
        volume,
        projection_of(cameras, volume),
        no_aberrations(volume, len(cameras)),
        scale,
        background,
        np.array(saturation),
        tuple(shapes),
        PixelNoise(zeros + np.array(dark, np.float32)[:, None, None], zeros, zeros),
        FIRST_SCATTER,
        FIRST_SIZE_SPREAD,
    )
    return model, static


def _without_slow_particles(frame: Frame, pictures: Sequence[np.ndarray], static: np.ndarray) -> Frame:
    """Keep only the scenery that no particle explains. One that hardly moves looks like a reflection."""
    model = replace(frame.model, background=frame.model.background - static)
    trial = Frame(model, pictures, frame.particles.copy()).complete()
    residual = model.unbordered(trial.pictures.residual * trial.measured)
    patch, count = ndimage.label(static != 0, np.pad(np.ones((1, 3, 3)), [(1, 1), (0, 0), (0, 0)]))
    half = static * model.scale[:, None, None] / 2
    balance = np.bincount(patch.ravel(), (residual - half).ravel(), count + 1)
    model = replace(model, background=model.background + static * (balance > 0)[patch])
    return Frame(model, pictures, trial.particles.copy()).complete()


def _window(camera: Camera, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Return the rows and columns of the picture that the camera's view fills."""
    region = np.outer(shape, [0, 1]) - 0.5 if camera.region is None else camera.region[::-1]
    return tuple(
        slice(max(int(np.ceil(low)), 0), min(int(high) + 1, n))
        for (low, high), n in zip(region, shape, strict=True)
    )


def _pixels(frame: Frame, camera: int) -> np.ndarray:
    """Choose some of a camera's measured pixels, and return their flat indices."""
    measured = np.flatnonzero(frame.measured[camera])
    return measured[:: 1 + len(measured) // MOST_PIXELS]


def _with_aberrations(frame: Frame, pictures: Sequence[np.ndarray]) -> Frame:
    """Fit the aberrations to each spot's own shift and widths. The mean widths go into the shapes."""
    frame.weigh(SEARCH_MISFIT)
    frame.shake(2)
    model, every = frame.model, frame.particles
    bright = np.flatnonzero(every.mean_brightness > np.median(every.mean_brightness) / 2)
    some = every.take(bright[:: 1 + len(bright) // MOST_SPOTS])
    steps, precision = own_fits(frame.optics, frame.pictures, some)
    values = model.aberrations.at(some.position) + steps.clip(-LONGEST_CHANGE, LONGEST_CHANGE)
    values[..., LOG_WIDTH] += some.log_size[:, None, None]
    aberrations = fitted(some.position, values, precision)
    taken_over = (aberrations.at(every.position) - model.aberrations.at(every.position))[..., LOG_WIDTH]
    own = (values - aberrations.at(some.position))[..., LOG_WIDTH]
    size_spread = _size_spread(own, precision[..., LOG_WIDTH]) or model.size_spread
    mean = aberrations.at(some.position)[..., LOG_WIDTH].mean(axis=0)
    aberrations.coefficients[:, 0, LOG_WIDTH] -= mean
    shapes = [s._replace(widths=s.widths * np.exp(own)) for s, own in zip(model.shapes, mean, strict=True)]
    model = replace(model, aberrations=aberrations, shapes=tuple(shapes), size_spread=size_spread)
    log_size = (every.log_size - taken_over.mean(axis=(1, 2))).clip(
        *np.array([-1, 1]) * SIZE_REACH * size_spread
    )
    return Frame(model, pictures, particles_at(every.position, every.brightness, log_size))


def _size_spread(log_widths: np.ndarray, precision: np.ndarray) -> float | None:
    """Estimate the spread of sizes from two halves of the cameras, whose noise and overlaps differ."""
    halves = [(log_widths[:, k::2], precision[:, k::2] > 0) for k in range(2)]
    seen = np.all([known.any(axis=(1, 2)) for _, known in halves], axis=0)
    if seen.sum() < FEWEST_PARTICLES:
        return None
    a, b = (np.average(own[seen], axis=(1, 2), weights=known[seen]) for own, known in halves)
    covariance = (robust_spread(a + b) ** 2 - robust_spread(a - b) ** 2) / 4
    return float(np.clip(np.sqrt(max(covariance, 0)), *SIZE_SPREADS))


def _with_shapes(frame: Frame, pictures: Sequence[np.ndarray]) -> Frame:
    """Fit the spots' coefficients and the background, in which the pictures are linear."""
    model, particles, size = frame.model, frame.particles, len(ORDERS)
    frame.weigh()
    shift = model.unbordered(frame.level_background()) / model.scale[:, None, None]
    widths, pixels = (
        [shape.moments() for shape in model.shapes],
        [_pixels(frame, c) for c in range(len(pictures))],
    )
    designs = [np.ones((size + 1, len(own))) for own in pixels]
    for term, unit in enumerate(np.eye(size)):
        stamps = np.array(
            [SpotShape(own, unit).stamps(model.border, model.levels) for own in widths], order="C"
        )
        canvas = Pictures(np.zeros_like(frame.light), frame.pictures.weight)
        draw(frame.optics._replace(stamps=stamps), canvas, particles, -1.0)
        for design, image, own in zip(designs, canvas.residual, pixels, strict=True):
            design[term] = image.take(own)
    fits = []
    for design, light, weight, own in zip(designs, frame.light, frame.pictures.weight, pixels, strict=True):
        weighted = design * weight.take(own)
        fits.append(np.linalg.lstsq(weighted @ design.T, weighted @ light.take(own), rcond=None)[0])
    series, offset = np.array(fits)[:, :size], np.array(fits)[:, size]
    usual = np.median(particles.brightness, axis=0) + 0.01 * np.median(particles.mean_brightness)
    gain = np.maximum(series[:, 0], 0.1) * usual
    series[:, 0] = np.maximum(series[:, 0], 0.1)
    model = replace(
        model,
        scale=model.scale / gain,
        background=(model.background + shift + (offset / model.scale)[:, None, None]).astype(np.float32),
        shapes=tuple(SpotShape(w, c / c[0]) for w, c in zip(widths, series, strict=True)),
    )
    return Frame(
        model, pictures, particles_at(particles.position, particles.brightness / usual, particles.log_size)
    )


def _with_noise(frame: Frame, pictures: Sequence[np.ndarray]) -> Frame:
    """Fit the noise to the residuals of a Gibbs sample. Those of the best fit would be too small."""
    frame.weigh()
    frame.shake(2)
    start, rng = frame.particles.copy(), np.random.default_rng(0)
    terms = frame.particles.terms
    seen = (terms[..., AA] > 0).all(axis=1) if (terms[..., AA] > 0).all(axis=1).any() else slice(0)
    scatter = _scatter(start.brightness[seen], terms[seen]) or frame.model.scatter
    for _ in range(2):
        frame.gibbs_sweep(rng)
    laws = []
    for camera, (light, residual) in enumerate(zip(frame.light, frame.pictures.residual, strict=True)):
        own = _pixels(frame, camera)
        laws.append(_noise_law((light - residual).take(own), residual.take(own), frame.optics.width))
    noise = PixelNoise(*np.array(laws, np.float32).T[..., None, None])
    return Frame(replace(frame.model, noise=noise, scatter=scatter), pictures, start)


def _scatter(brightness: np.ndarray, terms: np.ndarray) -> float | None:
    """Estimate how brightness scatters between the cameras, beyond what the noise explains."""
    if len(brightness) < FEWEST_PARTICLES:
        return None
    alone, cameras = brightness + terms[..., A] / terms[..., AA], brightness.shape[1]
    mean = np.maximum(alone.mean(axis=1, keepdims=True), 0.1)
    variance = robust_spread((alone / mean).ravel()) ** 2 * cameras / (cameras - 1)
    return float(np.sqrt(max(variance - np.median(1 / (terms[..., AA] * mean**2)), LEAST_SCATTER**2)))


def _noise_law(light: np.ndarray, residual: np.ndarray, width: float) -> tuple[float, float, float]:
    """Fit the three figures of `PixelNoise` to the robust variance at several levels of light."""
    edges = np.quantile(light, 1 - np.geomspace(0.7, 0.002, NOISE_LEVELS - 1))
    level = np.searchsorted(edges, light)
    groups = [level == k for k in np.unique(level)]
    mean = np.array([light[group].mean() for group in groups]).clip(0)
    variance = np.array([(MAD_TO_SIGMA * np.median(np.abs(residual[group]))) ** 2 for group in groups])
    variance = np.maximum(variance, least_noise(width) ** 2)
    powers, sizes, expected = mean[:, None] ** np.arange(3), np.sqrt([g.sum() for g in groups]), variance
    for _ in range(3):  # weights from the levels' own variances would favour those that came out low
        weight = sizes / expected
        dark, shot, misfit = law = optimize.nnls(powers * weight[:, None], variance * weight)[0]
        expected = np.maximum(powers @ law, least_noise(width) ** 2)
    return max(dark, least_noise(width) ** 2), shot, np.sqrt(misfit)
