"""The local flow: what a first linking of a spot's neighbours says about its own next step."""

import numpy as np

from pathline.linking.association.problem import Block
from pathline.linking.motion.filter import Motion
from pathline.linking.neighbourhood import Neighbourhood

# Guided linking is worth repeating while it makes this share of the spots newly sure.
SPREADING = 0.08


def local_flow(block: Block, before: np.ndarray, motion: Motion, neighbours: int) -> np.ndarray:
    """Average the steps of each spot's nearest linked spots, and their changes, by inverse squared distance.

    The spot itself is left out, so that a wrong link cannot vouch for itself. See `Covariates.flow`.
    """
    flow = np.zeros(block.no_flow.shape)
    frame, position = block.frame, block.spots.position
    target = np.flatnonzero(
        (before >= 0) & (frame - frame[before] == 1) & (block.timeline.duration[frame] > 0)
    )
    if not len(target):
        return flow
    source = before[target]
    time, move = block.moves(source, target)
    step = move / time.clip(1e-3)[:, None] - motion.drift
    arriving = np.full(position.shape, np.nan)
    arriving[target] = step
    near = Neighbourhood(frame[source], position[source], block.spacing)
    distance, link = near.nearest(frame, position, neighbours + 1)
    weight = (source[link] != np.arange(len(frame))[:, None]) / (distance**2 + 0.1)
    for part, values in enumerate((step, step - arriving[source])):
        known = weight * ~np.isnan(values[:, 0])[link]
        total = np.einsum("nk,nka->na", known, np.take(np.nan_to_num(values), link, axis=0))
        flow[:, part] = total / (known.sum(axis=1, keepdims=True) + 1e-300)
    return flow
