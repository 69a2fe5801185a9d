"""Denoising of pictures, range images and sequences.

`learn` makes a `Plan` from a few frames: the noise model and the method. A `Restorer` applies it to a
sequence, one frame at a time.

    frames.py         `learn` and `Restorer`
    missing.py        stored pixels, with their type and marks for holes, to measurements and back
    noise/            the noise model, and the change of units that makes the noise white
    reduced_update/   Woods and Kaufman's reduced-update Kalman filter
    block/            Katayama and Sekine's block Kalman filter, for range images
    switching/        Karimi's switching Kalman filters, and the patch filter that `auto` runs
    mixture.py        Gaussian mixtures of windows: likelihoods and Wiener updates
    windows.py        cutting windows, and fusing their estimates
"""

from pathline.restoration import missing
from pathline.restoration.frames import Plan, Restored, Restorer, learn
from pathline.restoration.reduced_update.adaptive import ReducedUpdate

__all__ = ["Plan", "ReducedUpdate", "Restored", "Restorer", "learn", "missing"]
