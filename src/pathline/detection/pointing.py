"""The objects that a user has clicked on, at each scale."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pathline.detection.hints import Example
from pathline.detection.network.filtering import NONE
from pathline.detection.network.level import suitability
from pathline.detection.network.pyramid import Pyramid
from pathline.detection.network.survey import judged, kind_of

SLACK = 2.0  # pixels by which a click may miss, beyond
RADII = 0.7  # this share of the object's radius


class Clicked(NamedTuple):
    """For each click, the candidate that it points at."""

    nearness: np.ndarray  # from 0 to 1; 0 where there is none
    odds: np.ndarray
    traits: np.ndarray

    @property
    def claim(self) -> float:
        """How surely the least sure click is on the middle of an object."""
        return float(np.min(self.nearness * expit(self.odds / 2 + 1), initial=1))

    @property
    def suited(self) -> float:
        """How well this scale suits the clicked objects, from 0 to 1."""
        return float(suitability(self.traits).mean()) if len(self.traits) else 1.0


def nearness(
    click: Example, place: np.ndarray, length: np.ndarray, width: np.ndarray, angle: np.ndarray
) -> np.ndarray:
    """Tell from 0 to 1 how nearly a click points at the middle of each of these ellipses."""
    way = (complex(click.x, click.y) - place) * np.exp(-1j * angle)
    off = np.hypot(way.real / (RADII * length / 2 + SLACK), way.imag / (RADII * width / 2 + SLACK))
    return np.exp(-(np.minimum(off, 3) ** 4))


def clicked(pyramid: Pyramid, scale: float, kind: np.ndarray, clicks: Sequence[Example]) -> Clicked:
    """Find the candidates of one scale under the clicks. `kind` holds the traits of all its candidates."""
    looks = {place: pyramid.look(scale, place) for place in {click.frame for click in clicks}}
    found = Clicked(
        np.zeros(len(clicks)), np.zeros(len(clicks)), np.zeros((len(clicks), NONE.shape[1]), np.float32)
    )
    for k, click in enumerate(clicks):
        look = looks[click.frame]
        if len(look.traits):
            length, width, angle = look.objects.moments.axes()
            near = nearness(click, look.in_frame(look.objects.centre), length * scale, width * scale, angle)
            odds = judged(look.traits, kind_of(kind))
            best = int(np.argmax(near * expit(odds / 2 + 1)))
            found.nearness[k], found.odds[k], found.traits[k] = near[best], odds[best], look.traits[best]
    return found
