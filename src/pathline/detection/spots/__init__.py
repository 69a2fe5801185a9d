"""Spots: things that look like a Gaussian point-spread function. `learn_spots` is the way in."""

from pathline.detection.spots.reading import SpotDetector, learn_spots

__all__ = ["SpotDetector", "learn_spots"]
