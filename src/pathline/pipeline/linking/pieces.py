"""Linking a whole input piece by piece, from memory or from a spool, on threads or on a cluster."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from pathline.execution.blocks import run_blocks
from pathline.execution.spool import Spool
from pathline.feedback import progress
from pathline.linking.association.constraints import Constraints
from pathline.linking.association.time_windows import PIECE_SPOTS, Linked, Piece, core_size, margins, pieces
from pathline.linking.learning.coverage import Audit
from pathline.linking.learning.estimation import learn_model
from pathline.linking.learning.rates import clutter_odds, first_rates, resized
from pathline.linking.learning.sampling import samples_of
from pathline.linking.linker import link_piece
from pathline.linking.model import Limits, Model
from pathline.linking.spots import Source
from pathline.pipeline.linking.model import MotionModel
from pathline.pipeline.linking.spots import Layout
from pathline.threads import single_threaded, thread_map

# Times that the model may be learned again, with a sample from where it did worst.
MOST_MENDS = 3


class Links:
    """The verdicts on all the cores, spooled, and the audit of them."""

    def __init__(self, spots: Source) -> None:
        self._spool, self._bounds, self._reach = Spool(), [0], list[int]()
        self.audit = Audit(len(spots))

    def add(self, linked: Linked) -> None:
        """Take in the next core."""
        self._spool.append({"before": linked.before, "confidence": linked.confidence, "real": linked.real})
        self._bounds.append(len(self._spool))
        self._reach.append(int(linked.reach))
        self.audit.add_links(linked)

    def __iter__(self) -> Iterator[Linked]:
        for (start, stop), reach in zip(pairwise(self._bounds), self._reach, strict=True):
            yield Linked(**self._spool.read(start, stop), reach=reach)


def pieces_of(spots: Source, model: Model | None, limits: Limits) -> Iterator[Piece]:
    """The input's pieces, of about equal size."""
    least, full = _margins(model, limits)
    edges = np.unique(
        spots.first[np.searchsorted(spots.first, [*range(0, len(spots), PIECE_SPOTS), len(spots)])]
    )
    if not len(spots):
        return iter(())
    return pieces((spots[a:b] for a, b in pairwise(edges)), core_size(spots, least), least, full)


def _margins(model: Model | None, limits: Limits) -> tuple[int, int]:
    return margins(resized((model.rates if model else first_rates(0)).gaps, limits.max_gap))


def link_whole(spots: Source, model: Model | None, limits: Limits, constraints: Constraints | None) -> Links:
    """Link spots that are in time order."""
    links = Links(spots)

    def noted() -> Iterator[Piece]:
        for piece in pieces_of(spots, model, limits):
            links.audit.add_places(piece)
            yield piece

    work = partial(link_or_leave, model=model, limits=limits, constraints=constraints)
    about = len(spots) // max(core_size(spots, _margins(model, limits)[0]), 1)
    for linked in progress(run_blocks("link", work, noted(), Linked, thread_map), "Linking", about):
        links.add(linked)
    return links


def link_or_leave(
    piece: Piece, model: Model | None, limits: Limits, constraints: Constraints | None
) -> Linked:
    """With no model, only the operator's joins are made."""
    if model:
        return link_piece(piece, model, limits, constraints)
    core = piece.spots[piece.core]
    before, first = np.full(len(core), -1), piece.offset + piece.core.start
    if constraints:
        earlier, later = constraints.joined.T
        within = (later >= first) & (later < first + len(core))
        before[later[within] - first] = earlier[within]
    real = np.ones(len(core)) / (1 + clutter_odds(first_rates(None), core.evidence))
    return Linked(before, np.ones(len(core)), real, 0 if constraints else piece.offset)


def learn_and_link(
    spots: Source, limits: Limits, constraints: Constraints | None
) -> tuple[Model | None, Links]:
    """Learn from samples and link. Should the samples have missed a kind of motion, add one and try again."""
    samples = samples_of(spots) if len(spots) else []
    model, usual = learn_model(samples, limits)
    links = link_whole(spots, model, limits, constraints)
    for _ in range(MOST_MENDS if sum(map(len, samples)) < len(spots) else 0):
        if (sample := links.audit.troubled_sample(spots, usual)) is None:
            break
        samples = [sample, *samples]
        other = learn_model(samples, limits)[0]
        relinked = link_whole(spots, other, limits, constraints)
        if relinked.audit.expected_right <= links.audit.expected_right:
            break
        model, links = other, relinked
    return model, links


@single_threaded()
def link_source(
    spots: Source, layout: Layout, given: MotionModel | None, limits: Limits, constraints: Constraints | None
) -> tuple[MotionModel | None, Links]:
    """Link under the user's model, or under one learned from the spots."""
    if given:
        return given, link_whole(spots, given._model, limits, constraints)
    model, links = learn_and_link(spots, limits, constraints)
    return MotionModel(layout, model) if model else None, links
