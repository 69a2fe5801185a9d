"""The flow of the picture's own background, for where the particles are too few or too faint to show it.

It is Lucas and Kanade's method. Both frames are warped half way, and the step d is corrected by

    (Σ g g' + λ)⁻¹ Σ g (earlier - later)

with g for the gradient, and sums over ever smaller windows. In the first, which is the whole picture, d is
affine. Where there is no texture, λ keeps what the larger windows gave.
"""

from collections.abc import Iterable
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pathline.detection.along_tracks.scene import Scene, Whitened

WINDOWS = (np.inf, np.inf, np.inf, np.inf, 6.0, 3.0, 3.0)  # standard deviations, in nodes of the background
LIGHTING = 8.0  # nodes: what varies more slowly may be the lighting, and is left out
WHOLE_SPREAD = 1.0  # nodes: the prior on a correction of the whole picture
LOCAL_SPREAD = 0.15  # nodes: the prior on a correction of a part
INDEPENDENT = 8.0  # nodes that share their noise
MOST_ERROR = 1.0  # widths: a texture that fixes the step in a window less well than this is of no use
LEAST_STEP = 0.5  # widths: nor is one that never moves so far
KEPT = 2  # the flow is smooth, and is kept at every so many nodes


class Texture(NamedTuple):
    """The sum of the background's steps up to each frame, as (axes, frames, [z], y, x)."""

    travelled: np.ndarray
    spacing: np.ndarray  # of its nodes along x, y and [z]

    def reversed(self) -> "Texture":
        return self._replace(travelled=self.travelled[:, ::-1])

    def carried(self, start: np.ndarray | int, stop: np.ndarray | int, places: np.ndarray) -> np.ndarray:
        """Say how far the background at these places goes from one frame to another, which may be earlier."""
        step = np.zeros(places.shape)
        for _ in range(2):  # a step is filed under its middle
            nodes = ((places + step / 2) / self.spacing).T[::-1]
            after, before = ([np.broadcast_to(time, len(places)), *nodes] for time in (stop, start))
            step = np.column_stack([_sample(axis, after) - _sample(axis, before) for axis in self.travelled])
        return step


def moving_texture(scene: Scene, frames: Iterable[Whitened | None]) -> Texture | None:
    """Follow the background. Return None if the first frame shows too little texture, or it stays put."""
    axes, spacing = len(scene.widths), scene.node_spacing
    pictures = (frame and frame.background.reshape(frame.background.shape[-axes:]) for frame in frames)
    first = next(pictures)
    if first is None or _error(first, spacing) > MOST_ERROR * scene.widths[0]:
        return None
    kept, steps = (slice(None), *[slice(None, None, KEPT)] * axes), []
    for earlier, later in pairwise(chain([first, first], pictures)):
        pair = (first, first) if earlier is None or later is None else (earlier, later)
        steps.append(step_between(*pair)[kept].astype(np.float32))
    each = np.stack(steps, axis=1)[::-1]
    each *= spacing.reshape(-1, *[1] * (axes + 1))
    squares = (each**2).sum(axis=0).reshape(len(steps), -1).mean(axis=1)
    moves = np.sqrt(squares.max()) > LEAST_STEP * scene.widths[0]
    return Texture(each.cumsum(axis=1), KEPT * spacing) if moves else None


def step_between(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Return the step along each of the pictures' axes, in nodes, of what passes each node half way."""
    nodes, last = np.indices(earlier.shape), np.reshape(earlier.shape, (-1, *[1] * earlier.ndim)) - 1
    step = np.zeros(nodes.shape)
    for window in WINDOWS:
        one, other = _sample(earlier, nodes - step / 2), _sample(later, nodes + step / 2)
        seen = np.clip(np.minimum(nodes, last - nodes) - abs(step) / 2, 0.01, 1).prod(axis=0)
        terms = _unlit(np.concatenate([_gradient((one + other) / 2), [one - other]]), seen)
        gradient, change = terms[:-1], terms[-1]
        noise = np.mean(change**2) * INDEPENDENT + 1e-12
        if np.isinf(window):
            step += _affine(gradient, change, (nodes - last / 2) / last.max(initial=1), noise)
        else:
            step += _local(gradient, change, window, noise)
    return step


def _unlit(pictures: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return each picture less its slow part, weighted by how well each node is seen."""
    slow = _blurred(np.concatenate([pictures * seen, [seen]]), LIGHTING, seen.ndim)
    return (pictures - slow[:-1] / slow[-1]) * seen


def _affine(gradient: np.ndarray, change: np.ndarray, offsets: np.ndarray, noise: float) -> np.ndarray:
    basis = np.concatenate([[np.ones(change.shape)], offsets])
    design = (gradient[:, None] * basis).reshape(-1, change.size)
    normal = design @ design.T + noise / WHOLE_SPREAD**2 * np.eye(len(design))
    return np.tensordot(np.linalg.solve(normal, design @ change.ravel()).reshape(len(gradient), -1), basis, 1)


def _local(gradient: np.ndarray, change: np.ndarray, window: float, noise: float) -> np.ndarray:
    means = _blurred(gradient[:, None] * np.concatenate([gradient, [change]]), window, change.ndim)
    means, count = np.moveaxis(means, (0, 1), (-2, -1)), (2 * np.sqrt(np.pi) * window) ** change.ndim
    ridge = noise / count / LOCAL_SPREAD**2 * np.eye(change.ndim)
    return np.moveaxis(np.linalg.solve(means[..., :-1] + ridge, means[..., -1:])[..., 0], -1, 0)


def _blurred(pictures: np.ndarray, width: float, axes: int) -> np.ndarray:
    return ndimage.gaussian_filter(pictures, width, mode="constant", truncate=2.5, axes=range(-axes, 0))


def _error(picture: np.ndarray, spacing: np.ndarray) -> float:
    """Return the Cramér-Rao bound on the step in the smallest window, in the plane's worst direction."""
    slopes = _unlit(_gradient(picture), np.ones(picture.shape))[::-1][:2].reshape(2, -1) / spacing[:2, None]
    pixels = min((2 * np.sqrt(np.pi) * WINDOWS[-1]) ** picture.ndim, picture.size) * spacing.prod()
    return float(np.sqrt(2 / max(pixels * np.linalg.eigvalsh(slopes @ slopes.T / picture.size)[0], 1e-12)))


def _gradient(picture: np.ndarray) -> np.ndarray:
    return np.array([ndimage.correlate1d(picture, [-0.5, 0, 0.5], axis) for axis in range(picture.ndim)])


def _sample(values: np.ndarray, at: np.ndarray | list) -> np.ndarray:
    return ndimage.map_coordinates(values, at, order=1, mode="nearest")
