"""The points of several movies whose spots overlap, by fitting the particles in the pictures."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pathline.detection.sample import sample_indices
from pathline.errors import PathlineError
from pathline.execution.blocks import run_blocks
from pathline.feedback import log, progress
from pathline.formats.images import Movie
from pathline.fusion import bounded, sightings_of
from pathline.fusion.points import position_columns
from pathline.imaging.psf import PIXEL_VARIANCE
from pathline.pipeline.fuse import learned
from pathline.pipeline.tracking.instants import Instants
from pathline.pipeline.tracking.matched_points import Points, Views
from pathline.reconstruction import ImagingModel, Reconstructed, SpotGuess, learn_imaging, reconstruct
from pathline.sensors.camera import Camera
from pathline.threads import thread_map

FEWEST_CAMERAS, FEWEST_SPOTS = 3, 100  # with two cameras, any ghost explains its pictures
RESOLUTION = 3.0  # spot widths within which two spots disturb each other
CROWDED = 0.15  # the share of such spots from which matching loses over 1 % of the links
UNEXPLAINED = 0.05  # of the spots' squared light; a sound reconstruction leaves a tenth of that
# A block starts with no tracks, which costs as much as two or three more frames.
BLOCK_PARTICLES, BLOCK_FRAMES = 200_000, (16, 64)


class _DenseBlock(NamedTuple):
    found: Reconstructed
    skipped: np.ndarray


class _Reader:
    """Each camera's picture at an instant; NaN for a camera that has none."""

    def __init__(
        self, movies: list[Movie], columns: list[int], instants: Instants, skip_bad_frames: bool
    ) -> None:
        self.movies, self.columns, self.instants, self.skip = movies, columns, instants, skip_bad_frames
        self.skipped: dict[str, None] = {}

    def __call__(self, number: int) -> list[np.ndarray]:
        pictures = []
        for movie, index in zip(
            self.movies, self.instants.indices[self.instants.numbers.searchsorted(number)], strict=True
        ):
            bad: dict[int, str] = {}
            read = list(movie.readable([index], bad if self.skip else None)) if index >= 0 else []
            pictures.append(read[0][1] if read else np.full(movie.shape, np.nan, np.float32))
            self.skipped |= {f"Frame {k} is skipped. {cause}": None for k, cause in bad.items()}
        return [pictures[column] for column in self.columns]


def dense_points(views: Views, refine: bool, wanted: bool | None) -> Points | None:
    """None if the spots are not crowded, or if no particles can explain the pictures."""
    cameras = [sensor for sensor in views.rig.sensors if isinstance(sensor, Camera)]
    if wanted and len(cameras) < FEWEST_CAMERAS:
        raise PathlineError(f"Dense tracking needs {FEWEST_CAMERAS} cameras or more; leave out --dense.")
    if wanted is False or len(cameras) < FEWEST_CAMERAS:
        return None
    columns = [views.rig.pictures.index(camera.picture or camera.name) for camera in cameras]
    read = _Reader(views.movies, columns, views.instants, views.skip_bad_frames)
    whole = views.instants.numbers[(views.instants.indices >= 0).all(axis=1)]
    pixels = sum(math.prod(views.movies[column].shape) for column in columns)
    sample = [read(whole[k]) for k in sample_indices(len(whole), pixels)] if len(whole) else []
    sample = [pictures for pictures in sample if not any(np.isnan(each).all() for each in pictures)]
    if not sample:
        return None
    spots = _spots(views, columns, sample[len(sample) // 2])
    if min(map(len, spots)) < FEWEST_SPOTS:
        if wanted:
            log.warning(f"A camera has under {FEWEST_SPOTS} spots, too few for --dense; they are matched.")
        return None
    if not wanted and np.median([_crowding(table) for table in spots]) < CROWDED:
        return None
    tables = [table.assign(sensor=name) for table, name in zip(spots, views.rig.pictures, strict=True)]
    sightings = sightings_of(pd.concat(tables, ignore_index=True), views.rig)
    summary: dict[str, Any] = {"sensors": {}, "matches": {}, "chance": {}}
    if refine:
        sightings, _, summary = learned(sightings, refine)
    cameras = [sensor for sensor in sightings.rig.sensors if isinstance(sensor, Camera)]
    guesses = [
        _guess(spots[k], picture) for k, picture in zip(columns, sample[len(sample) // 2], strict=True)
    ]
    trial = learn_imaging(cameras, bounded(sightings).volume, sample, guesses)
    if trial.unexplained.max() > UNEXPLAINED:
        log.warning(
            f"Particles fitted in the pictures leave {trial.unexplained.max():.0%} of the light of "
            f"{cameras[trial.unexplained.argmax()].name} unexplained. "
            + (
                "Many may be ghosts or be missed. "
                if wanted
                else "The spots are crowded, but are matched one by one instead. "
            )
            + "Check that the volume holds all that is lit and that the cameras are in step"
            + ("." if refine else ", and try --refine-rig.")
        )
        if not wanted:
            return None
    summary |= {"duality_gap": 0.0, "warnings": [], "dense": trial.model.settings()}
    chunks = _chunks(trial.model, read, max(trial.particles, 1), summary)
    return Points(chunks, summary, replace(sightings.rig, volume=views.rig.volume))


def _spots(views: Views, columns: list[int], pictures: list[np.ndarray]) -> list[pd.DataFrame]:
    """What each movie's detector finds at one instant."""
    return [
        pd.DataFrame(detector.find(pictures[columns.index(column)]).columns)
        for column, detector in enumerate(views.detectors)
    ]


def _crowding(spots: pd.DataFrame) -> float:
    """The share of spots with another within the resolution, were they scattered at random."""
    places, rank = spots[["x", "y"]].to_numpy(), 8
    radius = np.median(KDTree(places).query(places, [rank + 1])[0])
    return float(
        -np.expm1(-rank * RESOLUTION**2 * (spots["size"].median() ** 2 + PIXEL_VARIANCE) / radius**2)
    )


def _guess(spots: pd.DataFrame, picture: np.ndarray) -> SpotGuess:
    rows, columns = (
        np.rint(spots[axis]).astype(int).clip(0, n - 1) for axis, n in zip("yx", picture.shape, strict=True)
    )
    sign = 1 if np.nanmedian(picture[rows, columns]) >= np.nanmedian(picture) else -1
    return SpotGuess(float(spots["size"].median()), sign * float(spots["brightness"].abs().median()))


def _reconstruct_block(model: ImagingModel, read: _Reader, numbers: np.ndarray) -> _DenseBlock:
    read = _Reader(read.movies, read.columns, read.instants, read.skip)
    return _DenseBlock(reconstruct(model, read, numbers.tolist()), np.array(list(read.skipped), str))


def _chunks(
    model: ImagingModel, read: _Reader, particles: int, summary: dict[str, Any]
) -> Iterator[pd.DataFrame]:
    numbers, count, ghosts, poor = read.instants.numbers, 0, 0.0, list[int]()
    blocks = np.array_split(
        numbers, math.ceil(len(numbers) / np.clip(BLOCK_PARTICLES // particles, *BLOCK_FRAMES))
    )
    results = run_blocks(
        "reconstruct", partial(_reconstruct_block, model, read), blocks, _DenseBlock, thread_map
    )
    for (found, skipped), block in zip(progress(results, "Reconstructing", len(blocks)), blocks, strict=True):
        for warning in skipped:
            log.warning(warning)
        count, ghosts = count + len(found.frame), ghosts + (1 - found.probability).sum()
        poor += block[found.unexplained.max(axis=1) > UNEXPLAINED].tolist()
        position, covariance, brightness, chi_squared, views = found.particles
        columns = {"frame": found.frame, **position_columns(position, covariance, 3)}
        columns |= {"probability": found.probability, "chi_squared": chi_squared, "sightings": views}
        yield pd.DataFrame(columns | {"brightness": brightness * np.mean(1 / np.abs(model.scale))})
    for line in model.described():
        log.info(line)
    log.info(
        f"{count:,} points fitted in the pictures, of which about {ghosts:,.0f} are expected to be ghosts."
    )
    if poor:
        summary["warnings"].append(
            f"In {len(poor):,} of {len(numbers):,} frames, from frame {poor[0]} to {poor[-1]}, the particles "
            f"leave over {UNEXPLAINED:.0%} of a camera's light unexplained, so many are missed or false. "
            "A camera may have dropped a frame or been knocked, or the seeding may be too dense."
        )
        log.warning(summary["warnings"][-1])
