"""From the first pass's tracks to better ones, by sweeps over a block of frames."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from pathline.detection.along_tracks.appearance import learn_appearance
from pathline.detection.along_tracks.flow import Flow
from pathline.detection.along_tracks.motion import learn_motion
from pathline.detection.along_tracks.paths import Paths
from pathline.detection.along_tracks.scene import Scene, Whitened
from pathline.detection.along_tracks.sweep import Earlier, Sweep
from pathline.detection.along_tracks.template import unknown_count
from pathline.detection.along_tracks.texture import Texture, moving_texture
from pathline.imaging.psf import PIXEL_VARIANCE
from pathline.kalman.robust import robust_spread

MUCH_GAIN = 0.15  # if the sweep forwards adds this share of rows, a sweep backwards will add more
ENOUGH_STEPS = 50  # into each frame, for the tracks alone to show the flow
UNSEEN_HEIGHT = 3.0  # standard deviations of the matched filter, for particles of which none has been seen
ELONGATION = 2.0  # a shape's off-diagonal entries vary so many times as much as the log size does

# Gives a block's frames, backwards if it is passed True.
Frames = Callable[[bool], Iterable[Whitened | None]]


def paths_of(scene: Scene, columns: Mapping[str, np.ndarray], particle: np.ndarray) -> Paths:
    """Return the first pass's tracks, from its spots' columns and their track numbers."""
    model, axes, binning = scene.model, "xyz"[: len(scene.widths)], scene.binning
    position = (np.column_stack([columns[axis] for axis in axes]) + 0.5) / binning - 0.5
    variance = (np.column_stack([columns[f"{axis}_error"] for axis in axes]) / binning) ** 2
    flux = columns["brightness"] / abs(model.readout.unit) / binning.prod()
    size = np.sqrt((columns["size"] ** 2 / binning[:2].prod() + PIXEL_VARIANCE) / scene.widths[:2].prod())
    track = np.unique(particle, return_inverse=True)[1]
    rows, each = np.bincount(track), np.bincount(track)[track]
    log_flux, log_size = ((np.bincount(track, np.log(part)) / rows)[track] for part in (flux, size))
    template = np.zeros((len(track), unknown_count(len(axes)) - len(axes)))
    template[:, 0] = log_flux - len(axes) * log_size - np.log(scene.volume)
    template[:, 1 : 1 + len(axes)] = log_size[:, None]
    # Spots that are alike in size are taken to be alike in shape too.
    spread = robust_spread(log_size) if len(track) else 0.0
    uncertainty = np.full(template.shape, (ELONGATION * spread) ** 2)
    uncertainty[:, : 1 + len(axes)] = spread**2
    uncertainty += ((variance / scene.widths**2).mean(axis=1) / each)[:, None]
    return Paths(
        track=track,
        time=columns["frame"],
        position=position,
        variance=variance,
        template=template,
        template_variance=uncertainty,
        estimate=position,
        estimate_variance=variance,
        flux=flux,
        size=size,
        response=np.zeros(len(track)),
        evidence=np.zeros(len(track)),
    ).in_order()


def flicker_of(paths: Paths, scene: Scene) -> float:
    """Return the variance of the change in a log flux from frame to frame, beyond what the noise gives."""
    later = np.flatnonzero(paths.gaps() == 1)
    if len(later) < 2:
        return 0.0
    noise = np.median(paths.variance[later] / scene.widths**2)
    return max(robust_spread(np.log(paths.flux[later] / paths.flux[later - 1])) ** 2 - 2 * float(noise), 0.0)


def swept(scene: Scene, first: Paths, frames: Frames, count: int) -> Paths:
    """Return the tracks after a sweep forwards and, if the first pass had missed much, one backwards."""
    width, flicker = float(scene.widths[:2].mean()), flicker_of(first, scene)
    unseen = UNSEEN_HEIGHT * scene.model.spot_noise / scene.gain

    def against(paths: Paths, texture: Texture | None, backwards: bool) -> Paths:
        flow = Flow(paths, count, width, texture if backwards or texture is None else texture.reversed())
        motion, velocity = learn_motion(paths, flow, count, width)
        appearance = learn_appearance(paths, scene.widths, unseen, flicker)
        seeds, source = appearance.as_pairs(paths)
        earlier = Earlier(seeds, velocity[:, source], flow, motion, appearance)
        return Sweep(scene, earlier, count).over(frames(backwards))

    steps = np.bincount(first.time[first.gaps() == 1], minlength=count)[1:]
    texture = moving_texture(scene, frames(False)) if (steps < ENOUGH_STEPS).any() else None
    # The particles need not go with the background, so the sweep with more evidence says whether they do.
    guides = [None] if texture is None else [None, texture]
    tried = [(against(first.reversed(count), guide, backwards=False), guide) for guide in guides]
    forwards, texture = max(tried, key=lambda sweep: sweep[0].evidence.sum())
    if len(forwards.time) <= (1 + MUCH_GAIN) * len(first.time):
        return forwards
    return against(forwards, texture, backwards=True).reversed(count)
