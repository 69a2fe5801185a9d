"""How the cameras' pictures come about: background + spots + noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from pathline.imaging.psf import PIXEL_VARIANCE
from pathline.reconstruction.aberration import DISPARITY, LOG_WIDTH, Aberrations
from pathline.reconstruction.projection import PROBES, Projection
from pathline.reconstruction.shaking import SIZE_REACH, Optics
from pathline.reconstruction.spot_shape import LEVEL_STEP, SpotShape, stamp_side
from pathline.reconstruction.triangulation import Deconvolution, deconvolution
from pathline.sensors.camera import Camera
from pathline.sensors.rays import chord

WIDEST_TABLED = 3.0  # pixels; the tables of spots grow with its square, to about 200 MB
LEAST_WIDENING = 1.5  # that is tabled, however wide the usual spot is
UNDERSAMPLED = 1.3  # pixels; narrower spots are sought at half-pixel steps
LEFT_OVER = 0.01  # spots to a pixel in the residual for which Wiener's filter is made
NOISE_TO_SIGNAL_FLOOR = 0.04  # a sharper filter's negative lobes would hide neighbours


class PixelNoise(NamedTuple):
    """A pixel with the light I has the variance dark + shot I + (misfit I)^2. Each is (cameras, 1, 1)."""

    dark: np.ndarray
    shot: np.ndarray
    misfit: np.ndarray  # the share by which real spots depart from the learned shape

    def variance(self, light: np.ndarray, least_misfit: float = 0.0) -> np.ndarray:
        light = np.maximum(light, 0)
        return self.dark + light * (self.shot + np.square(np.maximum(self.misfit, least_misfit)) * light)


@dataclass(frozen=True, eq=False)
class ImagingModel:
    """All that is known of how the pictures come about.

    Pictures are in units of light: each camera's own, times its `scale`, which is negative for shadows.
    A usual particle then has the brightness 1 in every camera.
    """

    cameras: tuple[Camera, ...]
    volume: np.ndarray
    projection: Projection  # the rig's own
    aberrations: Aberrations
    scale: np.ndarray
    background: np.ndarray  # (cameras, height, width) in the cameras' own units; NaN outside a view
    saturation: np.ndarray  # the value at which each camera clips, or infinity
    shapes: tuple[SpotShape, ...]
    noise: PixelNoise
    scatter: float  # of one particle's brightness between the cameras, as a share of it
    size_spread: float  # the standard deviation of the particles' log sizes
    guided: bool = False  # whether matched points start the fit, as not all light is the particles'

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def border(self) -> int:
        """Return the side of a spot's stamp, which is also the width of the pictures' border."""
        return stamp_side(self.shapes, float(self._log_widths.max()) - self.size_spread)

    @cached_property
    def _aberrated(self) -> Projection:
        return self.projection.aberrated(self.aberrations)

    @property
    def _log_widths(self) -> np.ndarray:
        """Return the range of the log widths, without the volume's corners or any too large to table."""
        reach = np.array([-1, 1]) * SIZE_REACH * self.size_spread
        widest = max(WIDEST_TABLED / max(shape.widths.max() for shape in self.shapes), LEAST_WIDENING)
        return np.clip(np.quantile(self._aberrated.nodes[..., 3:], [0.01, 0.99]) + reach, -1, np.log(widest))

    @cached_property
    def levels(self) -> range:
        """Return the levels of width at which the spots are tabled."""
        first, last = np.rint(self._log_widths / LEVEL_STEP).astype(int)
        return range(min(first, 0), max(last, 0) + 1)

    @cached_property
    def optics(self) -> Optics:
        stamps = np.array([shape.stamps(self.border, self.levels) for shape in self.shapes], order="C")
        width = float(np.mean([shape.widths for shape in self.shapes]))
        return Optics(self._aberrated, stamps, self.levels.start, width, self.scatter, self.size_spread)

    def chords(self, camera: int, pixels: np.ndarray) -> np.ndarray:
        """Find where the rays of a camera's spots enter and leave the volume: (n, 2, 3), NaN for a miss."""
        rays = self.cameras[camera].rays(pixels, self.volume.mean(axis=1))
        near, far = chord(rays.origin, rays.direction, self.volume)
        depths = np.where(near < np.minimum(far, rays.length), [near, np.minimum(far, rays.length)], np.nan)
        ends = rays.origin + depths[..., None] * rays.direction
        if self.aberrations.coefficients[camera, :, DISPARITY].any():
            for end in ends:
                shift = self.aberrations.at(end)[:, camera, DISPARITY] * rays.scale(end)
                across = np.linalg.solve(rays.across @ rays.across.swapaxes(1, 2), shift[..., None])
                end -= (across * rays.across).sum(axis=1)
        return np.stack(list(ends), axis=1)

    @cached_property
    def in_view(self) -> np.ndarray:
        return self._bordered(np.isfinite(self.background))

    @cached_property
    def deconvolution(self) -> Deconvolution:
        noise_to_signal = NOISE_TO_SIGNAL_FLOOR + float(self.noise.dark.mean()) / LEFT_OVER
        return deconvolution(
            self.optics.stamps[:, -self.levels.start],
            self.in_view,
            1 + (self.optics.width < UNDERSAMPLED),
            noise_to_signal,
        )

    @cached_property
    def spot_length(self) -> float:
        """Return the length in space that a spot's width stands for."""
        middle = self.volume.mean(axis=1)
        step = 1e-3 * np.ptp(self.volume, axis=1).min()
        pixels = self.projection.pixels(np.vstack([middle, middle + step * np.eye(3)]))
        magnification = np.sqrt(np.square(pixels[1:] - pixels[0]).sum(axis=(0, 2)) / 2) / step
        return self.optics.width / float(np.nanmean(magnification))

    @cached_property
    def _sampled(self) -> np.ndarray:
        low, high = self.aberrations.box.T
        return self.aberrations.at(np.random.default_rng(0).uniform(low, high, (PROBES, 3)))

    @property
    def disparity(self) -> np.ndarray:
        """Return each camera's r.m.s. disparity along an axis, in pixels."""
        return np.sqrt(np.square(self._sampled[..., DISPARITY]).mean(axis=(0, 2)))

    def settings(self) -> dict[str, Any]:
        """Return what was learned, in each camera's own units."""
        laws, widths = np.reshape(self.noise, (3, -1)), np.exp(self._sampled[..., LOG_WIDTH].mean(axis=2))
        figures = zip(self.cameras, self.shapes, self.scale, *laws, self.disparity, widths.T, strict=True)
        cameras = {
            camera.name: {
                "spot size": np.sqrt(np.maximum(shape.moments() ** 2 - PIXEL_VARIANCE, 0)).tolist(),
                "brightness": float(1 / scale),
                "pixel noise": float(np.sqrt(dark) / abs(scale)),
                "misfit": float(misfit),
                "disparity": float(disparity),
                "defocus": float(width.max() / width.min() - 1),
            }
            for camera, shape, scale, dark, _, misfit, disparity, width in figures
        }
        return {"cameras": cameras, "brightness scatter": self.scatter, "size spread": self.size_spread}

    def described(self) -> Iterator[str]:
        """Describe the `settings` in words."""
        for name, own in self.settings()["cameras"].items():
            size = " x ".join(f"{width:.2f}" for width in own["spot size"])
            parts = [
                f"spots of size {size} px and brightness {own['brightness']:.4g}, "
                f"fitted to {own['misfit']:.1%}",
                f"pixel noise {own['pixel noise']:.3g}",
            ]
            if own["defocus"] > 0.01:
                parts.append(f"widths vary by {own['defocus']:.0%}")
            if own["disparity"] > 0.005:
                parts.append(f"a disparity of {own['disparity']:.2f} px is corrected")
            yield f"{name}: {'; '.join(parts)}."
        yield (
            f"A particle's brightness differs by {self.scatter:.0%} between the cameras. "
            f"The particles' sizes differ by {self.size_spread:.0%}."
        )

    def light_in(self, pictures: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the light above the background, with a border, and the pixels that measured it."""
        values = stacked(pictures)
        light = (values - self.background) * self.scale[:, None, None].astype(np.float32)
        measured = np.isfinite(light) & (values < self.saturation[:, None, None])
        return self._bordered(np.where(np.isfinite(light), light, 0)), self._bordered(measured)

    def unbordered(self, pictures: np.ndarray) -> np.ndarray:
        """Cut the border off the pictures."""
        return pictures[:, self.border :, self.border :][
            :, : self.background.shape[1], : self.background.shape[2]
        ]

    def _bordered(self, pictures: np.ndarray) -> np.ndarray:
        after = [next_fast_len(n + 2 * self.border, real=True) - n - self.border for n in pictures.shape[1:]]
        return np.pad(pictures, [(0, 0), *((self.border, extra) for extra in after)])


def stacked(pictures: Sequence[np.ndarray]) -> np.ndarray:
    """Stack pictures of any sizes in one array, with NaN beyond each."""
    stack = np.full((len(pictures), *np.max([p.shape for p in pictures], axis=0)), np.nan, np.float32)
    for layer, picture in zip(stack, pictures, strict=True):
        layer[: picture.shape[0], : picture.shape[1]] = picture
    return stack
