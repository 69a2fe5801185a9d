"""The spectrum of noise that is correlated over several pixels, as a camera's processing leaves it.

The flattest windows are measured at full, half and quarter size, after Lebrun, Colom and Morel's multiscale
noise estimate. The coarser the scale, the more texture they hold, so each measurement is an upper bound.
What tells the two apart is the shape: blurred white noise has a spectrum whose logarithm is concave, and
levels off, while a scene's follows a power law and rises ever faster.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pathline.restoration import windows
from pathline.restoration.noise import estimation
from pathline.restoration.noise.spectrum import RINGS, Spectrum
from pathline.restoration.windows import AREA, SIDE

# Windows sampled at each size, of which the flattest third is measured; and the fewest that will do.
SAMPLE = 4000
FEWEST = 100
# Noise is broad if its amplitude in the second ring is this multiple of that in the finest, where a lens
# leaves least of the scene. Below that, crosstalk between next neighbours describes it.
STEEP = 1.4
# A ring's unevenness is its amplitude in the middle third of the windows over that in the flattest tenth.
STATIONARY = 1.35  # below it the ring is stationary noise, whatever the spectrum's shape
TEXTURED = 4.0  # if the second ring passes it in every plane, that ring is the scene's
# A scene's amplitude about doubles from ring to ring, so a ring of noise must also rise less than this.
LEVELLING = 1.8
# A camera's processing leaves more noise at edges than in flat parts, most of all in the fine rings, and full
# whitening would keep that as detail. So over this range of unevenness, `Spectrum.floor` rises.
UNEVENNESS_RANGE = (1.4, 2.2)
FLOOR_RANGE = (0.1, 0.75)
# The channels of a sensor have independent noise, so at low frequencies it is alike in all colour planes.
# No plane is given more than this multiple of the amplitude seen in the quietest.
MOST_IMBALANCE = 2.0
# Speckle and dense particles have the spectrum of broad noise. They are known by making up more than this
# share of the picture's variance, or by a skewness above this.
MOST_OF_PICTURE = 0.5
MOST_SKEW = 0.5
# Less of each will do if both show, and both must where the grain is no broader than next neighbours.
JOINT_SKEW = 0.2
JOINT_SHARE = 0.3

_DOWN, _ACROSS = np.divmod(np.arange(AREA), SIDE)
_OUTER = np.maximum(_DOWN, _ACROSS)
_LOW = (_OUTER > 0) & (_OUTER < 4)
_CORNER, _HIGH, _MIDDLE = _DOWN + _ACROSS >= 8, (_OUTER >= 4) & (_DOWN + _ACROSS < 8), _LOW & (_OUTER >= 2)
# The DCT coefficients that stand for each of the RINGS, at full, half and quarter size.
_BANDS = ((_CORNER, _HIGH), (_HIGH,), (_HIGH, _MIDDLE))


class _Rings(NamedTuple):
    """Each ring's root power in flat windows, and its unevenness; infinite where windows are too few."""

    amplitudes: np.ndarray
    unevenness: np.ndarray


def broad_spectra(planes: Sequence[Sequence[np.ndarray]]) -> list[Spectrum] | None:
    """Estimate each plane's noise from some pictures with NaN in their holes; None unless it is broad."""
    measured, unevenness = np.swapaxes([_rings(pictures) for pictures in planes], 0, 1)
    steep = np.isfinite(measured[:, :2]).all() and (measured[:, 1] > STEEP * measured[:, 0]).any()
    if not steep or unevenness[:, 1].min() > TEXTURED:
        return None
    levelling = np.c_[measured[:, 1:] < LEVELLING * measured[:, :-1], np.zeros(len(planes), bool)]
    amplitudes = np.array(list(map(log_concave, measured, (unevenness < STATIONARY) & levelling)))
    if len(planes) > 1:
        # Colour is often stored at half size, so its fine rings do not show how far its noise rises.
        amplitudes[1:] = np.minimum(measured[1:], amplitudes[:, -1].max())
        amplitudes = np.minimum(amplitudes, MOST_IMBALANCE * measured[:, -1].min())
    floor = float(np.interp(unevenness[:, 1].max(), UNEVENNESS_RANGE, FLOOR_RANGE))
    return [
        Spectrum(float(each[-1]), rolloff=tuple(each / each[-1]), floor=floor)
        for each in np.maximum.accumulate(amplitudes, axis=1)
    ]


def doubts(pictures: Sequence[np.ndarray], spectrum: Spectrum) -> tuple[bool, bool]:
    """Tell whether this spectrum may be the pictures' subject, and whether it is skewed like particles."""
    found = estimation.sample(pictures, SAMPLE)
    if len(found) < FEWEST or not found.var():
        return False, False
    flat = found[_by_flatness(estimation.powers(found))[: len(found) // 3]]
    flat -= flat.mean(axis=1, keepdims=True)
    skew, share = abs(np.mean(flat**3)) / (np.mean(flat**2) ** 1.5 or 1), spectrum.variance / found.var()
    skewed = skew > JOINT_SKEW and share > JOINT_SHARE
    skewed |= bool(spectrum.rolloff) and skew > MOST_SKEW
    return bool(skewed or (spectrum.rolloff and share > MOST_OF_PICTURE)), bool(skewed)


def log_concave(bounds: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Return amplitudes in the RINGS within `bounds`, whose logarithm steepens only to meet `exact` ones."""
    logs, slope = np.log(bounds), np.inf
    for ring, width in enumerate(-np.diff(RINGS), 1):
        slope = np.clip((logs[ring] - logs[ring - 1]) / width, 0, np.inf if exact[ring] else slope)
        logs[ring] = logs[ring - 1] + slope * width
    return np.exp(logs)


def _rings(pictures: Sequence[np.ndarray]) -> _Rings:
    rings, ring = _Rings(*np.full((2, len(RINGS)), np.inf)), 0
    for halvings, bands in enumerate(_BANDS):
        pictures = [windows.halved(picture) for picture in pictures] if halvings else pictures
        found = estimation.sample(pictures, SAMPLE)
        power = estimation.powers(found[estimation.is_noisy(found)])
        if len(power) < FEWEST:
            break
        power, third = power[_by_flatness(power)], len(power) // 3
        for band in bands:
            # Each halving averages four pixels, which halves the amplitude of white noise.
            each = 2**halvings * np.sqrt(power[:, band].mean(axis=1))
            flattest, flat, middle = map(
                np.median, (each[: len(each) // 10], each[:third], each[third:-third])
            )
            if flattest > 0 and flat > 0:
                rings.amplitudes[ring], rings.unevenness[ring] = flat, middle / flattest
            ring += 1
    return rings


def _by_flatness(power: np.ndarray) -> np.ndarray:
    return np.argsort(power[:, _LOW].sum(axis=1))
