"""From the links' probabilities to tracks that hang together.

Where two tracks pass through two spots side by side, each link there is a toss-up, yet which goes out
depends surely on which came in. So doubtful links are chosen given the link chosen before them.
"""

import numpy as np

from pathline.linking.association.chains import WORTH_LINKING, likeliest_links
from pathline.linking.association.problem import Posterior
from pathline.linking.association.propagation import softened_future

# A link this probable stands whatever is chosen round it.
CERTAIN = 0.97
# Each round carries the choices one frame further through a run of doubt.
ROUNDS = 4


def decided(posterior: Posterior, chance: np.ndarray) -> np.ndarray:
    """Choose the links to make, by their places in `posterior.links()`. The beliefs must be soft ones."""
    _, graph, beliefs = posterior
    arrivals, triplets = graph.used
    links = np.flatnonzero(graph.source[:arrivals] >= 0)
    doubtful = np.flatnonzero((chance > WORTH_LINKING / 2) & (chance < CERTAIN))
    open_links = links[doubtful]
    ends = np.concatenate([graph.source[open_links], graph.target[open_links]])
    source, target = np.unique(ends, return_inverse=True)[1].reshape(2, -1)
    is_open = np.zeros(arrivals, bool)
    is_open[open_links] = True
    triplet = np.flatnonzero(is_open[graph.triplet_from[:triplets]])
    came, goes = graph.triplet_from[triplet], graph.triplet_to[triplet]
    weight = graph.triplet_weight[triplet] * softened_future(beliefs, goes)
    given = weight / (graph.end[came] + np.bincount(came, weight)[came])
    made = likeliest_links(source, target, chance[doubtful])
    # From here on the open links are numbered among themselves, and the rest are left out.
    came, within = np.searchsorted(open_links, came), is_open[goes]
    came, goes, given = came[within], np.searchsorted(open_links, goes[within]), given[within]
    for _ in range(ROUNDS):
        chosen = np.isin(np.arange(len(doubtful)), made)
        factor = np.bincount(goes, given * chosen[came], len(doubtful)) / beliefs.chance[open_links]
        reached = np.isin(source, target[made])
        made = likeliest_links(source, target, chance[doubtful] * np.where(reached, factor, 1))
    return np.concatenate([doubtful[made], np.flatnonzero(chance >= CERTAIN)])
