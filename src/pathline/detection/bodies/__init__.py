"""Two plain methods for things with an outline: a watershed, and a fit of circles to rims.

They serve the options that only they have, and stacks that are too deep to be read as flat pictures.

bandpass, watershed, rays, segmentation   one frame at one scale, into candidates
circles                                   the same for circles
segmenter, detector                       a polarity, scale and background, applied to frames
kind, learning                            which of the candidates are wanted
"""

from pathline.detection.bodies.detector import BodyDetector
from pathline.detection.bodies.learning import by_watershed, is_thin, learn_circles

__all__ = ["BodyDetector", "by_watershed", "is_thin", "learn_circles"]
