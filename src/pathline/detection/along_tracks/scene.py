"""The frames as the second pass sees them: binned, without their background, and in units of their noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pathline.detection.spots.detector import ImageModel, prepare
from pathline.imaging.filters import blur
from pathline.imaging.noise import as_skewed

SAFETY = 2.0  # added to the confirming score, since Laplace's approximation to the evidence is not exact
NOISE_STRIDE = 2  # the noise varies slowly, and is kept at every so many pixels in the plane

NODE_CELLS = 2  # the background is kept once in so many of its cells


def pixel_of(places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the flat index of the pixel nearest to each place (x, y, [z])."""
    index = np.moveaxis(np.rint(places).astype(np.int64), -1, 0)[::-1]
    return np.ravel_multi_index(tuple(index), shape[-len(index) :], mode="clip")


class Whitened(NamedTuple):
    """One frame, as volumes (z, y, x)."""

    signal: np.ndarray
    response: np.ndarray  # of the usual spot's matched filter
    noise: np.ndarray  # the standard deviation by which the signal was divided
    background: np.ndarray  # in the usual such deviations, at the nodes of a coarse grid

    def noise_at(self, places: np.ndarray) -> np.ndarray:
        strides = (NOISE_STRIDE, NOISE_STRIDE, 1)[: places.shape[1]]
        return self.noise.take(pixel_of(places / strides, self.noise.shape)).astype(float)


@dataclass(frozen=True, eq=False)
class Scene:
    """What the first pass learned of the pictures, and how many false tracks may start in a frame."""

    model: ImageModel
    false_alarms: float

    @cached_property
    def widths(self) -> np.ndarray:
        """The usual spot's standard deviations along x, y and [z], as the binned pixels see it."""
        return self.model.filter_widths[::-1].copy()

    @cached_property
    def sides(self) -> np.ndarray:
        """A binned frame's length along those axes."""
        return np.array(self.model.shape[::-1][: len(self.widths)])

    @cached_property
    def binning(self) -> np.ndarray:
        return np.array(self.model.readout.binning[::-1][: len(self.widths)])

    @cached_property
    def volume(self) -> float:
        """The usual spot's flux over its height."""
        return float(np.prod(np.sqrt(2 * np.pi) * self.widths))

    @cached_property
    def gain(self) -> float:
        """The matched filter's response to the usual spot, over its height."""
        return float(np.prod(np.sqrt(np.pi) * self.widths) ** 0.5)

    @cached_property
    def node_spacing(self) -> np.ndarray:
        """Of the background's grid, along x, y and [z]."""
        return NODE_CELLS * np.array(self.model.cell[::-1][: len(self.widths)])

    @property
    def shot_gain(self) -> float:
        """The variance that a unit of signal adds."""
        return self.model.prior.gain

    @cached_property
    def confirming_score(self) -> float:
        """Noise takes a likelihood ratio to exp(s) with a probability below exp(-s) (Ville, 1939).

        A frame has about one independent place to start from in each spot's volume.
        """
        return float(np.log(np.prod(self.model.shape) / self.volume / min(self.false_alarms, 1.0)) + SAFETY)

    @cached_property
    def sure_evidence(self) -> float:
        """The log-likelihood ratio of a spot that is at the single frame's threshold."""
        return self.model.threshold(self.false_alarms) ** 2 / 2

    def holds(self, places: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Say which places are inside the frame, or within `margin` widths of it."""
        half = self.sides / 2
        return (abs(places + 0.5 - half) <= half + margin * self.widths).all(axis=1)

    def noise_under(self, area: np.ndarray) -> np.ndarray:
        """Return the noise's variance under so many times the usual particle's area, over the usual.

        Noise that is blurred over a width c adds up as w² / (w² + c²) under a spot of width w. For the usual
        spot, that is the square of the model's `error_scale`.
        """
        share = self.model.error_scale**2
        return np.maximum(area / (area * share + 1 - share), 1)

    def skewed(self, deviate: float) -> float:
        """Return the response that noise reaches as seldom as a Gaussian reaches this."""
        return as_skewed(deviate, self.model.skew)

    def response(self, signal: np.ndarray) -> np.ndarray:
        return blur(signal, self.model.widths, "noise")

    def whitened(self, frame: np.ndarray) -> Whitened:
        image, background, *_ = prepare(frame, self.model)
        nodes = background[tuple(slice(None, None, NODE_CELLS * side) for side in self.model.cell)]
        noise = np.sqrt(image.variance, out=image.variance)
        signal = np.divide(image.signal, noise, out=image.signal)
        coarse = noise[:, ::NOISE_STRIDE, ::NOISE_STRIDE].copy()
        return Whitened(signal, self.response(signal), coarse, nodes / self.model.spot_noise)
