"""Linking one piece under a model."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pathline.linking.association.chains import WORTH_LINKING
from pathline.linking.association.decision import decided
from pathline.linking.association.frame_events import explained, mark_breaks, mark_surges, prepared
from pathline.linking.association.problem import ROUGH, UNLIKELY
from pathline.linking.association.propagation import propagate, sharpened
from pathline.linking.association.time_windows import PIECE_SPOTS, Linked, Piece, core_size, margins, pieces
from pathline.linking.association.timeline import Events
from pathline.linking.learning.rates import clutter_odds, first_rates, resized
from pathline.linking.model import Limits, Model
from pathline.linking.motion.local_flow import SPREADING, local_flow
from pathline.linking.motion.replacement import WORTH_KEEPING, same_particle
from pathline.linking.spots import Source, Spots
from pathline.threads import thread_map

# Belief propagation ends after this many sweeps. The later ones visit only the spots that still change.
SWEEPS = 20
# Guided linking is repeated up to this many times.
GUIDED_PASSES = 6


class Candidates(NamedTuple):
    """Links with their probabilities, and each spot's probability of being a particle."""

    source: np.ndarray
    target: np.ndarray
    chance: np.ndarray
    made: np.ndarray  # the places of the links that are chosen
    real: np.ndarray
    events: Events


def infer_piece(piece: Piece, model: Model, limits: Limits) -> Candidates:
    """Weigh every likely link in the piece, by the piece's own spot numbers."""
    block = prepared(piece.spots, model.motion.step_spread(), limits, model)
    posterior = explained(block, model, ROUGH if model.guidance else UNLIKELY)
    for _ in range(GUIDED_PASSES if model.guidance else 0):
        assert model.guidance
        sure = posterior.sure()
        del posterior  # to make room for the next
        flow = local_flow(block, sure, model.motion, model.guidance.neighbours)
        posterior = block.infer(model, flow)
        if np.mean(posterior.sure() >= 0) - np.mean(sure >= 0) < SPREADING:
            break
    propagate(posterior.graph, posterior.observed.clutter, posterior.beliefs, True, SWEEPS)
    source, target, chance = posterior.links()
    real = np.empty(len(piece.spots))
    real[block.order] = posterior.real()
    chance = sharpened(source, target, chance) * posterior.graph.covered[target]
    made = decided(posterior, chance)
    chance = chance * model.plausibility
    if model.replacement:
        moves = block.link_moves(model, posterior.observed.covariates.flow, source, target)
        chance *= same_particle(model.replacement, moves)
    if model.replacement or model.plausibility < 1:
        made = made[chance[made] > (WORTH_KEEPING if model.replacement else WORTH_LINKING)]
    mark_breaks(block, source[made], target[made], chance[made])
    mark_surges(block, source[made], target[made])
    events = block.timeline.events(slice(block.frame[piece.core.start], block.frame[piece.core.stop - 1] + 1))
    return Candidates(block.order[source], block.order[target], chance, made, real, events)


def link_piece(piece: Piece, model: Model | None, limits: Limits) -> Linked:
    """Make the links that end in the piece's core."""
    if model is None:
        return _unlinked(piece)
    source, target, chance, made, real, events = infer_piece(piece, model, limits)
    before, confidence = np.full(len(real), -1), np.full(len(real), np.nan)
    before[target[made]], confidence[target[made]] = piece.offset + source[made], chance[made]
    return Linked(before[piece.core], confidence[piece.core], real[piece.core], piece.offset, events)


def pieces_of(spots: Source, model: Model | None, limits: Limits) -> Iterator[Piece]:
    """Cut the input into pieces of about equal size."""
    least, full = _margins(model, limits)
    edges = np.unique(
        spots.first[np.searchsorted(spots.first, [*range(0, len(spots), PIECE_SPOTS), len(spots)])]
    )
    if not len(spots):
        return iter(())
    return pieces((spots[a:b] for a, b in pairwise(edges)), core_size(spots, least), least, full)


def about_how_many_pieces(spots: Source, model: Model | None, limits: Limits) -> int:
    """Estimate the number of pieces, for a progress bar."""
    return len(spots) // max(core_size(spots, _margins(model, limits)[0]), 1)


def _margins(model: Model | None, limits: Limits) -> tuple[int, int]:
    return margins(resized((model.rates if model else first_rates(0)).gaps, limits.max_gap))


def _unlinked(piece: Piece) -> Linked:
    """Leave the core unlinked, for want of a model."""
    core = piece.spots[piece.core]
    real = np.ones(len(core)) / (1 + clutter_odds(first_rates(None), core.evidence))
    return Linked(np.full(len(core), -1), np.ones(len(core)), real, piece.offset)


def candidate_links(spots: Spots, model: Model) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the source, target and probability of every link that is weighed, a piece at a time."""

    def weighed(piece: Piece) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        source, target, chance, *_ = infer_piece(piece, model, Limits())
        own = (target >= piece.core.start) & (target < piece.core.stop)
        return piece.offset + source[own], piece.offset + target[own], chance[own]

    return thread_map(weighed, pieces_of(spots, model, Limits()))
