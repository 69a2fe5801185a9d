"""All that is learned once for a whole sequence: its defects, its noise, and the method that suits it.

A frame here is (y, x, channel), floating point, with NaN where nothing was measured.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pathline.errors import PathlineError
from pathline.restoration.block import ranges
from pathline.restoration.methods import Block, Method, Switching
from pathline.restoration.noise import defects, estimation, whitening
from pathline.restoration.noise.defects import NO_DEFECTS, Defects
from pathline.restoration.noise.whitening import Assumed, Whitening
from pathline.restoration.switching import dynamics
from pathline.restoration.switching.dynamics import Dynamics
from pathline.restoration.windows import SIDE
from pathline.threads import single_threaded

# Rounding the estimate of a faint picture to whole counts would lose much of its light.
FAINT_LIGHT = 1.0  # counts; half of such a picture lies so near its darkest part
FAINT_NOISE = 2.0  # counts; its noise there is less


class Plan(NamedTuple):
    """The method and why it was chosen, what is repaired first, and the noise.

    `refined` adds the update of similar windows to the block filter. `dynamics` are each plane's modes, for
    Karimi's filters. `faint` marks a picture of few counts.
    """

    method: Method
    reason: str
    defects: Defects
    noise: Whitening
    refined: bool = False
    dynamics: tuple[Dynamics, ...] = ()
    faint: bool = False

    @property
    def remembers(self) -> bool:
        """Tell whether a frame's estimate depends on earlier frames."""
        return isinstance(self.method, Switching) and bool(self.noise.channels)

    @property
    def lag(self) -> int:
        """Tell how many later frames each frame waits for."""
        return int(self.remembers and not self.dynamics)


def run_length(method: Method | None) -> int:
    """Tell how many consecutive frames `learn` wants in each run."""
    return dynamics.RUN if isinstance(method, Switching) and method.form != "patches" else 1


@single_threaded()
def learn(runs: Sequence[Sequence[np.ndarray]], method: Method | None, deviation: float | None) -> Plan:
    """Learn from a few runs of consecutive frames. With no `method`, choose one.

    A given `deviation` stands for white noise of that size, and for no other fault. Range images have no
    defects: a lone pixel may be a thin object, and a row of a lidar has a range of its own.
    """
    frames = [run[0] for run in runs]
    found = defects.learn(frames) if deviation is None and not isinstance(method, Block) else NO_DEFECTS
    frames = [found.repaired(frame) for frame in frames]
    # Blur is linear in the values as they are, and would not be after a stabiliser.
    deblurring = isinstance(method, Block) and method.psf is not None
    noise = whitening.learn(frames, Assumed(deviation, white=isinstance(method, Block), even=deblurring))
    if deblurring and not noise.channels:
        raise PathlineError("The noise decides how far blur can be undone, and none was found; give --noise.")
    plan = Plan(method, "", found, noise) if method else _chosen(frames, deviation, found, noise)
    if any(found) and isinstance(
        (_chosen(frames, deviation, found, noise) if method else plan).method, Block
    ):
        found = NO_DEFECTS
        plan = plan._replace(defects=found)
    if isinstance(method, Switching) and run_length(method) > 1 and noise.channels:
        planes = np.array([[noise.forward(found.repaired(frame))[0] for frame in run] for run in runs])
        planes /= np.sqrt(noise.variances(frames[0].shape))
        sliding = method.form == "sliding"
        learned = (dynamics.learn(list(own), sliding, method.window) for own in np.moveaxis(planes, 2, 0))
        plan = plan._replace(dynamics=tuple(learned))
    return plan._replace(faint=_is_faint(frames, plan.noise))


def _chosen(frames: list[np.ndarray], deviation: float | None, found: Defects, noise: Whitening) -> Plan:
    if noise.terraced:
        return Plan(Block(), "whole steps of disparity mark a depth camera", found, noise, refined=True)
    if min(frames[0].shape[:2]) < SIDE:
        return Plan(Block(), "the picture is narrower than a window", found, noise)
    if len(noise.channels) == 1:
        planes, known = noise.rotated(frames[0])
        scales = np.sqrt(noise.spectra[0].variance * noise.variances(frames[0].shape))
        if ranges.is_range_image(planes[0] / scales, known[0]):
            noise = whitening.learn(frames, Assumed(deviation, white=True))
            return Plan(Block(), "sheer steps mark a range image", found, noise, refined=True)
    return Plan(Switching(), "modes learned from the picture", found, noise)


def _is_faint(frames: list[np.ndarray], noise: Whitening) -> bool:
    for channel, (least, _) in zip(noise.channels, noise.deviations(), strict=True):
        if least < FAINT_NOISE:
            with np.errstate(over="ignore", invalid="ignore"):
                levels = estimation.sample([frame[..., channel] for frame in frames], estimation.FEW).mean(
                    axis=1
                )
            darkest = np.quantile(levels, 0.02) if len(levels) else 0
            lit = levels[levels > darkest]  # a mask or a black margin is no light
            if np.count_nonzero(lit < darkest + FAINT_LIGHT) > len(lit) / 2:
                return True
    return False
