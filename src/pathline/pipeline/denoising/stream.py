"""A sequence through the restorer: its options, its plan, and its blocks of frames."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np

from pathline.errors import PathlineError
from pathline.execution.blocks import frame_blocks, run_blocks
from pathline.feedback import log, progress
from pathline.formats.images.pictures import Pictures
from pathline.restoration import Plan, ReducedUpdate, Restored, Restorer, learn, missing

METHODS = ("auto", "reduced-update", "block", "switching")
# The noise is learned from this many frames, spread over the sequence.
LEARNING_FRAMES = 4
# A block of frames is begun this many frames early.
RUN_IN = 8
# A long sequence goes by blocks of about this many values, which can be resumed or sent to workers.
BLOCK_VALUES = 2**23


class Denoised(NamedTuple):
    """The result with its details, all in the input's shape.

    `errors` are standard errors in the input's units. `models` is the reduced update's choice at each
    pixel, and None for other methods: 0 is isotropic, and 1 to 4 are edges at 0, 45, 90 and 135 degrees.
    """

    picture: np.ndarray
    errors: np.ndarray | None = None
    models: np.ndarray | None = None


@dataclass(frozen=True)
class Options:
    """What the user asked for, as `denoise` describes it."""

    method: str | ReducedUpdate = "auto"
    noise: float | None = None
    nodata: float | None = None
    fill: bool = False
    with_errors: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.method, ReducedUpdate) and self.method not in METHODS:
            raise PathlineError(f"There is no method {self.method!r}; choose from {', '.join(METHODS)}.")
        if self.method == "reduced-update":
            object.__setattr__(self, "method", ReducedUpdate())
        if self.noise is not None and not (isinstance(self.noise, Real) and 0 <= self.noise < math.inf):
            raise PathlineError(f"The noise cannot be {self.noise!r}; give a standard deviation, from 0 up.")
        if self.nodata is not None and not isinstance(self.nodata, Real):
            raise PathlineError(f"The nodata value cannot be {self.nodata!r}; give one number.")


def all_frames(pictures: Pictures, options: Options) -> Iterator[Denoised]:
    plan = learn_plan(pictures, options)
    log.info(described(plan, options))
    frames = denoise_block(pictures, plan, options, range(len(pictures)))
    length = int(np.clip(BLOCK_VALUES * len(pictures) // math.prod(pictures.shape), 2 * RUN_IN, 8 * RUN_IN))
    if len(pictures) > 2 * length:
        blocks = run_blocks(
            "denoise",
            partial(_stacked, pictures, plan, options),
            frame_blocks(len(pictures), length),
            Denoised,
        )
        frames = (
            Denoised._make(p if p is None else p[k] for p in block)
            for block in blocks
            for k in range(len(block.picture))
        )
    return progress(frames, "Denoising", len(pictures))


def _stacked(pictures: Pictures, plan: Plan, options: Options, block: range) -> Denoised:
    kinds = zip(*denoise_block(pictures, plan, options, block), strict=True)
    return Denoised._make(None if frames[0] is None else np.stack(frames) for frames in kinds)


def learn_plan(pictures: Pictures, options: Options) -> Plan:
    """The method and the noise for a whole sequence. Like its arguments, it can be sent to a worker."""
    step = -(-len(pictures) // LEARNING_FRAMES)
    return plan_of(list(pictures.read(range(step // 2, len(pictures), step))), options)


def plan_of(frames: list[np.ndarray], options: Options) -> Plan:
    slices = [each for frame in frames for each in frame[:: -(-len(frame) // LEARNING_FRAMES)]]
    return learn([missing.measured(each, options.nodata) for each in slices], options.method, options.noise)


def denoise_block(pictures: Pictures, plan: Plan, options: Options, block: range) -> Iterator[Denoised]:
    """Some consecutive frames of a sequence, each as (z, y, x, channel), without the frames before them.

    The filter runs in over `RUN_IN` earlier frames, by when it has all but forgotten its start.
    """
    stream = Stream(plan, options)
    lag = plan.lag
    indices = range(max(block.start - (RUN_IN if lag else 0), 0), min(block.stop + lag, len(pictures)))
    for index, frame in zip(indices, pictures.read(indices), strict=True):
        yield from stream.push(frame, wanted=index - lag >= block.start)
    if indices.stop - lag < block.stop:
        yield from stream.finish()


class Stream:
    """Frames (z, y, x, channel) in their own type, through one restorer for each slice."""

    def __init__(self, plan: Plan, options: Options) -> None:
        self.plan, self.options = plan, options
        self._restorers: list[Restorer] = []
        self._recent: deque[np.ndarray] = deque(maxlen=plan.lag + 1)

    def push(self, frame: np.ndarray, wanted: bool = True) -> list[Denoised]:
        self._restorers = self._restorers or [Restorer(self.plan, self.options.with_errors) for _ in frame]
        self._recent.append(frame)
        slices = (missing.measured(each, self.options.nodata) for each in frame)
        ready = [restorer.push(each, wanted) for restorer, each in zip(self._restorers, slices, strict=True)]
        return [self._stored(parts, self._recent[-1 - self.plan.lag]) for parts in zip(*ready, strict=True)]

    def finish(self) -> list[Denoised]:
        ready = [restorer.finish() for restorer in self._restorers]
        return [self._stored(parts, self._recent[-1]) for parts in zip(*ready, strict=True)]

    def _stored(self, slices: tuple[Restored, ...], frame: np.ndarray) -> Denoised:
        values = np.array([each.values for each in slices])
        errors = None if slices[0].errors is None else np.array([each.errors for each in slices])
        models = None if slices[0].models is None else np.array([each.models for each in slices])
        picture, still_missing = missing.stored(values, frame, self.options.nodata, self.options.fill)
        if errors is not None:
            errors[still_missing] = np.nan
        return Denoised(picture, errors, models)


def described(plan: Plan, options: Options) -> str:
    """One line on the method and the noise."""
    if not plan.noise.channels:
        hint = "" if options.noise is not None else " If there is some, give its size with --noise."
        return "There is no noise to remove, so the values are left as they are." + hint
    method = "reduced-update" if isinstance(plan.method, ReducedUpdate) else plan.method
    sizes = [
        f"{least:.3g}" if least == most else f"{least:.3g} to {most:.3g} with the level"
        for least, most in plan.noise.deviations()
    ]
    correlated = any(any(grain.coupling) for grain in plan.noise.grains)
    return (
        f"Method: {method}{f' ({plan.reason})' if plan.reason else ''}. "
        f"Noise: {', '.join(sizes)}{', correlated between neighbours' if correlated else ''} "
        f"({'estimated' if options.noise is None else 'given'})."
    )
