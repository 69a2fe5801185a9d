"""How much of the noise lasts from frame to frame: a sensor's fixed pattern, a texture, or compression.

Evidence adds up along a track only for noise that is new in each frame. If a share c of the variance lasts,
its peaks reach sqrt(c) times the single frame's threshold, and stay. A track has to be brighter than that.
"""

from collections.abc import Callable, Iterable

import numpy as np

from pathline.detection.along_tracks.scene import Scene, pixel_of
from pathline.detection.spots.detector import fit_frame, prepare, standardised

PROBES = 24_000  # places in all
LEAST_PROBES = 100  # in each frame
MOST_PROBES = 400  # in each frame


class Persistence:
    """Compares the filtered residuals of successive frames, in the same place and along the flow."""

    def __init__(self, scene: Scene, frames: int = 1) -> None:
        count = min(max(PROBES // frames, LEAST_PROBES), MOST_PROBES)
        self._places = np.random.default_rng(0).uniform(0, scene.sides - 1, (count, len(scene.sides)))
        self._before: np.ndarray | None = None
        self._agreement, self._count = np.zeros(2), 0

    def add(self, response: np.ndarray | None, step: Callable[[np.ndarray], np.ndarray]) -> None:
        """Add a frame, or pass one over. `step` gives the flow at some places of the frame before."""
        if response is None:
            self._before = None
            return
        signs = np.sign(response.take(pixel_of(self._places, response.shape)))
        if self._before is not None:
            carried = response.take(pixel_of(self._places + step(self._places), response.shape))
            self._agreement += np.array([signs, np.sign(carried)]) @ self._before
            self._count += int(np.count_nonzero(self._before))
        self._before = signs

    @property
    def share(self) -> float:
        """The correlation, by the arcsine law of the signs, which the odd particle does not disturb."""
        return float(np.sin(np.pi / 2 * np.clip(self._agreement.max() / max(self._count, 1), 0, 1)))


def lasting_share(scene: Scene, frames: Iterable[np.ndarray]) -> float:
    """Make a first estimate from successive frames, in what the first pass's fit leaves of them."""
    persistence, model = Persistence(scene), scene.model
    for frame in frames:
        prepared = prepare(frame, model)
        fit_frame(prepared, model, model.threshold(scene.false_alarms))
        persistence.add(standardised(prepared.image.residual, prepared.image.variance, model), np.zeros_like)
    return persistence.share
