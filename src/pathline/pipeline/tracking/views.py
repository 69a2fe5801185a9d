"""From several cameras' pictures to tracks in 3-D: the points of each instant, then the linker."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from pathline.execution.linking.smoothing import with_kinematics
from pathline.execution.linking.spooled import SpooledTable
from pathline.feedback import log
from pathline.formats.images import Movie
from pathline.formats.rigs.stored import RigSource, read_rig, write_rig
from pathline.fusion import diagnostics
from pathline.fusion.central import LIKELY
from pathline.linking import Census
from pathline.pipeline.corrections import corrected_chunks
from pathline.pipeline.linking import LinkOptions, link_spooled
from pathline.pipeline.tracking.cameras import Points, Views, views_of
from pathline.pipeline.tracking.dense_points import dense_points
from pathline.pipeline.tracking.guided_points import guided_points
from pathline.pipeline.tracking.matched_points import matched_points
from pathline.pipeline.tracking.search import DetectionOptions
from pathline.pipeline.tracking.seeding import seeding_in
from pathline.tables import Totals

SURE = 0.9  # a point this probable needs no track, as a particle may be in view only briefly
CERTAINTY = 1e-4  # no single frame makes a point surer than this


def rig_tracks(
    movies: Sequence[Movie],
    rig: RigSource,
    search: DetectionOptions,
    linking: LinkOptions,
    *,
    refine_rig: str | Path | None = None,
    dense: bool | None = None,
    smooth: bool = False,
    fill_gaps: bool = False,
) -> Iterator[pd.DataFrame]:
    """Tracks in 3-D, some rows at a time. Movies are in the rig's order; a prism's views share one.

    `dense` says whether to fit the particles in the pictures; by default the crowding of the spots does.
    """
    views, refine = views_of(movies, read_rig(rig), search), None if refine_rig is None else True
    found = _points(views, refine, dense)
    yield from confirmed_tracks(found.chunks, linking, found.summary, smooth, fill_gaps)
    if refine_rig is not None:
        write_rig(found.rig, refine_rig)


def _points(views: Views, refine: bool | None, dense: bool | None) -> Points:
    """Fit the particles in the pictures, or match their spots, or let the matches guide the fit."""
    seeding = seeding_in(views, dense)
    if seeding and seeding.crowded:
        if isinstance(fitted := dense_points(views, seeding, refine), Points):
            return fitted
        log.warning(
            f"The spots are crowded, but particles fitted to them leave {fitted:.0%} of the light "
            "unexplained. They are matched one by one instead, which loses many. Check that the cameras are "
            "in step, and mask any reflections."
        )
    matched = matched_points(views, refine)
    if not (seeding and dense):
        return matched
    views = views._replace(rig=matched.rig)
    if (
        not seeding.crowded
        and diagnostics.seen_by_all(matched.summary)
        and isinstance(fitted := dense_points(views, seeding, False), Points)
    ):
        return fitted
    return guided_points(matched, seeding)


def confirmed_tracks(
    chunks: Iterable[pd.DataFrame],
    linking: LinkOptions,
    summary: dict[str, Any],
    smooth: bool = False,
    fill_gaps: bool = False,
) -> Iterator[pd.DataFrame]:
    """Link points in time order. A doubtful one stays if a track bears it out, and goes if it stands alone.

    `summary` is read for the tables' `attrs` once the chunks have all come.
    """
    points = SpooledTable(
        chunk.assign(evidence=logit(chunk["probability"].clip(CERTAINTY, 1 - CERTAINTY))) for chunk in chunks
    )
    linked, vouched, doubtful = link_spooled(points, linking), Totals(), 0
    for rows, particle, _, real in linked.chunks():
        probability = points.column("probability", rows)
        believed = (real if linked.outcome.model else probability) >= LIKELY
        vouched.add(particle, believed | (probability >= SURE))
        doubtful += int((probability < LIKELY).sum())
    kept, settings = vouched.sums > 0, linked.outcome.settings()
    settings = summary | settings | {"warnings": [*summary.get("warnings", []), *settings["warnings"]]}

    def tables() -> Iterator[pd.DataFrame]:
        number, census, confirmed = np.cumsum(kept) - 1, Census(), 0
        for rows, particle, confidence, _ in linked.chunks():
            table = points.rows(rows.start, rows.stop).drop(columns="evidence")
            table = table.assign(particle=number[particle], confidence=confidence)
            tracks = table[kept[particle]].reset_index(drop=True)
            tracks.attrs["pathline"] = settings
            census.add(tracks)
            confirmed += int((tracks["probability"] < LIKELY).sum())
            yield tracks
        log.info(f"The tracks confirm {confirmed:,} of {doubtful:,} doubtful points.")
        linked.outcome.announce()
        log.info(census)

    yield from with_kinematics(
        corrected_chunks(tables(), linking.corrections), linked.outcome.smoothing(smooth, fill_gaps)
    )
