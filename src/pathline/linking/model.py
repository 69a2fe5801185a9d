"""All that is learned about a kind of movie."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pathline.linking.association.field_of_view import StepMixture
from pathline.linking.learning.rates import Rates
from pathline.linking.motion.appearance import Appearance
from pathline.linking.motion.filter import Motion
from pathline.linking.motion.replacement import Replacement


class FlowModel(NamedTuple):
    """The motion once a first linking has shown how the other particles move."""

    motion: Motion
    neighbours: int  # how many are consulted
    first_steps: StepMixture | None = None


@dataclass(frozen=True)
class Model:
    """Lengths are in the spots' units and time is in steps of the movie."""

    kind: str  # brownian, steady, accelerating or switching
    motion: Motion
    rates: Rates
    shaken: bool = False  # whether the whole picture shifts from frame to frame
    appearance: Appearance | None = None
    guidance: FlowModel | None = None
    first_steps: StepMixture | None = None
    replacement: Replacement | None = None
    warped: bool = False  # whether the whole picture stretches or turns from frame to frame
    repeats: bool = False  # whether some frames are copies of the one before
    timed: bool = True  # False if the motion belies the table's uneven times
    plausibility: float = 1.0  # the probability of this model, against one in which nothing belongs together


class Limits(NamedTuple):
    """What the user knows for certain."""

    max_step: float = np.inf  # in one step of time
    max_gap: int | None = None  # steps of time that a track may skip
