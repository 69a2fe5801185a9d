"""Frames as grey pictures for the eye."""

import numpy as np

SAMPLED_PIXELS = 250_000
CLIPPED_PERCENT = 0.02  # at each end of the grey scale: fewer pixels than sparse spots cover


def _finite_sample(frame: np.ndarray) -> np.ndarray:
    values = frame.ravel()[:: frame.size // SAMPLED_PIXELS | 1].astype(float)
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)


def has_dark_spots(frame: np.ndarray) -> bool:
    values = _finite_sample(frame)
    return bool(((values - values.mean()) ** 3).mean() < 0)


def flattened(frame: np.ndarray, dark: bool) -> np.ndarray:
    """A stack is projected along z."""
    return frame if frame.ndim == 2 else (np.fmin if dark else np.fmax).reduce(frame)


def grey_scale(frames: list[np.ndarray]) -> tuple[float, float]:
    """The values that are shown as black and as white."""
    values = np.concatenate([_finite_sample(frame) for frame in frames])
    low, high = np.percentile(values, [CLIPPED_PERCENT, 100 - CLIPPED_PERCENT])
    return (low, high) if high > low else (low, low + (np.ptp(values) or 1))
