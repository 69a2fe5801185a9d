"""The points of several movies whose spots overlap, by fitting the particles in the pictures."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pathline.detection import Chosen, sample_indices
from pathline.errors import PathlineError
from pathline.execution.blocks import run_blocks
from pathline.feedback import log, progress
from pathline.formats.images import Movie
from pathline.fusion import Sightings, bounded, diagnostics, sightings_of, synchrony
from pathline.fusion.points import position_columns
from pathline.imaging.psf import PIXEL_VARIANCE
from pathline.pipeline.fuse import check_spans, learned, out_of_step
from pathline.pipeline.tracking.cameras import Points, Views
from pathline.pipeline.tracking.instants import Instants
from pathline.pipeline.tracking.search import BODY_OPTIONS
from pathline.reconstruction import (
    UNEXPLAINED,
    ImagingModel,
    Reconstructed,
    SpotGuess,
    Trial,
    learn_imaging,
    reconstruct,
    seeding_of,
)
from pathline.sensors.camera import Camera
from pathline.sensors.rig import Rig
from pathline.threads import single_threaded, thread_map

FEWEST_CAMERAS, FEWEST_SPOTS = 3, 100  # with two cameras, any ghost explains its pictures
RESOLUTION = 3.0  # spot widths within which two spots disturb each other
CROWDED = 0.2  # the share of such spots from which fitting is worth its time
REFINING_FRAMES = 3  # each has thousands of spots
OUTSIDE = 0.02  # the share of the particles beyond the rig's volume that is worth a word
UNTRACKED = 0.25  # of a block's particles; ghosts have no tracks
# A block starts with no tracks, which costs as much as two or three more frames.
BLOCK_PARTICLES, BLOCK_FRAMES = 200_000, (16, 64)


class _DenseBlock(NamedTuple):
    found: Reconstructed
    skipped: np.ndarray


@dataclass(frozen=True)
class _Reader:
    """Each movie's picture at an instant: NaN beyond its mask, and where it has none."""

    movies: list[Movie]
    masks: list[np.ndarray | None]
    instants: Instants
    skip_bad_frames: bool
    columns: list[int]  # each camera's movie
    skipped: dict[str, None] = field(default_factory=dict)

    def pictures(self, number: int) -> list[np.ndarray]:
        pictures, indices = [], self.instants.indices[self.instants.numbers.searchsorted(number)]
        for movie, mask, index in zip(self.movies, self.masks, indices, strict=True):
            bad: dict[int, str] = {}
            read = list(movie.readable([index], bad if self.skip_bad_frames else None)) if index >= 0 else []
            picture = read[0][1] if read else np.full(movie.shape, np.nan, np.float32)
            pictures.append(picture if mask is None else np.where(mask, picture, np.float32(np.nan)))
            self.skipped.update({f"Frame {k} is skipped. {cause}": None for k, cause in bad.items()})
        return pictures

    def __call__(self, number: int) -> list[np.ndarray]:
        """The same for each camera."""
        pictures = self.pictures(number)
        return [pictures[column] for column in self.columns]

    def sample(self) -> dict[int, list[np.ndarray]]:
        """Some instants that every camera filmed."""
        whole = self.instants.numbers[(self.instants.indices >= 0).all(axis=1)]
        pixels = sum(math.prod(self.movies[column].shape) for column in self.columns)
        sample = {
            int(whole[k]): self(whole[k]) for k in (sample_indices(len(whole), pixels) if len(whole) else [])
        }
        return {n: own for n, own in sample.items() if not any(np.isnan(each).all() for each in own)}


@single_threaded()
def dense_points(views: Views, refine: bool, wanted: bool | None) -> Points | None:
    """None if the spots are not crowded, or if no particles can explain the pictures."""
    cameras = [sensor for sensor in views.rig.sensors if isinstance(sensor, Camera)]
    if wanted and len(cameras) < FEWEST_CAMERAS:
        raise PathlineError(f"Dense tracking needs {FEWEST_CAMERAS} cameras or more; leave out --dense.")
    search = views.searches[0]
    bodies = search.objects in ("bodies", "circles") or any(getattr(search, name) for name in BODY_OPTIONS)
    bodies |= search.detector is not None
    if wanted and bodies:
        raise PathlineError("Dense tracking is for spots; leave out --dense, or the options for bodies.")
    if wanted is False or len(cameras) < FEWEST_CAMERAS or bodies:
        return None
    columns = [views.rig.pictures.index(camera.picture or camera.name) for camera in cameras]
    masks = [detector.mask for detector in views.detectors]
    read = _Reader(views.movies, masks, views.instants, views.skip_bad_frames, columns)
    if not (sample := read.sample()):
        return None
    found = [
        _guess(detector, [pictures[columns.index(column)] for pictures in sample.values()])
        for column, detector in enumerate(views.detectors)
    ]
    guesses = [guess for column in columns if (guess := found[column])]
    if len(guesses) < len(cameras):
        if wanted:
            log.warning(f"A camera has under {FEWEST_SPOTS} spots, too few for --dense; they are matched.")
        return None
    if not wanted and np.median([_crowding(guess) for guess in guesses]) < CROWDED:
        return None
    summary: dict[str, Any] = {"sensors": {}, "matches": {}, "chance": {}}
    if refine:
        sightings, _, summary = learned(_sightings(views, read, list(sample)[:REFINING_FRAMES]), refine)
        views = views._replace(rig=replace(sightings.rig, volume=views.rig.volume))
        cameras = [sensor for sensor in views.rig.sensors if isinstance(sensor, Camera)]
    given, shared = views.rig.volume, _shared(cameras)
    volume, wider = (shared, None) if given is None else (given, shared)
    trial = learn_imaging(cameras, volume, list(sample.values()), guesses, wider)
    kept_within = given if trial.model.volume is wider else None
    if trial.unexplained.max() > UNEXPLAINED and not wanted:
        log.warning(
            f"The spots are crowded, but particles fitted to them leave {trial.unexplained.max():.0%} "
            "of the light unexplained. They are matched one by one instead, which loses many. Check that "
            "the cameras are in step" + ("." if refine else ", and try --refine-rig.")
        )
        return None
    warnings = check_spans(views.filmed, [])
    if kept_within is not None and (
        beyond := diagnostics.outside_volume(trial.position, kept_within, OUTSIDE)
    ):
        warnings.append(beyond)
    summary |= {"duality_gap": 0.0, "warnings": warnings, "dense": trial.model.settings()}
    return Points(_chunks(views, read, trial, kept_within, summary), summary, views.rig)


def _guess(detector: Chosen, pictures: list[np.ndarray]) -> SpotGuess | None:
    """From the detector's spots, or from the pictures' moments where it parts few of them or sees bodies."""
    spots = pd.DataFrame(detector.find(picture := pictures[len(pictures) // 2]).columns)
    seeding, area, rank = seeding_of(pictures), np.isfinite(picture).sum(), 8
    counted = len(spots) if detector.settings()["objects"] == "spots" else 0
    if seeding and _crowding(seeding) > CROWDED and seeding.density * area > max(2 * counted, FEWEST_SPOTS):
        return seeding
    if counted < FEWEST_SPOTS:
        return None
    places = spots[["x", "y"]].to_numpy()
    density = rank / (np.pi * np.median(KDTree(places).query(places, [rank + 1])[0]) ** 2)
    sign = -1 if detector.settings()["spots"] == "dark" else 1
    return SpotGuess(float(spots["size"].median()), sign * float(spots["brightness"].abs().median()), density)


def _crowding(guess: SpotGuess) -> float:
    """The share of spots with another within the resolution, were they scattered at random."""
    return float(-np.expm1(-np.pi * RESOLUTION**2 * (guess.size**2 + PIXEL_VARIANCE) * guess.density))


def _sightings(views: Views, read: _Reader, numbers: Sequence[int]) -> Sightings:
    """The spots of a few instants."""
    tables = [
        pd.DataFrame(detector.find(picture).columns).assign(sensor=name, frame=number)
        for number in numbers
        for name, detector, picture in zip(
            views.rig.pictures, views.detectors, read.pictures(number), strict=True
        )
        if not np.isnan(picture).all()
    ]
    return sightings_of(pd.concat(tables, ignore_index=True), views.rig)


def _shared(cameras: list[Camera]) -> np.ndarray:
    """A generous box around the space that the cameras look into."""
    views = [
        pd.DataFrame(camera.grid(9), columns=["x", "y"]).assign(sensor=camera.name) for camera in cameras
    ]
    return bounded(sightings_of(pd.concat(views, ignore_index=True), Rig(tuple(cameras)))).volume


def _reconstruct_block(model: ImagingModel, read: _Reader, numbers: np.ndarray) -> _DenseBlock:
    read = replace(read, skipped={})
    return _DenseBlock(reconstruct(model, read, numbers.tolist()), np.array(list(read.skipped), str))


def _chunks(
    views: Views, read: _Reader, trial: Trial, kept_within: np.ndarray | None, summary: dict[str, Any]
) -> Iterator[pd.DataFrame]:
    model, numbers = trial.model, read.instants.numbers
    length = np.clip(BLOCK_PARTICLES // max(len(trial.position), 1), *BLOCK_FRAMES)
    blocks = np.array_split(numbers, math.ceil(len(numbers) / length))
    results = run_blocks(
        "reconstruct", partial(_reconstruct_block, model, read), blocks, _DenseBlock, thread_map
    )
    count, ghosts, poor, untracked = 0, 0.0, list[int](), list[float]()
    for (found, skipped), block in zip(progress(results, "Reconstructing", len(blocks)), blocks, strict=True):
        for warning in skipped:
            log.warning(warning)
        position, covariance, brightness, chi_squared, seen = found.particles
        columns = {"frame": found.frame, **position_columns(position, covariance, 3)}
        columns |= {"probability": found.probability, "chi_squared": chi_squared, "sightings": seen}
        table = pd.DataFrame(columns | {"brightness": brightness * np.mean(1 / np.abs(model.scale))})
        if kept_within is not None:
            table = table[((position >= kept_within[:, 0]) & (position <= kept_within[:, 1])).all(axis=1)]
        count, ghosts = count + len(table), ghosts + (1 - table["probability"]).sum()
        poor += block[found.unexplained.max(axis=1) > UNEXPLAINED].tolist()
        untracked += [1 - found.tracked.mean()] if len(block) > 2 and len(position) else []
        yield table.reset_index(drop=True)
    for line in model.described():
        log.info(line)
    log.info(f"{count:,} points fitted in the pictures; about {ghosts:,.0f} are expected to be ghosts.")
    if poor:
        summary["warnings"] += _unexplained(views, read, model.volume, poor)
    elif max(untracked, default=0) > UNTRACKED:
        summary["warnings"].append(
            f"Up to {max(untracked):.0%} of the particles fitted in the pictures have no track, and "
            "may be ghosts. The seeding may be too dense, or the frames too far apart."
        )
    for warning in summary["warnings"]:
        log.warning(warning)


def _unexplained(views: Views, read: _Reader, volume: np.ndarray, poor: list[int]) -> list[str]:
    """Warnings about frames that the particles do not explain, with the cause if a camera is out of step."""
    numbers, runs = read.instants.numbers, [np.array(poor[:3])]
    around = numbers[np.isin(numbers, synchrony.frames_needed(runs))]
    return [
        f"In {len(poor):,} of {len(numbers):,} frames, from frame {poor[0]} to {poor[-1]}, the particles "
        f"leave over {UNEXPLAINED:.0%} of a camera's light unexplained, so many are missed or false. "
        "A camera may have dropped a frame or been knocked, or the seeding may be too dense.",
        *out_of_step(
            _sightings(views._replace(rig=replace(views.rig, volume=volume)), read, around.tolist()), runs
        ),
    ]
