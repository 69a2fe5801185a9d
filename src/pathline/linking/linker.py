"""Linking one piece under a model."""

from typing import NamedTuple

import numpy as np

from pathline.linking.association.constraints import Constraints, orders_for
from pathline.linking.association.decision import decided
from pathline.linking.association.problem import Block, Weighing
from pathline.linking.association.propagation import propagate, sharpened
from pathline.linking.association.time_windows import Linked, Piece
from pathline.linking.model import Limits, Model
from pathline.linking.motion.global_shift import FEWEST_VOTERS
from pathline.linking.motion.local_flow import local_flow

SWEEPS = 20
# A frame that keeps less than this share of the usual number of sure links may follow a bump.
COLLAPSE = 0.6
# Guided linking is repeated, up to so many times, while it makes this share of the spots newly sure.
GUIDED_PASSES, SPREADING = 6, 0.08


class Candidates(NamedTuple):
    """Links with their probabilities, and each spot's probability of being a particle."""

    source: np.ndarray
    target: np.ndarray
    chance: np.ndarray
    made: np.ndarray  # the places of the links that are chosen
    real: np.ndarray


def weigh_piece(
    piece: Piece, model: Model, limits: Limits, constraints: Constraints | None = None
) -> Candidates:
    """Every likely link in the piece, by the piece's own spot numbers."""
    block = Block(piece.spots, model.motion.step_spread(), limits, model.shaken)
    orders = orders_for(constraints, piece.offset, block.order)
    weighing = block.weigh(model, model.motion, block.no_flow, orders)
    if not model.shaken and block.register(_collapsed(weighing), model.motion.drift):
        weighing = block.weigh(model, model.motion, block.no_flow, orders)
    for _ in range(GUIDED_PASSES if model.guidance else 0):
        assert model.guidance
        sure = weighing.sure()
        flow = local_flow(block, sure, model.motion, model.guidance.neighbours)
        weighing = block.weigh(model, model.guidance.motion, flow, orders)
        if np.mean(weighing.sure() >= 0) - np.mean(sure >= 0) < SPREADING:
            break
    propagate(weighing.graph, weighing.scene.clutter, weighing.beliefs, True, SWEEPS)
    source, target, chance = weighing.links()
    real = np.empty(len(piece.spots))
    real[block.order] = weighing.real()
    chance = sharpened(source, target, chance) * weighing.graph.covered[target]
    return Candidates(block.order[source], block.order[target], chance, decided(weighing, chance), real)


def _collapsed(weighing: Weighing) -> np.ndarray:
    """The frames into which far fewer spots are surely linked than usual."""
    counts = np.diff(weighing.scene.tree.first)
    if len(counts) < 3:
        return counts[:0]
    frame, before = weighing.scene.frame, weighing.sure()
    linked = np.bincount(frame[(before >= 0) & (frame - frame[before] == 1)], minlength=len(counts))
    possible = np.minimum(counts[1:], counts[:-1])
    share = linked[1:] / possible
    return 1 + np.flatnonzero((share < COLLAPSE * np.median(share)) & (possible >= FEWEST_VOTERS))


def link_piece(piece: Piece, model: Model, limits: Limits, constraints: Constraints | None = None) -> Linked:
    """The links that end in the piece's core."""
    source, target, chance, made, real = weigh_piece(piece, model, limits, constraints)
    before, confidence = np.full(len(real), -1), np.full(len(real), np.nan)
    before[target[made]], confidence[target[made]] = piece.offset + source[made], chance[made]
    if constraints is not None:  # a join holds even where no model would look for it
        joined = constraints.joined - piece.offset
        within = (joined >= 0) & (joined < len(real))
        earlier, later = joined[within[:, 1]].T
        before[later], confidence[later], real[joined[within]] = piece.offset + earlier, 1.0, 1.0
    reach = piece.offset if constraints is None else 0
    return Linked(before[piece.core], confidence[piece.core], real[piece.core], reach)
