"""The figures that the report page shows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis import displacement, quality, velocity
from pathline.analysis.drift import drift_of, without_drift
from pathline.analysis.units import PixelSize, Units, recorded_units, units_of
from pathline.assignment.chains import track_numbers
from pathline.errors import PathlineError
from pathline.formats.tables import TableSource
from pathline.pipeline.linking.learn import learn
from pathline.pipeline.results.analysis import measured, read_tracks, varying_axes

MOST_DRAWN = 60_000  # links; more only hide each other
LAGS, FITTED_LAGS = 20, 4
FIELD_BINS = 20  # along the longer side
# Drift is worth a warning if it makes this share of the displacement of particles that otherwise diffuse.
MOST_DRIFT, DIFFUSIVE_EXPONENT, ENOUGH_FOR_DRIFT = 0.2, 1.3, 10
MOST_ROWS_LEARNED, LEAST_FRAMES_LEARNED = 20_000, 10


class Findings(NamedTuple):
    """Everything on the page. Lengths and times are in `units`."""

    tracks: pd.DataFrame
    units: Units
    lengths: np.ndarray  # points in each track
    spots_per_frame: pd.Series
    speeds: np.ndarray  # of each link
    drawn: np.ndarray  # the ends of the links of some or all tracks: (links, 2, axes)
    drawn_speeds: np.ndarray
    confidence: np.ndarray | None  # of each link
    subpixel: pd.DataFrame | None
    msd: dict[str, pd.Series]  # as measured, and perhaps with the drift removed
    diffusion: pd.Series  # from the last of those curves
    field: pd.DataFrame
    statistics: pd.DataFrame
    settings: Mapping[str, Any]
    settings_are_recorded: bool
    recorded_warnings: list[str]  # from the run that made the tracks
    warnings: list[str]


def findings(source: TableSource, pixel_size: PixelSize, fps: float | None) -> Findings:
    """Measure the tracks. Units that are not given come from the table's x_um and time_s, if it has them."""
    tracks = measured(read_tracks(source))
    own_size, own_fps = recorded_units(tracks)
    units = units_of(tracks, own_size if pixel_size is None else pixel_size, own_fps if fps is None else fps)
    steps, numbers = velocity.steps_of(tracks, units), track_numbers(tracks)
    speeds, confidence = np.linalg.norm(steps.velocity, axis=1), quality.confidence_of(tracks)
    shuffled = np.random.default_rng(0).permutation(numbers.max(initial=-1) + 1)
    drawn = np.argsort(shuffled[numbers[steps.after]], kind="stable")[:MOST_DRAWN]
    msd, diffusion = _displacement(tracks, units)
    recorded = tracks.attrs.get("pathline")
    return Findings(
        tracks=tracks,
        units=units,
        lengths=np.bincount(numbers[numbers >= 0]),
        spots_per_frame=tracks.groupby("frame").size(),
        speeds=speeds,
        drawn=steps.ends[drawn][..., : len(varying_axes(tracks))],
        drawn_speeds=speeds[drawn],
        confidence=None if confidence is None else confidence[steps.after],
        subpixel=quality.subpixel_parts(tracks),
        msd=msd,
        diffusion=diffusion,
        field=velocity.binned_field(tracks, _field_bins(tracks, units), units),
        statistics=velocity.statistics(velocity.derivatives(tracks, units)),
        settings=recorded if isinstance(recorded, Mapping) else _learned(tracks),
        settings_are_recorded=isinstance(recorded, Mapping),
        recorded_warnings=list(recorded.get("warnings", ())) if isinstance(recorded, Mapping) else [],
        warnings=quality.warnings_about(tracks) + _about_drift(msd, diffusion),
    )


def _displacement(tracks: pd.DataFrame, units: Units) -> tuple[dict[str, pd.Series], pd.Series]:
    """The mean of a few particles is their own motion, so drift is removed only from many."""
    step, versions = displacement.frame_step(tracks), {"as measured": tracks}
    if len(tracks) >= ENOUGH_FOR_DRIFT * max(tracks["frame"].nunique(), 1):
        versions["drift removed"] = without_drift(tracks, drift_of(tracks))
    curves = {name: displacement.single_curves(table, LAGS * step, units) for name, table in versions.items()}
    last = list(curves.values())[-1]
    early = last[last["lag"] * units.fps < (FITTED_LAGS + 0.5) * step]
    fit = displacement.ensemble_diffusion(early, len(varying_axes(tracks)))
    return {name: displacement.ensemble_curve(single)["msd"] for name, single in curves.items()}, fit


def _about_drift(msd: dict[str, pd.Series], diffusion: pd.Series) -> list[str]:
    if len(msd) < 2 or not diffusion["exponent"] < DIFFUSIVE_EXPONENT:
        return []
    whole, rest = (curve.iloc[-1] for curve in msd.values())
    if rest >= (1 - MOST_DRIFT) * whole:
        return []
    return [
        f"The particles drift together, which makes {1 - rest / whole:.0%} of the MSD at the longest lag. "
        "Unless that is what you measure, use `pathline.remove_drift` before any analysis."
    ]


def _field_bins(tracks: pd.DataFrame, units: Units) -> list[int]:
    """Roughly square bins in x and y, and one in z."""
    sides = np.nan_to_num((tracks[["x", "y"]].max() - tracks[["x", "y"]].min()).to_numpy() * units.scale[:2])
    counts = np.maximum(np.rint(FIELD_BINS * sides / (sides.max() or 1)), 1)
    return [*map(int, counts), 1][: len(units.scale)]


def _learned(tracks: pd.DataFrame) -> Mapping[str, Any]:
    """A file does not say how it was made, so learn the motion from its first frames."""
    frames = np.unique(tracks["frame"])
    early = frames[: max(len(frames) * MOST_ROWS_LEARNED // max(len(tracks), 1), LEAST_FRAMES_LEARNED)]
    try:
        return learn(tracks[tracks["frame"].isin(early)]).summary()
    except PathlineError:  # there is no motion to learn
        return {}
