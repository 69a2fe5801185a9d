"""How far a rig can be trusted: residuals, bias, chance matches, overlap and confusion."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pathline.errors import PathlineError
from pathline.fusion.central import LIKELY, confident_matches
from pathline.fusion.intersect import Fits, Sightlines, residuals
from pathline.fusion.learning import chance_matches, learn_fusion, sample_frames
from pathline.fusion.model import FusionModel
from pathline.fusion.sightings import Sightings, bounded
from pathline.sensors.bearing import Bearing
from pathline.sensors.camera import Camera
from pathline.sensors.rays import meeting_point

RESOLUTION = {"px": 2.0, "deg": 2.0}  # two spots closer than this merge; Klein's radars resolve 2 degrees
WINDOW = 3.0  # standard deviations around a prediction, within which another sighting confuses
NEIGHBOURS = 4  # whose distance measures the density around an image
LITTLE_BETTER = 0.5  # chance matches as a share of the real ones
MUCH_CHANCE = 0.25  # the same share, from which the probabilities of such points are too high
FEW_BY_CHANCE = 5.0  # in a frame; fewer are too few to count
MOSTLY_SEEN = 0.7  # a sensor's chance of sighting a point; merged spots alone do not lower it so far
LOST = 0.15  # a share of the sightings or the points that is worth a word
MOST_PROBES = 2000  # images or points over which a figure is averaged
APART = 0.015  # of the picture; rays that miss each other by more do not do so by noise
MISTAKEN = 0.05  # the share of tagged points with such a miss that is worth a warning


def summarise(sightings: Sightings, model: FusionModel) -> dict[str, Any]:
    """Gather each sensor's figures, and count the matches in a few frames, as given and scrambled."""
    frames = sample_frames(sightings)
    real = confident_matches(frames, model)
    scrambled = chance_matches(frames[: 1 + len(frames) // 3], model)
    chance = [(lines, matches.fits.take(matches.probability >= LIKELY)) for lines, matches in scrambled]
    counts = {"matches": counts_by_size(real), "chance": counts_by_size(chance)}
    return {"sensors": sensor_figures(real, model), **counts}


def sensor_figures(frames: list[tuple[Sightlines, Fits]], model: FusionModel) -> dict[str, dict[str, Any]]:
    """Give each sensor's noise, r.m.s. residual, bias (measured less fitted) and rates, in its own units."""
    misses, sensors = [], []
    for lines, fits in frames:
        _, rows, value, _ = residuals(lines, fits)
        misses.append(-value * lines.noise[rows])
        sensors.append(lines.sightings.sensor[rows])
    miss, sensor, figures = np.concatenate(misses), np.concatenate(sensors), {}
    for number, each in enumerate(frames[0][0].sightings.rig.sensors):
        own = miss[sensor == number, : len(model.clutter_density[number].box)]
        if len(own):
            overlap, confusion = _crowding(
                [lines.sightings for lines, _ in frames], number, model.noise[number]
            )
            figures[each.name] = {
                "units": each.units,
                "noise": float(model.noise[number]),
                "residual": float(np.sqrt(np.square(own).mean())),
                "bias": own.mean(axis=0).tolist(),
                "detection": float(model.detection[number]),
                "strays": float(model.clutter[number]),
                "resolution": float(model.resolution[number]),
                "overlap": overlap,
                "confusion": confusion,
            }
    return figures


def _crowding(frames: list[Sightings], number: int, noise: float) -> tuple[float, float]:
    """Estimate Crowe's probabilities (chapter II), for images scattered at the density around each.

    Overlap: another image lies within the resolution. Confusion: another lies within the resolution
    plus a search window. With the k-th neighbour at distance d, each is 1 - exp(-(k - 1) (r / d)^axes).
    """
    sensor = frames[0].rig.sensors[number]
    radii = RESOLUTION[sensor.units] + np.array([0, WINDOW * noise])
    chances = []
    for frame in frames:
        places = frame.measured[(frame.sensor == number) & ~frame.copy]
        axes, k = 1 if np.isnan(places).any() else 2, min(NEIGHBOURS, len(places) - 1)
        if k < 2:
            continue
        if isinstance(sensor, Bearing):
            places = np.degrees(sensor.rays(places, np.zeros(3), np.zeros(3)).direction)
        distance = KDTree(places).query(places[:: 1 + len(places) // MOST_PROBES], [k + 1])[0]
        chances.append(-np.expm1(-(k - 1) * (radii / np.maximum(distance, 1e-9)) ** axes))
    overlap, confusion = np.vstack(chances).mean(axis=0) if chances else (0, 0)
    return float(overlap), float(confusion)


def counts_by_size(frames: list[tuple[Sightlines, Fits]]) -> dict[int, float]:
    """Count the mean number of points in a frame, by how many sightings they have."""
    sizes = np.concatenate([(fits.members >= 0).sum(axis=1) for _, fits in frames])
    return {
        size: float((sizes == size).sum() / len(frames))
        for size in range(frames[0][1].members.shape[1], 1, -1)
    }


def near_chance(summary: dict[str, Any]) -> bool:
    """Tell whether scrambled sightings give nearly as many points as real ones, of the same sizes or larger.

    Chance pairs cast no doubt on points that four sensors agree on.
    """
    doubted = spare = 0.0
    for size, real in summary["matches"].items():
        spare += summary["chance"][size]
        doubted, spare = doubted + min(real, spare), max(spare - real, 0)
    return doubted > LITTLE_BETTER * sum(summary["matches"].values())


def beyond_volume(sightings: Sightings, summary: dict[str, Any]) -> str | None:
    """Write a warning of where the rays meet, if many that found no partners do so outside the volume."""
    frames = sample_frames(sightings)
    per_frame = sum(map(len, frames)) / len(frames)
    if beyond_chance(summary) > (1 - LOST) * per_frame:
        return None
    sample = sightings.take(np.isin(sightings.frame, [frame.frame[0] for frame in frames]))
    try:
        wide = bounded(replace(sample, rig=replace(sample.rig, volume=None)))
        model = learn_fusion(wide)
        freed = summarise(wide, model)
    except PathlineError:  # the rays cross nowhere, or everywhere
        return None
    if near_chance(freed) or beyond_chance(freed) < beyond_chance(summary) + LOST * per_frame:
        return None
    points = np.vstack([fits.point for _, fits in confident_matches(sample_frames(wide), model)])
    return outside_volume(points[:, : len(sightings.volume)], sightings.volume, LOST)


def outside_volume(points: np.ndarray, volume: np.ndarray, least: float) -> str | None:
    """Write a warning of where the points are, if at least that share lie outside the volume."""
    low, high = volume.T
    outside = ((points < low) | (points > high)).any(axis=1).mean()
    if outside < least:
        return None
    spans = np.quantile(points, [0.02, 0.98], axis=0).T
    words = ", ".join(f"{axis} {a:.4g} to {b:.4g}" for axis, (a, b) in zip("xyz", spans, strict=False))
    return (
        f"About {outside:.0%} of the points lie outside the rig's volume and are lost. The rays meet at "
        f"{words}; widen the volume, or leave it out."
    )


def tags_apart(sightings: Sightings, fix: np.ndarray) -> list[str]:
    """Write a warning if the rays to many a tagged point miss each other. `fix` numbers the points."""
    members = np.full((fix.max() + 1, len(sightings.rig.sensors)), -1)
    members[fix, sightings.sensor] = np.arange(len(fix))
    members = members[(members >= 0).sum(axis=1) >= 2]
    members, rays = members[:: 1 + len(members) // MOST_PROBES], sightings.rays()
    misses = []
    for rows in members:
        own = rays.take(rows[rows >= 0])
        if np.isfinite(own.direction).all():
            point = np.broadcast_to(meeting_point(own.origin, own.direction), own.origin.shape)
            misses.append(np.linalg.norm(own.offsets(point), axis=1).max())
    limit = APART * np.mean([np.ptp(s.bounds) for s in sightings.rig.sensors if isinstance(s, Camera)])
    limit = max(limit, APART * np.ptp(sightings.measured, axis=0).max())
    if not misses or (share := np.mean(np.array(misses) > limit)) < MISTAKEN:
        return []
    return [
        f"For {share:.0%} of the points, a camera's sighting lies over {limit:.0f} px from where the rays "
        "meet. Check that the tables belong to these cameras, that y runs as in the calibration, and that a "
        "tag is the same individual in all; if it is not, --method relaxed matches without the tags."
    ]


def beyond_chance(summary: dict[str, Any]) -> float:
    """Count the sightings of a frame that are matched, less those that chance explains."""
    return sum(size * max(real - summary["chance"][size], 0) for size, real in summary["matches"].items())


def seen_by_all(summary: dict[str, Any]) -> bool:
    """Tell whether each sensor sights most of the points that it has in view."""
    return min((sensor["detection"] for sensor in summary["sensors"].values()), default=0) > MOSTLY_SEEN


def credible(summary: dict[str, Any], sizes: np.ndarray) -> np.ndarray:
    """Return the most that points with so many sightings can be believed, given what chance explains."""
    most, free = (
        np.ones(1 + max(summary["matches"], default=0)),
        sum(s["strays"] for s in summary["sensors"].values()),
    )
    every = free + sum(size * real for size, real in summary["matches"].items())
    for size, real in sorted(summary["matches"].items()):
        free += size * real  # the sightings that larger points leave; only these can meet by chance
        chance = summary["chance"][size] * (free / max(every, 1)) ** size
        if chance > max(MUCH_CHANCE * real, FEW_BY_CHANCE):
            most[size] = max(1 - chance / max(real, 1), 0)
    return most[sizes]


def described(summary: dict[str, Any]) -> Iterator[str]:
    """Describe the summary in words."""
    for name, s in summary["sensors"].items():
        merging = f" Sightings within {s['resolution']:.2g} {s['units']} merge." if s["resolution"] else ""
        yield (
            f"{name}: noise {s['noise']:.3g} {s['units']}, residual {s['residual']:.3g}, "
            f"bias ({', '.join(f'{b:+.2f}' for b in s['bias'])}); detection {s['detection']:.0%}, "
            f"clutter {s['strays']:,.1f} a frame; overlap {s['overlap']:.1%}, confusion {s['confusion']:.1%}."
            f"{merging}"
        )
    counts = [(size, real, summary["chance"][size]) for size, real in summary["matches"].items()]
    parts = [
        f"{real:,.1f} of {size} sightings ({chance:,.1f})" for size, real, chance in counts if real or chance
    ]
    yield f"Points in a sampled frame (and by chance alone): {', '.join(parts) or 'none'}."
