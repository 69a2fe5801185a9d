"""Bodies: things with an outline, of any shape. `Search` ranks the readings, and makes a detector of any.

bandpass, watershed, rays, segmentation   one frame at one scale, into candidates
reading, detector                         a polarity, scale and background, applied to frames
evidence, search                          how well each reading explains the sample
kind, learning                            which of a reading's candidates are wanted
"""

from pathline.detection.bodies.detector import BodyDetector
from pathline.detection.bodies.learning import Search

__all__ = ["BodyDetector", "Search"]
