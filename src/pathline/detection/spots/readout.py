"""What the camera adds: its scale, saturation, hot pixels and missing ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pathline import lanes
from pathline.compiled import as_int, inner, lean_inner, lean_kernel
from pathline.detection.spots.saturation import LEAST_FULL_WELL, soft_ceiling
from pathline.imaging.filters import cell_means
from pathline.imaging.noise import SAMPLED_PIXELS, Noise, fit_noise, sample_differences

SPIKE_HEIGHT = 5.0  # standard deviations by which a spike stands above its four neighbours
LEAST_SATURATED = 4  # pixels that must share the extreme value before it is taken for the sensor's limit
LEAST_FOR_HOT = 4  # frames; with fewer, a pixel that is always bright is not told from a passing tracer
NO_NOISE = 5e-5  # of the range; a picture with less is a drawing
LEAST_NOISE = 1e-3  # of the range; a drawing is given this much, since no spot is exactly Gaussian
CAMERA_TYPES = (np.uint8, np.uint16)  # are converted and scaled in one pass
RANGE_RANK = 20  # the range is read this many pixels in from the extremes, past the odd cosmic ray


class SpikeRule(NamedTuple):
    """A pixel is a spike if it rises by `height` above its neighbours, and they rise above theirs by less
    than `share` of that plus `slack`. `height` and `slack` are in standard deviations of the noise."""

    height: float
    share: float
    slack: float


# Before the spots' width is known: whatever noise could have made of a single pixel.
ANY_SPIKE = SpikeRule(SPIKE_HEIGHT, 0.04, 2.5)


class Readout(NamedTuple):
    """Turns a frame into `(frame - offset) / unit`. A negative unit makes dark spots bright."""

    offset: float
    unit: float
    limits: tuple[float, float]  # the values at which the sensor clips, below and above; or NaN
    hot: np.ndarray  # flat indices
    least_variance: float = 0.0  # what rounding to grey levels adds
    binning: tuple[int, int, int] = (1, 1, 1)
    most_gain: float = np.inf  # the variance that a unit of signal can add, if saturated spots bound it


class Normalised(NamedTuple):
    """A frame in the sensor's units, with the pixels that are saturated and those that have no value."""

    pixels: np.ndarray
    saturated: np.ndarray
    missing: np.ndarray | None


def normalise(frame: np.ndarray, readout: Readout) -> Normalised:
    """Scale a frame, mend its hot pixels and bin it."""
    frame = frame.reshape(-1, *frame.shape[-2:])
    pixels = lanes.empty(*frame.shape)
    with np.errstate(over="ignore"):
        if np.can_cast(frame.dtype, np.float32):
            values = np.ascontiguousarray(frame, frame.dtype if frame.dtype in CAMERA_TYPES else np.float32)
            (flat := values.reshape(-1)).flags.writeable = False  # so that one signature serves every frame
            _rescale(flat, np.float32(readout.offset), np.float32(1 / readout.unit), pixels.reshape(-1))
        else:
            pixels[:] = (frame - float(readout.offset)) * (1 / readout.unit)
    limit, reaches = (
        (readout.limits[1], np.greater_equal) if readout.unit > 0 else (readout.limits[0], np.equal)
    )
    saturated = np.zeros(frame.shape, bool) if np.isnan(limit) else reaches(frame, frame.dtype.type(limit))
    missing = None
    if frame.dtype.kind == "f" and not (known := np.isfinite(pixels)).all():
        missing = ~known
        pixels[missing] = np.median(pixels[known]) if known.any() else 0
    mend(pixels, readout.hot)
    if readout.binning == (1, 1, 1):
        return Normalised(pixels, saturated, missing)
    whole = tuple(slice(n - n % step) for n, step in zip(frame.shape, readout.binning, strict=True))
    pixels, saturated = (cell_means(part[whole], readout.binning) for part in (pixels, saturated))
    return Normalised(
        pixels,
        saturated > 0.5,
        None if missing is None else cell_means(missing[whole], readout.binning) > 0.5,
    )


@lean_kernel
def _rescale(values: np.ndarray, offset: np.float32, factor: np.float32, out: np.ndarray) -> None:
    for k in range(len(values)):
        out[k] = (np.float32(values[k]) - offset) * factor


@inner
def _around(plane: np.ndarray, y: int, x: int, distance: int) -> tuple[float, float, float, float]:
    """Return the four pixels at this distance; borders mirror."""
    bottom, right = plane.shape[0] - 1, plane.shape[1] - 1
    return (
        plane[min(abs(y - distance), bottom), x],
        plane[max(bottom - abs(bottom - y - distance), 0), x],
        plane[y, min(abs(x - distance), right)],
        plane[y, max(right - abs(right - x - distance), 0)],
    )


@lean_kernel
def _medians_around(pixels: np.ndarray, spikes: np.ndarray, medians: np.ndarray) -> None:
    _, height, width = pixels.shape
    for k, flat in enumerate(spikes):
        a, b, c, d = _around(
            pixels[flat // (height * width)], flat // width % height, flat % width, as_int(1)
        )
        medians[k] = (max(min(a, b), min(c, d)) + min(max(a, b), max(c, d))) / 2


def mend(pixels: np.ndarray, spikes: np.ndarray) -> None:
    """Replace these pixels, in place, by the median of their four neighbours."""
    if len(spikes):
        _medians_around(pixels, spikes, medians := np.empty(len(spikes), np.float32))
        pixels.flat[spikes] = medians


@lean_inner
def _is_spike(plane: np.ndarray, y: int, x: int, noise: Noise, rule: SpikeRule) -> bool:
    value, (a, b, c, d), (e, f, g, h) = (
        plane[y, x],
        _around(plane, y, x, as_int(1)),
        _around(plane, y, x, as_int(2)),
    )
    near, far = (a + b + c + d) / 4, (e + f + g + h) / 4
    sign = 1.0 if value > near else -1.0
    rise, sigma = sign * (value - near), np.sqrt(max(noise.at_zero + noise.gain * near, noise.floor))
    alone = sign * value - max(sign * a, sign * b, sign * c, sign * d) > rise / 2  # unlike an edge's corner
    return (
        alone and rise > rule.height * sigma and sign * (near - far) < rule.share * rise + rule.slack * sigma
    )


@lean_kernel
def _list_spikes(pixels: np.ndarray, noise: Noise, rule: SpikeRule, spikes: np.ndarray) -> int:
    """List the spikes. Only the rows' ends, and what would be a spike in the least noise, are examined."""
    depth, height, width = pixels.shape
    bar, count = 4 * rule.height * np.sqrt(noise.floor), 0
    for z in range(depth):
        for y in range(height):
            row, above, below = (
                pixels[z, y],
                pixels[z, abs(y - 1)],
                pixels[z, height - 1 - abs(height - 2 - y)],
            )
            for x in range(1 - lanes.COUNT, width, lanes.COUNT):
                marks = 1 << (lanes.COUNT - 1) if x < 0 else 0
                if 0 < x < width - 1:
                    beside = lanes.load_within(row, x - 1) + lanes.load_within(row, x + 1)
                    around = beside + lanes.load_within(above, x) + lanes.load_within(below, x)
                    marks = lanes.bits(lanes.absolute(4 * lanes.load_within(row, x) - around) > bar)
                if x + lanes.COUNT >= width:
                    marks |= 1 << (width - 1 - x)
                while marks:
                    at, marks = x + lanes.first_bit(marks), marks & (marks - 1)
                    if at < width and _is_spike(pixels[z], y, at, noise, rule):
                        spikes[count] = (z * height + y) * width + at
                        count += 1
    return count


def find_spikes(pixels: np.ndarray, noise: Noise, rule: SpikeRule) -> np.ndarray:
    """Return the flat indices of single pixels, bright or dark, too sharp to have come through a lens."""
    if min(pixels.shape[1:]) < 3:
        return np.zeros(0, np.int64)
    room, pixels = np.empty(pixels.size, np.int64), np.ascontiguousarray(pixels, np.float32)
    return room[: _list_spikes(pixels, Noise._make(map(float, noise)), rule, room)].copy()


def spike_rule(width: float) -> SpikeRule:
    """Return the rule for what is far sharper than a Gaussian spot of this standard deviation, in pixels."""
    fall = np.exp(-0.5 / width**2)
    shoulder = min((fall - fall**4) / (1 - fall), 1.0)
    # A spot's shoulder must clear the rule by three standard deviations, or noise would make it a spike.
    return SpikeRule(float(max(SPIKE_HEIGHT, 3 / shoulder)), float(0.3 * shoulder), 0.0)


def learn_readout(frames: Sequence[np.ndarray]) -> tuple[Readout, Noise]:
    """Learn the sensor, with a unit near the noise's deviation, and a first estimate of that noise."""
    offset, span, step, limits = _levels(frames)
    if saturates := np.isfinite(ceiling := soft_ceiling(frames, offset, offset + span)):
        limits = limits[0], ceiling
    rough = Readout(offset, span, limits, np.zeros(0, np.int64))
    floor = max((step / span) ** 2 / 12, NO_NOISE**2)
    samples, halves = [], np.zeros((2, *frames[0].reshape(-1, *frames[0].shape[-2:]).shape), np.float32)
    for number, frame in enumerate(frames):
        pixels, _, missing = normalise(frame, rough)
        halves[number % 2] += pixels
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
    most_gain = (ceiling - offset) / (span * sigma) / LEAST_FULL_WELL if saturates else np.inf
    return Readout(offset, span * sigma, limits, hot, floor / sigma**2, most_gain=most_gain), scaled


def _levels(frames: Sequence[np.ndarray]) -> tuple[float, float, float, tuple[float, float]]:
    """Return the frames' median, range and step between grey levels, and the values that they clip at."""
    known = [frame[np.isfinite(frame)] if frame.dtype.kind == "f" else frame.ravel() for frame in frames]
    known = [values for values in known if len(values)] or [np.zeros(1)]
    stride = sum(map(len, known)) // (2 * SAMPLED_PIXELS) | 1
    lows, highs = np.array([(values.min(), values.max()) for values in known], float).T
    ends = float(lows.min()), float(highs.max())
    some = np.sort(np.concatenate([values[::stride] for values in known])).astype(float)
    inset = min(RANGE_RANK, len(some) // 1000)
    span = some[-1 - inset] - some[inset] or ends[1] - ends[0] or 1.0
    steps = np.diff(some)
    steps = steps[steps > 0]
    step = float(np.median(steps)) if len(steps) > 2 else min(np.diff(np.unique(known[0])), default=0.0)

    def limit(end: float, extremes: np.ndarray) -> float:
        reaching = (known[k] for k in np.flatnonzero(extremes == end)[:LEAST_SATURATED])
        count = sum(np.count_nonzero(values == values.dtype.type(end)) for values in reaching)
        return end if count >= LEAST_SATURATED else np.nan

    return (
        float(some[len(some) // 2]),
        float(span),
        float(step),
        (limit(ends[0], lows), limit(ends[1], highs)),
    )
