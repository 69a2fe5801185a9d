"""Turns frames into grey pictures for the eye."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import map_coordinates

SAMPLED_PIXELS = 250_000
CLIPPED_PERCENT = 0.02  # at each end of the grey scale: fewer pixels than sparse spots cover
DIM_OBJECTS = 0.1  # the quantile of the objects' greys that is lifted
DIM_GREY = 0.3  # the grey that it is lifted to
LEAST_EXPONENT = 0.5  # the strongest power of the greys that may be used for that


class GreyScale(NamedTuple):
    """The scale for a whole movie: the values that are black and white, and whether objects are dark."""

    low: float
    high: float
    dark: bool

    @classmethod
    def of(cls, samples: list[np.ndarray]) -> "GreyScale":
        """Learn it from some frames."""
        dark = has_dark_spots(samples[0])
        return cls(*grey_scale([flattened(sample, dark) for sample in samples]), dark)

    def applied(self, frame: np.ndarray) -> np.ndarray:
        """Return the frame as a flat picture, from 0 to 1."""
        grey = (flattened(frame, self.dark).astype(float) - self.low) / (self.high - self.low)
        return np.clip(np.nan_to_num(grey), 0, 1).astype(np.float32)

    def exponent(self, samples: list[np.ndarray], numbers: np.ndarray, objects: pd.DataFrame) -> float:
        """Choose a power of the greys at which dim objects show, from frames with those numbers."""
        places = (objects.loc[objects["frame"] == number, ["y", "x"]].to_numpy(float).T for number in numbers)
        greys = np.concatenate(
            [
                map_coordinates(self.applied(frame), at, order=0)
                for frame, at in zip(samples, places, strict=True)
            ]
        )
        if self.dark or not len(greys):
            return 1.0
        dim = np.clip(np.quantile(greys, DIM_OBJECTS), DIM_GREY ** (1 / LEAST_EXPONENT), DIM_GREY)
        return float(np.log(DIM_GREY) / np.log(dim))


def _finite_sample(frame: np.ndarray) -> np.ndarray:
    values = frame.ravel()[:: frame.size // SAMPLED_PIXELS | 1].astype(float)
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)


def has_dark_spots(frame: np.ndarray) -> bool:
    values = _finite_sample(frame)
    return bool(((values - values.mean()) ** 3).mean() < 0)


def flattened(frame: np.ndarray, dark: bool) -> np.ndarray:
    """Project a stack along z."""
    return frame if frame.ndim == 2 else (np.fmin if dark else np.fmax).reduce(frame)


def grey_scale(frames: list[np.ndarray]) -> tuple[float, float]:
    """Return the values that are shown as black and as white."""
    values = np.concatenate([_finite_sample(frame) for frame in frames])
    low, high = np.percentile(values, [CLIPPED_PERCENT, 100 - CLIPPED_PERCENT])
    return (low, high) if high > low else (low, low + (np.ptp(values) or 1))
