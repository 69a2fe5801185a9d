"""From measured frames to restored ones, in their own units, by whichever method was chosen.

A frame here is (y, x, channel), floating point, with NaN where nothing was measured.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pathline.restoration.block import full_plane, ranges
from pathline.restoration.noise import whitening
from pathline.restoration.noise.whitening import Whitening
from pathline.restoration.reduced_update import adaptive
from pathline.restoration.reduced_update.adaptive import ReducedUpdate
from pathline.restoration.switching import sequence, still
from pathline.restoration.windows import SIDE, Estimate
from pathline.threads import single_threaded

# What `auto` makes of a range image. It is no choice of the user's.
BLOCK_AND_GROUPS = "block, refined by similar windows"


class Plan(NamedTuple):
    """All that is learned once for a whole sequence: the method, why it was chosen, and the noise."""

    method: str | ReducedUpdate
    reason: str
    noise: Whitening

    @property
    def lag(self) -> int:
        """How many later frames each frame waits for."""
        return int(self.method == "switching" and bool(self.noise.channels))


class Restored(NamedTuple):
    """A frame with its holes filled; on request its standard errors and the reduced update's models."""

    values: np.ndarray
    errors: np.ndarray | None
    models: np.ndarray | None


class _Taken(NamedTuple):
    """A frame on its way through: as measured, where it is known, and a belief about each of its planes."""

    frame: np.ndarray
    known: np.ndarray
    beliefs: list[Estimate]


@single_threaded()
def learn(frames: Sequence[np.ndarray], method: str | ReducedUpdate, deviation: float | None) -> Plan:
    """Learn the noise from a few frames, unless its `deviation` is given, and settle what `auto` means."""
    noise = whitening.learn(frames, deviation, correlated=method != "block")
    if method != "auto":
        return Plan(method, "", noise)
    if min(frames[0].shape[:2]) < SIDE:
        return Plan("block", "the picture is narrower than a window", noise)
    if len(noise.channels) == 1:
        planes, known = noise.rotated(frames[0])
        if ranges.is_range_image(planes[0] / noise.grains[0].deviation, known[0]):
            noise = whitening.learn(frames, deviation, correlated=False)
            return Plan(BLOCK_AND_GROUPS, "sheer steps mark a range image", noise)
    return Plan("switching", "modes learned from the picture", noise)


class Restorer:
    """Takes one frame at a time, in constant memory.

    The switching filter looks one frame ahead, so it hands each frame back on being given the next.
    """

    def __init__(self, plan: Plan, with_errors: bool = False) -> None:
        self.plan, self.with_errors = plan, with_errors
        self._waiting: _Taken | None = None

    @single_threaded()
    def push(self, frame: np.ndarray, wanted: bool = True) -> list[Restored]:
        """The frames that are now ready. If they are not `wanted`, the filter only takes the frame in."""
        if not self.plan.noise.channels:
            return [self._unchanged(frame)] if wanted else []
        planes, known = self.plan.noise.forward(frame)
        taken = _Taken(frame, known, [Estimate(plane, np.ones_like(plane)) for plane in planes])
        if self.plan.method != "switching":
            return [self._restored(taken)] if wanted else []
        before, self._waiting = self._waiting, taken
        if before is None:
            return []
        self._waiting = _merged(before, taken)
        return [self._restored(_merged(taken, before))] if wanted else []

    @single_threaded()
    def finish(self) -> list[Restored]:
        """The frame that was waiting for another."""
        last, self._waiting = self._waiting, None
        return [self._restored(last)] if last else []

    def _unchanged(self, frame: np.ndarray) -> Restored:
        errors = np.where(np.isnan(frame), np.nan, 0).astype(np.float32) if self.with_errors else None
        models = np.zeros(frame.shape, np.uint8) if isinstance(self.plan.method, ReducedUpdate) else None
        return Restored(frame.astype(float), errors, models)

    def _restored(self, taken: _Taken) -> Restored:
        values, errors, models = result = self._unchanged(taken.frame)
        noise, anywhere = self.plan.noise, np.logical_or.reduce(taken.known)
        if not anywhere.any():
            return result
        estimates, chosen = zip(*(self._estimated(belief, anywhere) for belief in taken.beliefs), strict=True)
        channels = noise.back(np.array([estimate.mean for estimate in estimates]))
        # A far outlier was set aside like a hole, but it is no hole: it passes as it came.
        used = taken.known | np.isnan(np.moveaxis(taken.frame, 2, 0)[noise.channels])
        for channel, estimate, where in zip(noise.channels, channels, used, strict=True):
            np.copyto(values[..., channel], estimate, where=where)
        if errors is not None:
            variances = np.array([_with_holes(estimate, anywhere) for estimate in estimates])
            errors[..., noise.channels] = np.moveaxis(noise.errors(variances, channels), 0, 2)
        if models is not None:
            models[:] = chosen[0][..., None]
        return result

    def _estimated(self, belief: Estimate, known: np.ndarray) -> tuple[Estimate, np.ndarray | None]:
        method = self.plan.method
        if isinstance(method, ReducedUpdate):
            return adaptive.restore(belief.mean, known, method)
        if method == "switching":
            return still.restore(*belief, known), None
        return (full_plane if method == "block" else ranges).restore(belief.mean, known), None


def _merged(other: _Taken, own: _Taken) -> _Taken:
    if not (other.known.any() and own.known.any()):
        return own
    return own._replace(beliefs=list(map(sequence.merge, other.beliefs, own.beliefs)))


def _with_holes(estimate: Estimate, known: np.ndarray) -> np.ndarray:
    """The variance, growing into each hole as if the picture were a random walk of its own roughness."""
    if known.all():
        return estimate.variance
    steps = np.concatenate(
        [np.diff(np.where(known, estimate.mean, np.nan), axis=axis).ravel() for axis in (0, 1)]
    )
    steps = steps[~np.isnan(steps)]
    return estimate.variance + ndimage.distance_transform_edt(~known) * (
        np.mean(steps**2) if len(steps) else 1
    )
