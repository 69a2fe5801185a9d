"""From detections at pairs of receivers to a table of directions or of positions."""

from collections import Counter
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.recordings.receivers import BEAM, read_receivers
from pathline.formats.tables import TableSource
from pathline.pipeline.estimates import estimate_columns, motion_names
from pathline.tables import axes_of
from pathline.waveforms import (
    KINDS,
    Antennas,
    Fix,
    GeodeticArray,
    LocatedSources,
    Propagation,
    ReceiverArray,
    Source,
    Tdoa,
    crossings,
    locate,
)

# A misfit above this share of the aperture is more than a careful survey leaves, and is warned of.
NOTABLE_MISFIT = 0.01
# A rival place is no news if its paths differ by less than this many of the position's standard errors.
RIVAL_ERRORS = 3.0
STRONG_ECHOES = 0.1  # the share by which they may shorten the delays; it moves a level source by 26 degrees
VAGUE_ELEVATION = 15.0  # degrees: with a greater standard error, most of the sky is within reach


class Window(NamedTuple):
    """The middle of a window, in seconds from the start of the overlap, its detections, and its sources."""

    time: float
    tdoas: list[Tdoa]
    sources: list[Source]


class Site(NamedTuple):
    """The receivers, the wave's speed, and what kind of answer is wanted."""

    name: str
    names: list[str]
    medium: Propagation
    antennas: Antennas | None
    kind: str

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Return the pairs of channels to correlate."""
        if self.antennas is None:
            return list(combinations(range(len(self.names)), 2))
        return [
            (self.antennas.scanner, beam) for beam in range(len(self.names)) if beam != self.antennas.scanner
        ]

    def crossing(self, pair: tuple[int, int]) -> float:
        """Return the seconds that a wave takes from one receiver to the other."""
        array = self.medium.array
        return float(array.ranges(array.positions[pair[0]])[pair[1]]) / self.medium.speed


def open_site(
    receivers: TableSource | np.ndarray | None,
    speed: float | None,
    kind: str,
    channels: list[str],
    speed_error: float = 0.0,
) -> Site | None:
    """Read the checked receivers of these channels, or None if none are given."""
    if kind not in KINDS:
        raise PathlineError(f"locate is {kind!r}; choose from {', '.join(KINDS)}.")
    if receivers is None:
        if speed is not None or speed_error or kind != "auto":
            raise PathlineError("Locating a source needs the receivers' positions; give --receivers.")
        return None
    if speed is None or not 0 < speed < np.inf:
        raise PathlineError(
            "Locating a source needs the wave's speed in the receivers' unit of length a second; give "
            "--speed (in metres: 343 in air, 1500 in water, 299792458 for radio)."
        )
    if not 0 <= speed_error < speed:
        raise PathlineError(f"speed_error is {speed_error}; give from 0 to under the speed, in its unit.")
    path = Path(receivers) if isinstance(receivers, str | Path) else None
    label = str(path or "The table of receivers")
    table = read_receivers(receivers, channels)
    if "latitude" in table:
        altitudes = table["altitude"].to_numpy() if "altitude" in table else None
        array: ReceiverArray = GeodeticArray(table[["latitude", "longitude"]].to_numpy(), altitudes)
    else:
        array = ReceiverArray(table[axes_of(table)].to_numpy())
    if not array.aperture:
        raise PathlineError(f"{label} puts all receivers at one place; give each its own position.")
    antennas = _antennas(table, array, label) if "scan_rate" in table else None
    if antennas and kind == "direction":
        raise PathlineError(
            f"{label} describes a scanning antenna, which gives positions; leave out --locate."
        )
    if not antennas:
        _check_shape(array, kind, label)
    errors = np.hypot(table.get("position_error", 0.0), speed * table.get("clock_error", 0.0))
    medium = Propagation(array, speed, np.asarray(errors), speed_error / speed)
    return Site(path.stem if path else "array", list(table["receiver"]), medium, antennas, kind)


def locate_sources(frames: list[Window], site: Site, real: bool, carrier_known: bool) -> pd.DataFrame:
    """Find sightings or spots, a row for each source in each frame."""
    if site.antennas:
        return _swept(frames, site, site.antennas)
    sources = [(index, frame.time, source) for index, frame in enumerate(frames) for source in frame.sources]
    moving = any(tdoa.doppler_error for *_, source in sources for tdoa in source.tdoas)
    groups = [
        source.tdoas if carrier_known else [tdoa._replace(frequency=0.0) for tdoa in source.tdoas]
        for *_, source in sources
    ]
    shortenings = [source.shortening for *_, source in sources]
    array, located = site.medium.array, locate(groups, site.medium, site.kind, real, shortenings)
    if located.kind == "direction":
        flat = array.dimensions == 2 or len(array.span(np.arange(len(site.names)))[0]) == 1
        names = ["azimuth"] if flat else ["azimuth", "elevation"]
    else:
        names = motion_names(array.dimensions)[: array.dimensions * (2 if moving and carrier_known else 1)]
        if moving and not carrier_known:
            log.warning(
                "The recordings do not state their centre frequency; give --carrier to get velocities."
            )
    fitted = [(*each, fix) for each, fix in zip(sources, located.fixes, strict=True) if fix]
    rows = [
        (index, time, fix, float(np.mean([t.height for t in source.tdoas])))
        for index, time, source, fix in fitted
    ]
    table = _table(rows, names, site)
    if "elevation" in table:
        _blank_elevations(table, np.array([source.shortening for _, _, source, _ in fitted]))
    gaps = site.medium.speed * np.array([source.rival_gap for _, _, source, _ in fitted])
    covered = RIVAL_ERRORS * np.hypot(table["x_error"], table["y_error"]) if "x" in table else 0
    if (rivalled := gaps > covered).any():
        table["ambiguous"] |= rivalled
        log.warning(
            f"For {rivalled.sum():,} source(s) the echoes are as strong as the direct sound, and favour "
            "another place nearly as much; they are marked ambiguous. Add receivers, away from the walls."
        )
    table["misfit"] = np.array([fix.misfit for _, _, fix, _ in rows], float)
    if groups or any(frame.tdoas for frame in frames):
        _report_fits(located, site)
    return table


def _blank_elevations(table: pd.DataFrame, shortenings: np.ndarray) -> None:
    """Leave empty the elevations that echoes make too uncertain, and warn of them."""
    vague = (shortenings > STRONG_ECHOES) & (table["elevation_error"] > VAGUE_ELEVATION)
    if vague.any():
        table.loc[vague, [name for name in table if "elevation" in name]] = np.nan
        log.warning(
            f"For {vague.sum():,} source(s) the echoes are too strong for this array to tell an elevation, "
            "which is left empty. Move nearer, spread the receivers, or raise one out of their plane."
        )


def _report_fits(located: LocatedSources, site: Site) -> None:
    """Say what did not fit, what the misfit shows, and what could not be checked."""
    medium, fixes = site.medium, [fix for fix in located.fixes if fix]
    if located.speed:
        log.warning(
            f"The delays fit a speed of {located.speed:.4g} better than {medium.speed:.4g}; check --speed."
        )
    advice = "check the receivers' order and positions, and --speed"
    if medium.array.dimensions == 2 and located.kind == "position":
        advice += "; if sources are above or below the receivers, give these a z"
    if not fixes:
        log.warning(f"No source fits the detections; {advice}.")
        return
    if lost := len(located.fixes) - len(fixes):
        log.warning(f"{lost:,} source(s) fit no {located.kind}, or too few receivers heard them; {advice}.")
    for receiver, times in sorted(Counter(k for fix in fixes for k in fix.outliers).items()):
        if times > len(fixes) / 2:
            log.warning(
                f"{site.names[receiver]} disagrees with the other receivers for {times:,} of {len(fixes):,} "
                "source(s), and is left out there; check its position and its clock."
            )
    shown = [fix.misfit for fix in fixes if np.isfinite(fix.misfit)]
    if shown and (usual := float(np.median(shown))):
        words = (
            f"The receivers miss the fits by {usual:.2g} ({usual / medium.speed:.2g} s), from their "
            "positions, their clocks or echoes; the errors include that"
        )
        if located.kind == "position" and usual > NOTABLE_MISFIT * medium.array.aperture:
            log.warning(f"{words}. To lessen it, {advice}.")
        else:
            log.info(f"{words}.")
    elif not shown and not np.any(medium.receiver_errors):
        (log.warning if located.kind == "position" else log.info)(
            "No receiver is spare to check the fits, so the errors cover noise only: not echoes, nor a wrong "
            "position, clock or speed. Add a receiver, or give the columns position_error and clock_error."
        )


def _check_shape(array: ReceiverArray, kind: str, label: str) -> None:
    along, across = array.span(np.arange(len(array.positions)))
    if np.abs(along[:, :2]).max() < 1e-3:
        raise PathlineError(
            f"{label}: a vertical line tells no azimuth; leave out --receivers to get delays."
        )
    if kind == "position" and (len(array.positions) <= array.dimensions or len(across) > 1):
        raise PathlineError(
            f"{label}: a position needs 3 receivers in the plane, or 4 in space that are not in line; "
            "add some, or ask for a direction."
        )


def _antennas(table: pd.DataFrame, array: ReceiverArray, label: str) -> Antennas:
    if (
        not set(BEAM) <= set(table)
        or np.count_nonzero(table["scan_rate"]) != 1
        or table["beamwidth"].min() <= 0
    ):
        raise PathlineError(
            f"{label}: give every antenna an azimuth and a beamwidth above 0, and just one a scan_rate."
        )
    if array.dimensions == 3:
        raise PathlineError(f"{label}: a scanning antenna locates in the plane; leave out the heights.")
    return Antennas(array.positions, *(table[name].to_numpy() for name in BEAM))


def _swept(frames: list[Window], site: Site, antennas: Antennas) -> pd.DataFrame:
    """Return a scanning antenna's sources; a frame is one turn."""
    times = np.array([frame.time for frame in frames for _ in frame.tdoas])
    found = crossings(times, [tdoa for frame in frames for tdoa in frame.tdoas], antennas, site.medium.speed)
    turn = 360 / abs(antennas.rates[antennas.scanner])
    rows = [(int(c.time // turn), c.time, c.fix, c.tdoa.height) for c in found]
    return _table(rows, ["x", "y"], site).assign(doppler=np.array([c.tdoa.doppler for c in found], float))


def _table(rows: list[tuple[int, float, Fix, float]], names: list[str], site: Site) -> pd.DataFrame:
    means = np.full((len(rows), len(names)), np.nan)
    covariances = np.full((len(rows), len(names), len(names)), np.nan)
    fixes = [fix for _, _, fix, _ in rows]
    for row, fix in enumerate(fixes):
        known = slice(min(len(names), len(fix.belief.mean)))
        means[row, known], covariances[row, known, known] = (
            fix.belief.mean[known],
            fix.belief.covariance[known, known],
        )
    table = pd.DataFrame(
        {
            "frame": np.array([row[0] for row in rows], np.int64),
            "time": np.array([row[1] for row in rows], float),
        }
        | estimate_columns(names, means, covariances)
    )
    array = site.medium.array
    if names[0] == "azimuth":
        table.insert(0, "sensor", site.name)
        centre = array.geodetic(array.centre) if isinstance(array, GeodeticArray) else array.centre
        log.info(f"{len(table):,} direction(s), from ({', '.join(f'{value:.8g}' for value in centre)}).")
    else:
        if isinstance(array, GeodeticArray):
            places = np.reshape(
                [array.geodetic(m[: array.dimensions]) for m in means], (-1, array.dimensions)
            )
            table[["latitude", "longitude", "altitude"][: array.dimensions]] = places
        log.info(f"{len(table):,} position(s).")
    table["height"] = np.array([row[3] for row in rows], float)
    table["receivers"] = np.array([fix.receivers for fix in fixes], np.int64)
    table["ambiguous"] = np.array([fix.ambiguous for fix in fixes], bool)
    if table["ambiguous"].any():
        log.info(
            f"{table['ambiguous'].sum():,} could as well be a mirror image or a second crossing. Given is "
            "the one above the receivers, or left of their line from first to last, or nearer."
        )
    return table
