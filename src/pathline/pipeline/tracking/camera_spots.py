"""One camera of a rig: where its spots are faint, they are sought along their tracks in its own picture."""

from collections.abc import Iterator, Sequence
from functools import partial

from pathline.detection import Chosen
from pathline.detection.along_tracks import barely_seen
from pathline.execution.movies.detecting import objects_in, work_and_blocks
from pathline.execution.movies.kept_objects import kept_objects
from pathline.execution.movies.second_pass import FirstTracks, Followed, second_pass, successive
from pathline.feedback import log
from pathline.formats.images import Movie
from pathline.pipeline.linking import LinkOptions, learn_ahead
from pathline.pipeline.tracking.run import tallied
from pathline.tables import Columns

CHUNK_ROWS = 100_000


def camera_spots(
    movie: Movie, detector: Chosen, skip_bad_frames: bool
) -> tuple[Iterator[Columns], Sequence[str]]:
    """Return the spots in the order of their frames, and any warning that faint ones could not be sought.

    No sure spot is dropped for want of a track in the picture, since the cameras together may link it.
    """
    followed = Followed()
    if barely_seen(detector, successive(movie)):
        work, blocks = work_and_blocks(movie, detector, skip_bad_frames, faint=True)
        first = kept_objects("detect", "Detecting", work, blocks, partial(learn_ahead, LinkOptions()))
        linked, tally = tallied(first, LinkOptions())
        followed = second_pass(FirstTracks(movie, first, linked.fragments, tally, lone=True), detector)
    if followed.note:
        log.info(f"{movie.name}: {followed.note}")
    if (objects := followed.objects) is None:
        plain = objects_in(movie, detector, skip_bad_frames)
        return (found.columns for found in plain), followed.warnings
    starts = range(0, len(objects), CHUNK_ROWS)
    return (objects.span(start, min(start + CHUNK_ROWS, len(objects))).read() for start in starts), ()
