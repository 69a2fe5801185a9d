"""Spots: things that look like a Gaussian point-spread function.

`learn_spots` learns a `SpotDetector`, whose `find` is applied to each frame.

    reading        those two, as the detector protocol wants them
    learning       the rounds that learn an `ImageModel`, with:
      readout        the camera's scale, saturation and hot pixels
      saturation     a limit that differs from pixel to pixel
      scale_space    polarity and a first width
      population     the priors on width and flux
      excess_noise   noise beyond white noise, at the scale of a spot
    detector       one frame: background, matched filter, fit, with:
      peaks          local maxima
      multi_emitter  which spots are fitted together, split or merged
      fitting        Levenberg-Marquardt for a few spots
      window         the pixels that those are fitted to
      shape          what the residual says of a spot's shape
      model          the records that these share
    smears         objects that moved within an exposure, and were fitted in pieces
    position_errors  the shot noise of narrow spots, and the pull of a rough background
    storing        the detector in a model's file, and on another movie
    evidence       a peak's likelihood ratio, for the linker
"""

from pathline.detection.spots.reading import WIDTH_IN_SIZES, SpotDetector, learn_spots

__all__ = ["WIDTH_IN_SIZES", "SpotDetector", "learn_spots"]
