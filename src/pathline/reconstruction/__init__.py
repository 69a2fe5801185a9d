"""Dense tracers, fitted in the pictures: `learn_imaging` once, then `reconstruct` on each block of frames.

projection     any camera's projection, tabled for kernels
spot_shape     each camera's spot
aberration     how spots shift and widen across the volume
model          all that is known of how the pictures come about
shaking        particles drawn into the pictures, and fitted to them
pairs          one particle or two, where spots merge in every camera
triangulation  candidates from the light that is left
frame          iterative particle reconstruction of one instant (Wieneke, 2013)
prediction     where tracks expect their particles next
sequence       Shake-The-Box, forward and backward (Schanz, Gesemann and Schroeder, 2016)
background     the level under the spots, and what never moves
seeding        a first guess at spots that are too many to count
learning       the model, from a sample of the pictures
guided         the model where scenery shines, or the cameras do not see the same tracers
"""

from pathline.reconstruction.guided import learn_guided
from pathline.reconstruction.learning import UNEXPLAINED, Trial, learn_imaging
from pathline.reconstruction.model import ImagingModel
from pathline.reconstruction.seeding import SpotGuess, seeding_of
from pathline.reconstruction.sequence import Reconstructed, is_among, reconstruct

__all__ = [
    "UNEXPLAINED",
    "ImagingModel",
    "Reconstructed",
    "SpotGuess",
    "Trial",
    "is_among",
    "learn_guided",
    "learn_imaging",
    "reconstruct",
    "seeding_of",
]
