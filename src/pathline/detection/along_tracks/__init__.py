"""Track before detect: a second pass over the pixels, guided by the tracks of the first.

`second_look` says from the first pass whether there is anything to gain. If so, its `find` turns a block of
frames and their first tracks into a better table of spots, which is then linked again.

    decision           whether to look again, and what to say if that cannot be done
    second_pass        the first pass's spots merged with the second's
    crossings          bright particles that the first pass took for one
    sweeps             backwards and forwards, learning in between:
      motion, flow       how particles move, alone and together
      texture            how the background moves
      appearance         what they look like
    sweep              one sweep: predict, update, end, start, with:
      search             the best place in each track's gate
      update             the Kalman update from the pixels, for particles that overlap too
      template           a particle's own image; `drawing` puts it on the pixels
    measurement        what a frame says without the track; how long noise lasts
    scene, paths       the frames and the tables that these share
    inversion          many small matrices at once
"""

from pathline.detection.along_tracks.decision import (
    LIVE,
    FirstPass,
    barely_seen,
    second_look,
    unsought,
    when_denoised,
)
from pathline.detection.along_tracks.scene import Whitened
from pathline.detection.along_tracks.second_pass import SecondLook

__all__ = [
    "LIVE",
    "FirstPass",
    "SecondLook",
    "Whitened",
    "barely_seen",
    "second_look",
    "unsought",
    "when_denoised",
]
