"""Sightings from several sensors into points: `learn_fusion` once, then `fuse_frames` on each block.

sightings         the table as arrays, checked against its rig
intersect         where rays meet: the point, its covariance and its chi-squared
prefilter         searches by hinge angle and by direction
candidates        the tuples of sightings that pass the gates
model, density    the likelihood ratio of a tuple, and the densities in it
learning          that model, by expectation-maximisation
unresolved        sightings that stand for several sources
central           one frame's points: candidates, marginals and the best packing (Klein, 10.3)
decentral         track-to-track fusion (Klein, 10.4), on the tracks of angle_tracks
frames            either of those on a run of frames
points            the table of the result
diagnostics       residuals, bias, crowding and the count of chance matches
lit_volume        where the particles are, for a rig that does not say
synchrony         sensors that are out of step
self_calibration  matching and refinement of the rig, by turns; disparity finds a lost camera for it
tagged            sightings whose identity is known
bearing_errors    their bias and lasting errors; looks groups them, and ellipses states the result
"""

from pathline.fusion.diagnostics import summarise
from pathline.fusion.frames import MATCHING_METHODS, Fused, fuse_frames, needs_all_frames
from pathline.fusion.learning import learn_fusion
from pathline.fusion.model import FusionModel
from pathline.fusion.self_calibration import self_calibrate
from pathline.fusion.sightings import Sightings, bounded, sightings_of

__all__ = [
    "MATCHING_METHODS",
    "Fused",
    "FusionModel",
    "Sightings",
    "bounded",
    "fuse_frames",
    "learn_fusion",
    "needs_all_frames",
    "self_calibrate",
    "sightings_of",
    "summarise",
]
