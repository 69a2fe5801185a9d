"""Which candidates of the watershed or of the circle fit are like those that explain most of the picture."""

from typing import NamedTuple

import numpy as np

from pathline.detection.bodies.segmentation import Candidates

OPEN = 0.15  # the closure up to which a candidate is a ledge
CLOSED = 0.5  # the closure from which it is an island
FAINTEST = 0.25  # of the usual contrast; nothing fainter is wanted unless the user says so
LEAST_SPREAD = 0.25  # of the logarithm of each side
CLUTTER_RANGE = np.log(30)  # over which the logarithm of each side of clutter is taken to be uniform
FREEDOM = 4  # of Student's t, which the wanted bodies' sides follow
T_PEAK = 3 / 8  # that distribution's density at 0


def weighted_quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    """Give the value below which this share of the weight lies."""
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def explained(bodies: Candidates) -> np.ndarray:
    """Give what each candidate takes from the picture's sum of squares, so far as it is a whole island."""
    closed = np.clip((bodies.closure - OPEN) / (CLOSED - OPEN), 0, 1) ** 2
    return bodies.contrast**2 * bodies.moments.area * closed * np.where(bodies.cut, 0.03, 1)


class Kind(NamedTuple):
    """The wanted bodies' usual length and width, their spreads, and the least that one must show."""

    length: float
    width: float
    length_spread: float  # of the logarithm
    width_spread: float
    contrast: float  # the usual one
    least_contrast: float
    least_peak: float
    least_closure: float = (OPEN + CLOSED) / 2

    def shows(self, bodies: Candidates) -> np.ndarray:
        """Tell which candidates are islands that stand clear of the noise."""
        strong = (bodies.contrast >= self.least_contrast) & (bodies.peak >= self.least_peak)
        return strong & (bodies.closure >= self.least_closure)

    def evidence(self, bodies: Candidates) -> np.ndarray:
        """Give the log-likelihood ratio of each candidate's sides, for this kind against clutter."""
        spread = np.array([[self.length_spread], [self.width_spread]])
        off = np.log(np.array(bodies.moments.axes()[:2]) / [[self.length], [self.width]]) / spread
        return np.sum(
            np.log(T_PEAK * CLUTTER_RANGE / spread) - (FREEDOM + 1) / 2 * np.log1p(off**2 / FREEDOM), axis=0
        )


def kind_of(bodies: Candidates, weights: np.ndarray, least_peak: float, least_contrast: float | None) -> Kind:
    """Learn the kind from the candidates of a few frames, each with its weight."""
    say = np.sqrt(weights)  # so that the small bodies of a mixture count beside the large
    contrast = weighted_quantile(bodies.contrast, weights, 0.5)
    say *= bodies.contrast >= FAINTEST * contrast
    sides = np.log(bodies.moments.axes()[:2])
    middle = [weighted_quantile(side, say, 0.5) for side in sides]
    spread = [
        max(2 * weighted_quantile(abs(side - usual), say, 0.5), LEAST_SPREAD)
        for side, usual in zip(sides, middle, strict=True)
    ]
    length, width = np.exp(middle).tolist()
    return Kind(
        length, width, spread[0], spread[1], contrast, least_contrast or FAINTEST * contrast, least_peak
    )
