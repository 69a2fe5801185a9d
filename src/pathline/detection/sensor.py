"""What the camera adds: its scale, saturation, hot pixels and missing ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_kernel
from pathline.detection.filters import cell_means
from pathline.detection.noise import SAMPLED_PIXELS, Noise, fit_noise, sample_differences

SPIKE_HEIGHT = 5.0  # standard deviations by which a spike stands above its four neighbours
LEAST_SATURATED = 4  # pixels that must share the extreme value before it is taken for the sensor's limit
LEAST_FOR_HOT = 4  # frames; with fewer, a pixel that is always bright is not told from a passing tracer
# As shares of the range: pictures with less noise than the first are given the second, since no spot is
# exactly Gaussian.
NO_NOISE, LEAST_NOISE = 5e-5, 1e-3
RANGE_RANK = 20  # the range is read this many pixels in from the extremes, past the odd cosmic ray


class SpikeRule(NamedTuple):
    """A pixel is a spike if it rises by `height` above its neighbours, and they rise above theirs by less
    than `share` of that plus `slack`. `height` and `slack` are in standard deviations of the noise."""

    height: float
    share: float
    slack: float


# Before the spots' width is known: whatever noise could have made of a single pixel.
ANY_SPIKE = SpikeRule(SPIKE_HEIGHT, 0.04, 2.5)


class Sensor(NamedTuple):
    """Turns a frame into `(frame - offset) / unit`. A negative unit makes dark spots bright."""

    offset: float
    unit: float
    limits: tuple[float, float]  # the lowest and highest value, NaN where the sensor does not clip
    hot: np.ndarray  # flat indices
    least_variance: float = 0.0  # what rounding to grey levels adds
    binning: tuple[int, int, int] = (1, 1, 1)


class Exposure(NamedTuple):
    """A frame in the sensor's units, with the pixels that are saturated and those that have no value."""

    pixels: np.ndarray
    saturated: np.ndarray
    missing: np.ndarray | None


def expose(frame: np.ndarray, sensor: Sensor) -> Exposure:
    """Scale a frame, mend its hot pixels and bin it."""
    frame = frame.reshape(-1, *frame.shape[-2:])
    pixels = np.subtract(frame, sensor.offset, dtype=np.result_type(frame.dtype, np.float32))
    with np.errstate(over="ignore"):
        pixels *= 1 / sensor.unit
        pixels = pixels.astype(np.float32, copy=False)
    limit = sensor.limits[sensor.unit > 0]
    saturated = np.zeros(frame.shape, bool) if np.isnan(limit) else frame == frame.dtype.type(limit)
    missing = None
    if frame.dtype.kind == "f" and not (known := np.isfinite(pixels)).all():
        missing = ~known
        pixels[missing] = np.median(pixels[known]) if known.any() else 0
    mend(pixels, sensor.hot)
    if sensor.binning == (1, 1, 1):
        return Exposure(pixels, saturated, missing)
    whole = tuple(slice(n - n % step) for n, step in zip(frame.shape, sensor.binning, strict=True))
    pixels, saturated = (cell_means(part[whole], sensor.binning) for part in (pixels, saturated))
    return Exposure(
        pixels, saturated > 0.5, None if missing is None else cell_means(missing[whole], sensor.binning) > 0.5
    )


def _around(pixels: np.ndarray, flat: np.ndarray, distance: int) -> np.ndarray:
    """The four pixels at this distance from each of these, a row for each direction; borders mirror."""
    z, y, x = np.unravel_index(flat, pixels.shape)
    steps = distance * np.array([[[-1], [1], [0], [0]], [[0], [0], [-1], [1]]])
    bottom, right = pixels.shape[1] - 1, pixels.shape[2] - 1
    return pixels[z, bottom - abs(bottom - abs(y + steps[0])), right - abs(right - abs(x + steps[1]))]


def mend(pixels: np.ndarray, spikes: np.ndarray) -> None:
    """Replace these pixels, in place, by the median of their four neighbours."""
    if len(spikes):
        pixels.flat[spikes] = np.median(_around(pixels, spikes, 1), axis=0)


@lean_kernel
def _mark_sharp(pixels: np.ndarray, least: float, marks: np.ndarray) -> None:
    """Mark the pixels that differ by more than `least` from their four neighbours' mean; borders mirror."""
    depth, height, width = pixels.shape
    four, bar, last = np.float32(4), np.float32(4 * least), width - 1
    for z in range(depth):
        for y in range(height):
            row, marked = pixels[z, y], marks[z, y]
            above, below = pixels[z, abs(y - 1)], pixels[z, height - 1 - abs(height - 2 - y)]
            for x in range(width - 2):
                marked[x + 1] = (
                    abs(four * row[x + 1] - row[x] - row[x + 2] - above[x + 1] - below[x + 1]) > bar
                )
            marked[0] = abs(four * row[0] - 2 * row[1] - above[0] - below[0]) > bar
            marked[last] = abs(four * row[last] - 2 * row[last - 1] - above[last] - below[last]) > bar


def find_spikes(pixels: np.ndarray, noise: Noise, rule: SpikeRule) -> np.ndarray:
    """The flat indices of single pixels, bright or dark, that are too sharp to have come through a lens."""
    if min(pixels.shape[1:]) < 3:
        return np.zeros(0, np.int64)
    marks = np.empty(pixels.shape, bool)
    _mark_sharp(pixels, rule.height * noise.floor**0.5, marks)
    sharp = np.flatnonzero(marks)
    around, value = _around(pixels, sharp, 1), pixels.take(sharp)
    near, far = around.mean(axis=0), _around(pixels, sharp, 2).mean(axis=0)
    rise, sigma = abs(value - near), np.sqrt(noise.variance(near))
    alone = ((value - around) * np.sign(value - near)).min(axis=0) > rise / 2  # unlike the corner of an edge
    return sharp[
        alone
        & (rise > rule.height * sigma)
        & ((near - far) * np.sign(value - near) < rule.share * rise + rule.slack * sigma)
    ]


def spike_rule(width: float) -> SpikeRule:
    """The rule for what is far sharper than a Gaussian spot of this standard deviation, in pixels."""
    fall = np.exp(-0.5 / width**2)
    shoulder = min((fall - fall**4) / (1 - fall), 1.0)
    # A spot's shoulder must clear the rule by three standard deviations, or noise would make it a spike.
    return SpikeRule(float(max(SPIKE_HEIGHT, 3 / shoulder)), float(0.3 * shoulder), 0.0)


def learn_sensor(frames: Sequence[np.ndarray]) -> tuple[Sensor, Noise]:
    """The sensor, with a unit near the noise's standard deviation, and a first estimate of that noise."""
    offset, span, step, limits = _levels(frames)
    rough = Sensor(offset, span, limits, np.zeros(0, np.int64))
    floor = max((step / span) ** 2 / 12, NO_NOISE**2)
    samples, halves = [], [np.zeros(1, np.float32)] * 2
    for number, frame in enumerate(frames):
        pixels, _, missing = expose(frame, rough)
        halves[number % 2] = halves[number % 2] + pixels
        if number < 2:
            samples.append(sample_differences(pixels, known=None if missing is None else ~missing))
    noise = fit_noise(samples, floor)
    if noise.floor <= NO_NOISE**2:
        noise = fit_noise(samples, floor := LEAST_NOISE**2)
    hot = rough.hot
    if len(frames) >= LEAST_FOR_HOT:  # a sum of n frames has n times the variance at n times the level
        counts = [len(frames[first::2]) for first in range(2)]
        sums = [Noise(noise.at_zero * n, noise.gain, noise.floor * n) for n in counts]
        hot = np.intersect1d(
            find_spikes(halves[0], sums[0], ANY_SPIKE), find_spikes(halves[1], sums[1], ANY_SPIKE)
        )
    sigma = float(np.sqrt(noise.variance(np.zeros(1))[0]))
    scaled = Noise(noise.at_zero / sigma**2, noise.gain / sigma, noise.floor / sigma**2)
    return Sensor(offset, span * sigma, limits, hot, floor / sigma**2), scaled


def _levels(frames: Sequence[np.ndarray]) -> tuple[float, float, float, tuple[float, float]]:
    """The frames' median, their range, the step between their grey levels, and the values they clip at."""
    known = [frame[np.isfinite(frame)] if frame.dtype.kind == "f" else frame.ravel() for frame in frames]
    known = [values for values in known if len(values)] or [np.zeros(1)]
    stride = sum(map(len, known)) // (2 * SAMPLED_PIXELS) | 1
    ends = min(float(values.min()) for values in known), max(float(values.max()) for values in known)
    some = np.sort(np.concatenate([values[::stride] for values in known]).astype(float))
    inset = min(RANGE_RANK, len(some) // 1000)
    span = some[-1 - inset] - some[inset] or ends[1] - ends[0] or 1.0
    steps = np.diff(np.unique(some))
    step = float(np.median(steps)) if len(steps) > 2 else min(np.diff(np.unique(known[0])), default=0.0)
    low, high = (
        end
        if sum(np.count_nonzero(values == values.dtype.type(end)) for values in known) >= LEAST_SATURATED
        else np.nan
        for end in ends
    )
    return float(some[len(some) // 2]), float(span), float(step), (low, high)
