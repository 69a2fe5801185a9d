"""Frames into objects. `choose` learns a detector from a sample, and its `find` applies it to a frame.

protocol, hints, sample   what a detector offers; what a user may say; the frames that it is learned from
spots/, bodies/, labels   the detectors
along_tracks/             a second pass for faint spots, guided by the first pass's tracks
plugged, contract         a user's own detector, and what is asked of it
storing                   a detector in a model's file, and on another movie
tally                     which tracks are clutter, and which never move
regions                   area, length, width and orientation
choice, chosen            spots or bodies, and the runners-up; the result
explanation               how much of a movie some objects explain
scenery, overlay, doubts  what is left out though it was found; when to warn
"""

from pathline.detection.choice import Choice, choose
from pathline.detection.chosen import Chosen
from pathline.detection.hints import FALSE_ALARMS, Example, Hints
from pathline.detection.protocol import Detector, Found
from pathline.detection.sample import Sample, sample_indices
from pathline.detection.storing import restore, stored

__all__ = [
    "FALSE_ALARMS",
    "Choice",
    "Chosen",
    "Detector",
    "Example",
    "Found",
    "Hints",
    "Sample",
    "choose",
    "restore",
    "sample_indices",
    "stored",
]
