"""A sequence through the restorer: its options, its plan, and its blocks of frames."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from pathline.errors import PathlineError
from pathline.execution.blocks import frame_blocks, run_blocks
from pathline.feedback import log, progress
from pathline.formats.images.pictures import Pictures
from pathline.restoration import METHODS, Method, Plan, Restored, Restorer, learn, missing, run_length

# The noise is learned from this many frames, spread over the sequence.
LEARNING_FRAMES = 4
# A block of frames is begun this many frames early.
RUN_IN = 8
# A long sequence goes by blocks of about this many values, which can be resumed or sent to workers.
BLOCK_VALUES = 2**23


class Denoised(NamedTuple):
    """The result with its details, all in the input's shape.

    Attributes
    ----------
    picture : array
        The estimate.
    errors : array
        Its standard errors, in the input's units.
    models : array or None
        The reduced update's choice at each pixel: 0 is isotropic, and 1 to 4 are edges at 0, 45, 90 and
        135 degrees. None for other methods.
    """

    picture: np.ndarray
    errors: np.ndarray | None = None
    models: np.ndarray | None = None


@dataclass(frozen=True)
class Options:
    """What the user asked for, as `denoise` describes it."""

    method: str | Method = "auto"
    noise: float | None = None
    nodata: float | None = None
    fill: bool = False
    with_errors: bool = False
    dtype: DTypeLike | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method) and self.method not in ("auto", *METHODS):
            raise PathlineError(
                f"There is no method {self.method!r}; choose from auto, {', '.join(METHODS)}."
            )
        if self.dtype is not None and not _is_float(self.dtype):
            raise PathlineError(f"The output's type cannot be {self.dtype!r}; give float32 or float64.")
        if self.noise is not None and not (isinstance(self.noise, Real) and 0 <= self.noise < math.inf):
            raise PathlineError(f"The noise cannot be {self.noise!r}; give a standard deviation, from 0 up.")
        if self.nodata is not None and not isinstance(self.nodata, Real):
            raise PathlineError(f"The nodata value cannot be {self.nodata!r}; give one number.")

    @property
    def settings(self) -> Method | None:
        """Return the method that was asked for; None for "auto"."""
        if isinstance(self.method, str):
            return METHODS[self.method]() if self.method in METHODS else None
        return self.method

    def output_type(self, given: np.dtype) -> np.dtype:
        return given if self.dtype is None else np.dtype(self.dtype)


def _is_float(dtype: DTypeLike) -> bool:
    try:
        return np.dtype(dtype) in (np.float32, np.float64)
    except (TypeError, ValueError, SyntaxError):
        return False


def all_frames(pictures: Pictures, options: Options) -> Iterator[Denoised]:
    plan = learn_plan(pictures, options)
    announce(plan, options, pictures.dtype)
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
    """Learn the method and the noise for a whole sequence. Like its arguments, it can be sent to a worker."""
    step, length = -(-len(pictures) // LEARNING_FRAMES), min(run_length(options.settings), len(pictures))
    indices = range(step // 2, len(pictures), step)
    if length == 1:
        return plan_of([[frame] for frame in pictures.read(indices)], options)
    starts = sorted({min(index, len(pictures) - length) for index in indices})
    return plan_of([list(pictures.read(range(start, start + length))) for start in starts], options)


def plan_of(runs: Sequence[Sequence[np.ndarray]], options: Options) -> Plan:
    """Learn from runs of consecutive frames (z, y, x, channel). A few slices of each stand for all."""
    depths = range(0, len(runs[0][0]), -(-len(runs[0][0]) // LEARNING_FRAMES))
    slices = [[missing.measured(frame[z], options.nodata) for frame in run] for run in runs for z in depths]
    return learn(slices, options.settings, options.noise)


def denoise_block(pictures: Pictures, plan: Plan, options: Options, block: range) -> Iterator[Denoised]:
    """Denoise some consecutive frames of a sequence, each as (z, y, x, channel), as a block of their own.

    The filter runs in over `RUN_IN` earlier frames, by when it has all but forgotten its start.
    """
    stream = Stream(plan, options)
    lag, run_in = plan.lag, RUN_IN if plan.remembers else 0
    indices = range(max(block.start - run_in, 0), min(block.stop + lag, len(pictures)))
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
        options, frame = self.options, frame.astype(self.options.output_type(frame.dtype), copy=False)
        picture, still_missing = missing.stored(values, frame, options.nodata, options.fill, self.plan.faint)
        if errors is not None:
            errors[still_missing] = np.nan
        return Denoised(picture, errors, models)


def announce(plan: Plan, options: Options, given: np.dtype) -> None:
    """Say what was learned from frames of this type, and warn of what may spoil the result."""
    log.info(described(plan, options))
    if plan.faint and options.output_type(given).kind in "iu":
        log.warning(
            f"The picture is too faint for {given} to hold the estimate. Rounding errors are passed on to "
            "the next pixel, which keeps the light but looks grainy; give --dtype float32."
        )
    if plan.noise.in_doubt:
        log.warning(
            "The picture is filled with grain that may be noise or its subject, as speckle or particles "
            "are. Check the result, or give the size of the noise with --noise."
        )


def described(plan: Plan, options: Options) -> str:
    """Describe the method, the defects and the noise in one line."""
    if plan.noise.channels:
        source = "estimated" if options.noise is None else "given"
        return f"Method: {_method(plan)}. {_repairs(plan)}Noise: {_noise(plan)} ({source})."
    if repairs := _repairs(plan):
        return f"{repairs}There is no other noise."
    hint = "" if options.noise is not None else " If there is some, give its size with --noise."
    return "There is no noise to remove, so the values are left as they are." + hint


def _method(plan: Plan) -> str:
    name = next(name for name, kind in METHODS.items() if isinstance(plan.method, kind))
    remark = plan.reason or ("" if plan.method.form == METHODS[name]().form else plan.method.form)
    if plan.dynamics:
        first = plan.dynamics[0]
        sizes = ", ".join(f"{np.diag(mode.Q).mean() ** 0.5:.2g}" for mode in first.modes)
        remark = (
            f"{remark}; windows of {first.window} pixels; modes whose process noise is {sizes} times the "
            f"noise, and which stay with probability {first.stay:.2f}"
        )
    if plan.refined:
        name += ", refined by similar windows"
    return f"{name} ({remark})" if remark else name


def _noise(plan: Plan) -> str:
    noise = plan.noise
    cause = (
        "over the picture" if noise.variance_map else "with the range" if noise.terraced else "with the level"
    )
    parts = [
        f"{least:.3g}" if least == most else f"{least:.3g} to {most:.3g} {cause}"
        for least, most in noise.deviations()
    ]
    if any(spectrum.rolloff for spectrum in noise.spectra):
        parts.append("correlated over several pixels")
    elif any(any(spectrum.crosstalk) for spectrum in noise.spectra):
        parts.append("correlated between neighbours")
    return ", ".join(parts)


def _repairs(plan: Plan) -> str:
    impulses, stripes = plan.defects
    striped = sorted({axis for axes in stripes.values() for axis in axes})
    repairs = [f"{('column', 'row')[axis]} stripes" for axis in striped]
    if impulses:
        repairs.append(f"hot or dead pixels ({100 * max(each.share for each in impulses.values()):.2g} %)")
    return f"Repaired: {', '.join(repairs)}. " if repairs else ""
