"""Pictures that particles alone do not explain: scenery is taken out, and matched points start the fit.

In real pictures a tracer may be bright in one camera and lost in another, and walls shine. The fit then does
not replace matching. It follows the matched particles into frames where too few of their spots were found.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from pathline.kalman.robust import robust_spread
from pathline.reconstruction.background import FEWEST_FRAMES, least_noise
from pathline.reconstruction.frame import Frame
from pathline.reconstruction.learning import Trial, first_model
from pathline.reconstruction.model import PixelNoise
from pathline.reconstruction.seeding import SpotGuess
from pathline.reconstruction.shaking import particles_at
from pathline.sensors.camera import Camera

SCENERY_QUANTILE = 0.3  # of a pixel's values; tracers only add light
GLARING = 8.0  # times the noise; scenery so bright flickers by as much as a tracer, and is masked
# These are wide, since the fit is only to tell whether a spot is there, and where.
SCATTER = 0.6  # of a tracer's brightness between the cameras
SIZE_SPREAD = 0.2  # of the tracers' log sizes
MISFIT = 0.15  # the share by which a real spot departs from a Gaussian
STRIDE = 7  # between the pixels from which the noise is measured


def learn_guided(
    cameras: Sequence[Camera],
    volume: np.ndarray,
    sample: Sequence[Sequence[np.ndarray]],
    guesses: Sequence[SpotGuess],
    matched: np.ndarray,
) -> Trial:
    """Learn the model from the points that were matched in the middle instant of the sample."""
    model, _ = first_model(cameras, volume, sample[:1], guesses)
    background, pictures, dark = model.background.copy(), sample[len(sample) // 2], []
    for number, (scale, shape) in enumerate(zip(model.scale, model.shapes, strict=True)):
        light = np.array([own[number] for own in sample], np.float32) * np.float32(scale)
        window = number, slice(light.shape[1]), slice(light.shape[2])
        level = background[window] * np.float32(scale)
        rank = int(SCENERY_QUANTILE * len(light))
        still = np.partition(light, rank, axis=0)[rank] if len(light) >= FEWEST_FRAMES else level
        # Real noise is not white. What counts is the white noise that would disturb a spot as much.
        width, change = float(shape.widths.mean()), light[len(light) // 2] - still
        blurred = ndimage.gaussian_filter(np.nan_to_num(change), width)[np.isfinite(change)][::STRIDE]
        noise = max(robust_spread(blurred) * np.sqrt(4 * np.pi) * width, least_noise(width))
        glaring = ndimage.binary_opening(still - level > GLARING * noise, np.ones((3, 3)))
        hidden = ndimage.binary_dilation(glaring, iterations=2) | np.isnan(level)
        background[window] = np.where(hidden, np.nan, (still + np.median(blurred)) / scale)
        dark.append(noise**2)
    none = np.zeros_like(model.noise.shot)
    law = PixelNoise(np.array(dark, np.float32)[:, None, None], none, none + MISFIT)
    model = replace(
        model, background=background, noise=law, scatter=SCATTER, size_spread=SIZE_SPREAD, guided=True
    )
    frame = Frame(model, pictures, particles_at(matched, np.ones((len(matched), len(cameras))))).complete(0)
    return Trial(frame.model, frame.particles.position, frame.unexplained())
