"""Runs one movie: detect, link, and look again along the tracks."""

from functools import partial
from typing import NamedTuple

from pathline.compiled.crew import expect
from pathline.detection import Chosen, doubts
from pathline.detection.protocol import gives_evidence
from pathline.detection.tally import Tally, summed
from pathline.execution.linking.spooled import SpooledTable
from pathline.execution.movies.detecting import work_and_blocks
from pathline.execution.movies.kept_objects import kept_objects
from pathline.execution.movies.outlines import KeptOutlines
from pathline.execution.movies.second_pass import FirstTracks, Followed, second_pass
from pathline.formats.images import Movie
from pathline.pipeline.linking import LinkedSpool, LinkOptions, learn_ahead, link_spooled
from pathline.pipeline.tracking import detect
from pathline.pipeline.tracking.options import TrackOptions
from pathline.pipeline.tracking.search import Learned


class Run(NamedTuple):
    """A movie's objects, linked. They are all kept: one is known to be clutter only once its track is."""

    movie: Movie
    detector: Chosen
    objects: SpooledTable
    linked: LinkedSpool
    tally: Tally
    followed: Followed
    outlines: KeptOutlines
    is_given: bool  # whether the user's own code found the objects

    @property
    def is_segmented(self) -> bool:
        """Say whether the objects came as label images, whose overlaps then guide the links."""
        return _is_segmenter(self.detector)

    def in_doubt(self) -> bool:
        """Say whether the objects may be the wrong ones."""
        return bool(self.detector.doubts or self.late_doubts())

    def late_doubts(self) -> list[str]:
        """List the doubts that only the tracks can raise."""
        rows, sure, frames = self.tally.rows.sums, self.tally.sure.sums, len(self.movie)
        kept = self.tally.kept_rows()[0]
        if self.is_given:
            return [] if kept else [f"{self.movie.name} gave no objects. Check the detector, or the labels."]
        return (
            doubts.of_lifetimes(rows, sure, frames)
            or doubts.of_breaks(*self.tally.breaks())
            or doubts.of_all_dropped(int(sure.sum(dtype=float)), kept)
            or doubts.of_nothing(kept)
        )


def tallied(objects: SpooledTable, options: LinkOptions) -> tuple[LinkedSpool, Tally]:
    """Link the objects, and take the sums along their tracks."""
    linked, tally = link_spooled(objects, options, summed), Tally()
    for particle, sums in linked.fragments.sums():
        tally.add(particle, sums)
    return linked, tally


def run_movie(movie: Movie, job: TrackOptions) -> Run:
    """Find the movie's objects and link them."""
    expect("link")
    detector = detect.detector_for(movie, job.detection, job.labels, job.label_kind)
    outlined, outlines = job.masks is not None or _is_segmenter(detector), KeptOutlines()
    work, blocks = work_and_blocks(movie, detector, job.detection.skip_bad_frames, True, outlined)
    learner = partial(learn_ahead, job.linking)
    objects = kept_objects(
        "detect",
        "Detecting",
        work,
        blocks,
        learner,
        outlines=outlines if outlined else None,
        evidence=gives_evidence(detector),
    )
    linked, tally = tallied(objects, job.linking)
    first = FirstTracks(movie, objects, linked.fragments, tally, learn_ahead=learner)
    followed = second_pass(first, detector, job.denoise)
    if followed.objects is not None:
        objects = followed.objects
        linked, tally = tallied(objects, job.linking)
    return Run(
        movie,
        detector,
        objects,
        linked,
        tally,
        followed,
        outlines,
        job.labels or not isinstance(job.detection.detector, Learned | None),
    )


def _is_segmenter(detector: Chosen) -> bool:
    return getattr(detector.inner, "is_segmenter", False)
