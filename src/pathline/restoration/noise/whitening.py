"""A reversible change of units after which a picture's noise is white.

Each channel is stabilised, so that its noise no longer depends on brightness; the channels are rotated to
their principal axes; and each resulting plane is filtered so that neighbours' noise is uncorrelated. What
is left has variance 1, or that of a map over the picture. Pictures are (y, x, channel), with NaN where
missing; planes are (plane, y, x).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pathline.restoration import windows
from pathline.restoration.block import epsilon
from pathline.restoration.noise import estimation, pyramid, stabiliser, variance_map
from pathline.restoration.noise.estimation import NoiseLevelFunction
from pathline.restoration.noise.spectrum import Spectrum
from pathline.restoration.noise.stabiliser import Stabiliser
from pathline.restoration.noise.variance_map import VarianceMap

# Single precision cannot hold noise below this share of a picture's spread; such a picture has none.
FINEST = 1e-5
# A value this many deviations from the middle of the picture is not filtered, and passes unchanged.
FARTHEST = 1e6
# Shot noise is far from Gaussian at fewer photons than this to a pixel.
FEWEST_PHOTONS = 2
# A stabiliser is made to leave a deviation of 1. Much less is measured only in clipped windows.
LEAST_STABILISED = 0.95
# A plane of a colour picture is given at least this share of a channel's noise, so that it can be divided by.
LEAST_IN_PLANE = 0.01
# Pixels sampled for the middle and spread of a channel, and for the channels' principal axes.
PIXELS = 4096


class Assumed(NamedTuple):
    """The assumptions about the noise: that it has a given deviation, that it is white, that it is even."""

    deviation: float | None = None
    white: bool = False
    even: bool = False


class Whitening(NamedTuple):
    """The noisy channels, a stabiliser for each of them, their rotation, and each plane's spectrum.

    `terraced` marks ranges made from whole steps of disparity. `in_doubt` marks a picture whose grain may
    be its subject. Its broad part is then left out of the spectra.
    """

    channels: list[int]
    stabilisers: list[Stabiliser]
    rotation: np.ndarray
    spectra: list[Spectrum]
    variance_map: VarianceMap | None = None
    terraced: bool = False
    in_doubt: bool = False

    def rotated(self, picture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return planes with a guess in each hole, and where each channel was measured."""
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
        """Return planes whose noise is white, and where each channel was measured."""
        planes, known = self.rotated(picture)
        for plane, spectrum in zip(planes, self.spectra, strict=True):
            plane[:] = spectrum.whitened(plane)
        return planes, known

    def variances(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return the noise's variance at each pixel of the planes that `forward` gives."""
        return self.variance_map.over(shape) if self.variance_map else np.ones(shape[:2], np.float32)

    def back(self, means: np.ndarray) -> np.ndarray:
        """Return the noisy channels (channel, y, x), in their own units, of estimated planes."""
        planes = [spectrum.coloured(mean) for mean, spectrum in zip(means, self.spectra, strict=True)]
        channels = _mixed(self.rotation.T, np.array(planes))
        return np.array([s.back(channel) for s, channel in zip(self.stabilisers, channels, strict=True)])

    def errors(self, variances: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """Compute the standard errors of the `channels` that `back` gave, from the planes' variances."""
        planes = np.array([s.coloured_variance(v) for s, v in zip(self.spectra, variances, strict=True)])
        slopes = [s.deviation(channel) for s, channel in zip(self.stabilisers, channels, strict=True)]
        return np.sqrt(_mixed(self.rotation.T**2, planes)) * slopes

    def deviations(self) -> list[tuple[float, float]]:
        """Return the least and greatest deviation of each noisy channel's noise, over levels and places."""
        scales = np.sqrt(self.rotation.T**2 @ [spectrum.variance for spectrum in self.spectra])
        found = [k * s.deviation(s.back(s.bias_at)) for k, s in zip(scales, self.stabilisers, strict=True)]
        places = np.exp(self.variance_map.nodes / 2) if self.variance_map else np.ones(1)
        return [(float(each.min() * places.min()), float(each.max() * places.max())) for each in found]


def _mixed(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    if len(planes) == 1:
        return planes * np.float32(matrix[0, 0])
    return np.tensordot(matrix.astype(np.float32), planes, 1)


class _Channel(NamedTuple):
    """A channel's pictures, and the units in which single precision is enough for them."""

    pictures: list[np.ndarray]
    middle: float
    spread: float

    def scaled(self) -> list[np.ndarray]:
        with np.errstate(over="ignore"):
            scaled = [np.clip((p - self.middle) / self.spread, -FARTHEST, FARTHEST) for p in self.pictures]
        return [picture.astype(np.float32, copy=False) for picture in scaled]


def learn(pictures: Sequence[np.ndarray], assumed: Assumed) -> Whitening:
    """Learn the whitening of some pictures of one shape."""
    channels = {
        c: own for c in range(pictures[0].shape[2]) if (own := _channel([p[..., c] for p in pictures]))
    }
    if assumed.deviation is None:
        whitening = _by_channel({c: own for c, own in channels.items() if 0 < own.spread < np.inf}, assumed)
    else:
        noisy = [c for c, own in channels.items() if assumed.deviation > FINEST * own.spread]
        linear = [stabiliser.linear(channels[c].middle, assumed.deviation) for c in noisy]
        whitening = Whitening(noisy, linear, np.eye(len(noisy)), [Spectrum(1.0)] * len(noisy))
    correlated = any(max(spectrum.crosstalk) > 0 for spectrum in whitening.spectra)
    if len(whitening.channels) < 2 and not correlated:
        return whitening
    stacks, known = zip(*map(whitening.rotated, pictures), strict=True)
    pixels = np.concatenate([_some(stack.reshape(len(stack), -1).T) for stack in stacks]).astype(float)
    rotation = np.linalg.eigh(np.atleast_2d(np.cov(pixels.T, bias=True)))[1].T[::-1]
    whitening = whitening._replace(rotation=rotation)
    if assumed.deviation is not None:
        return whitening
    rotated = [
        np.where(k.all(axis=0), _mixed(rotation, s), np.nan) for s, k in zip(stacks, known, strict=True)
    ]
    planes = [list(plane) for plane in zip(*rotated, strict=True)]
    if len(planes) > 1:
        whitening = whitening._replace(spectra=_by_plane(planes, whitening, assumed))
    return _with_broad_noise(whitening, planes) if correlated else whitening


def _some(pixels: np.ndarray) -> np.ndarray:
    return pixels[:: len(pixels) // PIXELS | 1]


def _channel(pictures: list[np.ndarray]) -> _Channel | None:
    pixels = np.sort(np.concatenate([_some(picture[~np.isnan(picture)]) for picture in pictures]))
    if not len(pixels):
        return None
    low, middle, high = pixels[[len(pixels) // 50, len(pixels) // 2, -1 - len(pixels) // 50]]
    return _Channel(pictures, middle, (high - low) or np.ptp(pixels))


def _by_channel(channels: dict[int, _Channel], assumed: Assumed) -> Whitening:
    """Return each channel's stabiliser, and the spectrum that is left after it."""
    scaled = {c: own.scaled() for c, own in channels.items()}
    uneven = None if assumed.even else variance_map.learn(list(scaled.values()))
    found, terraced = {}, False
    for c, (pictures, middle, spread) in channels.items():
        lattice, by_disparity = (None, False) if assumed.even else stabiliser.for_lattice(pictures)
        if lattice:
            found[c], uneven, terraced = (lattice, Spectrum(1.0)), None, by_disparity
            continue
        own, spectrum = _measured(scaled[c], assumed, uneven)
        if own:
            found[c] = own._replace(values=middle + spread * own.values, bias=spread * own.bias), spectrum
        elif spectrum.deviation > FINEST:
            found[c] = (
                stabiliser.linear(middle, spread * spectrum.deviation),
                spectrum._replace(deviation=1.0),
            )
    stabilisers, spectra = [each[0] for each in found.values()], [each[1] for each in found.values()]
    return Whitening(list(found), stabilisers, np.eye(len(found)), spectra, uneven, terraced)


def _by_plane(planes: list[list[np.ndarray]], whitening: Whitening, assumed: Assumed) -> list[Spectrum]:
    """Return each plane's spectrum.

    The channels' noise may be correlated, as when grey is stored as colour.
    """
    spectra = [_measured(plane, assumed._replace(even=True), whitening.variance_map)[1] for plane in planes]
    # Rotation keeps the sum of the variances. Dark parts, whose noise no stabiliser evens out, lower these.
    own, whole = (sum(spectrum.variance for spectrum in each) for each in (spectra, whitening.spectra))
    if not own:
        return whitening.spectra
    scale = max(whole / own, 1) ** 0.5
    return [
        s._replace(deviation=scale * s.deviation)
        if s.deviation > LEAST_IN_PLANE
        else Spectrum(LEAST_IN_PLANE)
        for s in spectra
    ]


def _with_broad_noise(whitening: Whitening, planes: list[list[np.ndarray]]) -> Whitening:
    noisy = [k for k, spectrum in enumerate(whitening.spectra) if spectrum.deviation > LEAST_IN_PLANE]
    broad = pyramid.broad_spectra([planes[k] for k in noisy])
    if not broad:
        return whitening._replace(in_doubt=pyramid.doubts(planes[0], whitening.spectra[0])[0])
    in_doubt, like_particles = pyramid.doubts(planes[noisy[0]], broad[0])
    if in_doubt and not like_particles:
        return whitening._replace(in_doubt=True)
    if in_doubt:
        broad = [Spectrum(each.deviation * each.rolloff[0]) for each in broad]
    found = dict(zip(noisy, broad, strict=True))
    spectra = [found.get(k, spectrum) for k, spectrum in enumerate(whitening.spectra)]
    return whitening._replace(spectra=spectra, variance_map=None, in_doubt=in_doubt)


def _measured(
    pictures: list[np.ndarray], assumed: Assumed, uneven: VarianceMap | None
) -> tuple[Stabiliser | None, Spectrum]:
    """Measure the spectrum without the variance map, and a stabiliser if the noise depends on brightness."""
    cut = uneven.evened if uneven else windows.cut
    for count in (estimation.MANY,) if assumed.even else (estimation.FEW, estimation.MANY):
        found = estimation.sample(pictures, count, cut)
        if len(found) < estimation.FEWEST:
            continue
        found = found if count == estimation.FEW else estimation.without_specks(found)
        found = found[estimation.is_noisy(found)]
        if not len(found):
            return None, Spectrum(0.0)
        power = estimation.powers(found)
        function = estimation.noise_level_function(found, power)
        if function.mostly_plain and not function.is_uneven() and len(found) > count / 2:
            break
    if len(found) < estimation.FEWEST:
        return None, estimation.from_pixels(pictures)
    spectrum = estimation.fine_spectrum(power, not assumed.white)
    if assumed.even or spectrum.deviation <= FINEST or not function.is_uneven():
        return None, spectrum
    own = stabiliser.for_levels(function)
    power = estimation.powers(own.forward(_lit(found, function)).astype(np.float32))
    spectrum = estimation.fine_spectrum(power, not assumed.white)
    return own, spectrum._replace(deviation=max(spectrum.deviation, LEAST_STABILISED))


def _lit(found: np.ndarray, function: NoiseLevelFunction) -> np.ndarray:
    """Drop the windows too dark for any stabiliser to even out their noise, unless that leaves too few."""
    variances = np.interp(found.mean(axis=1), function.levels, function.variances)
    return found[variances >= min(FEWEST_PHOTONS * function.gain() ** 2, np.quantile(variances, 0.8))]
