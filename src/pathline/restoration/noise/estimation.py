"""The noise of a picture, measured in its flattest windows.

A window's low DCT frequencies say whether it is flat; its high ones, whose noise is independent of
that choice, say how noisy it is (after Ponomarenko, Lukin, Zriakhov, Kaarna and Astola).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pathline.imaging.noise import variance_line
from pathline.kalman.robust import MAD_TO_SIGMA
from pathline.restoration import windows
from pathline.restoration.noise.spectrum import CROSSTALKS, Spectrum, dct_powers
from pathline.restoration.windows import AREA, SIDE

FEW = 1600  # windows that are sampled at first
MANY = 16_000  # windows for a second look, if those show texture or uneven noise
# With fewer whole windows than this, the noise is read from single pixels.
FEWEST = 16
# A window is flat if its low frequencies have no more than this multiple of the noise's power.
FLAT = 1.2
# However textured the picture, this share of its windows is used.
FLATTEST_SHARE = 0.03
# A window in which more than this share of neighbours are equal is clipped, masked or drawn, not noisy;
# and a picture with less than this share of other windows has no noise.
MOST_EQUAL = 0.7
LEAST_NOISY = 0.02
# Detail that is left in flat windows looks like correlation up to about this coefficient.
LEAST_CROSSTALK = 0.04
# Standard errors by which a crosstalk must show.
SURE_CROSSTALK = 3.0
# The noise is measured at up to this many levels of brightness, each in at least so many windows.
LEVELS = 10
FEWEST_AT_LEVEL = 60
# A level whose flattest windows have this multiple of the noise in their low frequencies is left out.
TEXTURED = 4.0
# Below that, about this share of the texture in the low frequencies shows in the high ones too.
LEAK = 0.1
# If this share of the levels have windows with less than this multiple, a few windows are enough.
PLAIN_SHARE = 0.7
PLAIN = 2.0
# A window with more than this share of its variance in one pixel holds a speck or a hot pixel.
SPECK = 0.45
# Particles about a pixel wide are almost as white as noise. A level is left out if its flattest windows have
# this kurtosis, and more than this multiple of the noise in their low frequencies. Photons have the kurtosis
# alone.
PARTICLE_KURTOSIS = 7.0
PARTICLE_POWER = 1.25
# Below this ratio between the variances at different levels, the noise is taken to be even.
UNEVEN = 1.6

_DOWN, _ACROSS = np.divmod(np.arange(AREA), SIDE)
_MEASURED = _DOWN + _ACROSS >= 6
_LOW, _HIGH = (
    (band / band.sum()).astype(np.float32)
    for band in (~_MEASURED & (_DOWN + _ACROSS > 0), _DOWN + _ACROSS >= 8)
)


class NoiseLevelFunction(NamedTuple):
    """The noise's variance at rising levels of brightness, and the flat windows it was measured in."""

    levels: np.ndarray
    variances: np.ndarray
    windows: list[np.ndarray]
    mostly_plain: bool

    def is_uneven(self) -> bool:
        return len(self.levels) > 1 and self.variances.max() > UNEVEN * self.variances.min()

    def gain(self) -> float:
        """Return the rise of the variance with the level, which for shot noise is the value of one photon."""
        return max(
            variance_line(self.levels, self.variances, np.array([flat.size for flat in self.windows]))[1], 0.0
        )


def sample(
    pictures: Sequence[np.ndarray],
    count: int,
    cut: Callable[[np.ndarray, np.ndarray], np.ndarray] = windows.cut,
) -> np.ndarray:
    """Cut up to `count` windows without holes from pictures in which holes are NaN."""
    count = -(-count // len(pictures))
    found = np.concatenate([cut(picture, windows.scattered(picture.shape, count)) for picture in pictures])
    return found[np.isfinite(found.sum(axis=1))]


def is_noisy(found: np.ndarray) -> np.ndarray:
    """Tell which windows hold noise; none at all if hardly any do."""
    equal = np.count_nonzero(found[:, SIDE:] == found[:, :-SIDE], axis=1) / (AREA - SIDE)
    equal = np.maximum(equal, np.count_nonzero(found[:, 1:] == found[:, :-1], axis=1) / (AREA - 1))
    noisy = equal <= MOST_EQUAL
    return noisy & (noisy.sum() >= LEAST_NOISY * len(noisy))


def without_specks(found: np.ndarray) -> np.ndarray:
    """Drop the windows that one pixel dominates, unless those are most, as in sparse photon counts."""
    squares = (found - found.mean(axis=1, keepdims=True)) ** 2
    sound = squares.max(axis=1) <= SPECK * squares.sum(axis=1)
    return found[sound] if sound.mean() > 0.5 else found


def powers(found: np.ndarray) -> np.ndarray:
    """Compute the squared DCT coefficients of windows."""
    return ((found - found[:, :1]) @ windows.dct_basis()) ** 2


def low_and_high(power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each window's mean power at low frequencies and at the highest."""
    return power @ _LOW, power @ _HIGH


def _flattest(power: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the indices of the flat windows, and the variance of their highest frequencies."""
    low, high = low_and_high(power)
    order = np.argsort(low)
    count = max(int(FLATTEST_SHARE * len(order)), FEWEST)
    variance = np.sort(high[order[:count]])[min(count, len(order)) // 2]
    chosen = order[: max(count, np.count_nonzero(low <= FLAT * variance))]
    # A hot pixel or a speck spoils a window's high frequencies; noise alone never triples them.
    chosen = chosen[high[chosen] <= 3 * variance]
    return chosen, float(high[chosen].mean(dtype=float))


def fine_spectrum(power: np.ndarray, correlated: bool = True) -> Spectrum:
    """Estimate the noise of windows with these `powers`, taken to be the same in all of them."""
    chosen, variance = _flattest(power)
    if not correlated or variance == 0:
        return Spectrum(variance**0.5)
    spectrum = np.maximum(power[chosen].mean(axis=0)[_MEASURED], 1e-3 * variance)
    down, across = _crosstalks(np.log(spectrum), len(chosen))
    found = float(CROSSTALKS[down]), float(CROSSTALKS[across])
    if any(found):
        shape = np.outer(*dct_powers()[[down, across]]).ravel()
        _, variance = _flattest(power / shape.astype(np.float32))
    return Spectrum(variance**0.5, found)


def _crosstalks(spectrum: np.ndarray, count: int) -> tuple[int, int]:
    """Return the places in CROSSTALKS, down and across, that best fit the log spectrum of so many windows."""
    down, across = (np.log(dct_powers())[:, axis[_MEASURED]] for axis in (_DOWN, _ACROSS))
    down, across = (each - each.mean(axis=1, keepdims=True) for each in (down, across))
    left = spectrum - down
    misfit = (left**2).sum(axis=1)[:, None] - 2 * left @ across.T + (across**2).sum(axis=1)
    best = np.unravel_index(misfit.argmin(), misfit.shape)
    slope = 4 * np.cos(np.pi * _DOWN[_MEASURED] / SIDE)  # of the log spectrum, by a small crosstalk
    least = LEAST_CROSSTALK + SURE_CROSSTALK * np.sqrt(2 / count / (slope.var() * len(slope)))
    none = int(abs(CROSSTALKS).argmin())
    first, second = (int(k) if abs(CROSSTALKS[k]) > least else none for k in best)
    return first, second


def noise_level_function(found: np.ndarray, power: np.ndarray) -> NoiseLevelFunction:
    """Estimate the windows' noise at each level of brightness at which some are flat enough."""
    means = found @ np.full(AREA, 1 / AREA, np.float32)
    order = np.argsort(means)
    # Bins lie midway between equal counts and equal widths, so that a sparse bright tail gets some.
    ordered = means[order]
    span = ordered[[len(order) // 200, -1 - len(order) // 200]]
    place = np.linspace(0, 0.5, len(order)) + 0.5 * np.interp(ordered, span, [0, 1])
    levels: list[float] = []
    variances, flats, plain = [], [], []
    for own in np.split(order, np.searchsorted(place, np.arange(1, LEVELS) / LEVELS)):
        if len(own) < FEWEST_AT_LEVEL:
            continue
        chosen, variance = _flattest(power[own])
        flat = own[chosen]
        low, level = float((power[flat] @ _LOW).mean()), float(means[flat].mean())
        plain.append(low < PLAIN * variance)
        textured = (
            TEXTURED if low < PARTICLE_POWER * variance or not _is_peaked(found[flat]) else PARTICLE_POWER
        )
        if low < textured * variance and (not levels or level > levels[-1]):
            levels.append(level)
            variances.append(variance - LEAK * max(low - variance, 0))
            flats.append(found[flat])
    # A level that is noisier than both its neighbours is textured throughout.
    steady = np.array(variances)
    steady[1:-1] = np.minimum(steady[1:-1], np.maximum(steady[:-2], steady[2:]))
    return NoiseLevelFunction(np.array(levels), steady, flats, sum(plain) >= PLAIN_SHARE * len(plain))


def _is_peaked(found: np.ndarray) -> bool:
    squares = (found - found.mean(axis=1, keepdims=True, dtype=float)) ** 2
    return bool(np.mean(squares**2) > PARTICLE_KURTOSIS * np.mean(squares) ** 2)


def from_pixels(pictures: Sequence[np.ndarray]) -> Spectrum:
    """Estimate the noise from second differences, in pictures that have no room for windows."""
    bends = np.concatenate([np.diff(picture, 2, axis).ravel() for picture in pictures for axis in (0, 1)])
    bends = np.abs(bends[np.isfinite(bends)])
    return Spectrum(float(MAD_TO_SIGMA * np.median(bends) / np.sqrt(6)) if len(bends) >= FEWEST else 0.0)
