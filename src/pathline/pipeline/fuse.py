"""Positions from the sightings of several sensors."""

from collections.abc import Iterator, Sequence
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
from pathline.formats.sightings import name_of, read_each_sensor, read_sightings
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
    sightings_of,
    summarise,
    synchrony,
    tagged,
)
from pathline.fusion.central import LIKELY
from pathline.fusion.lit_volume import lit_volume
from pathline.pipeline.calibration.refine import self_calibrate
from pathline.pipeline.fixes import fuse_tagged
from pathline.sensors.camera import Camera
from pathline.sensors.rig import Rig
from pathline.tables import concatenated

METHODS = (*MATCHING_METHODS, *tagged.METHODS)
FEW_MATCHED = 0.03  # of the sightings
MOST_WIDENINGS = 3  # of the lit volume, as the rig gets better
SAME_BOX = 0.2  # of its sides; so much more light still falls within its margins
BLOCK_SIGHTINGS = 150_000  # a second or two of work


def fuse(
    sightings: TableSource | Sequence[TableSource],
    rig: RigSource | None = None,
    *,
    method: str = "auto",
    min_probability: float = LIKELY,
    refine_rig: str | Path | None = None,
) -> pd.DataFrame:
    """Find the points that several sensors saw, with the noise and the rates learned from the sightings.

    Parameters
    ----------
    sightings : path, DataFrame, or a list of them
        `sensor`, `frame`, and `x`, `y` in pixels or `azimuth`, [`elevation`] in degrees; or DLTdv's points.
        A list has a table for each sensor, such as DeepLabCut's: named after it, or in the rig's order.
    rig : path or dict, optional
        A rig file, or a dict like one. Tagged bearings that carry the observer's position need none.
    method : {"auto", "exact", "relaxed", "tracks", "first-fit", "hinge", "andrews", "ml"}
        The first three fuse each frame alone, the next three pair each sensor's own tracks, and the last
        two fit sightings that have a `tag`. With tags, "auto" means "andrews".
    min_probability : float
        Less probable points are left out.
    refine_rig : path, optional
        Correct the rig from the matches first, and save the better one here.

    Returns
    -------
    pandas.DataFrame
        `frame`; `x`, `y`, [`z`] in the rig's units, with `x_error`, ... and `xy_correlation`, ...; and the
        number of `sightings`. Matched points have the `probability` of being no ghost, `chi_squared`, and
        in `row_NAME` the row of each sensor's sighting, or -1. Tagged ones have `tag`, their 95 % ellipse
        and `outliers`. ``attrs["pathline"]`` holds what was learned, and the "warnings".

    Examples
    --------
    >>> west = {"name": "west", "kind": "bearing", "position": [0, 0], "noise": 1}
    >>> east = west | {"name": "east", "position": [100, 0]}
    >>> rig = {"format": "pathline-rig", "version": 1, "volume": [[0, 100]] * 2, "sensors": [west, east]}
    >>> bearings = pd.DataFrame({"sensor": ["west", "east"], "frame": 0, "azimuth": [45, 315]})
    >>> fuse(bearings, rig)[["x", "y"]].round().to_numpy().tolist()
    [[50.0, 50.0]]
    """
    if method not in METHODS:
        raise PathlineError(f"There is no fusion method {method!r}; choose from {', '.join(METHODS)}.")
    if not 0 <= min_probability <= 1:
        raise PathlineError(f"The least probability is {min_probability}; give a number from 0 to 1.")
    sources: list[Any] = list(sightings) if isinstance(sightings, list | tuple) else [sightings]
    if not sources:
        raise PathlineError("There are no tables of sightings; give at least one.")
    if refine_rig is not None:
        check_output(refine_rig, [*sources, rig])
    sensors = None if rig is None else read_rig(rig)
    use_tags = method in ("auto", *tagged.METHODS)
    if len(sources) == 1:
        table = read_sightings(sources[0], use_tags=use_tags).reset_index(drop=True)
    else:
        table = read_each_sensor(sources, _table_names(sensors), use_tags=use_tags)
    if sensors and not table.attrs.get("digitised") and any(getattr(s, "y_up", 0) for s in sensors.sensors):
        log.warning(
            "The rig counts rows from the bottom, and the table is taken to do so too. If its y runs down, "
            "as that of `detect` and DeepLabCut does, replace y by the picture's height less y."
        )
    rows, table = table.index.to_numpy(), table.reset_index(drop=True)
    has_tags = method in tagged.METHODS or (method == "auto" and "tag" in table)
    with _naming(sources):
        if not len(table):
            raise PathlineError("there are no rows; give at least two sightings.")
        if has_tags and refine_rig is None:
            points = fuse_tagged(table, sensors, "andrews" if method == "auto" else method)
            _check_tagged_views(table, sensors, points.attrs["pathline"])
            return points
        if has_tags:
            raise PathlineError("a rig is refined from matching, not from tags; use the method relaxed.")
        if sensors is None or len(sensors.sensors) < 2 or "sensor" not in table:
            raise PathlineError(
                "matching needs a sensor column and a rig of two sensors or more; give them, or tags."
            )
        checked = sightings_of(table, sensors)
        return _fuse_untagged(replace(checked, row=rows[checked.row]), method, min_probability, refine_rig)


def _table_names(rig: Rig | None) -> list[str]:
    """Name the tables that the rig needs. Views that share a picture share its table."""
    sensors = rig.sensors if rig else ()
    return list(dict.fromkeys((isinstance(s, Camera) and s.picture) or s.name for s in sensors))


@contextmanager
def _naming(sources: list[TableSource]) -> Iterator[None]:
    try:
        yield
    except PathlineError as error:
        raise PathlineError(f"{', '.join(dict.fromkeys(map(name_of, sources)))}: {error}") from error


def _fuse_untagged(
    sightings: Sightings, method: str, min_probability: float, refine_rig: str | Path | None
) -> pd.DataFrame:
    rig = sightings.rig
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
    sightings: Sightings, refine: bool | None, method: str = "auto"
) -> tuple[Sightings, FusionModel, dict[str, Any]]:
    """Return the sightings under the rig that is to be used, their model, and the summary with warnings.

    If `refine` is None, the rig is refined only if the matches show a disparity.
    """
    has_volume, sightings = sightings.rig.volume is not None, bounded(sightings)
    if not has_volume and refine is not False and (lit := lit_volume(sightings)) is not None:
        (sightings, model), has_volume = _learned_where_lit(sightings, lit, bool(refine)), True
    else:
        model = learn_fusion(sightings)
        if refine is not False:
            sightings, model = self_calibrate(sightings, model, asked=bool(refine))
    summary = summarise(sightings, model)
    summary["warnings"] = []
    if has_volume and (beyond := diagnostics.beyond_volume(sightings, summary)):
        summary["warnings"].append(beyond)
    elif diagnostics.near_chance(summary) and not needs_all_frames(method):
        summary["warnings"].append(
            "The result is little better than chance: scrambled sightings give over half as many points. "
            "Trust only the sizes that stand clear of chance; try --refine-rig, or --method tracks."
        )
    elif (
        share := sum(size * n for size, n in summary["matches"].items()) / model.sightings
    ) < FEW_MATCHED and share:
        summary["warnings"].append(
            f"Only {share:.1%} of the sightings belong to a point. Unless the rest are clutter, check that "
            "the sensors see the same things, and the rig."
        )
    return sightings, model, summary


def _learned_where_lit(sightings: Sightings, lit: np.ndarray, asked: bool) -> tuple[Sightings, FusionModel]:
    """Refine the rig within the box. A rig that is off may show only part of the light, so look again."""
    whole = sightings.volume

    def within(box: np.ndarray) -> Sightings:
        return replace(sightings, rig=replace(sightings.rig, volume=box))

    for _ in range(MOST_WIDENINGS):
        start = within(lit)
        sightings, model = self_calibrate(start, learn_fusion(start), asked)
        again = lit if sightings is start else lit_volume(within(whole))
        again = whole if again is None else again
        if ((again - lit) * [-1, 1] <= SAME_BOX * np.ptp(lit, axis=1, keepdims=True)).all():
            break
        lit = np.column_stack([np.minimum(lit, again)[:, 0], np.maximum(lit, again)[:, 1]])
    spans = zip("xyz", sightings.volume, strict=True)
    words = ", ".join(f"{axis} {low:.4g} to {high:.4g}" for axis, (low, high) in spans)
    log.info(
        f"The particles are lit within {words}, and are sought there. A volume in the rig overrides that."
    )
    return sightings, model


def fused_blocks(
    sightings: Sightings, model: FusionModel, method: str, min_probability: float
) -> Iterator[Fused]:
    """Fuse the sightings under a learned model. Frames that are fused alone go by blocks."""
    frames = sightings.frames()
    length = max(BLOCK_SIGHTINGS * len(frames) // len(sightings), 2)
    groups = frame_blocks(len(frames), len(frames) if needs_all_frames(method) else length)
    parts = (sightings.take(slice(frames[group[0]].start, frames[group[-1]].stop)) for group in groups)
    work = partial(fuse_frames, model, method, min_probability)
    return progress(run_blocks("fuse", work, parts, Fused), "Fusing", len(groups))


class FusionTotals:
    """The running counts of the points, kept as their blocks pass."""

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
        log.info(f"{self.points:,} points, of which about {self.ghosts:,.0f} are expected to be ghosts.")
        if method == "relaxed":
            log.info(f"No choice of points scores over {summary['duality_gap']:.3%} more than this one.")
        if not self.points and not summary["warnings"]:
            summary["warnings"].append(
                "No rays meet within the volume. Check the rig, the sensors' names and the frame numbers."
            )
        for warning in summary["warnings"]:
            log.warning(warning)


def check_spans(frames: dict[str, np.ndarray], silent: list[str]) -> list[str]:
    """Warn of sensors that saw nothing, or whose rising frame numbers cover unlike spans."""
    warnings = [f"There are no sightings from {', '.join(silent)}."] if silent else []
    if len({(own[0], own[-1]) for own in frames.values()}) > 1:
        words = ", ".join(f"{name} {own[0]} to {own[-1]}" for name, own in frames.items())
        warnings.append(
            f"The sensors cover different frames ({words}); each frame is fused from those it has."
        )
    return warnings


def out_of_step(sightings: Sightings, runs: list[np.ndarray]) -> list[str]:
    """Warn of each sensor whose frames fit another's better when they are renumbered."""
    return [
        f"{sensor} is out of step: around frame {frame}, its frame n {'+-'[lag < 0]} {abs(lag)} fits frame n "
        f"of {reference} better than its own frame n. Look for a dropped frame or a late start, and "
        "number the frames alike."
        for sensor, reference, lag, frame in synchrony.lags(sightings, runs)
    ]


def _check_tagged_views(table: pd.DataFrame, rig: Rig | None, summary: dict[str, Any]) -> None:
    """Warn if the cameras' rays miss each other. Tags are believed, so nothing else can show a fault."""
    warnings: list[str] = []
    if rig is not None and "sensor" in table and all(isinstance(sensor, Camera) for sensor in rig.sensors):
        sightings = bounded(sightings_of(table, rig))
        warnings = out_of_step(sightings, synchrony.windows(np.unique(sightings.frame), len(sightings)))
        keys = [key for key in ("frame", "tag") if key in table]
        fix = table.groupby(keys, sort=False, observed=True).ngroup().to_numpy()[sightings.row]
        warnings += diagnostics.tags_apart(sightings, fix)
    for warning in warnings:
        log.warning(warning)
    summary["warnings"] = [*summary.get("warnings", ()), *warnings]
