"""Linking a whole input piece by piece, from memory, on threads or on a cluster."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

from pathline.execution.blocks import run_blocks
from pathline.execution.spool import Spool
from pathline.feedback import progress
from pathline.linking import (
    Coverage,
    Events,
    Limits,
    Linked,
    Model,
    Piece,
    Source,
    about_how_many_pieces,
    link_piece,
    pieces_of,
)
from pathline.threads import thread_map


class Links:
    """The verdicts on all the cores, spooled, and how well they cover the input."""

    def __init__(self, spots: Source) -> None:
        self._spool, self._bounds, self._reach = Spool(), [0], list[int]()
        self.coverage, self.events = Coverage(len(spots)), list[Events]()

    def add(self, linked: Linked) -> None:
        """Take in the next core."""
        self._spool.append({"before": linked.before, "confidence": linked.confidence, "real": linked.real})
        self._bounds.append(len(self._spool))
        self._reach.append(int(linked.reach))
        self.coverage.add_links(linked)
        self.events.append(linked.events)

    def __iter__(self) -> Iterator[Linked]:
        for (start, stop), reach in zip(pairwise(self._bounds), self._reach, strict=True):
            columns = self._spool.read(start, stop)
            yield Linked(columns["before"], columns["confidence"], columns["real"], reach)


def link_whole(spots: Source, model: Model | None, limits: Limits) -> Links:
    """Link spots that are in time order."""
    links = Links(spots)

    def noted() -> Iterator[Piece]:
        for piece in pieces_of(spots, model, limits):
            links.coverage.add_places(piece)
            yield piece

    work = partial(link_piece, model=model, limits=limits)
    about = about_how_many_pieces(spots, model, limits)
    for linked in progress(run_blocks("link", work, noted(), Linked, thread_map), "Linking", about):
        links.add(linked)
    return links
