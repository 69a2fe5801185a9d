"""Frames into objects. `choose` learns a detector from a sample, and its `find` applies it to a frame.

protocol, hints, sample   what a detector offers; what a user may say; the frames that it is learned from
spots/, network/          the detectors that are chosen among
bodies/, labels           the watershed and the circle fit; a segmenter's objects
along_tracks/             a second pass for faint spots, guided by the first pass's tracks
plugged, contract         a user's own detector, and what is asked of it
storing                   a detector in a model's file, and on another movie
tally                     which tracks are clutter, and which never move
regions                   area, length, width and orientation
choice, chosen            the pick, given what the user has said; the result
spot_trial, explanation   whether spots are enough
comparison, ranking       the proposals at every scale, and the learned chooser among them
pointing, lessons         clicks; the marks that the network is taught with
novelty                   frames that hold what the sample lacks
scenery, doubts           still things that pass for spots; when to warn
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
