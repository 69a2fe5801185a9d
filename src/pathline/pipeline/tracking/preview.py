"""The readings of a movie, side by side on one of its frames."""

from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.detection import Choice, doubts
from pathline.detection.protocol import Detector, sees_colour
from pathline.formats.images import Movie
from pathline.pipeline.tracking.detect import chosen_for, saved_detector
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
    place = hints.examples[0].frame if hints.examples else len(indices) // 2
    frame = sample.frames[place]
    number, seen = int(movie.frame_numbers[indices[place]]), (sample.colours or sample.frames)[place]

    def objects(detector: Detector) -> pd.DataFrame:
        return pd.DataFrame(detector.find(seen if sees_colour(detector) else frame).columns)

    if search.detector is not None or saved_detector(search) is not None:
        given = chosen_for(movie, search)
        return Readings(
            frame, number, [Shown(objects(given), given.described(), "as given")], list(given.doubts)
        )
    choice = Choice(sample, hints)
    shown = [
        Shown(objects(detector), detector.described(), own.as_options())
        for detector, own in islice(choice.options(), MOST_READINGS)
    ]
    warnings = list(choice.chosen.doubts) or doubts.of_nothing(choice.chosen.sees_objects)
    return Readings(frame, number, shown, warnings)
