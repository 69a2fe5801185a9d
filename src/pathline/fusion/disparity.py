"""A camera that is too far out to match, found again by its disparities (Wieneke, 2008).

The other sensors' points are projected into it. The offsets to its sightings nearby are spread evenly, but
for a peak at the camera's error. The pairs in that peak then stand in for its matches.
"""

import numpy as np
from scipy.spatial import KDTree

from pathline.fusion.intersect import Fits, Sightlines
from pathline.sensors.camera import Camera

REACH = 25.0  # pixels: the largest error that is sought
PEAK = 2.0  # pixels: the peak's radius, as the error varies over the picture
SIGNIFICANT = 7.0  # standard deviations of the even count
FEWEST = 20  # pairs beyond that count

Frames = list[tuple[Sightlines, Fits]]


def recaptured(frames: Frames) -> Frames:
    """Give the points new sightings in any camera whose peak holds more pairs than its matches do."""
    for number, camera in enumerate(frames[0][0].sightings.rig.sensors):
        if isinstance(camera, Camera):
            frames = _with_peak(frames, number, camera)
    return frames


def _with_peak(frames: Frames, number: int, camera: Camera) -> Frames:
    pairs = [_disparities(lines, fits, number, camera) for lines, fits in frames]
    offsets = np.vstack([offset for *_, offset in pairs])
    if len(offsets) < FEWEST:
        return frames
    counts = KDTree(offsets).query_ball_point(offsets, PEAK, return_length=True)
    even, matched = (
        len(offsets) * (PEAK / REACH) ** 2,
        sum((f.members[:, number] >= 0).sum() for _, f in frames),
    )
    if counts.max() - even < max(FEWEST, SIGNIFICANT * np.sqrt(even), matched / 2):
        return frames
    peak, result = offsets[counts.argmax()], []
    for (lines, fits), (points, rows, offset) in zip(frames, pairs, strict=True):
        members, inside = fits.members.copy(), np.linalg.norm(offset - peak, axis=1) < PEAK
        members[:, number] = -1
        members[points[inside], number] = rows[inside]
        result.append((lines, fits._replace(members=members).take((members >= 0).sum(axis=1) > 1)))
    return result


def _disparities(
    lines: Sightlines, fits: Fits, number: int, camera: Camera
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pair the points that lack this camera with the sightings near their images, and give the offsets."""
    rows, expected = np.flatnonzero(lines.sightings.sensor == number), camera.project(fits.point)
    points = np.flatnonzero((fits.members[:, number] < 0) & np.isfinite(expected).all(axis=1))
    pixels = lines.sightings.measured[rows]
    near = KDTree(expected[points]).sparse_distance_matrix(KDTree(pixels), REACH, output_type="ndarray")
    return points[near["i"]], rows[near["j"]], pixels[near["j"]] - expected[points[near["i"]]]
