"""Linking a whole input piece by piece, from memory, on threads or on a cluster."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import TypeVar

from pathline.execution.blocks import run_blocks
from pathline.execution.spool import Spool
from pathline.feedback import progress
from pathline.linking import (
    NO_EVENTS,
    Constraints,
    Coverage,
    Events,
    Lesson,
    Limits,
    Linked,
    Model,
    Piece,
    Source,
    about_how_many_pieces,
    learn_and_link,
    link_piece,
    pieces_of,
)
from pathline.pipeline.linking.fragments import LinkedFragments
from pathline.pipeline.linking.model import MotionModel
from pathline.pipeline.linking.outcome import Outcome, outcome_of
from pathline.pipeline.linking.spots import Schema
from pathline.threads import single_threaded, thread_map

Linking = TypeVar("Linking", "Links", LinkedFragments)


class Links:
    """The verdicts on all the cores, spooled, and how well they cover the input."""

    def __init__(self, spots: Source) -> None:
        self._spool, self._bounds, self._reach = Spool(), [0], list[int]()
        self.coverage, self._events = Coverage(len(spots)), list[Events]()

    def add(self, linked: Linked) -> None:
        """Take in the next core."""
        self._spool.append({"before": linked.before, "confidence": linked.confidence, "real": linked.real})
        self._bounds.append(len(self._spool))
        self._reach.append(int(linked.reach))
        self.coverage.add_links(linked)
        self._events.append(linked.events)

    def outcome(self, model: MotionModel | None) -> Outcome:
        """What to tell the user of these links, which that model made."""
        return outcome_of(model, self.coverage, NO_EVENTS.joined(*self._events))

    def __iter__(self) -> Iterator[Linked]:
        for (start, stop), reach in zip(pairwise(self._bounds), self._reach, strict=True):
            columns = self._spool.read(start, stop)
            yield Linked(columns["before"], columns["confidence"], columns["real"], reach)


def link_whole(spots: Source, model: Model | None, limits: Limits, constraints: Constraints | None) -> Links:
    """Link spots that are in time order."""
    links = Links(spots)

    def noted() -> Iterator[Piece]:
        for piece in pieces_of(spots, model, limits):
            links.coverage.add_places(piece)
            yield piece

    work = partial(link_piece, model=model, limits=limits, constraints=constraints)
    about = about_how_many_pieces(spots, model, limits)
    for linked in progress(run_blocks("link", work, noted(), Linked, thread_map), "Linking", about):
        links.add(linked)
    return links


def link_source(
    spots: Source, schema: Schema, given: MotionModel | None, limits: Limits, constraints: Constraints | None
) -> tuple[MotionModel | None, Links]:
    """Link under the user's model, or under one learned from the spots."""
    link_all = partial(link_whole, spots, limits=limits, constraints=constraints)
    return under_model(spots, schema, given, limits, link_all)


@single_threaded()
def under_model(
    spots: Source,
    schema: Schema,
    given: MotionModel | None,
    limits: Limits,
    link_all: Callable[[Model | None], Linking],
    lesson: Lesson | None = None,
) -> tuple[MotionModel | None, Linking]:
    """The user's model or a learned one, and what `link_all` makes of it."""
    if given:
        return given, link_all(given._model)
    model, links = learn_and_link(spots, limits, link_all, lesson)
    return MotionModel(schema, model) if model else None, links
