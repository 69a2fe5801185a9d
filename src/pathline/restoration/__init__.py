"""Denoising of pictures, range images and sequences.

`learn` makes a `Plan` from a few frames: the noise model and the method. A `Restorer` applies it to a
sequence, one frame at a time.

    plan.py           `learn`
    frames.py         `Restorer`
    methods.py        the methods' settings
    missing.py        stored pixels, with their type and marks for holes, to measurements and back
    noise/            the noise model, and the change of units that makes the noise white
    reduced_update/   Woods and Kaufman's reduced-update Kalman filter
    block/            Katayama and Sekine's block Kalman filter, as published and guided, for range images
    switching/        Karimi's switching Kalman filters, and the patch filter that `auto` runs
    mixture.py        Gaussian mixtures of windows: likelihoods and Wiener updates
    windows.py        cutting windows, and fusing their estimates
    smoothing.py      blurs that need no compiling
"""

from pathline.restoration import missing
from pathline.restoration.frames import Restored, Restorer
from pathline.restoration.methods import METHODS, Block, Method, Switching
from pathline.restoration.plan import Plan, learn, run_length
from pathline.restoration.reduced_update.adaptive import ReducedUpdate

__all__ = [
    "METHODS",
    "Block",
    "Method",
    "Plan",
    "ReducedUpdate",
    "Restored",
    "Restorer",
    "Switching",
    "learn",
    "missing",
    "run_length",
]
