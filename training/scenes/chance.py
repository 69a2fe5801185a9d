"""Random numbers and random textures."""

import cv2
import numpy as np

Rng = np.random.Generator


def spread(rng: Rng, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(low * (high / low) ** rng.random())


def sometimes(rng: Rng, chance: float, low: float, high: float) -> float:
    """Draw a uniform number with this chance, and otherwise give 0."""
    return float(rng.uniform(low, high)) if rng.random() < chance else 0.0


def sign(rng: Rng, positive: float = 0.5) -> float:
    """Draw 1 with this chance, and otherwise -1."""
    return 1.0 if rng.random() < positive else -1.0


def blurred(picture: np.ndarray, sigma: float) -> np.ndarray:
    """Apply a Gaussian filter. A wide one works on a smaller copy."""
    if sigma < 0.25:
        return picture
    if sigma < 4:
        return cv2.GaussianBlur(picture, (0, 0), sigma).reshape(picture.shape)
    height, width = picture.shape[:2]
    size = max(round(2 * width / sigma), 2), max(round(2 * height / sigma), 2)
    small = cv2.GaussianBlur(cv2.resize(picture, size, interpolation=cv2.INTER_AREA), (0, 0), 1.9)
    return cv2.resize(small, (width, height), interpolation=cv2.INTER_CUBIC).reshape(picture.shape)


def clouds(rng: Rng, shape: tuple[int, int], grain: float) -> np.ndarray:
    """Draw smooth noise of about unit variance, which changes over `grain` pixels."""
    coarse = rng.standard_normal([max(2, int(side / max(grain, 1))) for side in shape], np.float32)
    return cv2.resize(coarse, shape[::-1], interpolation=cv2.INTER_CUBIC)


def specks(rng: Rng, shape: tuple[int, int], count: int, sigma: float) -> np.ndarray:
    """Draw Gaussian dots whose heights are exponential with mean 1."""
    picture = np.zeros(shape, np.float32)
    picture[rng.integers(shape[0], size=count), rng.integers(shape[1], size=count)] = rng.exponential(
        1, count
    )
    return blurred(picture, sigma) * np.float32(max(2 * np.pi * sigma**2, 1))


def colour(rng: Rng, channels: int, saturation: float) -> np.ndarray:
    """Draw a factor for each channel, with a mean of 1."""
    factors = np.exp(rng.normal(0, saturation, channels))
    return (factors / factors.mean()).astype(np.float32)
