"""Links a whole table, held or spooled, under the user's model or under one that is learned from it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from pathline.errors import PathlineError
from pathline.execution.linking.fragments import LinkedFragments, LinkedRows, Linker, Summer
from pathline.execution.linking.head_start import HeadStart
from pathline.execution.linking.pieces import Links, link_whole
from pathline.execution.linking.spooled import SpooledSpots, SpooledTable
from pathline.linking import (
    NO_EVENTS,
    LearnedModel,
    Limits,
    Model,
    Schema,
    Source,
    learn_and_link,
    window_rows,
)
from pathline.pipeline.linking.model import LinkOptions, MotionModel, terms_for
from pathline.pipeline.linking.outcome import Outcome, outcome_of
from pathline.tables import concatenated
from pathline.threads import single_threaded

Linking = TypeVar("Linking", Links, LinkedFragments)


@dataclass(frozen=True)
class LinkedSpool:
    """The links of a `SpooledTable`."""

    outcome: Outcome
    fragments: LinkedFragments

    def chunks(self) -> Iterator[LinkedRows]:
        """Yield all the rows in order, in one run at least. It may be called again."""
        return (core.read() for core in self.fragments.cores())


def link_source(
    spots: Source, schema: Schema, given: MotionModel | None, limits: Limits
) -> tuple[Outcome, Links]:
    """Link spots that are held in memory."""
    link_all = partial(link_whole, spots, limits=limits)
    return _under_model(spots, schema, given, limits, link_all)


def link_spooled(table: SpooledTable, options: LinkOptions, summer: Summer | None = None) -> LinkedSpool:
    """Link spooled rows that are in time order."""
    given, schema, limits = terms_for(table.digest, options.model, options.max_step, options.max_gap)
    linker = Linker(len(table), schema, limits, summer)

    def link_all(model: Model | None) -> LinkedFragments:
        return LinkedFragments(table.kept, table.first, linker._replace(model=model))

    learned = table.head_start and table.head_start.learned_for(schema, limits, len(table))
    outcome, links = _under_model(SpooledSpots(table, schema), schema, given, limits, link_all, learned)
    return LinkedSpool(outcome, links)


def learn_ahead(options: LinkOptions, windows: list[SpooledTable], share: float) -> HeadStart | None:
    """Begin to learn for a table that is yet to come, from two windows that are that share of it."""
    if options.model is not None or not all(map(len, windows)):
        return None
    digest = concatenated(window.digest for window in windows)
    try:
        _, schema, limits = terms_for(digest, None, options.max_step, options.max_gap)
    except PathlineError:  # the options may suit the whole table yet
        return None
    spans = [window.span(0, window_rows(window.first)) for window in windows]
    return HeadStart.on(spans, schema, limits, round(sum(map(len, windows)) / share))


@single_threaded()
def _under_model(
    spots: Source,
    schema: Schema,
    given: MotionModel | None,
    limits: Limits,
    link_all: Callable[[Model | None], Linking],
    learned: LearnedModel | None = None,
) -> tuple[Outcome, Linking]:
    used = given
    if given:
        links = link_all(given._model)
    else:
        model, links = learn_and_link(spots, limits, link_all, learned)
        used = MotionModel(schema, model) if model else None
    return outcome_of(used, links.coverage, NO_EVENTS.joined(*links.events)), links
