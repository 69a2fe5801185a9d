"""Positions from the sightings of several sensors."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pathline.assignment import packing
from pathline.errors import PathlineError
from pathline.execution.blocks import frame_blocks, run_blocks
from pathline.feedback import log, progress
from pathline.formats.output import check_output
from pathline.formats.rigs.stored import RigSource, read_rig, write_rig
from pathline.formats.sightings import read_sightings
from pathline.formats.tables import TableSource
from pathline.fusion import decentral, honesty, tagged
from pathline.fusion.central import Matches, match_frame
from pathline.fusion.intersect import Beams, Fits, beams_of, joined
from pathline.fusion.learning import chance_matches, learn, sample_frames
from pathline.fusion.model import Model
from pathline.fusion.points import points_table
from pathline.fusion.refinement import pointing_errors, turned
from pathline.fusion.sightings import Sightings, bounded, sightings_of
from pathline.sensors.bearing import Bearing
from pathline.sensors.rig import Rig
from pathline.threads import thread_map

METHODS = (*packing.METHODS, *decentral.METHODS, *tagged.METHODS)
LIKELY = 0.5
BLOCK_SIGHTINGS = 150_000  # a second or two of work
REFINEMENTS = 16  # a large error yields slowly, as the first matches are those that show it least
REFINING_SAMPLE = 25_000  # sightings
FEWEST_TO_REFINE = 20  # confident matches
SETTLED = 0.1  # standard deviations of the noise; a smaller correction ends the refinement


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
    sightings = bounded(sightings_of(table, rig))
    _check_frames(sightings)
    model = learn(sample_frames(sightings))
    if refine_rig is not None:
        sightings, model = _refined(sightings, model)
    points = fuse_block(sightings, model, method, min_probability if method != "first-fit" else 0)
    summary = points.attrs["pathline"] | summarise(sightings, model)
    points.attrs["pathline"] = summary
    _report(points, summary, method)
    if refine_rig is not None:
        write_rig(replace(sightings.rig, volume=rig.volume), refine_rig)
    return points


def fuse_block(sightings: Sightings, model: Model, method: str, min_probability: float) -> pd.DataFrame:
    """The points of some frames under a learned model. Frames fused alone go by blocks."""
    frames = sightings.frames()
    if method in decentral.METHODS:
        matches = thread_map(decentral.Paths(sightings, model, method).match, frames)
        blocks, starts = (
            [_gathered(frames, progress(matches, "Fusing", len(frames)), min_probability, model)],
            [0],
        )
    else:
        length = max(BLOCK_SIGHTINGS * len(frames) // len(sightings), 2)
        spans = [slice(frames[b[0]].start, frames[b[-1]].stop) for b in frame_blocks(len(frames), length)]
        work, starts = partial(_fuse_frames, model, method, min_probability), [span.start for span in spans]
        blocks = list(
            progress(run_blocks("fuse", work, map(sightings.take, spans), FusedBlock), "Fusing", len(spans))
        )
    probabilities = np.concatenate([block.probability for block in blocks])
    parts = [_moved(block.fits, start) for block, start in zip(blocks, starts, strict=True)]
    points = points_table(sightings, joined(parts, len(model.noise)), probabilities)
    total, bound = sum(float(b.total.sum()) for b in blocks), sum(float(b.bound.sum()) for b in blocks)
    points.attrs["pathline"] = {"duality_gap": (bound - total) / bound if bound else 0.0}
    return points


class FusedBlock(NamedTuple):
    """The likely points of some frames, and each frame's packing: its total weight and the bound on it."""

    fits: Fits
    probability: np.ndarray
    total: np.ndarray
    bound: np.ndarray


def _fuse_frames(model: Model, method: str, min_probability: float, sightings: Sightings) -> FusedBlock:
    def match(rows: slice) -> Matches:
        return match_frame(beams_of(sightings.take(rows), model.noise), model, method)

    return _gathered(sightings.frames(), thread_map(match, sightings.frames()), min_probability, model)


def _gathered(
    frames: list[slice], matches: Iterable[Matches], min_probability: float, model: Model
) -> FusedBlock:
    fits, probability, total, bound = [], [], [], []
    for rows, found in zip(frames, matches, strict=True):
        kept = found.probability >= min_probability
        fits.append(_moved(found.fits.take(kept), rows.start))
        probability.append(found.probability[kept])
        total.append(found.total)
        bound.append(found.bound)
    return FusedBlock(
        joined(fits, len(model.noise)), np.concatenate(probability), np.array(total), np.array(bound)
    )


def _moved(fits: Fits, start: int) -> Fits:
    return fits._replace(members=np.where(fits.members >= 0, fits.members + start, -1))


def _check_frames(sightings: Sightings) -> None:
    """Sensors that share no frame cannot be fused; those that cover unlike spans are worth a word."""
    if not (np.diff(sightings.sensor)[np.diff(sightings.frame) == 0]).any():
        raise PathlineError(
            "no frame holds sightings of two sensors; number the frames alike for all sensors."
        )
    spans = {
        s.name: (sightings.frame[rows[0]], sightings.frame[rows[-1]]) for _, s, rows in sightings.by_sensor()
    }
    if len(set(spans.values())) > 1:
        words = ", ".join(f"{name} {first} to {last}" for name, (first, last) in spans.items())
        log.warning(f"The sensors cover different frames ({words}); each frame is fused from those it has.")
    if silent := [sensor.name for sensor in sightings.rig.sensors if sensor.name not in spans]:
        log.warning(f"There are no sightings from {', '.join(silent)}.")


def _matched(frames: list[Sightings], model: Model) -> list[tuple[Beams, Fits]]:
    def confident(frame: Sightings) -> tuple[Beams, Fits]:
        matches = match_frame(beams := beams_of(frame, model.noise), model, "auto")
        return beams, matches.fits.take(matches.probability >= LIKELY)

    return list(thread_map(confident, frames))


def _refined(sightings: Sightings, model: Model) -> tuple[Sightings, Model]:
    """Match, turn the sensors and learn again, until the turns no longer matter."""
    total = np.zeros((len(model.noise), 3))
    for _ in range(REFINEMENTS):
        matched = _matched(sample_frames(sightings, REFINING_SAMPLE), model)
        if sum(len(fits.point) for _, fits in matched) < FEWEST_TO_REFINE:
            raise PathlineError(
                f"under {FEWEST_TO_REFINE} matches are sure, too few to refine the rig; calibrate again."
            )
        turns, before = pointing_errors(matched, sightings.rig), model.noise
        sightings, total = replace(sightings, rig=turned(sightings.rig, turns)), total + turns
        model = learn(sample_frames(sightings))
        shifts = [
            np.abs(s.pointing(sightings.measured[rows[:1]]) @ turns[n]).max() / before[n]
            for n, s, rows in sightings.by_sensor()
        ]
        if max(shifts) < SETTLED:
            break
    angles = zip(sightings.rig.sensors, np.linalg.norm(total, axis=1), strict=True)
    log.info(f"Turned {', '.join(f'{sensor.name} by {angle:.3g}' for sensor, angle in angles)} degrees.")
    return sightings, model


def summarise(sightings: Sightings, model: Model) -> dict[str, Any]:
    """Each sensor's figures, and the matches in a few frames beside those of scrambled sightings."""
    frames = sample_frames(sightings)
    real = _matched(frames, model)
    scrambled = chance_matches(frames[: 1 + len(frames) // 3], model)
    chance = [(beams, matches.fits.take(matches.probability >= LIKELY)) for beams, matches in scrambled]
    counts = {"matches": honesty.counts_by_size(real), "chance": honesty.counts_by_size(chance)}
    return {"sensors": honesty.sensor_figures(real, model), **counts}


def _report(points: pd.DataFrame, summary: dict[str, Any], method: str) -> None:
    for line in honesty.lines(summary):
        log.info(line)
    gap = f"; duality gap {summary['duality_gap']:.3%}" if method in ("auto", "relaxed") else ""
    ghosts = (1 - points["probability"]).sum()
    log.info(f"{len(points):,} points, of which about {ghosts:,.0f} are expected to be ghosts{gap}.")
    if not len(points):
        log.warning(
            "No rays meet within the volume. Check the rig, the sensors' names and the frame numbers."
        )
    elif honesty.near_chance(summary) and method not in decentral.METHODS:
        log.warning(
            "The result is little better than chance: scrambled sightings give over half as many points. "
            "Trust only the sizes that stand clear of chance; try --refine-rig, or --method tracks."
        )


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
