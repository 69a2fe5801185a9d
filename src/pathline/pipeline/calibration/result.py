"""A finished calibration: the rig, its figures and its marks, and their summary in words."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pathline.calibration import Assessment, Bundle, assess
from pathline.calibration.assessment import FAR, root_mean_square
from pathline.feedback import log
from pathline.formats.rigs.stored import write_rig
from pathline.sensors.camera import Camera
from pathline.sensors.rig import Rig
from pathline.sensors.walls import Flat

MOST_NAMED = 5  # of the marks that were left out


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Rig):
    """A rig, with the `marks` that it was fitted to and the `summary` of how well."""

    marks: pd.DataFrame = field(default_factory=pd.DataFrame)
    summary: dict[str, Any] = field(default_factory=dict)

    def save(self, path: str | Path) -> None:
        """Write the rig file."""
        write_rig(self, path)

    def plot(self, path: str | Path) -> None:
        """Draw each camera's residuals, as a .png, .svg or .pdf."""
        from pathline.pipeline.calibration.plot import plot_residuals  # Matplotlib is slow to import

        plot_residuals(self, self.marks, path)

    def __repr__(self) -> str:
        return "\n".join(_described(self.summary))


def calibration_of(
    bundle: Bundle, table: pd.DataFrame, volume: np.ndarray | None, origin_on_board: bool
) -> Calibration:
    """Assess the adjusted bundle, whose rows are the table's, and say what was found."""
    found, points = assess(bundle), bundle.poses.points(bundle.seen)
    cameras = [camera for camera in bundle.sensors() if isinstance(camera, Camera)]
    if bundle.floating:
        if origin_on_board:
            rotation, origin = bundle.poses.rotation[0].T, bundle.poses.position[0]
        else:
            rotation, origin = cameras[0].rotation, np.median(points, axis=0)
        cameras = [camera.moved(rotation, -rotation @ origin) for camera in cameras]
        points = (points - origin) @ rotation.T
    points = points[~found.wrong]
    marks = table.iloc[bundle.seen.row].assign(
        x_residual=-found.residuals[:, 0],
        y_residual=-found.residuals[:, 1],
        held_out_error=np.hypot(*found.held_out.T),
        left_out=found.wrong,
    )
    summary = _summary(found, cameras, points)
    middle, extent = np.median(points, axis=0), np.ptp(points, axis=0).max()
    if volume is None and any(np.linalg.norm(each.position - middle) > FAR * extent for each in cameras):
        # Parallel rays cross at any distance, so fusion cannot guess a volume for them.
        volume = middle[:, None] + extent * np.array([-1, 1])
    for line in _described(summary):
        log.info(line)
    if found.wrong.any():
        log.warning(_left_out(marks, [name for name in table if name not in ("sensor", "x", "y")]))
    for doubt in found.doubts:
        log.warning(doubt)
    return Calibration(tuple(cameras), volume, marks.sort_index(), summary)


def _summary(found: Assessment, cameras: list[Camera], points: np.ndarray) -> dict[str, Any]:
    sensors = {camera.name: figures._asdict() for camera, figures in zip(cameras, found.cameras, strict=True)}
    for camera in cameras:
        for wall in (wall for wall in camera.walls if isinstance(wall, Flat)):
            clearance = float(((points - wall.point) @ wall.normal).min())
            sensors[camera.name]["window"] = {"clearance": clearance, "index": float(wall.index)}
    summary = {"sensors": sensors, "extent": np.quantile(points, [0, 1], axis=0).T.tolist()}
    space: dict[str, Any] = {"warnings": found.doubts}
    if len(found.space_errors):
        space["space_error"] = float(np.median(found.space_errors))
        space["space_error_95"] = float(np.quantile(found.space_errors, 0.95))
    if len(found.length_errors):
        space["length_error"] = root_mean_square(found.length_errors)
    return summary | space


def _described(summary: dict[str, Any]) -> Iterator[str]:
    for name, s in summary["sensors"].items():
        focal = f"; focal length {s['focal_length']:.0f} +- {s['focal_length_error']:.2g} px"
        if s["focal_length"] == np.inf:
            focal = ""
        line = (
            f"{name}: {s['marks'] - s['left_out']:,} marks, residual {s['fitted_error']:.3g} px, "
            f"held out {s['held_out_error']:.3g} px; {s['optics']}{focal}"
        )
        if window := s.get("window"):
            line += f"; window {window['clearance']:.3g} before the marks, index {window['index']:.2f}"
        yield line + "."
    if "length_error" in summary:
        yield f"Held-out wands are off in length by {summary['length_error']:.2%} (r.m.s.)."
    if "space_error" in summary:
        yield (
            f"In space, held-out marks are off by {summary['space_error']:.3g} (median), "
            f"and 95 % by under {summary['space_error_95']:.3g}."
        )
    spans = ", ".join(
        f"{a} {low:.4g} to {high:.4g}" for a, (low, high) in zip("xyz", summary["extent"], strict=True)
    )
    yield f"The marks span {spans}."


def _left_out(marks: pd.DataFrame, names: list[str]) -> str:
    wrong = marks[marks["left_out"]]
    misses = np.hypot(wrong["x_residual"], wrong["y_residual"]).fillna(np.inf).sort_values(ascending=False)
    parts = []
    for row, miss in misses.iloc[:MOST_NAMED].items():
        mark = wrong.loc[row]
        values = [f"{mark[name]:g}" if isinstance(mark[name], float) else str(mark[name]) for name in names]
        if names[0] == "frame":
            values[0] = f"frame {values[0]}"
        parts.append(f"{mark['sensor']} ({', '.join(values)}) by {miss:.3g} px")
    more = f", and {len(wrong) - MOST_NAMED} more (see --residuals)" if len(wrong) > MOST_NAMED else ""
    return f"Left out, as misnamed or misplaced: {len(wrong)} of {len(marks):,}. {'; '.join(parts)}{more}."
