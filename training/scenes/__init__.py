"""Random movies with known objects. Nothing in them comes from a real picture.

kinds, particles, animals, families   what the objects are
crowds, drawing                       where they go, and how they look
settings, camera                      what is behind them, and what films them
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from training.scenes import particles, settings
from training.scenes.camera import Camera
from training.scenes.chance import Rng, blurred, clouds, colour, sign, sometimes, spread
from training.scenes.crowds import Crowd, gather, wander
from training.scenes.drawing import Drawn, Painter
from training.scenes.families import any_kind
from training.scenes.kinds import DOME, Kind
from training.scenes.settings import Setting, Shape

cv2.setNumThreads(1)

Layer = Callable[[np.ndarray, int], np.ndarray]  # draws over a picture at one instant

LEAST_SHOWN = 0.5  # of an object's area; one that is more hidden, or cut off, counts neither way
LEAST_SIGNAL = 7.0  # standard deviations of the noise over its whole area, likewise
CURLED = 4.5  # widths of length from which an object is marked at its spine's middle, and not at its centroid


class Truth(NamedTuple):
    """One frame's objects. Places are x + iy."""

    labels: np.ndarray  # from 1
    mark: np.ndarray  # where the network should peak
    centroid: np.ndarray
    width: np.ndarray
    length: np.ndarray
    heading: np.ndarray
    plain: np.ndarray  # false for those that count neither way


class Scene(NamedTuple):
    """Frames (y, x, channels), and the truth of each."""

    frames: list[np.ndarray]
    truths: list[Truth]
    kind: Kind


class Population:
    """The objects of one kind through a movie, and how they are laid over a picture."""

    def __init__(
        self, rng: Rng, kind: Kind, width: float, setting: Setting, waits: np.ndarray, lively: bool
    ) -> None:
        self.kind, self.setting, channels = kind, setting, setting.picture.shape[2]
        floor = setting.floor
        if kind.solid and rng.random() < 0.7:  # animals stay in view
            margin = int(min(0.4 * width * kind.aspect, min(floor.shape) / 4)) + 1
            floor = floor & np.pad(np.ones(np.subtract(floor.shape, 2 * margin), bool), margin)
        crowd = gather(rng, kind, width, floor)
        if setting.wells is not None and kind.solid:
            crowd = Crowd._make(np.resize(column, len(setting.wells)) for column in crowd)
            crowd = crowd._replace(place=setting.wells, heading=rng.uniform(0, 7, len(setting.wells)))
        self.crowds = list(wander(rng, kind, crowd, floor, waits, lively))
        self.painter = Painter(rng, kind, crowd, setting.floor.shape)
        own, shared = (
            sometimes(rng, 0.7 if kind.setting == "room" else 0.15, 0.2, 0.8),
            colour(rng, channels, 0.4),
        )
        self.tints = np.array([shared * colour(rng, channels, own) for _ in crowd.place] if own else [shared])
        self.patches = np.stack([clouds(rng, (32, 32), 4) for _ in range(channels)], -1) * kind.motley * 0.25
        self.opacity = rng.uniform(0.5, 1) if rng.random() < 0.2 else 1.0
        self.shadow = sometimes(rng, 0.3, 0.05, 0.35) * kind.solid
        self.offset = (rng.normal(0, 0.7 * width, 2)).astype(int)

    def over(self, picture: np.ndarray, instant: int, strength: float = 1.0) -> tuple[np.ndarray, Drawn]:
        """Draw the objects of one instant into a copy of the picture."""
        drawn, kind, setting = self.painter.draw(self.crowds[instant]), self.kind, self.setting
        tint = self.tints[drawn.maps.owner] if len(self.tints) > 1 else self.tints[0]
        light = drawn.light[..., None] * np.float32(kind.polarity * setting.contrast * strength)
        if not kind.solid:
            return picture + light * tint, drawn
        cover = drawn.cover[..., None]
        if self.shadow:  # or a reflection in the floor
            picture = picture * (
                1 - self.shadow * blurred(np.roll(cover, self.offset, (0, 1)), 0.15 * self.painter.width)
            )
        body = np.maximum(setting.level * cover + light, 0) * tint
        if kind.motley:
            at = (axis * np.float32(7 / self.painter.width) + 16 for axis in drawn.maps[3:])
            body += cover * cv2.remap(
                self.patches, *at, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT
            ).reshape(body.shape)
        return picture + self.opacity * (body - picture * cover), drawn


def _setting(rng: Rng, kind: Kind, shape: Shape, width: float) -> Setting:
    channels = 3 if rng.random() < {"room": 0.85, "arena": 0.25}.get(kind.setting, 0.1) else 1
    if kind.setting == "room":
        return settings.room(rng, shape, width, channels)
    if kind.setting == "arena":
        setting = settings.arena(rng, shape, width, channels, kind.polarity, width * kind.aspect)
        return setting if setting.wells is None or kind.solid else setting._replace(wells=None)
    return settings.microscope(rng, shape, width, channels, kind.polarity)


def _with_still_things(rng: Rng, kind: Kind, width: float, setting: Setting) -> Setting:
    """Add things of another kind that never move. Beside movers, they are scenery."""
    other = particles.spots(rng) if kind.radial == "spot" else any_kind(rng)
    other = replace(other, most=int(spread(rng, 1, 25)), cluster=0.2, fill=min(other.fill, 0.08))
    times = rng.choice(
        [spread(rng, 0.3, 0.65), spread(rng, 1.6, 4), 1 if other.family != kind.family else 2.5]
    )
    things = Population(rng, other, max(width * times, 2), setting._replace(wells=None), np.zeros(1), False)
    return setting._replace(picture=things.over(setting.picture, 0, rng.uniform(0.3, 1.2))[0])


def _with_hosts(rng: Rng, width: float, setting: Setting, waits: np.ndarray) -> tuple[Setting, Population]:
    """Add glowing cells, and keep the spots inside them."""
    host = (particles.rods, particles.nuclei, particles.spindles)[rng.integers(3)](rng)
    host = replace(
        host,
        polarity=1.0,
        halo=0.0,
        relief=0.0,
        defocus=0.0,
        granules=0.0,
        rim=0.0,
        flips=0.0,
        light_spread=0.7,
    )
    host = replace(host, texture=min(host.texture, 0.1), grain=0.5, nucleus=0.0)
    hosts = Population(
        rng,
        host,
        width * (spread(rng, 1.4, 4) if host.aspect > 2 else spread(rng, 4, 20)),
        setting,
        waits * 0.1,
        False,
    )
    floor = hosts.painter.draw(hosts.crowds[0]).labels > 0
    return setting._replace(floor=floor if floor.any() else setting.floor), hosts


def _debris(rng: Rng, kind: Kind, width: float, setting: Setting, waits: np.ndarray) -> Layer:
    """Add crumbs that may move too. Half of the time they are seen through the optics of the objects."""
    if not kind.radial and not kind.solid and rng.random() < (0.7 if kind.family == "swimmers" else 0.4):
        debris = Kind(
            "debris",
            profile=np.array(DOME, float),
            polarity=kind.polarity,
            ragged=sometimes(rng, 0.5, 0, 0.25),
            halo=kind.halo,
            defocus=kind.defocus,
            diffraction=0.15,
            size_spread=0.25,
        )
        share, faint = rng.uniform(0.25, 0.6 if kind.limbs else 0.42), spread(rng, 0.25, 0.9)
    else:
        debris = (particles.spots if rng.random() < 0.6 else particles.beads)(rng)
        debris = replace(debris, defocus=0.0, polarity=sign(rng), aspect=1.0)
        share, faint = rng.uniform(0.15, 0.6), spread(rng, 0.15, 0.8)
    debris = replace(debris, light_spread=0.4, fill=spread(rng, 0.001, 0.025), most=150)
    crumbs = Population(
        rng, debris, max(width * share, 2), setting._replace(wells=None), waits, rng.random() < 0.35
    )
    return lambda picture, k: crumbs.over(picture, k, faint)[0]


def _truth(drawn: Drawn, crowd: Crowd, kind: Kind, signal: float, moved: complex) -> Truth:
    labels, count = drawn.labels, len(crowd.place)
    y, x = np.nonzero(labels)
    owner = labels[y, x] - 1
    area = np.bincount(owner, minlength=count)
    centroid = (np.bincount(owner, x, count) + 1j * np.bincount(owner, y, count)) / np.maximum(area, 1)
    whole = 0.7 * crowd.width * crowd.length * np.mean(kind.girth)
    centroid = np.where((area == 0) | bool(kind.radial), crowd.place, centroid)
    mark = np.where(
        (crowd.length > CURLED * crowd.width) & (kind.bend > 0.3) & (area > whole), drawn.middle, centroid
    )
    plain = (area >= LEAST_SHOWN * whole) & (
        drawn.gain * signal * np.sqrt(area) * (0.45 if kind.radial else 0.8) > LEAST_SIGNAL
    )
    if abs(moved) > 0.5:
        labels = np.roll(labels, (round(moved.imag), round(moved.real)), (0, 1))
    return Truth(labels, mark + moved, centroid + moved, crowd.width, crowd.length, crowd.heading, plain)


def size_of(width: np.ndarray | float, length: np.ndarray | float) -> np.ndarray:
    """Give the one length by which the network's range is stated: the width, and more for long things."""
    return np.cbrt(np.square(width) * length)


def scene(
    rng: Rng,
    kind: Kind,
    shape: Shape,
    size: float,
    waits: np.ndarray,
    shake: float = 0.0,
    empty: bool = False,
) -> Scene:
    """Film objects of this kind and size after each of these waits. `shake` is in pixels.

    An `empty` scene has only what would be behind them.
    """
    width = size / kind.aspect ** (1 / 3)
    lively, setting = rng.random() < kind.lively, _setting(rng, kind, shape, width)
    if lively and not empty and rng.random() < 0.35:
        setting = _with_still_things(rng, kind, width, setting)
    if empty and rng.random() < 0.5:  # noise alone
        setting = setting._replace(picture=np.full_like(setting.picture, setting.level))
    if kind.dim:
        setting = setting._replace(picture=setting.level + (setting.picture - setting.level) * 0.3)
    layers: list[Layer] = []
    times = np.cumsum(waits)
    if kind.radial == "spot" and not (empty or kind.dim) and rng.random() < 0.35:
        setting, hosts = _with_hosts(rng, width, setting, waits)
        glow, lively, kind = (
            spread(rng, 0.1, 1.3),
            False,
            replace(kind, fill=spread(rng, 0.02, 0.3), polarity=1.0, aspect=1.0, cluster=0.0, gap=0.0),
        )
        layers.append(lambda picture, k: hosts.over(picture, k, glow)[0])
    if not kind.solid and rng.random() < (
        0.35 if kind.radial == "spot" else 0.2
    ):  # haze that drifts, or things far out of focus
        grain = width * spread(rng, 3, 16) + 8
        haze = [clouds(rng, shape, grain) for _ in range(2)]
        height = setting.contrast * (
            spread(rng, 0.05, grain / width / 6) if kind.radial == "spot" else spread(rng, 0.02, 0.15)
        )
        pace = spread(rng, 0.05, 1)
        layers.append(
            lambda picture, k: (
                picture
                + (
                    height
                    * (
                        np.float32(np.cos(pace * times[k])) * haze[0]
                        + np.float32(np.sin(pace * times[k])) * haze[1]
                    )
                )[..., None]
            )
        )
    if width > 5.5 and not empty and rng.random() < (0.8 if kind.family == "swimmers" else 0.28):
        layers.append(_debris(rng, kind, width, setting, waits))
    if lively and rng.random() < 0.4 * kind.dim + {"spots": 0.3, "toys": 0.3}.get(kind.family, 0.05):
        wall, glare = (
            settings.glinting_wall(rng, shape, width),
            setting.contrast * spread(rng, 0.5, 12 if kind.radial else 2),
        )
        glare *= spread(rng, 1, 6) if kind.dim else 1
        layers.append(lambda picture, k: picture + glare * wall()[..., None])
    for _ in range(rng.binomial(3, {"room": 0.33, "arena": 0.03}.get(kind.setting, 0))):
        arm = settings.bystander(rng, shape, width, setting.picture.shape[2])
        layers.append(lambda picture, k, arm=arm: arm(picture, times[k]))
    stamp = settings.lettering(rng, shape, width * spread(rng, 0.5, 2) + 4) if rng.random() < 0.06 else None
    wanted, camera = (
        Population(rng, kind, width, setting, waits, lively),
        Camera(rng, width, setting.contrast, setting.level, shake),
    )
    if kind.dim:
        camera.noise, camera.quality = setting.contrast * spread(rng, 0.06, 0.2), 0
        camera.coarse, camera.comb = 0.0, 0.0
    bleaching, frames, truths = sometimes(rng, 0.15, 0, 1) / (times[-1] + 1e-9), [], []
    for k, time in enumerate(times):
        picture, strength = setting.picture, float(np.exp(-bleaching * time)) * (not empty)
        for layer in layers:
            picture = layer(picture, k)
        behind, (picture, drawn) = picture, wanted.over(picture, k, strength)
        picture = behind if empty else picture
        if stamp:
            picture = picture + stamp(int(37 * time))[..., None] * (float(setting.level < 0.6) - picture)
        frame, moved = camera.film(picture.astype(np.float32))
        frames.append(frame)
        signal = strength * setting.contrast / (camera.noise * (1 + camera.coarse))
        truths.append(_truth(drawn, wanted.crowds[k], kind, signal, moved))
    return Scene(frames, truths, kind)
