"""What a user has asked of the objects, as changes to the odds of each."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pathline.detection.network.level import Traits
from pathline.detection.network.runtime import run

# The traits by which two objects are compared. The others say where one is, or how plainly it shows.
LOOKS = [
    Traits._fields.index(name)
    for name in (
        "size",
        "bulk",
        "elongation",
        "spot",
        "light",
        "detail",
        "local_light",
        "red",
        "yellow",
        "contrast",
    )
]
RULED_OUT = -9.0  # the log-odds of what an option excludes
LET_IN = 1.5  # by so much the log-odds rise of what has the contrast that was asked for
NONE = np.zeros((0, len(Traits._fields)), np.float32)


def likeness(traits: np.ndarray, examples: np.ndarray) -> np.ndarray:
    """Give the log-likelihood ratio that each object is of one kind with the example that it is most like."""
    if not len(traits):
        return np.zeros(0)
    return (
        run("likeness", one=traits[:, None, LOOKS], other=examples[None, :, LOOKS])[0]
        .max(axis=1)
        .astype(float)
    )


def with_opposites(examples: np.ndarray) -> np.ndarray:
    """Add each example with its contrast reversed, as a bead's is on the other side of the focus."""
    signs = np.where(np.isin(Traits._fields, ["light", "local_light"]), -1, 1).astype(np.float32)
    return np.concatenate([examples, examples * signs])


class ObjectFilter(NamedTuple):
    """Options and clicks. The examples are rows of `Traits`."""

    dark: bool | None = None
    min_contrast: float | None = None  # in the units of the planes
    wanted: np.ndarray = NONE
    unwanted: np.ndarray = NONE
    leeway: float = 0.0  # how far the likeness to a wanted example may fall below 0 at no cost
    lift: float = 0.0  # what makes the wanted examples sure; their likes get it too

    def applied(self, odds: np.ndarray, traits: np.ndarray, contrast: np.ndarray) -> np.ndarray:
        """Give the objects' log-odds after this filter."""
        alike = np.ones(len(odds))
        if len(self.wanted):
            alike = likeness(traits, self.wanted)
            odds = odds + self.lift * expit(alike) + 2 * np.minimum(alike + self.leeway, 0)
        if len(self.unwanted):
            odds = np.where(
                likeness(traits, self.unwanted) > (alike if len(self.wanted) else -1), RULED_OUT, odds
            )
        if self.dark is not None:
            odds = np.where((contrast < 0) == self.dark, odds, RULED_OUT)
        if self.min_contrast is not None:
            odds = np.where(abs(contrast) >= self.min_contrast, odds + LET_IN, RULED_OUT)
        return odds
