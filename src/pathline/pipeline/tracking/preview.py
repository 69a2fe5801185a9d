"""The readings of a movie, side by side on one of its frames."""

from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.detection import Choice, Hints, Sample, doubts
from pathline.detection.protocol import Detector, sees_colour
from pathline.formats.images import Movie
from pathline.pipeline.tracking.detect import chosen_for, from_whole_movie, saved_detector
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
    marks: dict[str, list[complex]]  # what the user has pointed at in this frame, as x + iy
    mask: np.ndarray | None


def _shown(detector: Detector, sample: Sample, place: int, options: str) -> Shown:
    frames = sample.colours if sees_colour(detector) and sample.colours else sample.frames
    return Shown(pd.DataFrame(detector.find(frames[place]).columns), detector.described(), options)


@single_threaded()
def readings_of(movie: Movie, search: DetectionOptions) -> Readings:
    """Choose as `track` does, and read the first frame that the user has marked, or a middle one."""
    sample, hints, indices = sampled = search.sample_of(movie)
    if search.detector is not None or saved_detector(search) is not None:
        chosen = chosen_for(movie, search)
        options: list[tuple[Detector, str]] = [(chosen, "as given")]
    else:
        choices: dict[Sample, Choice] = {}
        chosen, (sample, hints, indices) = from_whole_movie(
            movie, search, sampled, lambda *given: choices.setdefault(given[0], Choice(*given)).chosen
        )
        options = [(one, own.as_options()) for one, own in islice(choices[sample].options(), MOST_READINGS)]
    place = hints.marked[0] if hints.marked else len(indices) // 2
    shown = [_shown(detector, sample, place, own) for detector, own in options]
    warnings = list(chosen.doubts) or doubts.of_nothing(chosen.sees_objects)
    return Readings(
        sample.frames[place],
        int(movie.frame_numbers[indices[place]]),
        shown,
        warnings,
        _marks(hints, place),
        hints.mask,
    )


def _marks(hints: Hints, place: int) -> dict[str, list[complex]]:
    wanted, unwanted = (
        [complex(c.x, c.y) for c in clicks if c.frame == place] for clicks in (hints.examples, hints.unwanted)
    )
    for taught in (one for one in hints.taught if one.frame == place):
        wanted, unwanted = [*taught.wanted], [] if taught.deleted is None else [*taught.deleted]
    return {"wanted": wanted, "not wanted": unwanted}
