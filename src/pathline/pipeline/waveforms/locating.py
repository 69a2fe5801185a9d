"""From detections at pairs of receivers to a table of directions or of positions."""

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
    ReceiverArray,
    Tdoa,
    crossings,
    group_sources,
    locate,
)


class Window(NamedTuple):
    """The middle of a window, in seconds from the start of the overlap, and what was heard in it."""

    time: float
    tdoas: list[Tdoa]


class Site(NamedTuple):
    """The receivers, the wave's speed, and what kind of answer is wanted."""

    name: str
    names: list[str]
    array: ReceiverArray
    antennas: Antennas | None
    speed: float
    kind: str

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of channels to correlate."""
        if self.antennas is None:
            return list(combinations(range(len(self.names)), 2))
        return [
            (self.antennas.scanner, beam) for beam in range(len(self.names)) if beam != self.antennas.scanner
        ]

    def crossing(self, pair: tuple[int, int]) -> float:
        """The seconds that a wave takes from one receiver to the other."""
        return float(self.array.ranges(self.array.positions[pair[0]])[pair[1]]) / self.speed


def open_site(
    receivers: TableSource | np.ndarray | None, speed: float | None, kind: str, channels: list[str]
) -> Site | None:
    """The checked receivers of these channels, or None if none are given."""
    if kind not in KINDS:
        raise PathlineError(f"locate is {kind!r}; choose from {', '.join(KINDS)}.")
    if receivers is None:
        if speed is not None or kind != "auto":
            raise PathlineError("Locating a source needs the receivers' positions; give --receivers.")
        return None
    if speed is None or not 0 < speed < np.inf:
        raise PathlineError(
            "Locating a source needs the wave's speed in the receivers' unit of length a second; give "
            "--speed (in metres: 343 in air, 1500 in water, 299792458 for radio)."
        )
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
    return Site(path.stem if path else "array", list(table["receiver"]), array, antennas, speed, kind)


def locate_sources(frames: list[Window], site: Site, carrier_known: bool) -> pd.DataFrame:
    """Sightings or spots, a row for each source in each frame."""
    if site.antennas:
        return _swept(frames, site, site.antennas)
    moving = any(tdoa.doppler_error for frame in frames for tdoa in frame.tdoas)
    groups = [
        (index, frame.time, group if carrier_known else [tdoa._replace(frequency=0.0) for tdoa in group])
        for index, frame in enumerate(frames)
        for group in group_sources(frame.tdoas, len(site.names))
    ]
    array = site.array
    kind, fixes = locate([group for *_, group in groups], array, site.speed, site.kind)
    if kind == "direction":
        flat = array.dimensions == 2 or len(array.span(np.arange(len(site.names)))[0]) == 1
        names = ["azimuth"] if flat else ["azimuth", "elevation"]
    else:
        names = motion_names(array.dimensions)[: array.dimensions * (2 if moving and carrier_known else 1)]
        if moving and not carrier_known:
            log.warning(
                "The recordings do not state their centre frequency; give --carrier to get velocities."
            )
    rows = [
        (index, time, fix, float(np.mean([tdoa.height for tdoa in group])))
        for (index, time, group), fix in zip(groups, fixes, strict=True)
        if fix
    ]
    table = _table(rows, names, site)
    if not rows and any(frame.tdoas for frame in frames):
        log.warning("No source fits the detections; check the receivers' order and positions, and --speed.")
    return table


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
    """A scanning antenna's sources; a frame is one turn."""
    times = np.array([frame.time for frame in frames for _ in frame.tdoas])
    found = crossings(times, [tdoa for frame in frames for tdoa in frame.tdoas], antennas, site.speed)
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
    array = site.array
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
