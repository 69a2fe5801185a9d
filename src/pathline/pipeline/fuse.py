"""Positions from the sightings of several sensors."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.execution.blocks import frame_blocks, run_blocks
from pathline.feedback import log, progress
from pathline.formats.output import check_output
from pathline.formats.rigs.stored import RigSource, read_rig, write_rig
from pathline.formats.sightings import read_sightings
from pathline.formats.tables import TableSource
from pathline.fusion import (
    MATCHING_METHODS,
    Fused,
    FusionModel,
    Sightings,
    bounded,
    diagnostics,
    fuse_frames,
    learn_fusion,
    needs_all_frames,
    self_calibrate,
    sightings_of,
    summarise,
    synchrony,
    tagged,
)
from pathline.fusion.central import LIKELY
from pathline.sensors.bearing import Bearing
from pathline.sensors.rig import Rig
from pathline.tables import concatenated

METHODS = (*MATCHING_METHODS, *tagged.METHODS)
BLOCK_SIGHTINGS = 150_000  # a second or two of work


def fuse(
    sightings: TableSource,
    rig: RigSource | None = None,
    *,
    method: str = "auto",
    min_probability: float = LIKELY,
    refine_rig: str | Path | None = None,
) -> pd.DataFrame:
    """Find the points that several sensors saw, with the noise and the rates learned from the sightings.

    `sightings` has sensor, frame, and x, y in pixels or azimuth [, elevation] in degrees. `rig` is a rig
    file or a dict like one. Returns frame, x, y, [z], their errors and correlations, the `probability`
    of being no ghost, and for each sensor the row of its sighting, or -1. The summary is in
    `attrs["pathline"]`.

    method: auto, exact or relaxed fuse each frame alone; tracks, first-fit or hinge pair each sensor's own
        tracks; andrews or ml fit sightings that have a `tag`. With a `tag` column, auto means andrews.
    min_probability: less probable points are left out.
    refine_rig: correct the sensors' pointing first, and save the better rig under this name.
    """
    if method not in METHODS:
        raise PathlineError(f"There is no fusion method {method!r}; choose from {', '.join(METHODS)}.")
    if not 0 <= min_probability <= 1:
        raise PathlineError(f"The least probability is {min_probability}; give a number from 0 to 1.")
    if refine_rig is not None:
        check_output(refine_rig, [sightings, rig])
    sensors = None if rig is None else read_rig(rig)
    table = read_sightings(sightings, use_tags=method in ("auto", *tagged.METHODS))
    has_tags = method in tagged.METHODS or (method == "auto" and "tag" in table)
    with _naming(sightings):
        if not len(table):
            raise PathlineError("there are no rows; give at least two sightings.")
        if has_tags and refine_rig is None:
            return _fuse_tagged(table, sensors, "andrews" if method == "auto" else method)
        if has_tags:
            raise PathlineError("a rig is refined from matching, not from tags; use the method relaxed.")
        if sensors is None or len(sensors.sensors) < 2 or "sensor" not in table:
            raise PathlineError(
                "matching needs a sensor column and a rig of two sensors or more; give them, or tags."
            )
        return _fuse_untagged(table, sensors, method, min_probability, refine_rig)


@contextmanager
def _naming(source: TableSource) -> Iterator[None]:
    try:
        yield
    except PathlineError as error:
        raise PathlineError(
            f"{source if isinstance(source, str | Path) else 'The sightings'}: {error}"
        ) from error


def _fuse_untagged(
    table: pd.DataFrame, rig: Rig, method: str, min_probability: float, refine_rig: str | Path | None
) -> pd.DataFrame:
    sightings = sightings_of(table, rig)
    if not (np.diff(sightings.sensor)[np.diff(sightings.frame) == 0]).any():
        raise PathlineError(
            "no frame holds sightings of two sensors; number the frames alike for all sensors."
        )
    sightings, model, summary = learned(sightings, refine_rig is not None, method)
    frames = {sensor.name: sightings.frame[rows] for _, sensor, rows in sightings.by_sensor()}
    silent = [sensor.name for sensor in rig.sensors if sensor.name not in frames]
    runs = synchrony.windows(np.unique(sightings.frame), len(sightings))
    summary["warnings"][:0] = check_spans(frames, silent) + out_of_step(sightings, runs)
    totals, least = FusionTotals(), min_probability if method != "first-fit" else 0
    points = concatenated(map(totals.add, fused_blocks(sightings, model, method, least)))
    totals.announce(summary, method)
    points.attrs["pathline"] = summary
    if refine_rig is not None:
        write_rig(replace(sightings.rig, volume=rig.volume), refine_rig)
    return points


def learned(
    sightings: Sightings, refine: bool, method: str = "auto"
) -> tuple[Sightings, FusionModel, dict[str, Any]]:
    """The sightings under the rig that is to be used, their model, and the summary with its warnings."""
    has_volume, sightings = sightings.rig.volume is not None, bounded(sightings)
    model = learn_fusion(sightings)
    if refine:
        sightings, model = self_calibrate(sightings, model)
    summary = summarise(sightings, model)
    summary["warnings"] = []
    if has_volume and (beyond := diagnostics.beyond_volume(sightings, summary)):
        summary["warnings"].append(beyond)
    elif diagnostics.near_chance(summary) and not needs_all_frames(method):
        summary["warnings"].append(
            "The result is little better than chance: scrambled sightings give over half as many points. "
            "Trust only the sizes that stand clear of chance; try --refine-rig, or --method tracks."
        )
    return sightings, model, summary


def fused_blocks(
    sightings: Sightings, model: FusionModel, method: str, min_probability: float
) -> Iterator[Fused]:
    """The points of the sightings under a learned model. Frames that are fused alone go by blocks."""
    frames = sightings.frames()
    length = max(BLOCK_SIGHTINGS * len(frames) // len(sightings), 2)
    groups = frame_blocks(len(frames), len(frames) if needs_all_frames(method) else length)
    parts = (sightings.take(slice(frames[group[0]].start, frames[group[-1]].stop)) for group in groups)
    work = partial(fuse_frames, model, method, min_probability)
    return progress(run_blocks("fuse", work, parts, Fused), "Fusing", len(groups))


class FusionTotals:
    """Counts the points as their blocks pass."""

    def __init__(self) -> None:
        self.points, self.ghosts, self.gain, self.bound = 0, 0.0, 0.0, 0.0

    def add(self, block: Fused) -> pd.DataFrame:
        """Count a block, and give its table."""
        probability = block.columns["probability"]
        self.points, self.ghosts = self.points + len(probability), self.ghosts + (1 - probability).sum()
        self.gain, self.bound = self.gain + float(block.total.sum()), self.bound + float(block.bound.sum())
        return pd.DataFrame(block.columns)

    def announce(self, summary: dict[str, Any], method: str) -> None:
        """Complete the summary, and log it."""
        summary["duality_gap"] = (self.bound - self.gain) / self.bound if self.bound else 0.0
        for line in diagnostics.described(summary):
            log.info(line)
        gap = f"; duality gap {summary['duality_gap']:.3%}" if method in ("auto", "relaxed") else ""
        log.info(f"{self.points:,} points, of which about {self.ghosts:,.0f} are expected to be ghosts{gap}.")
        if not self.points and not summary["warnings"]:
            summary["warnings"].append(
                "No rays meet within the volume. Check the rig, the sensors' names and the frame numbers."
            )
        for warning in summary["warnings"]:
            log.warning(warning)


def check_spans(frames: dict[str, np.ndarray], silent: list[str]) -> list[str]:
    """Warnings about sensors whose rising frame numbers cover unlike spans, or that saw nothing."""
    warnings = [f"There are no sightings from {', '.join(silent)}."] if silent else []
    if len({(own[0], own[-1]) for own in frames.values()}) > 1:
        words = ", ".join(f"{name} {own[0]} to {own[-1]}" for name, own in frames.items())
        warnings.append(
            f"The sensors cover different frames ({words}); each frame is fused from those it has."
        )
    return warnings


def out_of_step(sightings: Sightings, runs: list[np.ndarray]) -> list[str]:
    """A warning for each sensor whose frames fit another's better when they are renumbered."""
    return [
        f"{sensor} is out of step: around frame {frame}, its frame n {'+-'[lag < 0]} {abs(lag)} fits frame n "
        f"of {reference} better than its own frame n. Look for a dropped frame or a late start, and "
        "number the frames alike."
        for sensor, reference, lag, frame in synchrony.lags(sightings, runs)
    ]


def _fuse_tagged(table: pd.DataFrame, rig: Rig | None, method: str) -> pd.DataFrame:
    if "tag" not in table or table["tag"].isna().any():
        raise PathlineError(
            f"the method {method} needs a tag in every row; add them, or choose the method relaxed."
        )
    if rig is None:
        table, rig = table.assign(sensor="observer"), Rig((Bearing("observer"),))
    elif "sensor" not in table and len(rig.sensors) == 1:
        table = table.assign(sensor=rig.sensors[0].name)
    elif "sensor" not in table:
        raise PathlineError("there is no column sensor; add it, with the names in the rig.")
    groups = table.groupby([key for key in ("frame", "tag") if key in table], sort=False, observed=True)
    sightings = sightings_of(table, rig)
    fixes = tagged.locate(sightings, groups.ngroup().to_numpy()[sightings.row], method)
    keys = groups.size().index.to_frame(index=False).iloc[fixes.found].reset_index(drop=True)
    points = pd.concat([keys, fixes.table], axis=1)
    points.attrs["pathline"] = {"noise": fixes.noise}
    log.info(
        f"{len(points):,} fixes. Noise: {', '.join(f'{name} {n:.3g}' for name, n in fixes.noise.items())}."
    )
    if lost := groups.ngroups - len(points):
        log.warning(
            f"{lost:,} fixes have no position: their rays are too few, parallel, or meet only behind."
        )
    return points
