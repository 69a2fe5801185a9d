"""Two passes over a table's groups of tracks, which add up what the report shows."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from pathline.analysis import quality, velocity
from pathline.analysis.diffusion import displacement
from pathline.analysis.diffusion.covariances import Covariances, covariances_of, trusted
from pathline.analysis.diffusion.walks import walks_of
from pathline.analysis.drift import DRIFT_SHARE, drift_shares, shifts_of, without_drift
from pathline.analysis.units import Units
from pathline.assignment.chains import track_numbers
from pathline.feedback import progress

MOST_DRAWN = 60_000  # links; more only hide each other
MEDIAN_ROWS = 500_000  # of a longer table that is not held, a random choice gives the medians
CONFIDENCE_EDGES = np.linspace(0, 1, 21)
SUBPIXEL_EDGES = np.linspace(-0.5, 0.5, 12)  # an odd number of bins puts one on the pixel's centre
LAGS = 20  # of the mean squared displacement that is drawn


class TrackGroup(NamedTuple):
    """Whole tracks, and each row's `elapsed_frames` in the whole table."""

    tracks: pd.DataFrame
    elapsed: np.ndarray


class GroupedTable(Protocol):
    """A table that is read in groups of whole tracks."""

    group_count: int

    def __len__(self) -> int: ...

    def has_confidence(self) -> bool: ...

    def groups(self) -> Iterator[TrackGroup]: ...


class FirstSums:
    """The sums of the first pass, which need to know nothing of the whole table."""

    def __init__(self, table: GroupedTable, units: Units) -> None:
        self._units, self._rng = units, np.random.default_rng(0)
        self._share = min(MEDIAN_ROWS / max(len(table), 1), 1) if table.group_count > 1 else 1
        self._has_confidence = table.has_confidence()
        self.lengths = pd.Series(dtype=float)  # tracks, by their rows
        self.confidence, self.wrong = np.zeros(len(CONFIDENCE_EDGES) - 1), 0.0
        self.subpixel = np.zeros((2, len(SUBPIXEL_EDGES) - 1))
        self.corners = self.drawn = np.empty((0, 2, len(units.scale)))  # links' ends
        self.noise = np.zeros(3)  # `velocity.noise_sums`
        self.drawn_speeds, self.fastest = np.empty(0), 0.0
        self._links, self._derivatives, self._statistics = (list[pd.DataFrame]() for _ in range(3))
        for number, group in enumerate(progress(table.groups(), "Measuring", table.group_count)):
            steps = velocity.steps_of(group.tracks, units, group.elapsed)
            links = np.column_stack([steps.before, steps.after])
            signs, shifts = quality.QualitySums.of(group.tracks, links), shifts_of(group.tracks, links)
            self.signs: quality.QualitySums = self.signs.plus(signs) if number else signs
            self.shifts: pd.DataFrame = self.shifts.add(shifts, fill_value=0) if number else shifts
            self._add_spots(group.tracks, steps)
            self._add_links(group.tracks, steps)
        self.sampled = pd.concat(self._links)  # links' `step`, in the table's own units

    def statistics(self) -> pd.DataFrame:
        """Return the `velocity.statistics` of the whole table."""
        pooled = velocity.pooled(self._statistics).assign(median=pd.concat(self._derivatives).median())
        return pooled[self._statistics[0].columns]

    def speeds(self) -> np.ndarray:
        """Return the speeds at all or some of the spots: those of which `statistics` gives the median."""
        known = pd.concat(self._derivatives)["speed"].dropna().to_numpy()
        return known if len(known) else self.drawn_speeds

    def _add_spots(self, tracks: pd.DataFrame, steps: velocity.Steps) -> None:
        self.smoothed = velocity.is_smoothed(tracks)
        values, errors = velocity.split_errors(velocity.kinematics(tracks, steps, self._units), self.smoothed)
        self._statistics.append(velocity.statistics(values, errors))
        self._derivatives.append(self._some_of(values))
        self.noise += velocity.noise_sums(values, np.column_stack([steps.before, steps.after]))
        self.subpixel += [np.histogram(axis, SUBPIXEL_EDGES)[0] for axis in quality.subpixel_parts(tracks).T]

    def _add_links(self, tracks: pd.DataFrame, steps: velocity.Steps) -> None:
        numbers, speeds = track_numbers(tracks), np.linalg.norm(steps.velocity, axis=1)
        self.lengths = self.lengths.add(
            pd.Series(np.bincount(numbers[numbers >= 0])).value_counts(), fill_value=0
        )
        moves = np.linalg.norm((steps.ends[:, 1] - steps.ends[:, 0]) / self._units.scale, axis=1)
        self._links.append(self._some_of(pd.DataFrame({"step": moves})))
        if not len(speeds):
            return
        self.fastest, ends = max(self.fastest, speeds.max()), np.concatenate([self.corners, steps.ends])
        self.corners = np.array([[ends.min(axis=(0, 1)), ends.max(axis=(0, 1))]])
        if self._has_confidence:
            confidence = tracks["confidence"].to_numpy(float, na_value=np.nan)[steps.after]
            self.confidence += np.histogram(confidence[~np.isnan(confidence)], CONFIDENCE_EDGES)[0]
            self.wrong += np.nansum(1 - confidence)
        if room := MOST_DRAWN - len(self.drawn):
            shuffled = self._rng.permutation(numbers.max() + 1)
            drawn = np.argsort(shuffled[numbers[steps.after]], kind="stable")[:room]
            self.drawn = np.concatenate([self.drawn, steps.ends[drawn]])
            self.drawn_speeds = np.concatenate([self.drawn_speeds, speeds[drawn]])

    def _some_of(self, table: pd.DataFrame) -> pd.DataFrame:
        return table if self._share == 1 else table[self._rng.random(len(table)) < self._share]


class Scales(NamedTuple):
    """The figures of the whole table that the second pass needs."""

    units: Units
    step: float  # `frame_step`
    drift: pd.DataFrame | None  # to be removed
    shifts: pd.DataFrame  # that it was made from
    longest_link: float  # `longest_usual`
    speed_edges: np.ndarray
    field_bins: list[int]
    corners: np.ndarray


class SecondSums:
    """The histogram of speeds, the mean field, the mean squared displacement, and the steps' covariances."""

    def __init__(self, table: GroupedTable, scales: Scales) -> None:
        self._scales, self._tracks = scales, 0
        self.speeds, self.curves, fields = (
            np.zeros(len(scales.speed_edges) - 1),
            dict[str, pd.DataFrame](),
            [],
        )
        for group in progress(table.groups(), "Measuring again", table.group_count):
            steps = velocity.steps_of(group.tracks, scales.units, group.elapsed)
            speeds = velocity.kinematics(group.tracks, steps, scales.units)["speed"].dropna()
            self.speeds += np.histogram(speeds, scales.speed_edges)[0]
            fields.append(velocity.binned_field(steps, scales.field_bins, scales.corners))
            self._add_curves(group)
        field = pd.concat(fields, ignore_index=True)
        sums = (
            field[["vx", "vy"]]
            .mul(field["count"], axis=0)
            .join(field[["x", "y", "count"]])
            .groupby(["x", "y"])
            .sum()
        )
        self.field = sums[["vx", "vy"]].div(sums["count"], axis=0).reset_index()

    def _add_curves(self, group: TrackGroup) -> None:
        units, step, drift, *_ = self._scales
        curves_of = partial(
            displacement.stepped_curves, max_lag=LAGS * step, units=units, step=step, elapsed=group.elapsed
        )
        versions = {"as measured": (tracks := group.tracks)}
        if drift is not None:
            shares = drift_shares(tracks, self._scales.shifts, drift.index.to_numpy())
            versions["drift removed"] = tracks = without_drift(tracks, drift).assign(**{DRIFT_SHARE: shares})
        for name, curves in zip(versions, map(curves_of, versions.values()), strict=True):
            self.curves[name] = displacement.bundled(pd.concat([self.curves.get(name), curves]))
        walks = walks_of(tracks, units.scale, step, group.elapsed)
        sums = covariances_of(*trusted(walks, tracks, self._scales.longest_link))
        grouped = sums.grouped(first=self._tracks)
        self.covariances: Covariances = self.covariances.plus(grouped) if self._tracks else grouped
        self._tracks += len(sums.duration)
