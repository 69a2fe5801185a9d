"""Whether a frame holds anything that a sample of its movie lacks. That is quick to ask of every frame."""

from collections.abc import Callable, Iterator

import numpy as np

from pathline.detection.bodies.bandpass import binned
from pathline.detection.sample import LEAST_NOISE, Sample, as_volume

OCTAVES = 5  # of the widths at which things are sought, from 2 pixels
ABOVE_NOISE = 9.0  # mean deviations, or seven standard ones
STANDS_OUT = 1.7  # times that by which the sample's usual frame differs from the median


def novelty(sample: Sample) -> Callable[[np.ndarray], float]:
    """Give a measure of a frame, which exceeds 1 if it differs from the scenery far more than is usual."""

    def slopes(volume: np.ndarray) -> Iterator[np.ndarray]:
        change = volume - sample.median
        for _ in range(OCTAVES):
            if min(change.shape[1:]) >= 4:
                change = binned(change, (1, 2, 2))
                yield np.abs(np.concatenate([np.diff(change, axis=axis).ravel() for axis in (1, 2)]))

    octaves = zip(*(slopes(sample.volume(k)) for k in range(len(sample.frames))), strict=True)
    # Where the frames are drawn, or have few pixels, their peaks say little; so the noise sets a bar too.
    bars = [
        max(
            STANDS_OUT * np.median([one.max() for one in frames]),
            ABOVE_NOISE * np.median([one.mean() for one in frames]),
            LEAST_NOISE,
        )
        for frames in octaves
    ]

    def measure(frame: np.ndarray) -> float:
        found = slopes(as_volume(frame, *sample.levels))
        return max((float(one.max() / bar) for one, bar in zip(found, bars, strict=True)), default=0.0)

    return measure
