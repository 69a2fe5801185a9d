"""A reversible change of units after which a picture's noise is white, with variance 1.

Each channel is stretched so that its noise no longer depends on brightness; the channels are turned to
their principal axes; and each resulting plane is filtered so that neighbours' noise is uncorrelated.
Pictures are (y, x, channel), with NaN where missing; planes are (plane, y, x).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pathline.restoration.block import epsilon
from pathline.restoration.noise import estimation
from pathline.restoration.noise.coupling import coupled, gain
from pathline.restoration.noise.estimation import Grain, NoiseLevelFunction

# Single precision cannot hold noise below this share of a picture's spread; such a picture has none.
FINEST = 1e-5
# A value this many deviations from the middle of the picture is not filtered, and passes unchanged.
FARTHEST = 1e6
# The stretch is tabulated at this many points, up to this multiple of the brightest level measured.
KNOTS = 512
HEADROOM = 8
# Shot noise is far from Gaussian at fewer photons than this to a pixel.
FEWEST_PHOTONS = 2
# A stretch is made to leave a deviation of 1. Much less is measured only in clipped windows.
LEAST_STRETCHED = 0.95
# A plane of a colour picture is given at least this share of a channel's noise, so that it can be divided by.
LEAST_IN_PLANE = 0.01
# Pixels sampled for the middle and spread of a channel, and for the channels' principal axes.
PIXELS = 4096


class Stabiliser(NamedTuple):
    """A rising, piecewise linear map from values, and what to add on the way back to keep means true."""

    values: np.ndarray
    stretched: np.ndarray
    bias_at: np.ndarray = np.zeros(1)
    bias: np.ndarray = np.zeros(1)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return _extended(values, self.values, self.stretched)

    def back(self, stretched: np.ndarray) -> np.ndarray:
        values = _extended(stretched.astype(float), self.stretched, self.values)
        return values + np.interp(stretched, self.bias_at, self.bias) if self.bias.any() else values

    def deviation(self, values: np.ndarray) -> np.ndarray:
        """The change of value that one stretched unit stands for."""
        return np.interp(values, self.values[:-1], np.diff(self.values) / np.diff(self.stretched))


def _extended(x: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """Linear interpolation that carries on beyond both ends."""
    first, last = (np.diff(ys) / np.diff(xs))[[0, -1]]
    if len(xs) == 2:
        return (x - xs[0]) * first + ys[0]
    return np.interp(x, xs, ys) + first * np.minimum(x - xs[0], 0) + last * np.maximum(x - xs[-1], 0)


class Whitening(NamedTuple):
    """Which channels are noisy, a stretch for each of those, their rotation, and a grain for each plane."""

    channels: list[int]
    stabilisers: list[Stabiliser]
    rotation: np.ndarray
    grains: list[Grain]

    def rotated(self, picture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Planes with a guess in each hole, and where each channel was measured."""
        with np.errstate(over="ignore"):
            planes = np.array(
                [s.forward(picture[..., c]) for c, s in zip(self.channels, self.stabilisers, strict=True)]
            )
        known = np.abs(planes) < FARTHEST
        planes = np.where(known, planes, 0).astype(np.float32)
        for plane, measured in zip(planes, known, strict=True):
            if measured.any():
                plane[:] = epsilon.guessed(plane, measured)
        return _mixed(self.rotation, planes), known

    def forward(self, picture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Planes whose noise is white and 1, and where each channel was measured."""
        planes, known = self.rotated(picture)
        for plane, (deviation, coupling) in zip(planes, self.grains, strict=True):
            np.divide(coupled(plane, coupling, undo=True), deviation, out=plane)
        return planes, known

    def back(self, means: np.ndarray) -> np.ndarray:
        """The noisy channels (channel, y, x), in their own units, of estimated planes."""
        planes = [
            coupled(m, grain.coupling) * grain.deviation for m, grain in zip(means, self.grains, strict=True)
        ]
        turned = _mixed(self.rotation.T, np.array(planes))
        return np.array(
            [stabiliser.back(plane) for stabiliser, plane in zip(self.stabilisers, turned, strict=True)]
        )

    def errors(self, variances: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """Standard errors of the `channels` that `back` gave, from the variances of the planes' errors."""
        # An estimate's error varies slowly, so the coupling raises it by its gain at zero.
        scales = [deviation * gain(down) * gain(across) for deviation, (down, across) in self.grains]
        turned = np.sqrt(_mixed((self.rotation.T * scales) ** 2, variances))
        return turned * [s.deviation(channel) for s, channel in zip(self.stabilisers, channels, strict=True)]

    def deviations(self) -> list[tuple[float, float]]:
        """For each noisy channel, the least and greatest deviation of its noise over the levels measured."""
        scales = np.sqrt(self.rotation.T**2 @ [grain.variance for grain in self.grains])
        found = [k * s.deviation(s.back(s.bias_at)) for k, s in zip(scales, self.stabilisers, strict=True)]
        return [(float(each.min()), float(each.max())) for each in found]


def _mixed(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    return (
        planes * np.float32(matrix[0, 0])
        if len(planes) == 1
        else np.tensordot(matrix.astype(np.float32), planes, 1)
    )


def learn(pictures: Sequence[np.ndarray], deviation: float | None, correlated: bool) -> Whitening:
    """The whitening of some pictures, for white noise of the given `deviation` or for the noise found."""
    found = {
        c: _channel([p[..., c] for p in pictures], deviation, correlated) for c in range(pictures[0].shape[2])
    }
    channels = [channel for channel, each in found.items() if each]
    stabilisers = [each[0] for each in found.values() if each]
    grains = [each[1] for each in found.values() if each]
    whitening = Whitening(channels, stabilisers, np.eye(len(channels)), grains)
    if len(channels) < 2:
        return whitening
    planes, known = zip(*map(whitening.rotated, pictures), strict=True)
    pixels = np.concatenate([_some(p.reshape(len(p), -1).T) for p in planes]).astype(float)
    rotation = np.linalg.eigh(np.cov(pixels.T, bias=True))[1].T[::-1]
    if deviation is None:  # the channels' noise may be correlated, as when grey is stored as colour
        turned = [
            np.where(k.all(axis=0), _mixed(rotation, p), np.nan) for p, k in zip(planes, known, strict=True)
        ]
        grains = [
            _measured([each[plane] for each in turned], correlated, even=True)[1]
            for plane in range(len(rotation))
        ]
        # Turning keeps the sum of the variances. Dark parts, whose noise no stretch evens out, lower these.
        own, whole = (sum(grain.variance for grain in each) for each in (grains, whitening.grains))
        scale = max(whole / own, 1) ** 0.5 if own else 1
        grains = [
            Grain(scale * size, coupling) if size > LEAST_IN_PLANE else Grain(LEAST_IN_PLANE)
            for size, coupling in grains
        ]
    return whitening._replace(rotation=rotation, grains=grains)


def _some(pixels: np.ndarray) -> np.ndarray:
    return pixels[:: len(pixels) // PIXELS | 1]


def _channel(
    pictures: list[np.ndarray], deviation: float | None, correlated: bool
) -> tuple[Stabiliser, Grain] | None:
    """One channel's stretch and the grain that is left after it, or None if it has no noise."""
    pixels = np.sort(np.concatenate([_some(picture[~np.isnan(picture)]) for picture in pictures]))
    if not len(pixels):
        return None
    low, middle, high = pixels[[len(pixels) // 50, len(pixels) // 2, -1 - len(pixels) // 50]]
    spread = (high - low) or np.ptp(pixels)
    if deviation is not None:
        return (_linear(middle, deviation), Grain(1.0)) if deviation > FINEST * spread else None
    if not 0 < spread < np.inf:
        return None
    # In these units single precision is enough, whatever the picture's offset and scale.
    with np.errstate(over="ignore"):
        scaled = [np.clip((p - middle) / spread, -FARTHEST, FARTHEST).astype(np.float32) for p in pictures]
    stabiliser, grain = _measured(scaled, correlated)
    if stabiliser:
        return stabiliser._replace(
            values=middle + spread * stabiliser.values, bias=spread * stabiliser.bias
        ), grain
    if grain.deviation <= FINEST:
        return None
    return _linear(middle, spread * grain.deviation), grain._replace(deviation=1.0)


def _measured(
    pictures: list[np.ndarray], correlated: bool, even: bool = False
) -> tuple[Stabiliser | None, Grain]:
    """A stretch if the noise depends on brightness, which is not asked if it is `even`, and the grain."""
    for count in (estimation.MANY,) if even else (estimation.FEW, estimation.MANY):
        found = estimation.sample(pictures, count)
        if len(found) < estimation.FEWEST:
            continue
        found = estimation.noisy_ones(found if count == estimation.FEW else estimation.without_specks(found))
        if not len(found):
            return None, Grain(0.0)
        power = estimation.powers(found)
        curve = estimation.curve(found, power)
        if curve.mostly_plain and not curve.is_uneven() and len(found) > count / 2:
            break
    if len(found) < estimation.FEWEST:
        return None, estimation.from_pixels(pictures)
    grain = estimation.grain(power, correlated)
    if even or grain.deviation <= FINEST or not curve.is_uneven():
        return None, grain
    stabiliser = _stabiliser(curve)
    grain = estimation.grain(
        estimation.powers(stabiliser.forward(_lit(found, curve)).astype(np.float32)), correlated
    )
    return stabiliser, grain._replace(deviation=max(grain.deviation, LEAST_STRETCHED))


def _lit(found: np.ndarray, curve: NoiseLevelFunction) -> np.ndarray:
    """Without the windows too dark for any stretch to even out their noise, unless that leaves too few."""
    variances = np.interp(found.mean(axis=1), curve.levels, curve.variances)
    return found[variances >= min(FEWEST_PHOTONS * curve.slope() ** 2, np.quantile(variances, 0.8))]


def _linear(middle: float, deviation: float) -> Stabiliser:
    return Stabiliser(np.array([middle, middle + deviation]), np.array([0.0, 1.0]))


def _stabiliser(curve: NoiseLevelFunction) -> Stabiliser:
    """The integral of one over the noise's deviation. For shot noise this is Anscombe's transform."""
    levels, variances = curve.levels, curve.variances
    slope = curve.slope()
    lowest = min(levels[0] - 4 * np.sqrt(variances[0]), levels[0] - np.ptp(levels) / KNOTS)
    values = lowest + HEADROOM * (levels[-1] - lowest) * np.linspace(0, 1, KNOTS) ** 2
    beyond = values - np.clip(values, levels[0], levels[-1])
    variance = np.maximum(np.interp(values, levels, variances) + slope * beyond, variances.min() / 4)
    steps = np.diff(values) / np.sqrt((variance[1:] + variance[:-1]) / 2 + 3 / 8 * slope**2)
    stabiliser = Stabiliser(values, np.r_[0, np.cumsum(steps)])
    means = np.maximum.accumulate([stabiliser.forward(flat).mean() for flat in curve.windows])
    return stabiliser._replace(bias_at=means, bias=levels - stabiliser.back(means))
