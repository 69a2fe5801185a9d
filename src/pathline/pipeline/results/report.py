"""Measures what the report page shows."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis import quality
from pathline.analysis.diffusion import displacement
from pathline.analysis.diffusion.coefficient import ensemble_diffusion, line_of
from pathline.analysis.diffusion.covariances import Ensemble, longest_usual
from pathline.analysis.diffusion.walks import step_among
from pathline.analysis.drift import drift_from
from pathline.analysis.rows import moving_axes, varying_axes
from pathline.analysis.sums import CONFIDENCE_EDGES, SUBPIXEL_EDGES, FirstSums, Scales, SecondSums
from pathline.analysis.units import PixelSize, Units, recorded_units, units_of
from pathline.analysis.velocity import is_noise, square_bins
from pathline.errors import PathlineError
from pathline.execution.tracks.by_track import GroupedTracks
from pathline.pipeline.linking.learn import learn
from pathline.tables import run_record

BINS = 40
SHOWN_PERCENT = 99.5  # of the speeds; a few wild links would squeeze the rest into one bin or colour
ENOUGH_FOR_DRIFT = 10  # particles in a frame; the mean of fewer is their own motion
MOST_ROWS_LEARNED = 20_000  # from which the motion is learned afresh
LEAST_FRAMES_LEARNED = 10  # that are used for it, however many rows they hold


class Histogram(NamedTuple):
    """The counts between successive edges."""

    counts: np.ndarray
    edges: np.ndarray


class LinkFindings(NamedTuple):
    """The figures that the page shows if any spots are linked."""

    number: int
    speeds: Histogram
    median_speed: float
    fastest: float
    drawn: np.ndarray  # the ends of the links of some or all tracks: (links, 2, axes)
    drawn_speeds: np.ndarray
    confidence: Histogram | None
    wrong: float  # links that are expected to be
    subpixel: list[Histogram] | None  # of x and y
    msd: dict[str, pd.Series]  # as measured, and perhaps with the drift removed
    diffusion: pd.Series  # from the last of those curves
    field: pd.DataFrame
    statistics: pd.DataFrame  # of velocities and accelerations
    smoothed: bool  # whether those are the linker's estimates, and not differences of positions
    noisy: bool  # whether the differences show little but noise


class Findings(NamedTuple):
    """All the figures on the page. Lengths and times are in `units`."""

    table: GroupedTracks
    units: Units
    lengths: pd.Series  # how many tracks have each number of points
    links: LinkFindings | None
    settings: Mapping[str, Any]
    settings_are_recorded: bool
    recorded_warnings: list[str]  # from the run that made the tracks
    run_is_recorded: bool  # whether the table would hold that run's warnings, had there been any
    warnings: list[str]


def findings(table: GroupedTracks, pixel_size: PixelSize, fps: float | None) -> Findings:
    """Measure the tracks. Units that are not given come from the table's x_um and time_s, if it has them."""
    own_size, own_fps = recorded_units(table.digest)
    units = units_of(
        table.digest, own_size if pixel_size is None else pixel_size, own_fps if fps is None else fps
    )
    sums, record = FirstSums(table, units), run_record(table.digest)
    settings = {name: value for name, value in record.items() if name not in ("warnings", "corrections")}
    links = _link_findings(table, units, sums) if len(sums.drawn) else None
    return Findings(
        table=table,
        units=units,
        lengths=sums.lengths.astype(int).sort_index(),
        links=links,
        settings=settings or _learned(table),
        settings_are_recorded=bool(settings),
        recorded_warnings=list(record.get("warnings", ())),
        run_is_recorded="warnings" in record,
        warnings=list(_warnings(table, sums, links)) if links else [quality.NO_LINKS],
    )


def _link_findings(table: GroupedTracks, units: Units, first: FirstSums) -> LinkFindings:
    frames, dimensions = table.spots_per_frame.index.to_numpy(), len(varying_axes(table.digest))
    speeds, statistics = first.speeds(), first.statistics()
    step = step_among(first.signs.spans.index.to_numpy(), frames)
    scales = Scales(
        units=units,
        step=step,
        drift=drift_from(first.shifts, frames) if len(table) >= ENOUGH_FOR_DRIFT * len(frames) else None,
        shifts=first.shifts,
        longest_link=longest_usual(first.signs.spans, step),
        speed_edges=np.linspace(0, 1.1 * np.percentile(speeds, SHOWN_PERCENT) or 1, BINS + 1),
        field_bins=square_bins(table.digest, units),
        corners=first.corners[0],
    )
    second = SecondSums(table, scales)
    ensemble = Ensemble(second.covariances, len(moving_axes(table.digest)))
    in_pixels = quality.is_in_pixels(table.digest)
    return LinkFindings(
        number=int(first.signs.spans.sum()),
        speeds=Histogram(second.speeds, scales.speed_edges),
        median_speed=float(np.median(speeds)),
        fastest=first.fastest,
        drawn=first.drawn[..., :dimensions],
        drawn_speeds=first.drawn_speeds,
        confidence=Histogram(first.confidence, CONFIDENCE_EDGES) if table.has_confidence() else None,
        wrong=first.wrong,
        subpixel=[Histogram(counts, SUBPIXEL_EDGES) for counts in first.subpixel] if in_pixels else None,
        msd={name: displacement.ensemble_curve(curves)["msd"] for name, curves in second.curves.items()},
        diffusion=ensemble_diffusion(ensemble, line_of(ensemble, None), step / units.fps),
        field=second.field,
        statistics=statistics,
        smoothed=first.smoothed,
        noisy=is_noise(first.noise),
    )


def _warnings(table: GroupedTracks, sums: FirstSums, links: LinkFindings) -> Iterator[str]:
    counts = table.spots_per_frame
    yield from quality.about_links(sums.signs, len(counts))
    if links.confidence is None:
        yield from quality.about_spacing(sums.sampled["step"].median(), table.in_frames([counts.idxmax()]))
    else:
        yield from quality.about_confidence(links.wrong / links.number)
    if links.subpixel is not None:
        yield from quality.about_locking(sums.signs)
    yield from quality.about_counts(counts)
    yield from quality.about_drift(links.msd, links.diffusion["exponent"])


def _learned(table: GroupedTracks) -> Mapping[str, Any]:
    """Learn the motion from the first frames of a table that does not say how it was made."""
    frames = table.spots_per_frame.index
    early = frames[: max(len(frames) * MOST_ROWS_LEARNED // max(len(table), 1), LEAST_FRAMES_LEARNED)]
    try:
        return learn(table.in_frames(early)).summary()
    except PathlineError:  # there is no motion to learn
        return {}
