"""One movie's run: detect, link, look again along the tracks, drop the clutter, and say what was found."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from pathline.compiled import compiling_beside
from pathline.detection import Chosen, doubts
from pathline.detection.tally import Tally, still_rows, summed
from pathline.execution.linking.smoothing import with_kinematics
from pathline.execution.linking.spooled import SpooledTable
from pathline.execution.movies.detecting import work_and_blocks
from pathline.execution.movies.kept_objects import kept_objects
from pathline.execution.movies.parts import as_tables, begin_on_first, head_of, parts_of, write_parts
from pathline.execution.movies.second_pass import FirstTracks, Followed, second_pass
from pathline.feedback import counted, log
from pathline.formats.images import Movie
from pathline.formats.tables.text.assembly import Assembly
from pathline.linking import Census
from pathline.pipeline.lineage.trace import SUSPICION_ROWS, lineage_summary, suggestions, with_filled_lineage
from pathline.pipeline.linking import LinkedSpool, LinkOptions, Outcome, learn_ahead, link_spooled
from pathline.pipeline.tracking import detect
from pathline.pipeline.tracking.options import TrackOptions
from pathline.pipeline.tracking.scale import MovieScale
from pathline.threads import thread_count

LINK_SOMETHING = (
    "import pathline; "
    "pathline.link({'frame': [0, 0, 1, 1, 2, 2], 'x': [0, 9, 1, 8, 2, 7], 'y': [0, 9, 0, 9, 1, 9]})"
)


class Run(NamedTuple):
    """A movie's objects, linked. They are all kept: one is known to be clutter only once its track is."""

    movie: Movie
    detector: Chosen
    objects: SpooledTable
    linked: LinkedSpool
    tally: Tally
    followed: Followed

    def in_doubt(self) -> bool:
        """Whether the objects may be the wrong ones."""
        return bool(self.detector.doubts or self.late_doubts())

    def late_doubts(self) -> list[str]:
        """Those that only the tracks can raise."""
        rows, sure, frames = self.tally.rows.sums, self.tally.sure.sums, len(self.movie)
        kept = self.tally.kept_rows()[0]
        return (
            doubts.of_lifetimes(rows, sure, frames)
            or doubts.of_breaks(*self.tally.breaks())
            or doubts.of_all_dropped(int(sure.sum(dtype=float)), kept)
            or doubts.of_nothing(kept)
        )


def movie_tracks(
    movie: Movie, job: TrackOptions, scale: MovieScale, file: Assembly | None = None
) -> Iterator[pd.DataFrame]:
    """Yield the tracks, some rows at a time, and then log the summary. See `track_chunks` for the `file`."""
    run, branches, census = _run(movie, job), any(job.branching), Census()
    outcome = run.linked.outcome.traced() if branches else run.linked.outcome
    parts, settings = partial(parts_of, run.linked.fragments, run.tally), _settings(run, outcome)
    wants_advice = not (branches or run.in_doubt()) and log.isEnabledFor(logging.INFO)  # it takes time
    advice = begin_on_first(suggestions, parts(), SUSPICION_ROWS) if wants_advice else list[str]
    if file is not None:
        last = scale.added_to(head_of(run.objects, settings))
        census = write_parts(parts(), last, scale.added_to, file)
        yield last
    else:
        tables = job.tracer().traced(as_tables(parts(), settings), movie.shape)
        if branches:
            tables = (tracks.assign(still=still_rows(tracks)) for tracks in tables)
        for last in with_kinematics(census.counting(tables), outcome.smoothing(job.smooth, job.fill_gaps)):
            yield scale.added_to(with_filled_lineage(last))
    _announce(run, outcome, census)
    for line in lineage_summary(last, job.branching, job.linking.corrections, suggest=False) + advice():
        log.info(line)
    for warning in [*run.late_doubts(), *run.followed.warnings]:
        log.warning(warning)
    scale.announce()


def tallied(objects: SpooledTable, options: LinkOptions) -> tuple[LinkedSpool, Tally]:
    """Link the objects, and take the sums along their tracks."""
    linked, tally = link_spooled(objects, options, summed), Tally()
    for particle, sums in linked.fragments.sums():
        tally.add(particle, sums)
    return linked, tally


def _run(movie: Movie, job: TrackOptions) -> Run:
    with compiling_beside(LINK_SOMETHING if thread_count() > 1 else ""):
        detector = detect.detector_for(movie, job.detection)
    work, blocks = work_and_blocks(movie, detector, job.detection.skip_bad_frames, faint=True)
    learner = partial(learn_ahead, job.linking)
    objects = kept_objects("detect", "Detecting", work, blocks, learner)
    # Corrections may name spots that only a second pass finds, so they wait for the last linking.
    linked, tally = tallied(objects, replace(job.linking, corrections=None))
    first = FirstTracks(movie, objects, linked.fragments, tally, learn_ahead=learner)
    followed = second_pass(first, detector, job.denoise)
    if followed.objects is not None:
        objects = followed.objects
    if followed.objects is not None or job.linking.corrections is not None:
        linked, tally = tallied(objects, job.linking)
    return Run(movie, detector, objects, linked, tally, followed)


def _settings(run: Run, outcome: Outcome) -> dict[str, Any]:
    looked_again = run.followed.objects is not None
    settings = run.detector.settings() | {"second pass": looked_again} | outcome.settings()
    warnings = [*run.detector.doubts, *run.late_doubts(), *run.followed.warnings, *outcome.warnings]
    return settings | {"warnings": warnings}


def _announce(run: Run, outcome: Outcome, census: Census) -> None:
    rows, sure = run.tally.kept_rows()
    log.info(run.detector.described())
    if rows:
        if run.followed.note:
            log.info(run.followed.note)
        outcome.announce()
    dropped = counted(len(run.objects) - rows, "other peak was", "other peaks were")
    log.info(
        f"{detect.counted_objects(rows, run.detector, run.movie)}, with {counted(rows - sure, 'faint one')} "
        f"that tracks confirm; {dropped} dropped as clutter."
    )
    log.info(
        f"{census}" + " That is if the objects are right, which is in doubt." * (run.in_doubt() and rows > 0)
    )
