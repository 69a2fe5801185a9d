"""The readings of a movie, side by side on one of its frames."""

from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.detection import Choice, doubts
from pathline.formats.images import Movie
from pathline.pipeline.tracking.search import DetectionOptions
from pathline.threads import single_threaded

MOST_READINGS = 4


class Shown(NamedTuple):
    """What one reading finds in the frame."""

    objects: pd.DataFrame
    description: str
    options: str  # that select it


class Readings(NamedTuple):
    """The chosen one comes first."""

    frame: np.ndarray
    number: int
    shown: list[Shown]
    warnings: list[str]


@single_threaded()
def readings_of(movie: Movie, search: DetectionOptions) -> Readings:
    """On the frame of the first example, or else on one from the middle. Only the sample is read."""
    sample, hints, indices = search.sample_of(movie)
    choice = Choice(sample, hints)
    place = hints.examples[0].frame if hints.examples else len(indices) // 2
    frame = sample.frames[place]
    shown = [
        Shown(pd.DataFrame(detector.find(frame).columns), detector.described(), own.as_options())
        for detector, own in islice(choice.options(), MOST_READINGS)
    ]
    warnings = list(choice.chosen.doubts) or doubts.of_nothing(choice.chosen.sees_objects)
    return Readings(frame, int(movie.frame_numbers[indices[place]]), shown, warnings)
