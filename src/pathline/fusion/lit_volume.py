"""The box in which the particles are lit, found before any of them is matched.

Rays of two cameras that pass within a pixel of each other are true pairs or chance. Those that pass some
pixels apart are chance alone, and are spread in the same way. The particles are where the first outnumber
the second (Kulldorff's scan statistic, along each axis).
"""

from itertools import combinations

import numpy as np
from scipy.special import xlogy

from pathline.fusion.learning import sample_frames
from pathline.fusion.sightings import Sightings
from pathline.sensors.camera import Camera
from pathline.sensors.rays import Rays

NEAR = 0.75  # pixels; rays that miss each other by less may be a true pair
APART = (10.0, 16.0)  # pixels; rays that miss each other by so much show what chance gives
FEWEST_SPOTS = 300  # in a view; with fewer, chance does no harm, and one frame does not show the volume
SAMPLE = 60_000  # sightings that are looked at
MOST_FRAMES = 12  # from which they come
PROBES = 2_000_000  # pairs of rays, for two cameras in one frame
MOST_PAIRS = 10  # of cameras; five cameras have so many
PARALLEL = 0.1  # the sine of an angle at which rays do not show where they cross
BINS = 128  # along each axis, between which a slab may begin or end
EVIDENCE = 25.0  # the log-likelihood ratio that a slab needs; chance gives under 10
MARGIN = 0.5  # of the slab's thickness, to each side; the light fades at its faces
ELSEWHERE = 3.0  # standard deviations of the excess beyond the margin, from which there are particles too


def lit_volume(sightings: Sightings) -> np.ndarray | None:
    """Return a tighter box than the sightings' own, or None if their rays show none."""
    volume, cameras = sightings.volume, sightings.rig.sensors
    frames = sample_frames(sightings, SAMPLE, MOST_FRAMES)
    if len(volume) < 3 or not all(isinstance(camera, Camera) for camera in cameras):
        return None
    views = [{n: rays.take(rows) for n, _, rows in f.by_sensor()} for f in frames for rays in [f.rays()]]
    best, most = None, EVIDENCE
    for first, second in list(combinations(range(len(cameras)), 2))[:MOST_PAIRS]:
        pairs = [(own[first], own[second]) for own in views if first in own and second in own]
        pairs = [pair for pair in pairs if min(len(rays.origin) for rays in pair) >= FEWEST_SPOTS]
        if pairs:
            points, near = map(np.concatenate, zip(*(_crossings(*p, volume) for p in pairs), strict=True))
            box, evidence = _narrowed(points, near, volume)
            if evidence > most:
                best, most = box, evidence
    return best


def _crossings(a: Rays, b: Rays, volume: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where rays pass NEAR or APART within the volume, and whether it is near."""
    a = a.take(np.arange(0, len(a.origin), 1 + len(a.origin) * len(b.origin) // PROBES))
    middle = volume.mean(axis=1)
    pixel = max(_pixel_length(a, middle), _pixel_length(b, middle))
    moments = np.cross(a.origin - middle, a.direction), np.cross(b.origin - middle, b.direction)
    cosine = a.direction @ b.direction.T
    sine = np.sqrt(np.maximum(1 - cosine**2, 1e-12))
    miss = np.abs(moments[0] @ b.direction.T + a.direction @ moments[1].T) / (sine * pixel)
    i, j = np.nonzero((sine > PARALLEL) & ((miss < NEAR) | ((miss > APART[0]) & (miss < APART[1]))))
    toward = a.direction[i] - cosine[i, j, None] * b.direction[j]
    depth = ((b.origin[j] - a.origin[i]) * toward).sum(axis=1) / sine[i, j] ** 2
    points = a.origin[i] + depth[:, None] * a.direction[i]
    inside = ((points > volume[:, 0]) & (points < volume[:, 1])).all(axis=1)
    return points[inside], miss[i, j][inside] < NEAR


def _pixel_length(rays: Rays, middle: np.ndarray) -> float:
    """Return the length that a pixel spans near a point."""
    depth = ((middle - rays.origin) * rays.direction).sum(axis=1, keepdims=True)
    foot, aside = (
        rays.origin + depth * rays.direction,
        np.cross(rays.direction, np.roll(rays.direction, 1, 1) + 0.1),
    )
    aside *= 1e-3 * np.abs(depth)
    return float(
        np.nanmedian(np.linalg.norm(aside, axis=1) / np.linalg.norm(rays.offsets(foot + aside), axis=1))
    )


def _narrowed(points: np.ndarray, near: np.ndarray, volume: np.ndarray) -> tuple[np.ndarray, float]:
    """Cut each axis down to the slab that holds the excess. Return the box and the best slab's evidence."""
    box, most, share = volume.astype(float), 0.0, NEAR / (APART[1] - APART[0])
    for axis, (low, high) in enumerate(volume):
        edges = np.linspace(low, high, BINS + 1)
        seen, apart = (np.searchsorted(np.sort(points[rows, axis]), edges) for rows in (near, ~near))
        count, chance = seen - seen[:, None], share * (apart - apart[:, None] + 1)
        count, chance = count.clip(0), chance.clip(share)
        evidence = np.where(count > chance, xlogy(count, count / chance) - (count - chance), 0)
        first, last = divmod(int(evidence.argmax()), BINS + 1)
        margin = 1 + int(MARGIN * (last - first))
        first, last = max(first - margin, 0), min(last + margin, BINS)
        rest, expected = count[0, -1] - count[first, last], chance[0, -1] - chance[first, last]
        slab = count[first, last] - chance[first, last]
        holds_all = rest - expected < max(ELSEWHERE * np.sqrt((1 + share) * expected), 0.05 * slab)
        if evidence.max() > EVIDENCE and holds_all and last - first < BINS:
            box[axis], most = edges[[first, last]], max(most, float(evidence.max()))
    return box, most
