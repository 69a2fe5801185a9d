"""`fuse` for sightings that have tags: a fix for each tag and frame."""

from typing import Any

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.fusion import sightings_of, tagged
from pathline.fusion.ellipses import ellipse_columns, trial_factor
from pathline.fusion.fix_noise import FEW_SPARE
from pathline.fusion.points import position_columns
from pathline.sensors.bearing import Bearing
from pathline.sensors.rig import Rig

KNOWN = ["known_x", "known_y"]


def fuse_tagged(table: pd.DataFrame, rig: Rig | None, method: str) -> pd.DataFrame:
    """Find a row for each fix that has a position."""
    if "tag" not in table or table["tag"].isna().any():
        raise PathlineError(
            f"the method {method} needs a tag in every row; add them, or choose the method relaxed."
        )
    observer = _observers(table)
    if rig is None:
        table, rig = table.assign(sensor="observer"), Rig((Bearing("observer"),))
    elif "sensor" not in table and len(rig.sensors) == 1:
        table = table.assign(sensor=rig.sensors[0].name)
    elif "sensor" not in table:
        raise PathlineError("there is no column sensor; add it, with the names in the rig.")
    sightings, warnings = sightings_of(table, rig), []
    if len(rayless := sightings.row[~np.isfinite(sightings.rays().direction).all(axis=1)]):
        words = f"{len(rayless):,} sighting(s), the first in row {rayless.min() + 1}, have no ray in the rig"
        if len(rayless) == len(table):
            raise PathlineError(f"all {words}; check its lenses.")
        warnings.append(f"{words}, as where a lens's distortion folds back; they are left out.")
        kept = np.delete(np.arange(len(table)), rayless)
        table, observer = table.iloc[kept], None if observer is None else observer[kept]
        sightings = sightings_of(table, rig)
    groups = table.groupby([key for key in ("frame", "tag") if key in table], sort=False, observed=True)
    fix = groups.ngroup().to_numpy()
    rows = sightings.row
    labels = tagged.Labels(pd.factorize(table["tag"])[0][rows], None if observer is None else observer[rows])
    fixes = tagged.locate(sightings, fix[rows], method, labels)
    summary = _summary(fixes, _known_places(table, fix)[fixes.found])
    covariance = fixes.covariance * summary.get("trial_factor", 1.0) ** 2
    if fixes.undetermined and "trials" not in summary:
        covariance = np.full_like(covariance, np.nan)
    points = groups.size().index.to_frame(index=False).iloc[fixes.found].reset_index(drop=True)
    points = points.assign(
        **position_columns(fixes.point, covariance, sightings.axes()),
        **ellipse_columns(covariance, fixes.spare),
        sightings=np.bincount(fix)[fixes.found],
        outliers=fixes.outliers,
    )
    points.attrs["pathline"] = summary
    _report(fixes, summary)
    bearings = len(points) and all(isinstance(sensor, Bearing) for sensor in rig.sensors)
    warnings += _unseen(fixes) if bearings and "trials" not in summary else []
    if lost := groups.ngroups - len(points):
        warnings.append(
            f"{lost:,} fixes have no position: their rays are too few, parallel, or meet only behind."
        )
    for warning in warnings:
        log.warning(warning)
    summary["warnings"] = warnings
    return points


def _observers(table: pd.DataFrame) -> np.ndarray | None:
    """Return who took each bearing, if the table says. Rows without a name share one observer."""
    column = next((name for name in ("observer", "sensor") if name in table), None)
    if column is None:
        return None
    return table[column].astype("string").str.strip().fillna("").replace("", "unnamed").to_numpy(object)


def _known_places(table: pd.DataFrame, fix: np.ndarray) -> np.ndarray:
    """Tell where each fix's source truly was, or NaN."""
    if not any(name in table for name in KNOWN):
        return np.full((fix.max() + 1, 2), np.nan)
    given = table.reindex(columns=KNOWN)
    places = given.apply(pd.to_numeric, errors="coerce").astype(float)
    sound = np.isfinite(places).all(axis=1) | given.isna().all(axis=1)
    if not sound.all():
        raise PathlineError(
            f"row {sound.argmin() + 1} needs numbers for both known_x and known_y; give both, or neither."
        )
    grouped = places.groupby(fix)
    if (differs := (grouped.nunique() > 1).any(axis=1)).any():
        tag = table["tag"].to_numpy()[fix == differs.idxmax()][0]
        raise PathlineError(f"the tag {tag} has two known places in one fix; give one, or a frame for each.")
    return grouped.first().to_numpy()


def _summary(fixes: tagged.Fixes, known: np.ndarray) -> dict[str, Any]:
    summary = {
        "noise": fixes.noise,
        "lasting_share": fixes.errors.lasting / (1 + fixes.errors.lasting),
        "tail": fixes.tail if np.isfinite(fixes.tail) else None,
        "bias": {name: bias.tolist() for name, (bias, _) in fixes.biases.items()},
        "bias_error": {name: error.tolist() for name, (_, error) in fixes.biases.items()},
    }
    trials = np.isfinite(known[:, 0]) & np.isfinite(fixes.covariance[:, 0, 0])
    if not trials.any():
        return summary
    factor = trial_factor((fixes.point[:, :2] - known)[trials], fixes.covariance[trials], fixes.spare[trials])
    return summary | {"trials": int(trials.sum()), "trial_factor": float(np.sqrt(factor))}


def _report(fixes: tagged.Fixes, summary: dict[str, Any]) -> None:
    noises = ", ".join(f"{name} {noise:.3g}" for name, noise in fixes.noise.items())
    log.info(f"{len(fixes.found):,} fixes. Noise: {noises}.")
    if np.isfinite(fixes.tail):
        log.info("Some fixes are far noisier than others, and those that misfit have wider errors.")
    if fixes.errors.lasting and fixes.errors.checked:
        log.info(
            f"{summary['lasting_share']:.0%} of its variance is shared by an observer's bearings of one fix "
            f"that lie within about {np.degrees(fixes.errors.angle):.3g}°; the errors allow for that."
        )
    for name, (bias, error) in fixes.biases.items():
        words = ", ".join(f"{b:+.3g}° ± {e:.2g}" for b, e in zip(bias, error, strict=True))
        log.info(f"Bias of {name}, taken off: {words}.")
    if "trials" in summary:
        log.info(
            f"{summary['trials']:,} fixes have known places; by them all errors are multiplied by "
            f"{summary['trial_factor']:.3g}."
        )


def _unseen(fixes: tagged.Fixes) -> list[str]:
    """Warn of the errors that these bearings could not have shown."""
    cure = "Add test transmitters, with their places in known_x and known_y."
    if fixes.selected:
        return [
            "The fixes of the fewest bearings agree far better than the others, as when bearings are retaken "
            "until they cross. Their misfit then says little of their errors, which are left empty. "
            f"{cure} Or give the bearings' true standard error in a column azimuth_error."
        ]
    if not np.isfinite(fixes.covariance).all():
        return [
            "No fix has a bearing to spare, so the noise is unknown and the errors are left empty. Add a "
            "third bearing, or state the noise in a rig."
        ]
    if not fixes.errors.checked:
        taken = (
            "the errors are left empty" if fixes.undetermined else "the errors cover the stated noise only"
        )
        return [
            "No fix has a station to spare, so nothing shows a bias, or an error that a station's repeats "
            f"share; {taken}. {cure}"
        ]
    if fixes.usual - fixes.point.shape[1] > FEW_SPARE:
        return []
    return [
        f"Most fixes have {fixes.usual} independent angles, which can agree with each other far better than "
        f"with the truth; the errors cover only what their misfit or a stated noise shows. {cure}"
    ]
