"""Linking an input that is all at hand."""

from functools import partial

import numpy as np

from pathline.feedback import progress
from pathline.linking.audit import lost_spots, troubled_sample
from pathline.linking.learning import learn_model
from pathline.linking.linker import link_piece
from pathline.linking.model import Limits, Model
from pathline.linking.orders import Constraints
from pathline.linking.pieces import Linked, Piece, core_size, margins, pieces
from pathline.linking.rates import clutter_odds, first_rates, resized
from pathline.linking.samples import samples_of
from pathline.linking.spots import Spots
from pathline.threads import thread_map

# Times that the model may be learned again, with a sample from where it did worst.
MOST_MENDS = 3


def pieces_of(spots: Spots, model: Model, limits: Limits) -> list[Piece]:
    """The input's pieces, of about equal size."""
    least, full = margins(resized(model.rates.gaps, limits.max_gap))
    return list(pieces([spots], core_size(spots, least), least, full))


def link_whole(spots: Spots, model: Model | None, limits: Limits, constraints: Constraints | None) -> Linked:
    """Link spots that are in time order. With no model, only the operator's joins are made."""
    if model is None or not len(spots):
        before = np.full(len(spots), -1)
        if constraints:
            before[constraints.joined[:, 1]] = constraints.joined[:, 0]
        real = np.ones(len(spots)) / (1 + clutter_odds(first_rates(None), spots.evidence))
        return Linked(before, np.ones(len(spots)), real, 0)
    parts = pieces_of(spots, model, limits)
    work = partial(link_piece, model=model, limits=limits, constraints=constraints)
    *columns, _ = zip(*progress(thread_map(work, parts), "Linking", len(parts)), strict=True)
    before, confidence, real = map(np.concatenate, columns)
    return Linked(before, confidence, real, 0)


def learn_and_link(
    spots: Spots, limits: Limits, constraints: Constraints | None
) -> tuple[Model | None, Linked]:
    """Learn from samples and link. Should the samples have missed a kind of motion, add one and try again."""
    samples = samples_of(spots) if len(spots) else []
    model, usual = learn_model(samples, limits)
    linked = link_whole(spots, model, limits, constraints)
    if sum(map(len, samples)) >= len(spots):
        return model, linked
    lost = lost_spots(linked.before, linked.confidence)
    for _ in range(MOST_MENDS):
        if (sample := troubled_sample(spots, lost, usual)) is None:
            break
        samples = [sample, *samples]
        other = learn_model(samples, limits)[0]
        relinked = link_whole(spots, other, limits, constraints)
        if np.nansum(relinked.confidence) <= np.nansum(linked.confidence):
            break
        model, linked, lost = other, relinked, lost_spots(relinked.before, relinked.confidence)
    return model, linked
