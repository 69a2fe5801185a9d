"""The shake of a hand-held camera, so that the scenery can be moved with it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image

from pathline.detection.network.inputs import resized

SIDE = 192  # pixels; shifts are measured in a copy of about this many squared
TILE = 12  # pixels of that copy
CALMED = 0.6  # the scenery shakes if a shift takes the usual tile's change down to this share of it


def shifted(planes: np.ndarray, shift: complex) -> np.ndarray:
    """Move pictures (planes, y, x) by x + iy. What comes into view repeats the border."""
    margin = int(max(abs(shift.real), abs(shift.imag))) + 2
    move = 1, 0, margin - shift.real, 0, 1, margin - shift.imag
    padded = (Image.fromarray(np.pad(plane, margin, "edge")) for plane in planes)
    moved = (
        one.transform(planes.shape[:0:-1], Image.Transform.AFFINE, move, Image.Resampling.BILINEAR)
        for one in padded
    )
    return np.stack([np.asarray(one) for one in moved])


def _edges(light: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Give the root of a small copy's slopes, so that wide scenery outweighs a few strong movers."""
    down, across = np.gradient(resized(light[None], shape)[0])
    return np.sqrt(np.hypot(down, across))


class Steadier(NamedTuple):
    """The picture with which frames are compared."""

    reference: np.ndarray

    def _shift(self, edges: np.ndarray) -> complex:
        window = np.sqrt(np.outer(*map(np.hanning, edges.shape)))
        both = ((one - one.mean()) * window for one in (edges, self.reference))
        if not edges.any():
            return 0j
        from skimage.registration import phase_cross_correlation  # it is slow to load

        down, across = phase_cross_correlation(*both, upsample_factor=20, normalization=None)[0]
        return complex(across, down)

    def shift(self, light: np.ndarray) -> complex:
        """Measure how far the scenery has moved in this frame, in its pixels."""
        found, (down, across) = (
            self._shift(_edges(light, self.reference.shape)),
            np.divide(light.shape, self.reference.shape),
        )
        return complex(found.real * across, found.imag * down)


def steadier_for(lights: Sequence[np.ndarray]) -> Steadier | None:
    """Give a steadier if most of the picture moves as one. A lone object that moves is no shake."""
    scale = max((lights[0].size / SIDE**2) ** 0.5, 1)
    shape = tuple(round(side / scale) for side in lights[0].shape)
    if min(shape) < 3 * TILE or not (reference := _edges(lights[len(lights) // 2], shape)).any():
        return None

    def change(edges: np.ndarray) -> float:
        return float(np.median(np.asarray(Image.fromarray((edges - reference) ** 2).reduce(TILE))))

    steadier, before, after = Steadier(reference), 0.0, 0.0
    for light in (lights[0], lights[len(lights) // 4], lights[-1]):
        edges = _edges(light, shape)
        before, after = (
            before + change(edges),
            after + change(shifted(edges[None], -steadier._shift(edges))[0]),
        )
    return steadier if after < CALMED * before else None
