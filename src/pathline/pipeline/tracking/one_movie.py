"""One movie's run: detect, link, look again along the tracks, drop the clutter, and say what was found."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from pathline.compiled import compiling_beside
from pathline.detection import Chosen, doubts
from pathline.feedback import counted, log
from pathline.formats.images import Movie
from pathline.formats.tables.text.assembly import Assembly
from pathline.pipeline.lineage.trace import lineage_summary, with_filled_lineage
from pathline.pipeline.linking import Census, LinkedSpool, Outcome, SpooledTable, with_kinematics
from pathline.pipeline.tracking import detect
from pathline.pipeline.tracking.job import Job
from pathline.pipeline.tracking.kept_objects import kept_objects
from pathline.pipeline.tracking.parts import as_tables, head_of, parts_of, suggested, write_parts
from pathline.pipeline.tracking.second_pass import FirstTracks, Followed, second_pass
from pathline.pipeline.tracking.stated import Stated
from pathline.pipeline.tracking.tally import Tally, still_rows, tallied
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


def movie_tracks(movie: Movie, job: Job) -> Iterator[pd.DataFrame]:
    """The tracks, some rows at a time, and then the summary."""
    run, tracer, census = _run(movie, job), job.tracer(), Census()
    outcome = run.linked.outcome.traced() if any(tracer.branching) else run.linked.outcome
    tables = as_tables(parts_of(run.linked, run.tally), _settings(run, outcome))

    def traced() -> Iterator[pd.DataFrame]:
        for tracks in tracer.traced(tables, movie.shape):
            census.add(tracks)
            yield tracks.assign(still=still_rows(tracks)) if any(tracer.branching) else tracks

    yield from map(with_filled_lineage, with_kinematics(traced(), outcome, job.smooth, job.fill_gaps))
    _announce(run, outcome, census, partial(tracer.announce, suggest=not run.in_doubt()))


def write_movie_tracks(movie: Movie, job: Job, stated: Stated, file: Assembly) -> pd.DataFrame:
    """The same into a file, for a job whose parts are final by themselves. Returns the table without rows."""
    run = _run(movie, job)
    head = stated.added_to(head_of(run.objects, _settings(run, run.linked.outcome)))
    advice = list[str] if run.in_doubt() else suggested(parts_of(run.linked, run.tally))
    census = write_parts(parts_of(run.linked, run.tally), head, stated, file)

    def advise() -> None:
        for line in lineage_summary(head, job.tracer().branching, job.linking.corrections, False) + advice():
            log.info(line)

    _announce(run, run.linked.outcome, census, advise)
    return head


def _run(movie: Movie, job: Job) -> Run:
    with compiling_beside(LINK_SOMETHING if thread_count() > 1 else ""):
        detector = detect.detector_for(movie, job.search)
    work, blocks = detect.work_and_blocks(movie, detector, job.search.skip_bad_frames, faint=True)
    objects = kept_objects("detect", "Detecting", work, blocks, job.linking)
    # Corrections may name spots that only a second pass finds, so they wait for the last linking.
    linked, tally = tallied(objects, job.linking._replace(corrections=None))
    followed = second_pass(
        FirstTracks(movie, objects, linked, tally, linking=job.linking), detector, job.denoise
    )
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


def _announce(run: Run, outcome: Outcome, census: Census, of_lineage: Callable[[], None]) -> None:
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
    of_lineage()
    for warning in [*run.late_doubts(), *run.followed.warnings]:
        log.warning(warning)
