"""From measured frames to restored ones, in their own units, by whichever method was chosen.

A frame here is (y, x, channel), floating point, with NaN where nothing was measured.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pathline.restoration.block import epsilon_kalman, full_plane, ranges
from pathline.restoration.methods import Block, Switching
from pathline.restoration.plan import Plan
from pathline.restoration.reduced_update import adaptive
from pathline.restoration.reduced_update.adaptive import ReducedUpdate
from pathline.restoration.switching import sequence, still
from pathline.restoration.switching.filter import SwitchingFilter
from pathline.restoration.windows import Estimate
from pathline.threads import single_threaded


class Restored(NamedTuple):
    """A frame with its holes filled; on request its standard errors and the reduced update's models."""

    values: np.ndarray
    errors: np.ndarray | None
    models: np.ndarray | None


class _Taken(NamedTuple):
    """A frame on its way through: as measured, where it is known, its planes, and a belief about each."""

    frame: np.ndarray
    known: np.ndarray
    planes: list[Estimate]
    beliefs: list[Estimate]


class Restorer:
    """A filter that takes one frame at a time, in constant memory.

    The patch filter looks one frame ahead, so it hands each frame back on being given the next.
    """

    def __init__(self, plan: Plan, with_errors: bool = False) -> None:
        self.plan, self.with_errors = plan, with_errors
        self._waiting: _Taken | None = None
        self._filters: list[SwitchingFilter] = []

    @single_threaded()
    def push(self, frame: np.ndarray, wanted: bool = True) -> list[Restored]:
        """Take in a frame, and return those that are now ready; none if they are not `wanted`."""
        frame = self.plan.defects.repaired(frame)
        if not self.plan.noise.channels:
            return [self._unchanged(frame)] if wanted else []
        planes, known = self.plan.noise.forward(frame)
        variances = self.plan.noise.variances(frame.shape)
        measured = [Estimate(plane, variances) for plane in planes]
        taken = _Taken(frame, known, measured, measured)
        if self.plan.dynamics:
            taken = self._switched(taken)
        if not self.plan.lag:
            return [self._restored(taken)] if wanted else []
        before, self._waiting = self._waiting, taken
        if before is None:
            return []
        self._waiting = _merged(before, taken)
        return [self._restored(_merged(taken, before))] if wanted else []

    @single_threaded()
    def finish(self) -> list[Restored]:
        """Return the frame that was waiting for another."""
        last, self._waiting = self._waiting, None
        return [self._restored(last)] if last else []

    def _switched(self, taken: _Taken) -> _Taken:
        """Give the frame the beliefs of Karimi's filter."""
        scale = np.sqrt(taken.beliefs[0].variance)
        planes, known = [belief.mean / scale for belief in taken.beliefs], np.logical_or.reduce(taken.known)
        self._filters = self._filters or [
            d.filter(p) for d, p in zip(self.plan.dynamics, planes, strict=True)
        ]
        steps = [f.step(np.where(known, p, np.nan)) for f, p in zip(self._filters, planes, strict=True)]
        return taken._replace(beliefs=[Estimate(s.picture * scale, (s.errors * scale) ** 2) for s in steps])

    def _unchanged(self, frame: np.ndarray) -> Restored:
        errors = np.where(np.isnan(frame), np.nan, 0).astype(np.float32) if self.with_errors else None
        models = np.zeros(frame.shape, np.uint8) if isinstance(self.plan.method, ReducedUpdate) else None
        return Restored(frame.astype(float), errors, models)

    def _restored(self, taken: _Taken) -> Restored:
        values, errors, models = result = self._unchanged(taken.frame)
        noise, anywhere = self.plan.noise, np.logical_or.reduce(taken.known)
        if not anywhere.any():
            return result
        pairs = zip(taken.beliefs, taken.planes, strict=True)
        estimates, chosen = zip(*(self._estimated(*pair, anywhere) for pair in pairs), strict=True)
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

    def _estimated(
        self, belief: Estimate, plane: Estimate, known: np.ndarray
    ) -> tuple[Estimate, np.ndarray | None]:
        method = self.plan.method
        if isinstance(method, Switching):
            return belief if self.plan.dynamics else still.restore(*belief, known, plane), None
        if not self.plan.noise.variance_map:
            return self._at_unit_noise(belief.mean, known, method)
        scale = np.sqrt(belief.variance)
        (mean, variance), models = self._at_unit_noise(belief.mean / scale, known, method)
        return Estimate(mean * scale, variance * belief.variance), models

    def _at_unit_noise(
        self, picture: np.ndarray, known: np.ndarray, method: Block | ReducedUpdate
    ) -> tuple[Estimate, np.ndarray | None]:
        if isinstance(method, ReducedUpdate):
            return adaptive.restore(picture, known, method)
        if method.form == "published":
            bound = method.bound or (epsilon_kalman.BOUND if method.psf is None else np.inf)
            return epsilon_kalman.restore(picture, known, method.psf, bound), None
        if self.plan.noise.terraced:
            return ranges.restore_terraces(picture, known, self.plan.refined), None
        return (ranges if self.plan.refined else full_plane).restore(picture, known), None


def _merged(other: _Taken, own: _Taken) -> _Taken:
    if not (other.known.any() and own.known.any()):
        return own
    return own._replace(beliefs=list(map(sequence.merge, other.beliefs, own.beliefs)))


def _with_holes(estimate: Estimate, known: np.ndarray) -> np.ndarray:
    """Grow the variance into each hole, as if the picture were a random walk with its own steps."""
    if known.all():
        return estimate.variance
    steps = np.concatenate(
        [np.diff(np.where(known, estimate.mean, np.nan), axis=axis).ravel() for axis in (0, 1)]
    )
    steps = steps[~np.isnan(steps)]
    return estimate.variance + ndimage.distance_transform_edt(~known) * (
        np.mean(steps**2) if len(steps) else 1
    )
