"""The flow of the picture's own background, for where the particles are too few or too faint to show it.

It is Lucas and Kanade's method. Both frames are warped half way, and the step d is corrected by

    (Σ g g' + λ)⁻¹ Σ g (earlier - later)

with g for the gradient, and sums over ever smaller windows. Where there is no texture, λ keeps what the
larger windows gave.
"""

from collections.abc import Iterable
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pathline.detection.along_tracks.scene import Scene, Whitened

WINDOWS = (np.inf, np.inf, np.inf, 8.0, 4.0, 4.0, 2.5, 2.5)  # standard deviations, in nodes of the background
LIGHTING = 8.0  # nodes: what varies more slowly may be the lighting, and is left out
WHOLE_SPREAD, LOCAL_SPREAD = 1.0, 0.15  # nodes: the prior on a correction of the whole picture, and of a part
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
        """How far the background at these places goes from one frame to another, which may be earlier."""
        step = np.zeros(places.shape)
        for _ in range(2):  # a step is filed under its middle
            nodes = ((places + step / 2) / self.spacing).T[::-1]
            after, before = ([np.broadcast_to(time, len(places)), *nodes] for time in (stop, start))
            step = np.column_stack([_sample(axis, after) - _sample(axis, before) for axis in self.travelled])
        return step


def moving_texture(scene: Scene, frames: Iterable[Whitened | None]) -> Texture | None:
    """None if the background has too little texture, which the first frame shows; or if it stays put."""
    axes, spacing = len(scene.widths), scene.node_spacing
    pictures = (frame and _texture_of(frame.background, axes) for frame in frames)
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
    """The step along each of the pictures' axes, in nodes, of what passes each node half way."""
    nodes, axes = np.indices(earlier.shape), earlier.ndim
    step, last = np.zeros(nodes.shape), np.reshape(earlier.shape, (-1, *[1] * axes)) - 1
    for window in WINDOWS:
        one, other = _sample(earlier, nodes - step / 2), _sample(later, nodes + step / 2)
        seen = np.clip(np.minimum(nodes, last - nodes) - abs(step) / 2 + 0.5, 0, 1).prod(axis=0)
        gradient, change = _gradient((one + other) / 2) * seen, (one - other) * seen
        terms = gradient[:, None] * np.concatenate([gradient, change[None]])
        if np.isinf(window):
            means, count, spread = terms.mean(axis=tuple(range(-axes, 0))), earlier.size, WHOLE_SPREAD
        else:
            means = ndimage.gaussian_filter(terms, [0, 0, *[window] * axes], mode="constant", truncate=3)
            count, spread = (2 * np.sqrt(np.pi) * window) ** axes, LOCAL_SPREAD
        means = np.moveaxis(means, (0, 1), (-2, -1))
        ridge = np.mean(change**2) * INDEPENDENT / count / spread**2 + 1e-12
        correction = np.linalg.solve(means[..., :-1] + ridge * np.eye(axes), means[..., -1:])[..., 0]
        step += np.moveaxis(np.broadcast_to(correction, (*earlier.shape, axes)), -1, 0)
    return step


def _texture_of(background: np.ndarray, axes: int) -> np.ndarray:
    picture = background.reshape(background.shape[-axes:]).astype(float)
    return picture - ndimage.gaussian_filter(picture, LIGHTING, mode="nearest")


def _error(picture: np.ndarray, spacing: np.ndarray) -> float:
    """The Cramér-Rao bound on the step in the smallest window, along its worst direction in the plane."""
    slopes = _gradient(picture)[::-1][:2].reshape(2, -1) / spacing[:2, None]
    pixels = min((2 * np.sqrt(np.pi) * WINDOWS[-1]) ** picture.ndim, picture.size) * spacing.prod()
    return float(np.sqrt(2 / max(pixels * np.linalg.eigvalsh(slopes @ slopes.T / picture.size)[0], 1e-12)))


def _gradient(picture: np.ndarray) -> np.ndarray:
    return np.array([ndimage.correlate1d(picture, [-0.5, 0, 0.5], axis) for axis in range(picture.ndim)])


def _sample(values: np.ndarray, at: np.ndarray | list) -> np.ndarray:
    return ndimage.map_coordinates(values, at, order=1, mode="nearest")
