"""The points of several movies whose spots overlap, by fitting the particles in the pictures."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.execution.blocks import run_blocks
from pathline.feedback import log, progress
from pathline.fusion import Sightings, bounded, diagnostics, sightings_of, synchrony
from pathline.fusion.points import position_columns
from pathline.pipeline.fuse import check_spans, learned, out_of_step
from pathline.pipeline.tracking.cameras import Points, Views
from pathline.pipeline.tracking.seeding import Reader, Seeding, cameras_of
from pathline.reconstruction import (
    UNEXPLAINED,
    ImagingModel,
    Reconstructed,
    Trial,
    learn_imaging,
    reconstruct,
)
from pathline.sensors.camera import Camera
from pathline.sensors.rig import Rig
from pathline.threads import single_threaded, thread_map

REFINING_FRAMES = 3  # each has thousands of spots
OUTSIDE = 0.02  # the share of the particles beyond the rig's volume that is worth a word
UNTRACKED = 0.25  # of a block's particles; ghosts have no tracks
# A block starts with no tracks, which costs as much as two or three more frames.
BLOCK_PARTICLES = 200_000
BLOCK_FRAMES = (16, 64)  # the fewest and the most


class _DenseBlock(NamedTuple):
    found: Reconstructed
    skipped: np.ndarray


@single_threaded()
def dense_points(views: Views, seeding: Seeding, refine: bool | None) -> Points | float:
    """Return the points, or else the share of the light that no particles explain.

    If `refine` is None, the rig is refined only if the fit fails with the rig as it is.
    """
    summary: dict[str, Any] = {"sensors": {}, "matches": {}, "chance": {}}
    read, given = seeding.read, views.rig.volume
    shared = _shared(cameras_of(views.rig))

    def fitted(rig: Rig) -> Trial:
        volume, wider = (shared, None) if given is None else (given, shared)
        return learn_imaging(cameras_of(rig), volume, list(seeding.sample.values()), seeding.guesses, wider)

    trial = None if refine else fitted(views.rig)
    if trial is None or (refine is None and trial.unexplained.max() > UNEXPLAINED):
        spots = _sightings(views, read, list(seeding.sample)[:REFINING_FRAMES])
        try:
            sightings, _, summary = learned(spots, refine)
        except PathlineError:  # such as too many candidates
            if trial is None:
                raise
            return float(trial.unexplained.max())
        if trial is None or sightings.rig.sensors is not spots.rig.sensors:
            views = views._replace(rig=replace(sightings.rig, volume=given))
            trial = fitted(views.rig)
    if trial.unexplained.max() > UNEXPLAINED:
        return float(trial.unexplained.max())
    kept_within = given if trial.model.volume is shared else None
    warnings = check_spans(views.filmed, [])
    if kept_within is not None and (
        beyond := diagnostics.outside_volume(trial.position, kept_within, OUTSIDE)
    ):
        warnings.append(beyond)
    summary |= {"duality_gap": 0.0, "warnings": warnings, "dense": trial.model.settings()}
    return Points(_chunks(views, read, trial, kept_within, summary), summary, views.rig)


def _sightings(views: Views, read: Reader, numbers: Sequence[int]) -> Sightings:
    """Return the spots of a few instants."""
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
    """Return a generous box around the space that the cameras look into."""
    views = [
        pd.DataFrame(camera.grid(9), columns=["x", "y"]).assign(sensor=camera.name) for camera in cameras
    ]
    return bounded(sightings_of(pd.concat(views, ignore_index=True), Rig(tuple(cameras)))).volume


def _reconstruct_block(
    model: ImagingModel, read: Reader, block: tuple[np.ndarray, dict[int, np.ndarray] | None]
) -> _DenseBlock:
    read = replace(read, skipped={})
    found = reconstruct(model, read, block[0].tolist(), block[1])
    return _DenseBlock(found, np.array(list(read.skipped), str))


def reconstructed(
    read: Reader, trial: Trial, matched: Callable[[int], np.ndarray] | None = None
) -> Iterator[tuple[np.ndarray, Reconstructed, pd.DataFrame]]:
    """Yield each block's frame numbers, its particles, and their table. `matched` guides the fit."""
    model, numbers = trial.model, read.instants.numbers
    length = np.clip(BLOCK_PARTICLES // max(len(trial.position), 1), *BLOCK_FRAMES)
    blocks = np.array_split(numbers, math.ceil(len(numbers) / length))
    jobs = ((block, {n: matched(n) for n in block.tolist()} if matched else None) for block in blocks)
    results = run_blocks(
        "reconstruct", partial(_reconstruct_block, model, read), jobs, _DenseBlock, thread_map
    )
    for (found, skipped), block in zip(progress(results, "Reconstructing", len(blocks)), blocks, strict=True):
        for warning in skipped:
            log.warning(warning)
        position, covariance, brightness, chi_squared, seen = found.particles
        columns = {"frame": found.frame, **position_columns(position, covariance, 3)}
        columns |= {"probability": found.probability, "chi_squared": chi_squared, "sightings": seen}
        columns["brightness"] = brightness * np.mean(1 / np.abs(model.scale))
        yield block, found, pd.DataFrame(columns)


def _chunks(
    views: Views, read: Reader, trial: Trial, kept_within: np.ndarray | None, summary: dict[str, Any]
) -> Iterator[pd.DataFrame]:
    model = trial.model
    count, ghosts, poor, untracked = 0, 0.0, list[int](), list[float]()
    for block, found, table in reconstructed(read, trial):
        position = found.particles.position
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


def _unexplained(views: Views, read: Reader, volume: np.ndarray, poor: list[int]) -> list[str]:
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
